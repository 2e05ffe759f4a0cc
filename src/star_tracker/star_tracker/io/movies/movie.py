"""What the reader of each kind of sequence gives."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from star_tracker.errors import InputError
from star_tracker.io.stills.image import RawImage, Timing

MAX_FRAMES = 10_000_000  # four days at 30 frames a second: a header that claims more is damaged
ONE_PICTURE = "holds one picture, and no sequence: give the folder that it is in"
SECONDS_IN = {
    "us": 1e-6,
    "µs": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "sec": 1.0,
    "min": 60.0,
    "h": 3600.0,
    "d": 86400.0,
}
_LONGEST_S = 1e9  # 30 years: no frame is so long after the first
_CLOCK_STEPS_NS = (10**9, 10**7, 10**6, 10**3)  # those that programs write

Warn = Callable[[str], None]
Images = Iterator[tuple[int, RawImage | InputError]]


class Movie(NamedTuple):
    """Each image comes with its number, from 0. Those that the recorder dropped leave a gap."""

    total: int  # 0 if unknown; a video's may be an estimate
    images: Images


def check_count(count: int) -> None:
    if not 0 <= count <= MAX_FRAMES:
        raise InputError(f"the header claims {count:,} frames, and the limit is {MAX_FRAMES:,}")


def frames_held(claimed: int, frame_bytes: int, data_bytes: int, warn: Warn) -> int:
    """How many of the frames that a header claims are whole in the bytes that follow it."""
    check_count(claimed)
    held = min(claimed, data_bytes // frame_bytes)
    if held <= 0:
        raise InputError(
            f"holds no whole frame: the header claims {frame_bytes:,} bytes for each, "
            f"and {max(data_bytes, 0):,} follow it"
        )
    if held < claimed:
        warn(f"cut short: it holds {held} of its {claimed} frames")
    return held


def resolution_s(stamps_ns: Sequence[int]) -> float:
    """The step of the clock that gave these stamps. Equal gaps show no rounding, and give 0."""
    gaps_ns = {later - earlier for earlier, later in pairwise(stamps_ns)}
    if len(gaps_ns) <= 1 and all(gap % _CLOCK_STEPS_NS[0] for gap in gaps_ns):
        return 0.0
    return next((step / 1e9 for step in _CLOCK_STEPS_NS if math.gcd(*gaps_ns) % step == 0), 0.0)


def later_by(start: Timing, offset_s: float, step_s: float = 0.0) -> Timing:
    """A frame's time from the first's. However coarse that is, it is the same for all."""
    if not abs(offset_s) < _LONGEST_S:
        return Timing(exposure_s=start.exposure_s)
    stamp_ns = (start.stamp_ns or 0) + round(offset_s * 1e9)
    return replace(start, stamp_ns=stamp_ns, stamp_resolution_s=step_s)
