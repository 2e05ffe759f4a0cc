"""An open star tracker and stellar gyro. What is exported here is public; the rest is private.

A measurement that cannot be made is a `NoResult`, which is false and says why. Input that cannot
be used raises `InputError`.
"""

import importlib
from typing import TYPE_CHECKING

from star_tracker.errors import InputError
from star_tracker.io.calibration import load_camera, save_camera
from star_tracker.io.images import read_image
from star_tracker.model.camera import Camera
from star_tracker.model.frame import Frame
from star_tracker.model.lens import CalibrationChange, LensEstimate
from star_tracker.model.results import Attitude, Cause, Centroids, NoResult, Rate, RelativeAttitude
from star_tracker.model.spot import Spot
from star_tracker.settings import Settings
from star_tracker.tracker import Report, Tracker, solve

# These are imported when first used: with SciPy behind them, they would slow every start.
_LAZY = {
    "GyroSettings": "star_tracker.fusion.filter",
    "read_bag": "star_tracker.library.bags",
    "Calibration": "star_tracker.library.calibrating",
    "calibrate": "star_tracker.library.calibrating",
    "AttitudeFilter": "star_tracker.library.filtering",
    "FilterEstimate": "star_tracker.library.filtering",
    "SimulatedFrame": "star_tracker.library.simulating",
    "simulate": "star_tracker.library.simulating",
    "rate_from_centroids": "star_tracker.library.star_lists",
    "solve_centroids": "star_tracker.library.star_lists",
}

if TYPE_CHECKING:
    from star_tracker.fusion.filter import GyroSettings
    from star_tracker.library.bags import read_bag
    from star_tracker.library.calibrating import Calibration, calibrate
    from star_tracker.library.filtering import AttitudeFilter, FilterEstimate
    from star_tracker.library.simulating import SimulatedFrame, simulate
    from star_tracker.library.star_lists import rate_from_centroids, solve_centroids
else:  # hidden from type checkers, which would take any misspelt name for a lazy one

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(_LAZY[name]), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *_LAZY})


__all__ = [
    "Attitude",
    "AttitudeFilter",
    "Calibration",
    "CalibrationChange",
    "Camera",
    "Cause",
    "Centroids",
    "FilterEstimate",
    "Frame",
    "GyroSettings",
    "InputError",
    "LensEstimate",
    "NoResult",
    "Rate",
    "RelativeAttitude",
    "Report",
    "Settings",
    "SimulatedFrame",
    "Spot",
    "Tracker",
    "calibrate",
    "load_camera",
    "rate_from_centroids",
    "read_bag",
    "read_image",
    "save_camera",
    "simulate",
    "solve",
    "solve_centroids",
]
