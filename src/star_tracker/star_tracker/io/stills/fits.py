"""FITS files, plain or compressed, read a frame at a time.

astropy refuses a file for one malformed card, and unpacks a compressed cube whole. So it is
used only for tile compression.
"""

import bz2
import gzip
import lzma
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from star_tracker.errors import InputError
from star_tracker.io.stills import fits_header
from star_tracker.io.stills.fits_header import Cards, number, text
from star_tracker.io.stills.image import MOST_CHANNELS, Header, RawImage
from star_tracker.maths.geometry import Array
from star_tracker.model.frame import check_size

SUFFIXES = tuple(
    name + packing
    for name in (".fits", ".fit", ".fts", ".fz")
    for packing in ("", ".gz", ".bz2", ".xz")
)
_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open,
}  # fmt: skip
SIGNATURES = (b"SIMPLE", *_OPENERS)
_BLOCK_BYTES, _CARD_BYTES = 2880, 80
_MOST_HEADER_BLOCKS = 1000  # 36,000 cards; a longer header has lost its END
_MOST_AXES = 999  # by the standard
_CHUNK_BYTES = 1 << 22  # read at a time, so that memory follows the file and not its header
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}  # by BITPIX
_OWN_KEYS = ("BZERO", "BSCALE", "BLANK")  # which an extension does not inherit


@dataclass(frozen=True, eq=False)
class Unit:
    """A header with its image or cube. It can be read while its file is open."""

    file: BinaryIO
    position: int  # among all the file's units
    cards: Cards  # with those of the primary header
    shape: tuple[int, ...]  # the slowest axis first, without those of length 1
    start_byte: int

    @property
    def frame_shape(self) -> tuple[int, ...]:
        is_colour = len(self.shape) > 2 and (self.shape[-3] == 3 or self.shape[-1] <= MOST_CHANNELS)
        return self.shape[-3:] if is_colour else self.shape[-2:]

    @property
    def frame_count(self) -> int:
        return math.prod(self.shape) // math.prod(self.frame_shape)

    @property
    def size(self) -> tuple[int, int]:
        shape = self.frame_shape
        height, width = shape[:2] if shape[-1] <= MOST_CHANNELS else shape[-2:]
        return width, height

    def read(self, index: int = 0) -> RawImage:
        """One frame, with the header's time."""
        check_size(*self.size)
        pixels = self._tiled(index) if text(self.cards, "ZIMAGE") == "T" else self._plain(index)
        return fits_header.timing_of(self.cards).image(
            pixels.reshape(self.frame_shape),
            fits_header.bayer_of(self.cards, self.size[1]),
            fits_header.is_bottom_up(self.cards),
        )

    def _plain(self, index: int) -> Array:
        kind = np.dtype(_TYPES[_bits(self.cards)])
        wanted, data = math.prod(self.frame_shape) * kind.itemsize, bytearray()
        self.file.seek(self.start_byte + index * wanted)
        while len(data) < wanted:
            if not (chunk := self.file.read(min(wanted - len(data), _CHUNK_BYTES))):
                raise InputError("truncated: the header claims more pixels than the file holds")
            data += chunk
        return _physical(np.frombuffer(data, kind), self.cards)

    def _tiled(self, index: int) -> Array:
        from astropy.io import fits

        self.file.seek(0)
        # The list is left open, since closing it would close our file.
        unit = fits.open(self.file, memmap=False, ignore_missing_simple=True)[self.position]
        if self.frame_count == 1:
            return unit.data
        leading = next(
            unit.shape[:axes]
            for axes in count()
            if math.prod(unit.shape[:axes]) == self.frame_count
        )
        return unit.section[tuple(map(int, np.unravel_index(index, leading)))]


def open_fits(path: str | Path) -> BinaryIO:
    with open(path, "rb") as file:
        start = file.read(8)
    opener = next((each for magic, each in _OPENERS.items() if start.startswith(magic)), open)
    return opener(path, "rb")


def image_units(file: BinaryIO) -> Iterator[Unit]:
    """Those that hold pixels, in order. Only their headers are read."""
    primary: Cards = {}
    next_byte = 0
    for position in count():
        file.seek(next_byte)
        if not (cards := _read_cards(file, b"XTENSION" if position else b"SIMPLE")):
            if not position:
                raise InputError("not an image that can be read: it holds no FITS header")
            return
        start_byte, axes = file.tell(), _axes(cards, "NAXIS")
        values = math.prod(axes) + max(int(number(cards, "PCOUNT") or 0), 0) if axes else 0
        data_bytes = values * abs(_bits(cards)) // 8 if values else 0
        next_byte = start_byte - data_bytes // -_BLOCK_BYTES * _BLOCK_BYTES
        if text(cards, "ZIMAGE") == "T":
            axes = _axes(cards, "ZNAXIS")
        elif position and text(cards, "XTENSION") != "IMAGE":
            continue
        shape = tuple(length for length in reversed(axes) if length != 1)
        if len(shape) >= 2 and all(shape):
            yield Unit(file, position, primary | cards, shape, start_byte)
        if not position:
            primary = {key: card for key, card in cards.items() if key not in _OWN_KEYS}


def read(path: str | Path) -> RawImage:
    with open_fits(path) as file:
        unit = _first_unit(file)
        if unit.frame_count > MOST_CHANNELS:
            raise InputError(
                f"a cube of shape {unit.shape} is neither a mono nor an RGB image, but a sequence"
            )
        return unit.read()


def read_all(path: str | Path) -> Iterator[RawImage]:
    with open_fits(path) as file:
        for unit in image_units(file):
            yield from map(unit.read, range(unit.frame_count))


def read_header(path: str | Path) -> Header:
    with open_fits(path) as file:
        unit = _first_unit(file)
    return Header(*unit.size, fits_header.timing_of(unit.cards), unit.frame_count)


def _first_unit(file: BinaryIO) -> Unit:
    if not (unit := next(image_units(file), None)):
        raise InputError("the FITS file holds no image")
    return unit


def _read_cards(file: BinaryIO, first_key: bytes) -> Cards | None:
    """None if no header starts here. The file is left at the data."""
    lines: list[str] = []
    for _ in range(_MOST_HEADER_BLOCKS):
        block = file.read(_BLOCK_BYTES)
        if not (lines or block.startswith(first_key)):
            return None
        if len(block) < _BLOCK_BYTES:
            break
        for at in range(0, _BLOCK_BYTES, _CARD_BYTES):
            lines.append(block[at : at + _CARD_BYTES].decode("latin-1"))
            if lines[-1][:9].strip(" \0\r\n").upper() == "END":
                return fits_header.parse_cards(lines)
    raise InputError("truncated or damaged: the FITS header has no END")


def _axes(cards: Cards, key: str) -> list[int]:
    def whole(name: str) -> int:
        if (value := number(cards, name)) is None or value < 0 or value % 1:
            raise InputError(f"the FITS header's {name} is missing, or is not a whole number")
        return int(value)

    return [whole(f"{key}{axis + 1}") for axis in range(min(whole(key), _MOST_AXES))]


def _bits(cards: Cards) -> int:
    if (bits := number(cards, "BITPIX")) not in _TYPES:
        raise InputError(f"the FITS header's BITPIX is none of {', '.join(map(str, _TYPES))}")
    return int(bits or 0)


def _physical(stored: Array, cards: Cards) -> Array:
    """BZERO + BSCALE × stored, with NaN for BLANK."""
    zero, scale = number(cards, "BZERO") or 0.0, number(cards, "BSCALE") or 1.0
    sign_bit = 1 << (8 * stored.itemsize - 1)
    if stored.dtype.kind == "i" and (zero, scale) == (sign_bit, 1):  # how FITS holds unsigned ones
        unsigned = stored.view(f">u{stored.itemsize}")
        return unsigned ^ unsigned.dtype.type(sign_bit)
    blank = None if stored.dtype.kind == "f" else number(cards, "BLANK")
    if (zero, scale, blank) == (0, 1, None):
        return stored
    values = stored.astype(np.float32 if stored.itemsize <= 2 else float)
    values = np.multiply(values, scale) + zero
    if blank is not None:
        values[stored == blank] = np.nan
    return values
