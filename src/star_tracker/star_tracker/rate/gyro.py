"""Calitz's stellar gyro, and the choice of the best rate for a frame."""

from dataclasses import replace

import numpy as np

from star_tracker.identification.occasional import OccasionalIdentifier
from star_tracker.maths.correspondence import Correspondence, FramePair
from star_tracker.maths.geometry import Array
from star_tracker.model.results import Cause, Centroids, NoResult, Rate, RelativeAttitude
from star_tracker.rate.history import (
    History,
    arc_rate,
    as_published,
    flip_if_mirrored,
    rate_of_turn,
)
from star_tracker.rate.relative import RelativeTracker
from star_tracker.settings import Settings

_STILL_PX = 0.7
_RESOLVED_WIDTH_PX = 0.65  # sharper spots that stand still may all be hot pixels
_CLEAR_SNR = 10.0
_MOVING_STARS = 4  # fewer could be satellites


class StellarGyro:
    def __init__(self, settings: Settings) -> None:
        self._identifier = OccasionalIdentifier(settings)
        self.reset()

    def reset(self) -> None:
        self._history, self._relative = History(), RelativeTracker()
        self._last_gap_s = 0.0
        self._identifier.reset()

    def estimate(
        self, centroids: Centroids, hint: Rate | NoResult | None = None
    ) -> tuple[Rate | NoResult, RelativeAttitude | None]:
        """The best rate there is, and the relative attitude. `hint` is the chord estimator's."""
        history, relative = self._history, None
        coarse = flip_if_mirrored(hint, centroids) if hint else None
        pair = history.advance(centroids)
        found = pair if isinstance(pair, NoResult) else self._match(pair, centroids, coarse)
        if isinstance(found, Correspondence) and isinstance(pair, FramePair):
            rate = rate_of_turn(found.turn, pair, centroids, "gyro", len(found.later))
            relative = self._relative.update(pair, found, centroids)
        elif (arc := arc_rate(centroids)) and (arc := history.signed(arc)).sign_known:
            rate = arc
        else:
            assert isinstance(found, NoResult)
            if arc and found.cause == Cause.NO_MATCH:
                speed = f"{np.degrees(np.linalg.norm(arc.rate_rad_s)):.1f}°/s"
                found = replace(found, reason=f"arcs show {speed}, but not which way")
            return found, None
        history.last_rate = rate
        return as_published(rate, centroids), relative

    def _match(
        self, pair: FramePair, centroids: Centroids, hint: Rate | None
    ) -> Correspondence | NoResult:
        predictions = self._history.predictions(centroids, pair.gap_s, hint)
        found = pair.match(predictions)
        if found and _stands_still(pair, found):
            # Hot pixels stand still too. If anything else moves as one sky, that is the sky.
            doubtful = centroids.smear or not _are_plainly_stars(centroids, found.later)
            min_stars = 2 if doubtful else _MOVING_STARS
            rest = _without(pair, found)
            moving = rest.match(predictions, min_stars=min_stars)
            if moving and not _stands_still(rest, moving):
                found = pair.match([moving.turn], search=False)
            # Spots that match the catalogue are stars, however sharp or misshapen.
            elif doubtful and not self._identifier.identify(centroids.only(found.later)):
                return NoResult(Cause.TOO_FEW_STARS, "nothing moves, and it may all be hot pixels")
        if not found:
            return NoResult(Cause.NO_MATCH, "the stars did not match those of the frame before")
        last_gap_s, self._last_gap_s = self._last_gap_s, pair.gap_s
        if self._clock_jumped(found, pair.gap_s, last_gap_s):
            self._last_gap_s, self._history.last_rate = 0.0, None
            return NoResult(Cause.CLOCK, "clock trouble: the stamps jumped, but the sky did not")
        return found

    def _clock_jumped(self, found: Correspondence, gap_s: float, last_gap_s: float) -> bool:
        """Whether the sky turned as in the usual period, though the stamps say otherwise."""
        last = self._history.last_rate
        if not last or not last_gap_s or abs(gap_s / last_gap_s - 1) < 0.3:
            return False
        turn = found.turn
        precision = np.linalg.inv(turn.covariance_rad2 + last.covariance_rad2_s2 * gap_s**2)
        by_stamps, by_habit = (turn.vector_rad - last.rate_rad_s * s for s in (gap_s, last_gap_s))
        return bool(by_stamps @ precision @ by_stamps > 50 + 25 * by_habit @ precision @ by_habit)


def _are_plainly_stars(centroids: Centroids, spots: Array) -> bool:
    """Whether the spots are wider than hot pixels, and two are bright enough to tell."""
    width_px = centroids.spot_width_px
    variances = centroids.covariances_px2[spots].trace(axis1=1, axis2=2)
    clear = variances < (2 * width_px / _CLEAR_SNR) ** 2
    return bool(width_px > _RESOLVED_WIDTH_PX and np.count_nonzero(clear) >= 2)


def _stands_still(pair: FramePair, found: Correspondence) -> bool:
    moves = pair.later.points[found.later] - pair.earlier.points[found.earlier]
    return bool(np.linalg.norm(moves.mean(axis=0)) + moves.std() < _STILL_PX / pair.later.camera.fx)


def _without(pair: FramePair, found: Correspondence) -> FramePair:
    earlier, later = (
        view.only(np.delete(np.arange(len(view.points)), used))
        for view, used in ((pair.earlier, found.earlier), (pair.later, found.later))
    )
    return FramePair(earlier, later, pair.gap_s)
