"""The frames of a ROS 2 bag."""

import os
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from star_tracker.errors import InputError
from star_tracker.io.bags.frames import BagCamera
from star_tracker.io.bags.reader import Bag
from star_tracker.io.sequence import CameraOptions, Recording
from star_tracker.library import checks
from star_tracker.model.camera import Camera
from star_tracker.model.frame import Frame

_ANY_FOV_DEG = 30.0  # makes the reader pass over the calibration in the bag, which may be wrong


def read_bag(
    path: str | Path,
    topic: str | None = None,
    *,
    camera: Camera | None = None,
    fov_deg: float | None = None,
) -> Iterator[Frame]:
    """The frames of a ROS 2 bag, read one at a time. It needs no ROS.

    Each has its stamp, and the calibration and exposure that were recorded with it. A bag that was
    cut short is read up to the cut. Whatever is missing or damaged is left out, with a
    `UserWarning` that names it.

    Args:
        path: A bag's folder, or a bare `.mcap` or `.db3` file.
        topic: The images to take, if the bag holds several topics of them.
        camera: A calibration to use in place of the bag's.
        fov_deg: A field of view across the width, to within 10%, in place of the bag's calibration.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a str or a Path, not a {type(path).__name__}")
    if camera is not None:
        checks.instance("camera", camera, Camera)
        if fov_deg is not None:
            raise InputError("give a camera or a field of view, not both")
        fov_deg = _ANY_FOV_DEG
    options = CameraOptions(fov_deg=checks.field_of_view(fov_deg) or 0.0)
    topic = "" if topic is None else checks.instance("topic", topic, str)
    return _usable(BagCamera(Bag(path, _warn), topic, options, 0.0).frames(), camera)


def _usable(recording: Recording, camera: Camera | None) -> Iterator[Frame]:
    for _, frame in recording:
        if isinstance(frame, InputError):
            _warn(str(frame))
        else:
            yield frame if camera is None else replace(frame, camera=camera)


def _warn(problem: str) -> None:
    warnings.warn(problem, stacklevel=2)
