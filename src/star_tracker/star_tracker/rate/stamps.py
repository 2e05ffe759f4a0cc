"""Two stamps that can give no rate, whatever the clock's jitter."""

import math

from star_tracker.maths.geometry import Array
from star_tracker.model.frame import LAST_REAL_STAMP_NS
from star_tracker.model.results import Cause, Centroids, NoResult, Rate
from star_tracker.rate.clock import Interval

SHORTEST_PERIOD_S = 1e-3  # no camera sees stars a thousand times a second
LONG_EXPOSURE = "clock trouble: the exposure"
_EARLIEST_NS = -86_400 * 10**9  # a corrected stamp of simulated time may be a little before 0
_MILLISECONDS, _MICROSECONDS = ("milliseconds", 10**3), ("microseconds", 10**6)  # in a second
_UNIT_SHARE = 0.02  # of a second in that unit; frames that a pulse a second triggers differ by less
_EXPOSURE_SLACK = 1.05  # for an exposure that fills the period, and a rounded figure
_SURE_SIGMAS = 5.0
_CLOCK_STEPS_NS = (10**7, 10**8, 10**9)
_PAUSE_RATIO = 4.0  # a gap this many times the last is a pause
_LONGEST_PAUSE_S = 19.0  # in which 2°/s², there and back, adds half a turn
_SAME_TURN_RAD = 0.2  # chance puts an unrelated turn this near to a prediction once in 2000


def unit_fault(earlier_ns: int, later_ns: int, shortest_s: float) -> NoResult | None:
    """Stamps that have overflowed, or are in another unit than they claim."""
    if not _EARLIEST_NS < later_ns < LAST_REAL_STAMP_NS:
        return _fault(
            f"the stamps, at {later_ns / 1e9:.0f} s, have overflowed or are in the wrong unit"
        )
    one, other = earlier_ns % 10**9, later_ns % 10**9
    gap_s = (later_ns - earlier_ns) / 1e9
    unit, count = _MILLISECONDS if max(one, other) < _MILLISECONDS[1] else _MICROSECONDS
    if shortest_s and max(one, other) < count and abs(one - other) > _UNIT_SHARE * count:
        return _fault(f"the stamps seem to hold {unit} in place of nanoseconds")
    if gap_s < shortest_s:
        return _fault(f"the stamps are only {gap_s:.2g} s apart, as if in the wrong unit")
    return None


def resolution_s(repeated_ns: int, next_ns: int) -> float:
    """The step of a clock that gave several frames one stamp; 0 if it was a slip of the driver."""
    step_ns = next_ns - repeated_ns
    return step_ns / 1e9 if step_ns in _CLOCK_STEPS_NS and not repeated_ns % step_ns else 0.0


def exposure_fault(exposure_s: float, interval: Interval) -> NoResult | None:
    if exposure_s <= _EXPOSURE_SLACK * interval.length_s + _SURE_SIGMAS * interval.sigma_s:
        return None
    return NoResult(
        Cause.CLOCK,
        f"{LONG_EXPOSURE} of {exposure_s:g} s is longer than the {interval.length_s:.3g} s "
        "between the stamps: both must be in seconds",
    )


def ambiguity(
    turn_rad: Array, gap_s: float, last: Rate | None, last_gap_s: float, centroids: Centroids
) -> NoResult | None:
    """Two frames show a turn only up to whole revolutions, and the shortest is taken.

    That is unsafe if the last rate or this frame's streaks come to half a revolution in the gap,
    or if a pause was long enough for anything to happen and the last rate does not explain it.
    """
    is_pause = bool(last_gap_s) and gap_s > _PAUSE_RATIO * last_gap_s
    most_rad = 0.0
    if last:
        expected_rad = [rate * gap_s for rate in last.rate_rad_s.tolist()]
        miss_rad = math.dist(expected_rad, turn_rad.tolist())
        most_rad = max(math.hypot(*expected_rad), miss_rad)
        if is_pause and gap_s > _LONGEST_PAUSE_S and miss_rad > _SAME_TURN_RAD:
            most_rad = math.inf
    # An exposure that is not known was no longer than the usual period. Streaks that hardly move
    # from frame to frame are the lens's, so those of a steady sequence are not asked.
    exposure_s = centroids.exposure_s or last_gap_s
    if centroids.smear and exposure_s and (is_pause or _outruns(centroids, turn_rad)):
        streak_rad = math.hypot(*centroids.smear.turn_rad.tolist())
        most_rad = max(most_rad, streak_rad * gap_s / exposure_s)
    if most_rad < math.pi:
        return None
    return NoResult(
        Cause.CLOCK,
        f"clock trouble: the turn across a gap of {gap_s:.3g} s in the stamps is ambiguous, as it "
        "may be over half a revolution",
    )


def _outruns(centroids: Centroids, turn_rad: Array) -> bool:
    """Whether the stars moved further between the frames than along their streaks."""
    assert centroids.smear
    return math.hypot(*turn_rad.tolist()) > math.hypot(*centroids.smear.turn_rad.tolist()) / 2


def _fault(reason: str) -> NoResult:
    return NoResult(Cause.CLOCK, f"clock trouble: {reason}; mend the driver, or give --period")
