"""SER, version 3: a header, the raw frames, and then perhaps a time for each."""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from star_tracker.errors import InputError
from star_tracker.io.images import RawImage
from star_tracker.io.movies.movie import Images, Movie, Warn, frames_held, resolution_s
from star_tracker.io.stills.image import tidy
from star_tracker.model.frame import check_size, is_real_date

# Name, camera, colour, byte order, width, height, bits, frames, three texts, local time, UTC.
_HEADER = struct.Struct("<14x4x6i120x2Q")
_BAYER = {8: "RGGB", 9: "GRBG", 10: "GBRG", 11: "BGGR"}
_MONO, _RGB, _BGR = 0, 100, 101
# A time is in ticks of 100 ns since the year 1. .NET keeps the kind of zone in the top two bits.
_TICK_NS, _TICKS_TO_1970, _TICK_MASK, _TIME_BYTES = 100, 621_355_968 * 10**9, 2**62 - 1, 8
_ZONE_STEP_TICKS = 900 * 10**7  # every zone is a whole number of quarter hours from UTC
_SAMPLED_TIMES, _SAMPLED_BYTES = 64, 65536


@dataclass(frozen=True)
class _Layout:
    shape: tuple[int, int, int]
    sample_bytes: int
    colour: int

    @property
    def frame_bytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.shape[2] * self.sample_bytes

    def start_of(self, number: int) -> int:
        return _HEADER.size + number * self.frame_bytes


def open_ser(path: Path, warn: Warn) -> Movie:
    with path.open("rb") as file:
        if len(header := file.read(_HEADER.size)) < _HEADER.size:
            raise InputError("cut short within its header")
        colour, order, width, height, bits, claimed, local, utc = _HEADER.unpack(header)
        check_size(width, height)
        if colour not in (_MONO, _RGB, _BGR, *_BAYER):
            raise InputError(f"SER's ColorID {colour} is not mono, RGB, BGR or a Bayer mosaic")
        if not 1 <= bits <= 16:
            raise InputError(f"SER's pixels have 1 to 16 bits, not {bits}")
        layout = _Layout((height, width, 3 if colour >= _RGB else 1), (bits + 7) // 8, colour)
        data_bytes = path.stat().st_size - _HEADER.size
        if not claimed and (claimed := data_bytes // layout.frame_bytes):
            warn(f"cut short: it was never closed, and holds {claimed} frames")
            data_bytes = claimed * layout.frame_bytes  # the rest is part of a frame, and no times
        count = frames_held(claimed, layout.frame_bytes, data_bytes, warn)
        dtype = "u1" if bits <= 8 else _byte_order(file, layout, count, order) + "u2"

        trailer_bytes, ticks = data_bytes - claimed * layout.frame_bytes, []
        if trailer_bytes >= count * _TIME_BYTES:
            ticks = [_ticks(file, layout, count, n) for n in range(min(count, _SAMPLED_TIMES))]
        elif trailer_bytes > 0:
            warn("cut short within the frames' times, so they are not used")
    ticks = [tick for tick in ticks if tick]
    origin = _origin_ticks(ticks[0], local & _TICK_MASK, utc & _TICK_MASK) if ticks else None
    step_s = resolution_s([tick * _TICK_NS for tick in ticks])
    return Movie(count, _images(path, layout, dtype, count, origin, step_s))


def _images(
    path: Path, layout: _Layout, dtype: str, count: int, origin: int | None, step_s: float
) -> Images:
    with path.open("rb") as file:
        for number in range(count):
            file.seek(layout.start_of(number))
            pixels = np.frombuffer(file.read(layout.frame_bytes), dtype).reshape(layout.shape)
            stamp_ns = None
            if origin is not None:
                stamp_ns = (_ticks(file, layout, count, number) - origin) * _TICK_NS
                stamp_ns = stamp_ns if 0 <= stamp_ns < 2**63 else None
            pixels = tidy(pixels[..., ::-1] if layout.colour == _BGR else pixels)
            bayer = _BAYER.get(layout.colour)
            yield number, RawImage(pixels, stamp_ns, bayer=bayer, stamp_resolution_s=step_s)


def _ticks(file: IO[bytes], layout: _Layout, count: int, number: int) -> int:
    file.seek(layout.start_of(count) + number * _TIME_BYTES)
    return int.from_bytes(file.read(_TIME_BYTES), "little") & _TICK_MASK


def _origin_ticks(first: int, local: int, utc: int) -> int:
    """What to take from each time to make it Unix time, or with no real date, time from the first.

    The times should be UTC, but some programs write local ones. The header has the start in both.
    """
    origin = _TICKS_TO_1970
    if local and utc and abs(first - local) < abs(first - utc):
        origin += round((local - utc) / _ZONE_STEP_TICKS) * _ZONE_STEP_TICKS
    return origin if is_real_date((first - origin) * _TICK_NS) else first


def _byte_order(file: IO[bytes], layout: _Layout, count: int, flag: int) -> str:
    """The order in which neighbouring pixels differ less.

    The header's flag only breaks a tie, since most programs set it against the specification.
    """
    roughness = dict.fromkeys("><" if flag else "<>", 0)
    for number in (0, count // 2, count - 1):
        file.seek(layout.start_of(number) + layout.frame_bytes // 4 * 2)
        sample = file.read(min(_SAMPLED_BYTES, layout.frame_bytes // 4 * 2))
        for order in roughness:
            roughness[order] += np.abs(
                np.diff(np.frombuffer(sample, order + "u2").astype(int))
            ).sum()
    return min(roughness, key=roughness.__getitem__)
