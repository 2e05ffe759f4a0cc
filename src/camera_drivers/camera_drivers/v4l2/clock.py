"""From the kernel's stamp to the middle of the exposure, on the caller's clock."""

import time
from collections import deque
from collections.abc import Callable
from functools import partial

from camera_drivers.v4l2.kernel import Kernel

# Drivers are meant to use the first, but some use, or can be told to use, the others.
_KERNEL_CLOCKS = (time.CLOCK_MONOTONIC, time.CLOCK_BOOTTIME, time.CLOCK_REALTIME)
_MAX_EARLY_NS = 250_000_000  # some drivers predict the end of the frame
_MAX_LATE_NS = 500_000_000  # more would allow for slower links, and miss more wrong clocks
_STEP_NS = 50_000_000  # a time server slews by at most 0.5 ms a second, so this much is a jump
_PROOF_FRAMES = 5  # in a row that fit no clock; one or two may only have been held up
_KEPT_ARRIVALS = 50  # more find a smaller delay, and follow a drifting clock more slowly
_CLOCK_READINGS = 3  # the scheduler seldom interrupts them all


def to_mid_exposure_s(instant: str, exposure_s: float, readout_s: float, rolling: bool) -> float:
    """What to add to a stamp taken at `instant`. A row is read out as its exposure ends."""
    to_first_row_end_s = {
        "start_of_exposure": exposure_s,
        "start_of_frame": 0.0,
        "end_of_frame": -readout_s,
    }[instant]
    return to_first_row_end_s - exposure_s / 2 + (readout_s / 2 if rolling else 0.0)


class StampClock:
    """Offsets between clocks are measured at every frame: time servers and sleep move them."""

    def __init__(
        self, kernel: Kernel, now_ns: Callable[[], int], warn: Callable[[str], None]
    ) -> None:
        self._kernel, self._now_ns, self._warn = kernel, now_ns, warn
        self._gaps_ns: deque[int] = deque(maxlen=_KEPT_ARRIVALS)
        self._last_offset_ns: int | None = None

    def to_monotonic_ns(self, stamp_ns: int, absent_ns: int, duration_s: float) -> int:
        """A stamp on the monotonic clock, whichever it was taken on.

        The frame was due `duration_s` after its stamp, and had not come at `absent_ns`.
        """
        now_ns = self._kernel.now_ns()
        earliest_ns = absent_ns - round(duration_s * 1e9) - _MAX_LATE_NS
        # Once a clock has proved foreign, a backlog must not make its stamps look plausible.
        for clock in _KERNEL_CLOCKS if len(self._gaps_ns) < _PROOF_FRAMES else ():
            moved_ns = stamp_ns
            if clock != time.CLOCK_MONOTONIC:
                moved_ns -= self._ahead_ns(partial(self._kernel.now_ns, clock))
            if earliest_ns <= moved_ns <= now_ns + _MAX_EARLY_NS:
                self._gaps_ns.clear()
                return moved_ns
        # The frame that came soonest after its stamp says most about an unknown clock.
        if self._gaps_ns and (not stamp_ns or stamp_ns + min(self._gaps_ns) < earliest_ns):
            self._gaps_ns.clear()
        self._gaps_ns.append(now_ns - stamp_ns)
        gap = f"are {-min(self._gaps_ns) / 1e9:+.1f} s off" if stamp_ns else "are missing"
        self._warn(
            f"its stamps {gap}, which no clock explains: going by arrival, "
            "so give the delay in stamp_offset_s"
        )
        return stamp_ns + min(self._gaps_ns)

    def from_monotonic_ns(self, monotonic_ns: int) -> int:
        offset_ns, last_ns = self._ahead_ns(self._now_ns), self._last_offset_ns
        if last_ns is not None and abs(offset_ns - last_ns) > _STEP_NS:
            self._warn(f"the system clock jumped by {(offset_ns - last_ns) / 1e9:+.2f} s")
        self._last_offset_ns = offset_ns
        return monotonic_ns + offset_ns

    def _ahead_ns(self, read_ns: Callable[[], int]) -> int:
        """How far a clock is ahead of the monotonic, from the least interrupted reading."""
        tries = []
        for _ in range(_CLOCK_READINGS):
            before_ns, other_ns, after_ns = self._kernel.now_ns(), read_ns(), self._kernel.now_ns()
            tries.append((after_ns - before_ns, other_ns - (before_ns + after_ns) // 2))
        return min(tries)[1]
