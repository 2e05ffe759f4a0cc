"""A many-page TIFF as a sequence."""

import json
import math
import re
import struct
from collections.abc import Callable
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
)
from star_tracker.io.stills.image import Timing
from star_tracker.io.stills.tiff import frame_pages, open_tiff, page_timing, read_page
from star_tracker.model.frame import check_size

Clock = Callable[[int, Any], Timing]  # from a frame's number and its page


def open_pages(path: Path, warn: Warn) -> Movie:
    with open_tiff(path) as file:
        if not len(file.pages) or not (pages := list(islice(frame_pages(file), 2))):
            raise InputError("truncated or damaged: the TIFF file holds no page")
        first = max(pages, key=lambda page: page.imagewidth * page.imagelength)
        check_size(first.imagewidth, first.imagelength)
        stack = file.imagej_metadata or {}
        # tifffile calls a stack's only axis channels, unless it is told otherwise.
        if 1 < stack.get("channels", 1) < stack.get("images", 1):
            raise InputError("a stack of several channels is not one sequence")
        count, clock, claimed = len(file.pages), _clock(file, first), _claimed(file, first)
        check_count(count)
        if count < claimed and first.is_final and _are_in_a_row(file, first):
            # Only the first page has tags: the rest were to come last, or ImageJ left them out.
            data_bytes = file.filehandle.size - first.dataoffsets[0]
            count = frames_held(claimed, first.nbytes, data_bytes, warn)
            return Movie(count, _untagged_images(path, clock, count))
        is_cut = count < claimed or _points_further(file)
        if (
            not is_cut
            and sum(page.shape == first.shape for page in islice(frame_pages(file), 4)) < 2
        ):
            raise InputError(ONE_PICTURE)
    return Movie(count, _images(path, clock, first.shape, is_cut, warn))


def _claimed(file: Any, first: Any) -> int:
    """The frames that ImageJ's or tifffile's description promises."""
    with suppress(ValueError, TypeError, KeyError):
        if file.is_imagej:
            return int(file.imagej_metadata["images"])
        return int(math.prod(json.loads(first.description)["shape"]) // first.size)
    return 1


def _are_in_a_row(file: Any, first: Any) -> bool:
    """Whether the second frame's pixels directly follow the first's, as far as can be seen."""
    with suppress(IndexError, ValueError, struct.error):
        return file.pages[1].dataoffsets[0] == first.dataoffsets[0] + first.nbytes
    return True


def _points_further(file: Any) -> bool:
    """Whether the last page that could be found links to another."""
    file.filehandle.seek(file.pages.next_page_offset)
    return file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize)


def _images(path: Path, clock: Clock, shape: tuple[int, ...], is_cut: bool, warn: Warn) -> Images:
    number = -1
    with open_tiff(path) as file:
        for number, page in enumerate(each for each in frame_pages(file) if each.shape == shape):
            ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
            if max(ends) > file.filehandle.size:
                raise InputError("the header claims more pixels than the file holds")
            try:
                yield number, replace(read_page(page), **vars(clock(number, page)))
            except Exception as error:  # decoders raise every kind, and the next page may be whole
                yield number, InputError(f"damaged ({error})")
    if is_cut:
        warn(f"cut short: it holds {number + 1} frames")


def _untagged_images(path: Path, clock: Clock, count: int) -> Images:
    with open_tiff(path) as file:
        page = file.pages[0]
        offsets = page.dataoffsets
        for number in range(count):
            page.dataoffsets = tuple(offset + number * page.nbytes for offset in offsets)
            yield number, replace(read_page(page), **vars(clock(number, page)))


def _clock(file: Any, first: Any) -> Clock:
    """Micro-Manager's, OME's or ImageJ's times from the start, or else each page's own date."""
    start = page_timing(first)
    if _elapsed_s(first) is not None:
        return lambda _, page: later_by(start, _elapsed_s(page) or 0.0, SECONDS_IN["ms"])
    if times_s := _ome_values_s(first.description, "DeltaT"):
        return lambda n, _: later_by(start, times_s[n] if n < len(times_s) else math.nan)
    stack = file.imagej_metadata or {}
    unit_s = SECONDS_IN.get(stack.get("tunit", "s"), 0.0)
    periods_s = [
        *_ome_values_s(first.description, "TimeIncrement"),
        stack.get("finterval", 0) * unit_s,
    ]
    if periods_s[0] > 0:
        return lambda number, _: later_by(start, number * periods_s[0])
    # A date that only the first page has, or that all share, is when the file was saved.
    for index in (-1, -2):  # the last page may be cut
        with suppress(IndexError, ValueError, struct.error):
            stamps_ns = {page_timing(page, True).stamp_ns for page in (first, file.pages[index])}
            if len(stamps_ns - {None}) == 2:
                return lambda _, page: page_timing(page, True)
    return lambda *_: Timing(exposure_s=start.exposure_s)


def _elapsed_s(page: Any) -> float | None:
    elapsed_ms = (page.tags.valueof("MicroManagerMetadata") or {}).get("ElapsedTime-ms")
    return None if elapsed_ms is None else float(elapsed_ms) / 1000


def _ome_values_s(description: str, name: str) -> list[float]:
    unit = re.search(rf'\b{name}Unit="(\w+)"', description)
    unit_s = SECONDS_IN.get(unit[1] if unit else "s")
    values = re.findall(rf'\b{name}="([-+\d.eE]+)"', description)
    return [float(value) * unit_s for value in values] if unit_s else []
