"""An open star tracker and stellar gyro. What is exported here is public; the rest is private."""

from star_tracker.errors import InputError
from star_tracker.io.calibration import load_camera, save_camera
from star_tracker.io.images import read_image
from star_tracker.model.camera import Camera
from star_tracker.model.frame import Frame
from star_tracker.model.results import Attitude, Cause, Centroids, NoResult, Rate, RelativeAttitude
from star_tracker.settings import Settings
from star_tracker.tracker import Report, Tracker, solve

__all__ = [
    "Attitude",
    "Camera",
    "Cause",
    "Centroids",
    "Frame",
    "InputError",
    "NoResult",
    "Rate",
    "RelativeAttitude",
    "Report",
    "Settings",
    "Tracker",
    "load_camera",
    "read_image",
    "save_camera",
    "solve",
]
