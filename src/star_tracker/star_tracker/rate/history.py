"""What both rate estimators need of the past: an earlier frame, and predictions of the turn."""

import math
from dataclasses import replace

import numpy as np

from star_tracker.maths.correspondence import FramePair, Turn, View
from star_tracker.maths.geometry import MIRROR_AXIS, MIRROR_SIGNS
from star_tracker.model.results import Cause, Centroids, NoResult, Rate

_SIGN_MEMORY_S = 2.0


class History:
    def __init__(self) -> None:
        self._earlier: Centroids | None = None
        self._last_stamp_ns: int | None = None
        self.last_rate: Rate | None = None  # of the image as stored, mirrored or not

    def advance(self, centroids: Centroids) -> FramePair | NoResult:
        """Take in a frame, and pair it with the last one that had stars."""
        earlier, camera = self._earlier, centroids.camera
        if not centroids.timed:
            return NoResult(Cause.CLOCK, "no times: give the frames' period")
        last_ns, self._last_stamp_ns = self._last_stamp_ns, centroids.stamp_ns
        if centroids.stamp_ns == last_ns:
            return NoResult(Cause.CLOCK, "clock trouble: the stamp is repeated")
        if went_back := last_ns is not None and centroids.stamp_ns < last_ns:
            self._earlier = self.last_rate = None
        if len(centroids) < 2:
            return centroids.why_too_few()
        self._earlier = centroids
        if went_back:
            return NoResult(Cause.CLOCK, "clock trouble: time went backwards")
        if not earlier or not np.array_equal(earlier.camera.centre_px, camera.centre_px):
            return NoResult(Cause.NO_EARLIER_FRAME, "no earlier frame with stars")
        if math.isinf(camera.focal_tolerance):
            return NoResult(Cause.NO_CALIBRATION, "no calibration or field of view")
        gap_s = (centroids.stamp_ns - earlier.stamp_ns) / 1e9
        return FramePair(View.of(earlier, camera), View.of(centroids, camera), gap_s)

    def predictions(
        self, centroids: Centroids, gap_s: float, hint: Rate | None = None
    ) -> list[Turn]:
        """The turns to expect from a hint, the last rate and this frame's arcs."""
        pixel = 1 / centroids.camera.fx
        turns = []
        for rate in (hint, self.last_rate, arc_rate(centroids)):
            if rate:
                turn = rate.rate_rad_s * gap_s
                change = (2 * pixel) ** 2 + 0.02**2 * turn @ turn  # the rate may have changed
                covariance = rate.covariance_rad2_s2 * gap_s**2 + change * np.eye(3)
                turns += [Turn(sign * turn, covariance) for sign in (1, -1)[: 2 - rate.sign_known]]
        return turns

    def signed(self, arc: Rate) -> Rate:
        """An arc's rate with the sign of a recent rate, if that is much the same."""
        last = self.last_rate
        if not last or not 0 < arc.stamp_ns - last.stamp_ns < _SIGN_MEMORY_S * 1e9:
            return arc
        rate = arc.rate_rad_s * np.sign(arc.rate_rad_s @ last.rate_rad_s)
        if np.linalg.norm(rate - last.rate_rad_s) > 0.3 * np.linalg.norm(last.rate_rad_s):
            return arc
        return replace(arc, rate_rad_s=rate, sign_known=True)


def arc_rate(centroids: Centroids) -> Rate | None:
    """The rate from the length and bend of one frame's streaks, up to its sign."""
    smear, camera = centroids.smear, centroids.camera
    if not smear or smear.streak_count < 3 or not centroids.exposure_s:
        return None
    if math.isinf(camera.focal_tolerance):
        return None
    rate = smear.turn_rad / centroids.exposure_s
    # A rolling shutter lengthens or shortens streaks, depending on that sign.
    stretch = np.linalg.norm(rate[:2]) * camera.fy * centroids.line_delay_s
    covariance = smear.covariance_rad2 / centroids.exposure_s**2 + stretch**2 * np.outer(rate, rate)
    return Rate(rate, covariance, centroids.stamp_ns, "arc", smear.streak_count, sign_known=False)


def rate_of_turn(
    turn: Turn, pair: FramePair, centroids: Centroids, method: str, stars: int
) -> Rate:
    stamp_ns = centroids.stamp_ns - round(pair.gap_s * 5e8)
    return Rate(
        turn.vector_rad / pair.gap_s, turn.covariance_rad2 / pair.gap_s**2, stamp_ns, method, stars
    )


def as_published(rate: Rate, centroids: Centroids) -> Rate:
    """In the frame that attitudes use, and as unsure as the focal length is."""
    sideways = rate.rate_rad_s * (1, 1, 0) * centroids.camera.focal_tolerance / 2
    covariance = rate.covariance_rad2_s2 + np.outer(sideways, sideways)
    return flip_if_mirrored(
        replace(rate, covariance_rad2_s2=(covariance + covariance.T) / 2), centroids
    )


def flip_if_mirrored(rate: Rate, centroids: Centroids) -> Rate:
    """Between the optical frame and that of a mirrored image, either way."""
    if not centroids.mirrored:
        return rate
    covariance = rate.covariance_rad2_s2 * MIRROR_SIGNS
    return replace(rate, rate_rad_s=rate.rate_rad_s * MIRROR_AXIS, covariance_rad2_s2=covariance)
