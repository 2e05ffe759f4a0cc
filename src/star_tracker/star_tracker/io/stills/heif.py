"""HEIF, as phones and some cameras save it, through the extra `heif`."""

from pathlib import Path
from typing import Any

import numpy as np

from star_tracker.io.stills import exif
from star_tracker.io.stills.image import Header, RawImage, optional_library
from star_tracker.model.frame import check_size

SUFFIXES = (".heic", ".heif", ".hif")
_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")
# By EXIF orientation: the quarter turns anticlockwise that undo it, and whether a flip follows.
_UNDOING = {
    2: (0, True), 3: (2, False), 4: (2, True), 5: (3, True), 6: (1, False), 7: (1, True),
    8: (3, False),
}  # fmt: skip


def is_heif(start: bytes) -> bool:
    return start[4:8] == b"ftyp" and start[8:12] in _BRANDS


def read(path: str | Path) -> RawImage:
    file, tags = _open(path)
    check_size(*file.size)
    # The decoder turns the picture upright, but the camera's axes are the sensor's.
    turns, is_flipped = _UNDOING.get(tags.get("orientation", 1), (0, False))
    pixels = np.rot90(np.asarray(file), turns)
    return exif.timing_of(tags).image(pixels[:, ::-1] if is_flipped else pixels)


def read_header(path: str | Path) -> Header:
    file, tags = _open(path)
    turns, _ = _UNDOING.get(tags.get("orientation", 1), (0, False))
    width, height = file.size[::-1] if turns % 2 else file.size
    return Header(width, height, exif.timing_of(tags))


def _open(path: str | Path) -> tuple[Any, exif.Tags]:
    library = optional_library("pillow_heif", "heif", "HEIF")
    file = library.open_heif(path, convert_hdr_to_8bit=False)
    return file, exif.tags_of(file.info.get("exif") or b"")
