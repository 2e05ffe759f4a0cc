"""What both rate estimators need of the past: an earlier frame, and predictions of the turn."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from star_tracker.maths.correspondence import (
    Correspondence,
    FramePair,
    Turn,
    View,
    is_lens_negligible,
    turn_slopes,
)
from star_tracker.maths.geometry import IDENTITY, Array, inverse_right_jacobian
from star_tracker.maths.matching import Points
from star_tracker.maths.rates import arc_rate, flip_if_mirrored
from star_tracker.model.camera import measures_angles
from star_tracker.model.guide import Guide
from star_tracker.model.inter_coding import widened_rate
from star_tracker.model.results import Cause, Centroids, NoResult, Rate
from star_tracker.rate import stamps
from star_tracker.rate.clock import FrameClock, Interval
from star_tracker.rate.tearing import picture_fault

# An arc takes the sign of a rate this recent and this alike. To have reversed since, the camera
# would have had to stop and come back to the same speed.
_SIGN_MEMORY_S, _SIGN_CHANGE_SHARE = 2.0, 0.3
_MOST_TORN_PAIRS = 2  # with one earlier frame, after which that is the suspect
_SHOULD_MATCH_SPOTS = 5  # so many stars are nearly always identified
# σ of a turn's change from one frame to the next. A larger one is still found, by RANSAC.
_CHANGE_PX, _CHANGE_SHARE = 2.0, 0.02


class _Earlier(NamedTuple):
    stamp_ns: int
    view: View
    are_stars: bool


class History:
    def __init__(self, shortest_period_s: float = stamps.SHORTEST_PERIOD_S) -> None:
        self._shortest_period_s, self._clock = shortest_period_s, FrameClock()
        self._earlier: _Earlier | None = None
        self._paired: _Earlier | None = None  # the last pair's earlier frame
        self._last_gap_s = self._resolution_s = 0.0
        self._is_suspect = False  # whether the last pair's turn was at odds with its stamps
        self._repeats = self._torn_pairs = 0  # in a row
        self._last_stamp_ns: int | None = None
        self.follows_stars = False  # whether the last pair's earlier spots are catalogue stars
        self.last_rate: Rate | None = None  # of the image as stored, mirrored or not

    def advance(self, centroids: Centroids, guide: Guide | None) -> FramePair | NoResult:
        """Take in a frame, and pair it with the last one that had stars.

        If the guide has identified that frame's stars, they alone are followed.
        """
        earlier, camera = self._earlier, centroids.camera
        if not centroids.timed:
            return NoResult(Cause.CLOCK, "no times: give the frames' period")
        last_ns, self._last_stamp_ns = self._last_stamp_ns, centroids.stamp_ns
        if centroids.stamp_ns == last_ns:
            self._repeats += 1
            return NoResult(
                Cause.CLOCK, "clock trouble: the stamp is repeated; if it is coarse, give --period"
            )
        if self._repeats and last_ns is not None:
            self._resolution_s, self._repeats = stamps.resolution_s(last_ns, centroids.stamp_ns), 0
        if went_back := last_ns is not None and centroids.stamp_ns < last_ns:
            self._earlier = self.last_rate = None
            self._clock, self._last_gap_s = FrameClock(), 0.0
        stars = guide.stars if guide and guide.stamp_ns == last_ns and not went_back else None
        if stars and guide and guide.camera.size == camera.size:
            points = Points(camera, stars.positions_px, stars.covariances_px2)
            self._earlier = earlier = _Earlier(
                guide.stamp_ns, View.brightest(points, stars.fluxes, centroids.line_delay_s), True
            )
        if len(centroids) < 2:
            return centroids.why_too_few()
        view = View.of(centroids, camera)
        self._earlier = _Earlier(centroids.stamp_ns, view, are_stars=False)
        if went_back:
            return NoResult(Cause.CLOCK, "clock trouble: time went backwards")
        if not earlier or earlier.view.points.camera.size != camera.size:
            return NoResult(Cause.NO_EARLIER_FRAME, "no earlier frame with stars")
        if math.isinf(camera.focal_tolerance):
            return NoResult(Cause.NO_CALIBRATION, "no calibration or field of view")
        if not measures_angles(camera):
            return NoResult(Cause.NO_CALIBRATION, "a fisheye needs a calibration or a solved frame")
        fault = stamps.unit_fault(earlier.stamp_ns, centroids.stamp_ns, self._shortest_period_s)
        if fault is not None:
            return fault
        self._paired, before, self.follows_stars = earlier, earlier.view, earlier.are_stars
        if before.points.camera is not camera:  # the lens may have been learned in between
            before = replace(before, points=before.points._replace(camera=camera))
        lens = guide.lens if guide and guide.knows(camera) else None
        return FramePair(before, view, (centroids.stamp_ns - earlier.stamp_ns) / 1e9, lens)

    def skip(self, why: NoResult) -> None:
        """Note a frame that had no centroids. If it shared pixels with the last, that may have
        been the one at fault, and is kept only if its own pair bore it out."""
        is_shared = why.cause in (Cause.TORN, Cause.REPEATED)
        if (is_shared and self._is_suspect) or (why.cause == Cause.TORN and not self._paired):
            self._earlier = self._last_stamp_ns = None

    def interval(
        self, pair: FramePair, found: Correspondence, centroids: Centroids, predictions: list[Turn]
    ) -> Interval | NoResult:
        """The time that the last pair's turn took, or why it gives no rate."""
        assert self._paired
        last, gap_s, last_gap_s = self.last_rate, pair.gap_s, self._last_gap_s
        if (
            last
            and centroids.exposure_s <= gap_s
            and not (centroids.stamp_resolution_s or self._resolution_s or self._torn_pairs)
            and self._clock.goes_on(self._paired.stamp_ns, centroids.stamp_ns, found.turn)
        ):
            return Interval(gap_s)
        expected = last and Turn(last.rate_rad_s * gap_s, last.covariance_rad2_s2 * gap_s**2)
        share = min(last_gap_s / gap_s, 1) or 1
        if (fault := picture_fault(pair, found, expected, share, predictions)) is not None:
            # Pair the next frame with the earlier one, unless that may itself be the bad one.
            self._torn_pairs += fault.cause == Cause.TORN
            if self._torn_pairs < _MOST_TORN_PAIRS:
                self._earlier = self._paired
            return fault
        self._torn_pairs, self._last_gap_s, turn = 0, gap_s, found.turn.vector_rad
        if (fault := stamps.ambiguity(turn, gap_s, last, last_gap_s, centroids)) is not None:
            self.last_rate = None
            return fault
        resolution_s = centroids.stamp_resolution_s or self._resolution_s
        interval = self._clock.measure(
            self._paired.stamp_ns, centroids.stamp_ns, found.turn, resolution_s
        )
        self._is_suspect = not interval
        if isinstance(interval, NoResult):
            self.last_rate = None
            return interval
        fault = stamps.exposure_fault(centroids.exposure_s, interval)
        return interval if fault is None else fault

    def predictions(
        self, centroids: Centroids, gap_s: float, hint: Rate | None = None
    ) -> list[Turn]:
        """The turns to expect from a hint, the last rate and this frame's arcs; or else none."""
        pixel = 1 / centroids.camera.fx
        turns = []
        for rate in (hint, self.last_rate, arc_rate(centroids)):
            if rate:
                turn = rate.rate_rad_s * gap_s
                change = (_CHANGE_PX * pixel) ** 2 + _CHANGE_SHARE**2 * turn.dot(turn)
                spread = rate.covariance_rad2_s2 * gap_s**2 + change * IDENTITY
                if sigma_s := self._clock.stamp_sigma_s:
                    spread += 2 * sigma_s**2 * np.outer(rate.rate_rad_s, rate.rate_rad_s)
                turns.append(Turn(turn, spread))
                if not rate.sign_known:
                    turns.append(turns[-1]._replace(vector_rad=-turn))
        return turns or [Turn(np.zeros(3), (_CHANGE_PX * pixel) ** 2 * IDENTITY)]

    def refusal(self, guide: Guide | None, spots: int) -> NoResult | None:
        """Why a rate from this many spots of the last pair cannot be the sky's, if it cannot."""
        if self.follows_stars or not (guide and guide.is_unmatched) or spots < _SHOULD_MATCH_SPOTS:
            return None
        return NoResult(
            Cause.NO_MATCH,
            "the spots that move together match no stars, so they may be town lights or debris",
        )

    def signed(self, arc: Rate) -> Rate:
        """An arc's rate with the sign of a recent rate, if that is much the same."""
        last = self.last_rate
        if not last or not 0 < arc.stamp_ns - last.stamp_ns < _SIGN_MEMORY_S * 1e9:
            return arc
        rate = arc.rate_rad_s * np.sign(arc.rate_rad_s @ last.rate_rad_s)
        change, speed = np.linalg.norm([rate - last.rate_rad_s, last.rate_rad_s], axis=1)
        if change > _SIGN_CHANGE_SHARE * speed:
            return arc
        return replace(arc, rate_rad_s=rate, sign_known=True)


def rate_of_turn(
    turn: Turn, pair: FramePair, interval: Interval, centroids: Centroids, method: str, stars: int,
    verified: bool,
) -> Rate:  # fmt: skip
    """ω = θ / t, whose covariance is (P + ω ωᵀ σ²) / t² for a time t that is good to σ."""
    stamp_ns = centroids.stamp_ns - round(pair.gap_s * 1e9 / 2)
    length_s, sigma_s, stamp_sigma_s = interval
    rate_rad_s = turn.vector_rad / length_s
    covariance = (turn.covariance_rad2 + turn.covariance_rad2.T) * (0.5 / length_s**2)
    if sigma_s:
        covariance += np.outer(rate_rad_s, rate_rad_s) * (sigma_s / length_s) ** 2
    return Rate(rate_rad_s, covariance, stamp_ns, method, stars, True, verified, stamp_sigma_s)


def lens_covariance(pair: FramePair, found: Correspondence) -> Array | None:
    """What a learned lens adds to the covariance of the pair's rate; None if there is none."""
    if not pair.lens:
        return None
    if is_lens_negligible(pair.lens, found):
        return np.zeros((3, 3))
    slopes = turn_slopes(pair.lens, pair.earlier.points, pair.later.points, found)
    return pair.lens.spread(inverse_right_jacobian(found.turn.vector_rad).dot(slopes) / pair.gap_s)


def as_published(rate: Rate, centroids: Centroids, lens_rad2_s2: Array | None) -> Rate:
    """In the frame that attitudes use, and as unsure as the lens.

    Until that is learned, it is as unsure as the focal length, whose tolerance is 2σ.
    """
    rate = widened_rate(rate, centroids)
    if lens_rad2_s2 is None and (tolerance := centroids.camera.focal_tolerance):
        sideways = rate.rate_rad_s * (1, 1, 0) * tolerance / 2
        lens_rad2_s2 = np.outer(sideways, sideways)
    if lens_rad2_s2 is not None:
        rate = replace(rate, covariance_rad2_s2=rate.covariance_rad2_s2 + lens_rad2_s2)
    return flip_if_mirrored(rate, centroids)
