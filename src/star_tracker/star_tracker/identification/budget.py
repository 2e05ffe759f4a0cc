"""A limit on the searches of one frame. It counts work and not time, so that results repeat.

The unit is the search kernel's: looking for one star at one place. Other steps are charged as the
number of those that take as long.
"""

from collections.abc import Iterator

# It trades the wait on a hopeless frame against how far down a cluttered one is searched. The
# benchmark's `giving-up` experiment measures the wait.
FRAME_WORK = 2.8e8
# The most that a search of a crowded frame takes of it, for a calibrated camera, which should give
# up within a few frames. The benchmark's `crowded` experiment measures the wait.
CALIBRATED_CROWD_WORK = 2e7
# Refining and verifying one hypothesis, which is mostly NumPy's overhead.
HYPOTHESIS_WORK = 4e5
CROWD_HYPOTHESIS_WORK = 2.5 * HYPOTHESIS_WORK  # there, hundreds of points meet hundreds of stars


class Budget:
    """The work that may still be done. A step that has begun is finished, so it may go below 0."""

    def __init__(self, work: float = FRAME_WORK, whole: "Budget | None" = None) -> None:
        self.work_left, self._whole = work, whole

    @property
    def exhausted(self) -> bool:
        return self.work_left <= 0

    def spend(self, work: float) -> None:
        self.work_left -= work
        if self._whole:
            self._whole.spend(work)

    def part(self, share: float) -> "Budget":
        """A share of what is left. What it spends is spent from this budget too."""
        return Budget(share * self.work_left, self)

    def shares(self, count: int) -> Iterator["Budget"]:
        """Equal parts for searches that run in turn. What one leaves goes to those after it."""
        return (self.part(1 / waiting) for waiting in range(count, 0, -1))
