"""Turn what users pass into the arrays and values that the stages expect, or say what is wrong."""

from datetime import datetime
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from star_tracker.errors import InputError
from star_tracker.io.images import parse_time
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.model.frame import check_size
from star_tracker.settings import Settings

T = TypeVar("T")


def numbers(name: str, value: Any, *shapes: tuple[int | str, ...]) -> Array:
    """A float64 copy, finite and of one of the shapes. A letter in a shape is any length."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):  # rows of unequal lengths
        array = np.array(None)
    if array.dtype.kind not in "uif":
        raise InputError(
            f"{name} must be {'an array of real numbers' if shapes[-1] else 'a number'}"
        )
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked values: leave them out")
    if not any(_fits(array.shape, shape) for shape in shapes):
        wanted = " or ".join(str(shape).replace("'", "") for shape in shapes)
        raise InputError(f"{name} must have the shape {wanted}, not {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds a number that is not finite")
    return np.array(array, dtype=float, order="C")


def _fits(shape: tuple[int, ...], wanted: tuple[int | str, ...]) -> bool:
    return len(shape) == len(wanted) and all(
        isinstance(want, str) or length == want for length, want in zip(shape, wanted, strict=True)
    )


def within(name: str, values: Array, low: float, high: float) -> Array:
    if (outside := values[(values < low) | (values > high)]).size:
        raise InputError(f"{name} must be from {low:g} to {high:g}, not {outside[0]:g}")
    return values


def number(name: str, value: Any, low: float, high: float) -> float:
    return float(within(name, numbers(name, value, ()), low, high))


def integer(name: str, value: Any, low: float, high: float) -> int:
    if not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be an integer from {low:g} to {high:g}, not {value!r}")
    return int(value)


def instance(name: str, value: Any, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not a {type(value).__name__}")
    return value


def settings_or_default(settings: Settings | None) -> Settings:
    return Settings() if settings is None else instance("settings", settings, Settings)


def stamp_of(time: datetime | str | None) -> int:
    return 0 if time is None else parse_time(str(time))


def field_of_view(fov_deg: float | None) -> float | None:
    return None if fov_deg is None else float(numbers("fov_deg", fov_deg, ()))


def camera_of(camera: Camera | None, size_px: Any, fov_deg: float | None) -> Camera:
    """The calibration, or else an uncalibrated camera of this size."""
    if camera is not None:
        if size_px is not None or fov_deg is not None:
            raise InputError("give a camera, or a size and a field of view, not both")
        return instance("camera", camera, Camera)
    if size_px is None:
        raise InputError("give a camera, or the image's width and height as size_px")
    width, height = numbers("size_px", size_px, (2,)).tolist()
    if width % 1 or height % 1:
        raise InputError(f"size_px must be whole pixels, not {width:g}×{height:g}")
    check_size(int(width), int(height))
    return Camera.from_fov(int(width), int(height), field_of_view(fov_deg))
