"""The one model of frame times: how far apart two frames really were, and how sure that is.

Stamps alone cannot tell a steady camera that is stamped late at random from an unsteady one that
is stamped exactly. The sky can: its turn from frame to frame follows the true times.
"""

import math
from collections import deque
from itertools import islice
from typing import NamedTuple

import numpy as np

from star_tracker.maths.correspondence import Turn
from star_tracker.maths.geometry import Array
from star_tracker.model.results import Cause, NoResult

_WINDOW = 48  # intervals; they fix a period to a hundredth of the stamps' jitter
_MOST_PERIODS = 4  # across a longer gap the frames are not counted, and the count starts again
_NEGLIGIBLE_SIGMAS = 0.2  # of a turn; an error of time that small adds 2% to a rate's
_ROUNDING_S = 1e-6  # of a stamp that went through a float of Unix seconds
_CLEAR_RATIO_SIGMA = 0.08  # from here the sky counts frames: half a frame is 6σ
_USABLE_RATIO_SIGMA = 0.3  # beyond it, a ratio of turns is too far from Gaussian
_NEAR_WHOLE = 0.15  # of a frame, for the speed's change from one frame to the next
# The clock has jumped if the interval is unlike the last, the turn is over 7σ from what the stamps
# predict, and five times further from that than from the last turn.
_UNLIKE_SHARE, _JUMP_CHI2, _JUMP_CHI2_RATIO = 0.3, 50.0, 25.0
_JITTER_JUMPS = 2  # in the window; one alone is a step of the clock
_STEADY_STEPS = 4  # chosen
_SAME_CHI2 = 12.0  # about one steady frame in 30 passes it, and is then examined in full
_SURE_SIGMAS = 5.0
_STEADY_SHARE = 0.02  # chosen: a speed that changes by less in a frame does not double in the next
# The share of the stamps' unevenness that is real, and how likely each is before the sky is seen.
_REAL_SHARES = np.array([0.0, 0.25, 0.5, 0.75, 1.0])
_PRIORS = np.array([0.3, 0.02, 0.02, 0.02, 0.64])
_CERTAIN = 0.95
_WOBBLES = np.array([0.0, 1e-3, 4e-3, 0.016, 0.06, 0.25])  # σ of the speed's own change, as shares
_TREND_POINTS = 4  # from which a steady acceleration is taken out
# A variance from ν degrees of freedom is widened by 1 + this / ν², so that Student's t passes 5σ
# once in 40 for ν = 1, and once in 1000 for ν = 5.
_FEW_POINTS = 24.0
_LOOSEST_SHARE = 0.15  # σ of an interval; beyond it, its reciprocal is too far from Gaussian


class Interval(NamedTuple):
    """The true time between two frames, its σ, and the σ of one stamp."""

    length_s: float
    sigma_s: float = 0.0
    stamp_sigma_s: float = 0.0


class _Ratio(NamedTuple):
    """A turn over the one before, and the χ² of the part that is about another axis."""

    value: float
    sigma: float
    across_chi2: float

    def chi2(self, expected: float) -> float:
        """With the σ that the expected ratio would have, as it stretches the last turn's error."""
        variance = self.sigma**2 * _spread(expected) / _spread(self.value)
        return (self.value - expected) ** 2 / variance + self.across_chi2

    def belies(self, stretch: float) -> bool:
        """Whether the sky turned as it did before, though the stamps' gap changed by this."""
        return self.chi2(stretch) > _JUMP_CHI2 + _JUMP_CHI2_RATIO * self.chi2(1)


class _Step(NamedTuple):
    gap_s: float  # by the stamps
    periods: int
    # From the step before, as shares: of the stamps' time a period, and of the sky's turn a period.
    stamp_change: float = 0.0
    sky_change: float = 0.0
    sky_sigma: float = math.inf
    jumped: bool = False


class FrameClock:
    """Takes each matched pair of frames in order."""

    def __init__(self) -> None:
        self.stamp_sigma_s = 0.0  # as last learned
        self._steps: deque[_Step] = deque(maxlen=_WINDOW)
        self._last_turn: Turn | None = None
        self._last_ns: int | None = None
        self._counted = 0  # the newest steps, which lie on one count of frames
        self._even = _WINDOW  # the newest steps, whose stamps are as good as evenly spaced
        self._period_s = self._scatter_s = 0.0  # of the steady clock, and the stamps' σ about it
        self._shown_resolution_s = 0.0

    def goes_on(self, earlier_ns: int, later_ns: int, turn: Turn) -> bool:
        """Take a pair at once if the stamps are exact, and its gap and turn are as the last's."""
        last = self._last_turn
        if not (last and earlier_ns == self._last_ns and self._even >= _WINDOW):
            return False
        gap_s, before = (later_ns - earlier_ns) / 1e9, self._steps[-1]
        if abs(gap_s - before.gap_s) > _ROUNDING_S or self.stamp_sigma_s:
            return False
        ratio = _ratio(turn, last)
        if ratio.chi2(1) > _SAME_CHI2:
            return False
        self._last_turn, self._last_ns = turn, later_ns
        sigma = ratio.sigma if ratio.sigma < _USABLE_RATIO_SIGMA else math.inf
        self._steps.append(_Step(gap_s, before.periods, 0.0, ratio.value - 1, sigma))
        self._counted = min(self._counted + 1, _WINDOW)
        return True

    def measure(
        self, earlier_ns: int, later_ns: int, turn: Turn, resolution_s: float = 0.0
    ) -> Interval | NoResult:
        gap_s, last = (later_ns - earlier_ns) / 1e9, self._last_turn
        follows = earlier_ns == self._last_ns
        self._last_turn, self._last_ns = turn, later_ns
        step, is_missing = _Step(gap_s, 1), False
        if last:
            ratio, before = _ratio(turn, last), self._steps[-1]
            resolution_s = resolution_s or self._hidden_resolution_s(gap_s, ratio, before)
            step = self._step(gap_s, ratio, before, resolution_s)
            is_missing = _lacks_frames(step, before)
        if not follows or self._changes_pace(step, resolution_s):
            self._counted = 0
        self._counted = 0 if is_missing else min(self._counted + 1, _WINDOW)
        noticeable = max(_NEGLIGIBLE_SIGMAS * step.sky_sigma, _ROUNDING_S / gap_s)
        self._even = 0 if abs(step.stamp_change) > noticeable else self._even + 1
        self._steps.append(step)
        if is_missing:
            return _trouble("a frame seems to be missing: the sky jumped, but the stamps did not")
        if step.jumped and sum(each.jumped for each in self._steps) < _JITTER_JUMPS:
            return _trouble("the stamps jumped, but the sky did not")
        if self._even >= _WINDOW and not resolution_s:
            self._period_s, self.stamp_sigma_s = gap_s / step.periods, 0.0
            return Interval(gap_s)
        interval = self._fit(resolution_s)
        self.stamp_sigma_s = interval.stamp_sigma_s
        if interval.sigma_s > _LOOSEST_SHARE * interval.length_s:
            return _trouble(
                f"the stamps are good to only ±{interval.stamp_sigma_s:.2g} s, which is too "
                "coarse for a rate: give the frames' period with --period"
            )
        return interval

    def _hidden_resolution_s(self, gap_s: float, ratio: _Ratio, before: _Step) -> float:
        """Stamps are cut to whole seconds if a gap gains or loses one that the sky does not."""
        if gap_s % 1:
            self._shown_resolution_s = 0.0
        elif abs(gap_s - before.gap_s) == 1 and ratio.belies(gap_s / before.gap_s):
            self._shown_resolution_s = 1.0
        return self._shown_resolution_s

    def _step(self, gap_s: float, ratio: _Ratio, before: _Step, resolution_s: float) -> _Step:
        """Count the periods in a gap: by the sky where it is clear, and else by the stamps."""
        before_s = before.gap_s / before.periods
        period_s, stretch = self._period_s or before_s, gap_s / before.gap_s
        slack_s = resolution_s + _SURE_SIGMAS * self.stamp_sigma_s
        jumped = (
            abs(stretch - 1) > _UNLIKE_SHARE
            and abs(gap_s - before.gap_s) > 2 * slack_s
            and not self._returns(gap_s)
            and ratio.belies(stretch)
        )
        periods, by_sky = max(round(gap_s / period_s), 1), ratio.value * before.periods
        is_whole = abs(by_sky - round(by_sky)) < _NEAR_WHOLE and by_sky > 1 - _NEAR_WHOLE
        is_exact = abs(gap_s - periods * period_s) < _ROUNDING_S and not slack_s
        if jumped:
            periods = before.periods
            # Until the clock has been seen to be steady, a small jump is likelier to be jitter.
            jumped = len(self._steps) > _STEADY_STEPS or max(stretch, 1 / stretch) > _MOST_PERIODS
        elif is_whole and ratio.sigma * before.periods < _CLEAR_RATIO_SIGMA:
            may_be = abs(gap_s - round(by_sky) * period_s) < slack_s + period_s / 2
            if before.jumped or (may_be and not is_exact):
                periods = round(by_sky)
        stamp_change, sky = _change(gap_s / periods / before_s), by_sky / periods
        if ratio.sigma > _USABLE_RATIO_SIGMA * max(ratio.value, 1) or sky <= 0:
            return _Step(gap_s, periods, stamp_change, jumped=jumped)
        sigma = ratio.sigma * before.periods / periods * 4 / (1 + sky) ** 2
        return _Step(gap_s, periods, stamp_change, _change(sky), sigma, jumped)

    def _returns(self, gap_s: float) -> bool:
        """Whether the stamps have just jumped, and now go on as they did before."""
        steps = self._steps
        return steps[-1].jumped and abs(gap_s / steps[-2].gap_s - 1) < _UNLIKE_SHARE

    def _changes_pace(self, step: _Step, resolution_s: float) -> bool:
        """Whether the camera paused, or plainly took up another period."""
        if step.periods > _MOST_PERIODS:
            return True
        miss_s = abs(step.gap_s - step.periods * self._period_s)
        return (
            self._counted > _TREND_POINTS
            and miss_s > _ROUNDING_S + resolution_s + 2 * _SURE_SIGMAS * self._scatter_s
            and abs(step.sky_change - step.stamp_change) < abs(step.stamp_change) / 3
        )

    def _fit(self, resolution_s: float) -> Interval:
        """The newest interval, from a stamps' gap d that spans m periods.

        1. Fit a steady clock t₀ + nP to the stamps of the frames n. It leaves the variance s².
        2. Find the share β of their unevenness that the sky's turns follow.
        3. The interval is mP + β (d − mP). So exact stamps give d, and a steady camera mP.
        4. Its variance has the errors of P and β, and the unevenness of the turns that is left,
           as far as errors of the stamps could have made it.
        """
        steps = list(islice(self._steps, len(self._steps) - self._counted, None))
        jumps = [number for number, step in enumerate(steps) if step.jumped]
        if jumps and sum(step.jumped for step in self._steps) < _JITTER_JUMPS:
            steps = steps[jumps[-1] + 1 :]
        gap_s, periods = steps[-1][:2]
        rounding_s2 = resolution_s**2 / 12
        if len(steps) == 1:
            self._period_s = gap_s / periods
            stamp_s2 = max(self.stamp_sigma_s**2, rounding_s2)
            return Interval(gap_s, math.sqrt(2 * stamp_s2), math.sqrt(stamp_s2))
        gaps_s, counts, *changes, _ = np.array(steps).T
        period_s, period_s2, scatter_s2 = _steady_clock(gaps_s, counts)
        # Truncation is no noise: it can hide a drift of one whole step over the window.
        period_s2 = max(period_s2, 2 * rounding_s2 / counts.sum() ** 2)
        self._period_s, uneven_s = period_s, gap_s - periods * period_s
        self._scatter_s = math.sqrt(scatter_s2)
        real, real_variance, left = _real_share(*(each[1:] for each in changes))
        if len(steps) < _TREND_POINTS:  # what was learned before the count started again
            scatter_s2 = max(scatter_s2, self.stamp_sigma_s**2)
            period_s2 = max(period_s2, 2 * self.stamp_sigma_s**2 / counts.sum() ** 2)
        left_s2 = min(left * gap_s**2, 2 * max(scatter_s2, rounding_s2))
        variance_s2 = (
            ((1 - real) ** 2 + real_variance) * periods**2 * period_s2
            + real_variance * uneven_s**2
            + real**2 * 2 * rounding_s2
            + left_s2
        )
        stamp_s2 = max((1 - real) * scatter_s2, left_s2 / 2, rounding_s2)
        length_s = gap_s - (1 - real) * uneven_s
        return Interval(length_s, math.sqrt(variance_s2), math.sqrt(stamp_s2))


def _trouble(reason: str) -> NoResult:
    return NoResult(Cause.CLOCK, f"clock trouble: {reason}")


def _change(ratio: float) -> float:
    """The difference of two things over their mean."""
    return 2 * (ratio - 1) / (ratio + 1)


def _ratio(turn: Turn, last: Turn) -> _Ratio:
    """By weighted least squares over the axes, in floats since it is on every frame's path."""
    old_old = old_new = new_new = 0.0
    for axis in range(3):
        new, old = turn.vector_rad.item(axis), last.vector_rad.item(axis)
        variance = turn.covariance_rad2.item(axis, axis) + last.covariance_rad2.item(axis, axis)
        old_old += old * old / variance
        old_new += old * new / variance
        new_new += new * new / variance
    if not old_old:
        return _Ratio(0.0, math.inf, new_new)
    value = old_new / old_old
    return _Ratio(value, math.sqrt(_spread(value) / old_old), new_new - value * old_new)


def _spread(ratio: float) -> float:
    """The variance of θ − r θ₀ over that of θ and θ₀ together.

    The turns share a frame, whose error lengthens one and shortens the other.
    """
    return (1 + abs(ratio) + ratio**2) / 2


def _lacks_frames(step: _Step, before: _Step) -> bool:
    """Whether a steady sky turned by a whole number of times too much, between even stamps."""
    if not (step.sky_change > 0.5 and abs(step.stamp_change) < _STEADY_SHARE):
        return False
    times = (2 + step.sky_change) / (2 - step.sky_change)
    miss = abs(step.sky_change - _change(round(times)))
    return (
        max(step.sky_sigma, before.sky_sigma) < _CLEAR_RATIO_SIGMA
        and abs(before.sky_change) < _STEADY_SHARE + 3 * before.sky_sigma
        and miss < _STEADY_SHARE / times + 3 * step.sky_sigma
        and round(times) <= _MOST_PERIODS
    )


def _steady_clock(gaps_s: Array, periods: Array) -> tuple[float, float, float]:
    """The period of the best line through the stamps, its variance, and theirs about the line.

    A latency that wanders fixes the period less well than one that is random. Residuals with the
    correlation ρ widen its variance by (1 + ρ) / (1 − ρ), which is 4 / DW − 1 for the statistic
    DW of Durbin and Watson.
    """
    numbers, stamps_s = (np.append(0.0, each.cumsum()) for each in (periods, gaps_s))
    numbers -= numbers.mean()
    spread, freedom = float(numbers @ numbers), len(gaps_s) - 1
    period_s = float(numbers @ stamps_s) / spread
    misses_s = stamps_s - stamps_s.mean() - period_s * numbers
    squares_s2, differences_s2 = float(misses_s @ misses_s), float((np.diff(misses_s) ** 2).sum())
    wander = max(4 * squares_s2 / differences_s2 - 1, 1) if differences_s2 else 1
    scatter_s2 = squares_s2 / freedom
    return period_s, scatter_s2 * wander * (1 + _FEW_POINTS / freedom**2) / spread, scatter_s2


def _real_share(stamps: Array, sky: Array, sigmas: Array) -> tuple[float, float, float]:
    """β in sky = β stamps + noise, its variance, and the variance of an interval that is left.

    All are relative changes from step to step. The noise is the turns' own and an unknown wobble
    of the speed, with the tails of Student's t for 4 degrees of freedom, for manoeuvres.
    """
    seen = np.isfinite(sigmas)
    stamps, sky, variances = stamps[seen], sky[seen], sigmas[seen] ** 2
    misses = sky - _REAL_SHARES[:, None] * stamps
    has_trend = len(sky) >= _TREND_POINTS
    if has_trend:
        misses -= misses.mean(axis=1, keepdims=True)
    spreads = variances + _WOBBLES[:, None, None] ** 2
    logs = -(2.5 * np.log1p(misses**2 / (4 * spreads)) + 0.5 * np.log(spreads)).sum(axis=2)
    odds = _PRIORS * np.exp(logs - logs.max()).sum(axis=0)
    if np.abs(stamps).max(initial=0) < _ROUNDING_S:  # even stamps, of which the sky can say nothing
        odds = 1.0 * (_REAL_SHARES == 0)
    odds /= odds.sum()
    if odds.max() > _CERTAIN:
        odds = 1.0 * (odds == odds.max())
    real = float(odds @ _REAL_SHARES)
    # A random interval of variance v gives changes of 2v, and their differences 6v. Twice the
    # turns' noise is taken off, so that chance seldom leaves any.
    left = sky - real * stamps
    if has_trend:
        excess = float((np.diff(left) ** 2).mean() - 2 * 10 / 3 * variances.mean()) / 6
    else:
        excess = float((left**2 - 4 * variances).max(initial=0)) / 2 * (real < 1)
    return real, float(odds @ (_REAL_SHARES - real) ** 2), max(excess, 0.0)
