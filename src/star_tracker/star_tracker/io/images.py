"""Read image files into arrays, with whatever their headers say of time and exposure."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from star_tracker.errors import InputError
from star_tracker.maths.geometry import Array
from star_tracker.model.frame import BAYER_PATTERNS, check_pixels, check_size

STILL_SUFFIXES = (
    ".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm", ".pnm", ".npy",
    ".fits", ".fit", ".fts", ".fz", ".fits.gz", ".fits.bz2",
)  # fmt: skip
_MOST_CHANNELS = 4  # RGB and alpha; a longer axis is a side of the image
_LONGEST_EXPOSURE_S = 1e6  # 12 days: a header that claims more is wrong
# Tags of the EXIF standard.
_EXIF_FOLDER, _EXPOSURE, _TAKEN, _TAKEN_ZONE, _TAKEN_FRACTION = 34665, 33434, 36867, 36881, 37521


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


def read_image(path: str | Path) -> Array:
    """The pixels of an image file, mono or RGB, with the rows in the order they are stored."""
    return read_image_file(path).pixels


def read_image_file(path: str | Path) -> RawImage:
    try:
        with open(path, "rb") as file:
            start = file.read(16)
        if not start:
            raise InputError("the file is empty")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about header oddities that do not touch the pixels
            if start.startswith(b"\x93NUMPY"):
                image = RawImage(_tidy(np.load(path, mmap_mode="r", allow_pickle=False)))
            elif start.startswith((b"SIMPLE", b"\x1f\x8b", b"BZh")):  # plain, gzip or bzip2
                image = _read_fits(path)
            else:
                image = _read_picture(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # decoders raise every kind of error on a damaged file
        cause = getattr(error, "strerror", None) or f"truncated or damaged ({error})"
        raise InputError(f"{path}: {cause}") from None
    return image


def parse_time(text: str) -> int:
    """Unix nanoseconds of an ISO 8601 time, which is UTC unless it says otherwise."""
    # Before Python 3.11, fromisoformat takes neither Z nor any number of decimals.
    tidy = re.sub(r"[.,](\d+)", lambda n: "." + n[1][:6].ljust(6, "0"), text.strip())
    try:
        moment = datetime.fromisoformat(re.sub("[Zz]$", "+00:00", tidy))
    except ValueError:
        raise InputError(f"{text!r} is not an ISO 8601 time such as 2026-03-20T21:30:00Z") from None
    return round(moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp() * 1e6) * 1000


def _tidy(pixels: Array) -> Array:
    """Mono or RGB in memory, from any order of axes, with alpha left out."""
    pixels = np.squeeze(pixels)
    if pixels.ndim == 3 and pixels.shape[0] <= _MOST_CHANNELS:
        pixels = np.moveaxis(pixels, 0, -1)
    if pixels.ndim == 3 and pixels.shape[2] <= _MOST_CHANNELS:
        pixels = pixels[..., :3] if pixels.shape[2] >= 3 else pixels[..., 0]
    check_pixels(pixels)
    if pixels.ndim == 3 and (pixels[..., 1:] == pixels[..., :1]).all():
        pixels = pixels[..., 0]
    return np.array(pixels, dtype=pixels.dtype.newbyteorder("="), order="C")


def _read_fits(path: str | Path) -> RawImage:
    from astropy.io import fits

    with fits.open(path, memmap=False) as file:
        unit = next((unit for unit in file if unit.is_image and len(unit.shape) >= 2), None)
        if unit is None:
            raise InputError("the FITS file holds no image")
        *_, short_side, long_side = sorted(unit.shape)
        check_size(long_side, short_side)
        if np.prod(unit.shape) > _MOST_CHANNELS * short_side * long_side:
            raise InputError(f"a cube of shape {unit.shape} is neither a mono nor an RGB image")
        pixels, header = _tidy(unit.data), dict(file[0].header) | dict(unit.header)
    exposure_s = _seconds(header.get("EXPTIME", header.get("EXPOSURE")))
    start = str(header.get("DATE-OBS", ""))
    if "T" not in start:
        start = f"{start}T{header.get('TIME-OBS', '?')}"
    stamp_ns = _middle_ns(str(header.get("DATE-AVG")), 0) or _middle_ns(start, exposure_s)
    bayer = str(header.get("BAYERPAT")).strip().upper()
    return RawImage(pixels, stamp_ns, exposure_s, bayer if bayer in BAYER_PATTERNS else None)


def _read_picture(path: str | Path) -> RawImage:
    """Pillow reads headers without decoding; OpenCV keeps 16 bits in colour images."""
    from PIL import Image

    exif: dict[int, Any] = {}
    allowed, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None  # check_size has our limit
    try:
        with Image.open(path) as picture:
            check_size(*picture.size)
            if picture.format in ("JPEG", "MPO", "TIFF"):
                exif = picture.getexif().get_ifd(_EXIF_FOLDER)
            if picture.format in ("JPEG", "MPO"):  # OpenCV would pad a truncated one with grey
                return _with_exif(
                    np.asarray(picture.convert("L" if picture.mode == "L" else "RGB")), exif
                )
        recognised = True
    except Image.UnidentifiedImageError:
        recognised = False  # OpenCV knows some more kinds of TIFF
    finally:
        Image.MAX_IMAGE_PIXELS = allowed

    with _silenced_stderr():
        pixels = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
    if pixels is None:
        raise InputError(
            "truncated or damaged" if recognised else
            "not an image that can be read (PNG, TIFF, JPEG, BMP, PGM, FITS or .npy)"
        )  # fmt: skip
    return _with_exif(pixels[..., 2::-1] if pixels.ndim == 3 else pixels, exif)


def _with_exif(pixels: Array, exif: dict[int, Any]) -> RawImage:
    exposure_s = _seconds(exif.get(_EXPOSURE))
    taken, fraction, zone = (
        str(exif.get(tag, "")).strip("\0 :") for tag in (_TAKEN, _TAKEN_FRACTION, _TAKEN_ZONE)
    )
    start = f"{taken.replace(':', '-', 2)}.{fraction or 0}{zone}"
    return RawImage(_tidy(pixels), _middle_ns(start, exposure_s), exposure_s)


def _seconds(value: Any) -> float:
    try:
        return float(value) if 0 < float(value) < _LONGEST_EXPOSURE_S else 0.0
    except (TypeError, ValueError):
        return 0.0


def _middle_ns(start: str, exposure_s: float) -> int | None:
    try:
        return parse_time(start) + round(exposure_s / 2 * 1e9)
    except InputError:
        return None


@contextmanager
def _silenced_stderr() -> Iterator[None]:
    """libpng and libtiff print their own complaints, without the file's name."""
    sys.stderr.flush()
    original = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(original, 2)
        os.close(original)
