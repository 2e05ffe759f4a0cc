"""PNG, JPEG, BMP, PGM and the like. Pillow reads headers; OpenCV keeps 16 bits in colour."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from star_tracker.errors import InputError
from star_tracker.io.stills import exif
from star_tracker.io.stills.image import Header, RawImage, Timing, silenced_stderr
from star_tracker.model.frame import check_size

SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm", ".pnm", ".webp")
SIGNATURES = (b"\x89PNG", b"\xff\xd8\xff")  # those that turn up under other suffixes
_UNKNOWN = "not an image that can be read (PNG, TIFF, JPEG, BMP, PGM, FITS, raw, HEIF or .npy)"


def read(path: str | Path) -> RawImage:
    with _opened(path) as picture:
        timing = _timing(picture) if picture else Timing()
        if picture:
            check_size(*picture.size)
        if picture and picture.format in ("JPEG", "MPO"):  # OpenCV would pad a cut one with grey
            return timing.image(np.asarray(picture.convert("L" if picture.mode == "L" else "RGB")))
    with silenced_stderr():
        if not (picture or cv2.haveImageReader(str(path))):  # before a large file is loaded
            raise InputError(_UNKNOWN)
        data = Path(path).read_bytes()
        if data.startswith((b"P2", b"P3")):  # OpenCV wants a blank after a text file's last number
            data += b"\n"
        pixels = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
    if pixels is None:
        raise InputError("truncated or damaged" if picture else _UNKNOWN)
    return timing.image(pixels[..., 2::-1] if pixels.ndim == 3 else pixels)


def read_header(path: str | Path) -> Header:
    with _opened(path) as picture:
        if picture:
            return Header(picture.width, picture.height, _timing(picture))
    height, width = read(path).pixels.shape[:2]
    return Header(width, height)


@contextmanager
def _opened(path: str | Path) -> Iterator[Any]:
    """None if Pillow does not know the format."""
    from PIL import Image

    allowed, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None  # check_size has our limit
    try:
        with Image.open(path) as picture:
            yield picture
    except Image.UnidentifiedImageError:
        yield None
    finally:
        Image.MAX_IMAGE_PIXELS = allowed


def _timing(picture: Any) -> Timing:
    return exif.timing_of(exif.tags_of(picture.info.get("exif", b"")))
