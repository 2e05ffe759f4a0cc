"""Calitz's stellar gyro, and the choice of the best rate for a frame."""

import math
from dataclasses import replace

import numpy as np

from star_tracker.maths.correspondence import Correspondence, FramePair, Turn
from star_tracker.maths.geometry import Array, chi2_and_determinant
from star_tracker.maths.rates import arc_rate, flip_if_mirrored
from star_tracker.model.guide import Guide
from star_tracker.model.results import Cause, Centroids, NoResult, Rate, RelativeAttitude
from star_tracker.rate.anchoring import anchored
from star_tracker.rate.clock import Interval
from star_tracker.rate.history import History, as_published, lens_covariance, rate_of_turn
from star_tracker.rate.relative import RelativeTracker
from star_tracker.rate.stamps import SHORTEST_PERIOD_S

_STILL_PX = 0.7  # a hot pixel's fitted place wanders by less
_RESOLVED_WIDTH_PX = 0.65  # sharper spots that stand still may all be hot pixels
_CLEAR_SNR = 10.0  # from here a spot's width is measured to about a tenth
# Known stars are sought among this many spots, as clutter may outrank them. The work, which is
# spent only where the usual search has failed, grows as its cube.
_CLUTTERED_DEPTH = 60
_RIVAL_SPOTS = 4  # fewer could be satellites, or a chance match in a cluster
_RICH_SPOTS = 12  # of which several are in both frames, if the fields overlap by half
_RIVAL_CHI2, _LENS_SHARE = 16.0, 0.02  # 4σ, allowing for a lens that stretches the turn


class StellarGyro:
    """The turn between two frames is the rotation that best takes one's stars onto the other's.

    The method is that of Calitz, "The Design and Implementation of a Stellar Gyroscope for
    Accurate Angular Rate Estimation on CubeSats" (2015). It needs no catalogue. A guide adds a
    better prediction, and says which spots are stars.
    """

    def __init__(self, shortest_period_s: float = SHORTEST_PERIOD_S) -> None:
        """Stamps that are closer than `shortest_period_s` are taken to be in the wrong unit."""
        self._shortest_period_s = shortest_period_s
        self.reset()

    def reset(self) -> None:
        self._history, self._relative = History(self._shortest_period_s), RelativeTracker()

    def skip(self, why: NoResult) -> NoResult:
        """For a frame that has this in place of centroids. It is the frame's result."""
        self._history.skip(why)
        return why

    def estimate(
        self, centroids: Centroids, hint: Rate | NoResult | None = None, guide: Guide | None = None
    ) -> tuple[Rate | NoResult, RelativeAttitude | None]:
        """The best rate there is, and the relative attitude. `hint` is the chord estimator's."""
        history, relative, from_lens = self._history, None, None
        coarse = flip_if_mirrored(hint, centroids) if hint else None
        pair = history.advance(centroids, guide)
        match = pair if isinstance(pair, NoResult) else self._match(pair, centroids, coarse, guide)
        if not isinstance(match, NoResult) and isinstance(pair, FramePair):
            found, interval = match
            stars, verified = len(found.later), history.follows_stars
            rate = rate_of_turn(found.turn, pair, interval, centroids, "gyro", stars, verified)
            relative = self._relative.update(pair, found, centroids)
            from_lens = lens_covariance(pair, found)
        elif isinstance(match, NoResult) and match.cause in (Cause.TORN, Cause.REPEATED):
            return match, None
        elif (arc := self._arc(centroids, guide, pair.gap_s if pair else 0.0)) and arc.sign_known:
            rate = arc
        else:
            assert isinstance(match, NoResult)
            if arc and match.cause == Cause.NO_MATCH:
                speed = f"{np.degrees(np.linalg.norm(arc.rate_rad_s)):.1f}°/s"
                match = replace(match, reason=f"arcs show {speed}, but not which way")
            return match, None
        history.last_rate = rate
        return as_published(rate, centroids, from_lens), relative

    def _arc(self, centroids: Centroids, guide: Guide | None, gap_s: float) -> Rate | None:
        """Arcs cannot be verified, so they do not stand in where stars should have matched."""
        if not (arc := arc_rate(centroids)):
            return None
        if guide:
            overlaps = math.hypot(*arc.rate_rad_s[:2]) * gap_s < centroids.camera.corner_rad
            if guide.is_unmatched or (overlaps and len(centroids) >= _RICH_SPOTS):
                return None
        return self._history.signed(arc)

    def _match(
        self, pair: FramePair, centroids: Centroids, hint: Rate | None, guide: Guide | None
    ) -> tuple[Correspondence, Interval] | NoResult:
        earlier_ns = centroids.stamp_ns - round(pair.gap_s * 1e9)
        predictions = self._history.predictions(centroids, pair.gap_s, hint)
        if guide and (lock := guide.lock) and lock.spin and centroids.smear:
            # In a fast turn, only the lock knows how the rate is changing.
            start_s = (earlier_ns - lock.stamp_ns) / 1e9
            predictions.append(Turn(*lock.spin.turn(start_s, start_s + pair.gap_s)))
        found = pair.match(predictions)
        if not found and self._history.follows_stars:
            found = pair.match(predictions, depth=_CLUTTERED_DEPTH)
        if not found:
            return NoResult(Cause.NO_MATCH, "the stars did not match those of the frame before")
        if not self._history.follows_stars:
            refusal = self._history.refusal(guide, len(found.later))
            if refusal is None:
                refusal = _doubt(pair, found, centroids, predictions)
            if refusal is not None:
                return refusal
        interval = self._history.interval(pair, found, centroids, predictions)
        if isinstance(interval, NoResult):
            return interval
        if guide and guide.lock and guide.stars and self._history.follows_stars:
            found = anchored(pair, found, guide.lock)
        return found, interval


def _doubt(
    pair: FramePair, found: Correspondence, centroids: Centroids, predictions: list[Turn]
) -> NoResult | None:
    """With no catalogue, a motion is believed only if it has no rival and is no hot pixels'."""
    rival = _without(pair, found).match(predictions, min_stars=min(len(found.later), _RIVAL_SPOTS))
    if rival and _differ(found.turn, rival.turn, centroids.camera.fx):
        return NoResult(
            Cause.NO_MATCH, "two sets of spots move differently, and either may be the sky"
        )
    if _stands_still(pair, found) and (
        centroids.smear or not _are_plainly_stars(centroids, found.later)
    ):
        return NoResult(Cause.TOO_FEW_STARS, "nothing moves, and it may all be hot pixels")
    return None


def _differ(one: Turn, other: Turn, focal_px: float) -> bool:
    """Not if the rival is only the rest of the same sky, which a poor lens left unpaired."""
    miss = one.vector_rad - other.vector_rad
    slack_rad = math.hypot(_STILL_PX / focal_px / 2, _LENS_SHARE * np.linalg.norm(one.vector_rad))
    spread = one.covariance_rad2 + other.covariance_rad2 + slack_rad**2 * np.eye(3)
    return chi2_and_determinant(miss, spread)[0] > _RIVAL_CHI2


def _are_plainly_stars(centroids: Centroids, spots: Array) -> bool:
    """Whether the spots are wider than hot pixels, and two are bright enough to tell."""
    width_px = centroids.spot_width_px
    variances = centroids.covariances_px2[spots].trace(axis1=1, axis2=2)
    clear = variances < (2 * width_px / _CLEAR_SNR) ** 2
    return bool(width_px > _RESOLVED_WIDTH_PX and np.count_nonzero(clear) >= 2)


def _stands_still(pair: FramePair, found: Correspondence) -> bool:
    earlier, later = pair.earlier.points.positions_px, pair.later.points.positions_px
    moves_px = later[found.later] - earlier[found.earlier]
    return bool(np.linalg.norm(moves_px.mean(axis=0)) + moves_px.std() < _STILL_PX)


def _without(pair: FramePair, found: Correspondence) -> FramePair:
    earlier, later = (
        view.only(np.delete(np.arange(len(view)), used))
        for view, used in ((pair.earlier, found.earlier), (pair.later, found.later))
    )
    return FramePair(earlier, later, pair.gap_s)
