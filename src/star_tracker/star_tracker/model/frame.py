"""One image, with what is known of the camera that took it and when."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from star_tracker.errors import InputError
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera

MAX_PIXELS = 200_000_000
MIN_SIDE_PX = 16
# Of an exposure: a stamp's resolution, and more than any stack of photographs adds up to.
_SHORTEST_S, _LONGEST_S = 1e-9, 1e8
BAYER_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")

# Simulated time and computers without a clock count from 0, which is not really 1970.
_FIRST_REAL_STAMP_NS = 631_152_000 * 10**9  # 1990
LAST_REAL_STAMP_NS = 4_102_444_800 * 10**9  # 2100


@dataclass(frozen=True, eq=False)
class Frame:
    """One image, with what is known of the camera that took it and when.

    Attributes:
        pixels: (height, width), or (height, width, 3) in RGB order, of any numeric type.
        camera: Its calibration, or `Camera.from_fov`.
        stamp_ns: The middle of the centre row's exposure, in Unix time if the date is known.
        exposure_s: 0 if unknown.
        line_delay_s: From one row's exposure to the next's; 0 for a global shutter.
        bayer: The pattern of a raw mosaic: `RGGB`, `BGGR`, `GRBG` or `GBRG`.
        timed: False if the stamp only numbers the frame.
        pointing_covariance_rad2: An error of the whole image, as a stack of cameras has.
        stamp_resolution_s: The step to which the source truncates its stamps, such as 1 for
            EXIF's whole seconds.
        inter_coded: Whether it is of a lossy video that predicts frames from one another, as
            H.264 does. The stated errors are then wider.
    """

    pixels: Array
    camera: Camera
    stamp_ns: int = 0
    exposure_s: float = 0.0
    line_delay_s: float = 0.0
    bayer: str | None = None
    timed: bool = True
    pointing_covariance_rad2: Array | None = None
    stamp_resolution_s: float = 0.0
    inter_coded: bool = False

    def __post_init__(self) -> None:
        check_pixels(self.pixels)
        height, width = self.pixels.shape[:2]
        if (width, height) != (self.camera.width, self.camera.height):
            raise InputError(
                f"the image is {width}×{height} but the calibration is for "
                f"{self.camera.width}×{self.camera.height}"
                f"{_how_resized((width, height), self.camera)}"
                ": give one that was made with this window and binning"
            )
        if self.bayer not in (None, *BAYER_PATTERNS):
            raise InputError(f"unknown Bayer pattern {self.bayer!r}")
        # A sensor that is read from the bottom up has a negative line delay.
        for name, least_s in (
            ("exposure_s", 0),
            ("line_delay_s", -_LONGEST_S),
            ("stamp_resolution_s", 0),
        ):
            value = getattr(self, name)
            if not (isinstance(value, Real) and least_s <= float(value) <= _LONGEST_S):
                raise InputError(
                    f"{name} must be {least_s:g} to {_LONGEST_S:g} seconds, not {value}"
                )
            object.__setattr__(self, name, float(value))
        if 0 < self.exposure_s < _SHORTEST_S:
            raise InputError("exposure_s must be at least a nanosecond, or 0 if it is unknown")


def check_size(width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise InputError(f"{width}×{height} is over the limit of {MAX_PIXELS // 10**6} MP")
    if min(width, height) < MIN_SIDE_PX:
        raise InputError(f"{width}×{height} is too small: each side needs {MIN_SIDE_PX} pixels")


def check_pixels(pixels: Array) -> None:
    if pixels.dtype.kind not in "uif":
        raise InputError(f"pixels must be integers or floats, not {pixels.dtype}")
    if pixels.ndim < 2 or pixels.shape[2:] not in ((), (3,)):
        raise InputError(f"an array of shape {pixels.shape} is neither a mono nor an RGB image")
    check_size(pixels.shape[1], pixels.shape[0])


def channel_tile(bayer: str) -> Array:
    """The channel (0 red, 1 green, 2 blue) of the mosaic's first 2×2 pixels."""
    return np.array(["RGB".index(letter) for letter in bayer]).reshape(2, 2)


def is_real_date(stamp_ns: int) -> bool:
    return _FIRST_REAL_STAMP_NS <= stamp_ns < LAST_REAL_STAMP_NS


def _how_resized(size: tuple[int, int], camera: Camera) -> str:
    """What would explain an image that is not of its calibration's size, to end a sentence."""
    (width, height), since = size, "since it was calibrated"
    if (height, width) == camera.size:
        return f"; it seems turned by 90° {since}"
    if abs(width * camera.height - height * camera.width) < camera.width + camera.height:
        return f"; it seems binned, resized or cropped {since}"  # the shape is the same, to a pixel
    is_smaller = width <= camera.width and height <= camera.height
    return f"; it seems cropped {since}" if is_smaller else ""
