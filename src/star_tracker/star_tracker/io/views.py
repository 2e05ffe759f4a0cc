"""One calibration serves several views of its sensor: windowed, binned, resized and rectified."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache

import numpy as np

from star_tracker.errors import InputError
from star_tracker.model.camera import Camera, pixel_grid

# Chosen. Binning and video modes scale by ratios such as 1/4, 2/3 and 5/8; one such as 15/16 is
# more likely a crop.
_LARGEST_TERM = 8
_SAME_VIEW_PX = 0.5  # chosen: a rectification that moves no pixel further has moved none


def windowed(camera: Camera, window: tuple[int, ...], binning: tuple[float, float]) -> Camera:
    """The camera that sees `window` (left, top, width, height) of the sensor, binned."""
    left, top, width, height = window
    if (window, binning) == ((0, 0, camera.width, camera.height), (1, 1)):
        return camera
    return replace(
        camera,
        width=int(width // binning[0]),
        height=int(height // binning[1]),
        fx=camera.fx / binning[0],
        fy=camera.fy / binning[1],
        cx=(camera.cx - left + 0.5) / binning[0] - 0.5,
        cy=(camera.cy - top + 0.5) / binning[1] - 0.5,
    )


def scaled_to(camera: Camera, size: tuple[int, int]) -> Camera:
    """The camera for images of this size if they show its whole field, or else the same camera.

    A scaled camera has no learned lens, spot or defects, which hold for one size alone.
    """
    return camera if camera.size == size else _scaled(camera, size) or camera


@lru_cache(maxsize=8)  # a camera keeps what it has computed, so each frame should get the same one
def _scaled(camera: Camera, size: tuple[int, int]) -> Camera | None:
    ratio = Fraction(camera.width, size[0])
    is_simple = max(ratio.as_integer_ratio()) <= _LARGEST_TERM
    binning = float(ratio) if is_simple and ratio == Fraction(camera.height, size[1]) else 0.0
    for side in range(2, _LARGEST_TERM + 1):  # binning drops the rows and columns left over
        if (camera.width // side, camera.height // side) == size:
            binning = side
        elif (size[0] // side, size[1] // side) == camera.size:
            binning = 1 / side
    if not binning:
        return None
    whole = windowed(camera, (0, 0, *camera.size), (binning, binning))
    return replace(whole, width=size[0], height=size[1])


def is_window_of(view: Camera, camera: Camera) -> bool:
    """Whether `view` was made from this calibration, by cropping and binning."""
    binning = camera.fx / view.fx
    same_lens = (view.model, view.distortion) == (camera.model, camera.distortion)
    return same_lens and math.isclose(binning, round(binning))


def rectified(camera: Camera, projection: list[float]) -> Camera:
    """The pinhole whose images `image_proc` makes of this camera's, from the 3×4 matrix P.

    If that changes nothing, it is the camera itself, with what it has learned.
    """
    if not any(projection) and not (any(camera.distortion) or camera.is_fisheye):
        return camera
    if len(projection) != 12 or not projection[0]:
        raise InputError("the images are rectified, but the calibration has no projection matrix")
    fx, _, cx, _, _, fy, cy, *_ = projection
    view = Camera(*camera.size, fx, fy, cx, cy, response=camera.response)
    pixels = pixel_grid(view, 5)
    is_same = np.abs(camera.project(view.unproject(pixels)) - pixels).max() < _SAME_VIEW_PX
    return camera if is_same and camera.learned else view
