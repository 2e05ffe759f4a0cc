"""What every reader of images gives, and the checks that they share."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from star_tracker.errors import InputError
from star_tracker.maths.geometry import Array
from star_tracker.model.frame import check_pixels

MOST_CHANNELS = 4  # RGB and alpha; a longer axis is a side of the image
_LONGEST_EXPOSURE_S = 1e6  # 12 days: a header that claims more is wrong


@dataclass(frozen=True, eq=False)
class RawImage:
    """Pixels, and what their file or message says of them."""

    pixels: Array
    stamp_ns: int | None = None  # mid-exposure
    exposure_s: float = 0.0
    bayer: str | None = None
    line_delay_s: float = 0.0
    timed: bool = True
    pointing_covariance_rad2: Array | None = None
    stamp_resolution_s: float = 0.0  # the step to which the source truncates its stamps
    inter_coded: bool = False
    local_time: bool = False  # the stamp is a wall clock's, in a zone that the file does not name
    day_ns: int | None = None  # noon, if the file gives a day but no time
    bottom_up: bool | None = False  # whether the first row is the picture's lowest; None if unsaid


@dataclass(frozen=True)
class Timing:
    """What a header says of time. The fields are those of `RawImage`."""

    stamp_ns: int | None = None
    exposure_s: float = 0.0
    stamp_resolution_s: float = 0.0
    local_time: bool = False
    day_ns: int | None = None

    def image(
        self, pixels: Array, bayer: str | None = None, bottom_up: bool | None = False
    ) -> RawImage:
        pixels = tidy(pixels)
        bayer = bayer if pixels.ndim == 2 else None  # programs keep the key after interpolating
        return RawImage(pixels, bayer=bayer, bottom_up=bottom_up, **vars(self))


@dataclass(frozen=True)
class Header:
    """What can be known of a file without decoding its pixels."""

    width: int
    height: int
    timing: Timing = Timing()
    frame_count: int = 1


def tidy(pixels: Array) -> Array:
    """Mono or RGB in memory, from any order of axes, with alpha left out."""
    pixels = np.squeeze(pixels)
    if pixels.ndim == 3 and pixels.shape[0] <= MOST_CHANNELS:
        pixels = np.moveaxis(pixels, 0, -1)
    if pixels.ndim == 3 and pixels.shape[2] <= MOST_CHANNELS:
        pixels = pixels[..., :3] if pixels.shape[2] >= 3 else pixels[..., 0]
    check_pixels(pixels)
    if pixels.ndim == 3 and (pixels[..., 1:] == pixels[..., :1]).all():
        pixels = pixels[..., 0]
    return np.array(pixels, dtype=pixels.dtype.newbyteorder("="), order="C")


def exposure_or_zero(seconds: float | None) -> float:
    return seconds if seconds and 1e-9 <= seconds < _LONGEST_EXPOSURE_S else 0.0


def optional_library(name: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"{purpose} needs the extra `{extra}`: pip install 'star-tracker[{extra}]', "
            f"which brings {name.replace('_', '-')}"
        ) from None


@contextmanager
def named_errors(path: str | Path) -> Iterator[None]:
    """Whatever goes wrong in reading becomes an `InputError` that names the file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about header oddities that do not touch the pixels
            yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # decoders raise every kind of error on a damaged file
        cause = getattr(error, "strerror", None) or f"truncated or damaged ({str(error).strip()})"
        raise InputError(f"{path}: {cause}") from None


@contextmanager
def silenced_stderr() -> Iterator[None]:
    """libpng, libtiff and LibRaw print their own complaints, without the file's name."""
    sys.stderr.flush()
    original = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(original, 2)
        os.close(original)
