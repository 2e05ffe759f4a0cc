"""Read image files into arrays, with whatever their headers say of time and exposure."""

from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from star_tracker.errors import InputError
from star_tracker.io.stills import camera_raw, fits, heif, npy, picture, tiff
from star_tracker.io.stills.dates import parse_time
from star_tracker.io.stills.image import Header, RawImage, named_errors
from star_tracker.maths.geometry import Array

__all__ = [
    "STILL_SUFFIXES", "RawImage", "parse_time", "read_all_images", "read_header", "read_image",
    "read_image_file",
]  # fmt: skip

STILL_SUFFIXES: tuple[str, ...] = tuple(
    suffix for kind in (picture, tiff, fits, npy, camera_raw, heif) for suffix in kind.SUFFIXES
)


def read_image(path: str | Path) -> Array:
    """The pixels of an image file, mono or RGB, with the rows in the order they are stored."""
    return read_image_file(path).pixels


def read_image_file(path: str | Path) -> RawImage:
    with named_errors(path):
        return _format_of(path).read(path)


def read_all_images(path: str | Path) -> Iterator[RawImage]:
    """Each of a FITS file's images or a TIFF's pages; the one image of any other file."""
    with named_errors(path):
        kind = _format_of(path)
        yield from kind.read_all(path) if kind in (fits, tiff) else [kind.read(path)]


def read_header(path: str | Path) -> Header:
    """A file's size and time, without the cost of its pixels."""
    with named_errors(path):
        return _format_of(path).read_header(path)


def _format_of(path: str | Path) -> ModuleType:
    """By its contents, except that the makers' raw formats have too many signatures."""
    with open(path, "rb") as file:
        start = file.read(16)
    if not start:
        raise InputError("the file is empty")
    if start.startswith(npy.SIGNATURE):
        return npy
    if start.startswith(fits.SIGNATURES):
        return fits
    if heif.is_heif(start):
        return heif
    if start.startswith(picture.SIGNATURES):
        return picture
    if str(path).lower().endswith(camera_raw.SUFFIXES):
        return camera_raw
    if start.startswith(tiff.SIGNATURES):
        return camera_raw if tiff.is_dng(path) else tiff
    return picture
