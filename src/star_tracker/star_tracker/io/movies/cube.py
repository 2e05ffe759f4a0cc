"""A FITS file as a sequence: the planes of a cube, or one extension after another."""

import io
import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from star_tracker.errors import InputError
from star_tracker.io.movies.movie import (
    ONE_PICTURE,
    SECONDS_IN,
    Images,
    Movie,
    Warn,
    check_count,
    frames_held,
    later_by,
    resolution_s,
)
from star_tracker.io.stills.fits import Unit, image_units, open_fits
from star_tracker.io.stills.fits_header import Cards, number, parse_cards, text, timing_of
from star_tracker.io.stills.image import RawImage, Timing
from star_tracker.model.frame import check_size

_PERIOD_KEYS = ("FRAMETIM", "CADENCE", "KCT")  # in seconds; the last is Andor's kinetic cycle
_RATE_KEYS = ("FPS", "FRAMERAT")
_DATE_COLUMNS = ("DATE-AVG", "DATE-OBS", "DATE_OBS", "MJD-AVG", "MJD-OBS", "MJD_OBS", "MJD", "JD")
_TIME_COLUMNS = ("TIME", "TIMESTAMP")
_NOT_FRAMES = re.compile("ERR|VAR|UNC|SIG|DQ|MASK|BPM|WHT|WEIGHT|DARK|FLAT|BIAS")  # by EXTNAME
_SAMPLED_TIMES, _BLOCK_BYTES = 64, 2880

Clock = Callable[[int], Timing]  # of a cube's plane


def open_cube(path: Path, warn: Warn) -> Movie:
    with open_fits(path) as file:
        units = _alike(image_units(file))
        if not (first := next(units, None)):
            raise InputError("the FITS file holds no image")
        check_size(*first.size)
        check_count(count := first.frame_count)
        is_packed = not isinstance(file, io.BufferedReader)
        if not (is_packed or text(first.cards, "ZIMAGE") == "T"):
            frame_bytes = (
                math.prod(first.frame_shape) * abs(int(number(first.cards, "BITPIX") or 8)) // 8
            )
            count = frames_held(count, frame_bytes, path.stat().st_size - first.start_byte, warn)
        if count < first.frame_count:
            return Movie(count, _images(path, _cadence(first.cards), count))
        if count == 1 or not is_packed:  # a packed cube is not unpacked only to count what follows
            with suppress(InputError, EOFError):  # a cut is reported when it is reached
                for unit in units:
                    count += unit.frame_count
        check_count(count)
        if count == 1:
            if not _may_be_three_frames(first):
                raise InputError(ONE_PICTURE)
            warn("its three planes are taken as frames, not as colours")
            clock = _table(path, first, 3) or _cadence(first.cards)
            return Movie(3, _planes(first.read(), clock))
    if count > first.frame_count and not is_packed and path.stat().st_size % _BLOCK_BYTES:
        return Movie(count, _then_cut(_images(path, _cadence(first.cards))))
    tabled = _table(path, first, first.frame_count) if first.frame_count > 1 else None
    return Movie(count, _images(path, tabled or _cadence(first.cards)))


def has_several_frames(path: Path) -> bool:
    """Three planes alone count as one colour image."""
    with open_fits(path) as file:
        return sum(unit.frame_count for unit in islice(_alike(image_units(file)), 2)) > 1


def _alike(units: Iterator[Unit]) -> Iterator[Unit]:
    """Those of the first one's size and name, and so not its errors, mask or preview."""
    shape, sequence_name = None, ""
    for unit in units:
        name = re.sub(r"[\W\d_]|PRIMARY", "", text(unit.cards, "EXTNAME"))
        if shape and (unit.frame_shape != shape or _NOT_FRAMES.match(name)):
            continue
        shape, sequence_name = unit.frame_shape, sequence_name or name
        if name == sequence_name:
            yield unit


def _may_be_three_frames(unit: Unit) -> bool:
    is_colour = any(text(unit.cards, key).startswith("RGB") for key in ("CTYPE3", "COLORSPC"))
    return unit.frame_shape[0] == 3 and not is_colour


def _planes(image: RawImage, clock: Clock) -> Images:
    if image.pixels.ndim == 2:
        raise InputError("its three planes are all the same picture")
    for plane in range(3):
        yield plane, clock(plane).image(image.pixels[..., plane], None, image.bottom_up)


def _images(path: Path, clock: Clock, most: int | None = None) -> Images:
    count = 0
    with open_fits(path) as file:
        for order, unit in enumerate(_alike(image_units(file))):
            check_count(count + unit.frame_count)
            own_clock = _cadence(unit.cards) if order else clock
            for plane in range(most or unit.frame_count):
                image = unit.read(plane)
                if unit.frame_count > 1:
                    image = replace(image, **vars(own_clock(plane)))
                yield count, image
                count += 1
            if most:
                return


def _then_cut(images: Images) -> Images:
    """No header says how many extensions there are, so a cut between two shows only by length."""
    yield from images
    raise InputError("it ends within a FITS block")


def _cadence(cards: Cards) -> Clock:
    """The exposure is not taken for the period, as the time between exposures is unknown."""
    periods_s = [number(cards, key) for key in _PERIOD_KEYS]
    periods_s += [1 / rate for key in _RATE_KEYS if (rate := number(cards, key))]
    for axis in "34":
        unit_s = SECONDS_IN.get(text(cards, f"CUNIT{axis}").lower())
        if text(cards, f"CTYPE{axis}") in ("TIME", "UTC", "TAI", "TT"):
            unit_s = unit_s or 1.0
        step = number(cards, f"CDELT{axis}") or number(cards, f"CD{axis}_{axis}")
        periods_s.insert(0, unit_s and step and unit_s * step)
    period_s = next((each for each in periods_s if each and each > 0), None)
    start = timing_of(cards)
    if period_s is None:
        return lambda _plane: Timing(exposure_s=start.exposure_s, day_ns=start.day_ns)
    return lambda plane: later_by(start, plane * period_s)


def _table(path: Path, unit: Unit, count: int) -> Clock | None:
    """Times from a table that has a row for each plane."""
    from astropy.io import fits

    # A table that cannot be read is as none, and the frames are still worth having.
    with suppress(Exception), fits.open(path) as units:
        for table in units:
            if table.is_image or table.header.get("NAXIS2") != count:
                continue
            names = {name.upper(): name for name in table.columns.names}
            for key in (*_DATE_COLUMNS, *_TIME_COLUMNS):
                if key in names:
                    column = table.columns[names[key]]
                    return _column_clock(
                        key, table.data[column.name].copy(), column.unit, unit.cards
                    )
    return None


def _column_clock(key: str, values: Any, unit: str | None, cards: Cards) -> Clock:
    start = timing_of(cards)
    if key in _DATE_COLUMNS or values.dtype.kind in "SU":
        key = key if key in _DATE_COLUMNS else "DATE-OBS"
        shared = [f"EXPTIME = {start.exposure_s}", f"TIMESYS = '{text(cards, 'TIMESYS')}'"]
        return lambda plane: timing_of(parse_cards([f"{key} = '{values[plane]}'", *shared]))
    times_s = (values - values[0]) * SECONDS_IN[(unit or "s").strip().lower()]
    step_s = resolution_s([round(time_s * 1e6) * 1000 for time_s in times_s[:_SAMPLED_TIMES]])
    return lambda plane: later_by(start, float(times_s[plane]), step_s)
