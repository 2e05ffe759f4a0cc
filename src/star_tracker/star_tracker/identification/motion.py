"""What the camera's rate does for identification: prediction, skew, and mid-exposure."""

from dataclasses import replace

import numpy as np

from star_tracker.identification.hypothesis import Detections, Hypothesis
from star_tracker.maths.geometry import MIRROR_AXIS, Array, rotation_matrix, unit
from star_tracker.model.results import Attitude, Centroids, Rate
from star_tracker.rate.history import arc_rate, flip_if_mirrored

_TRACKING_SIGMA_PX = 3.0
_NO_SEEDS = (np.zeros(0, dtype=int), np.zeros(0, dtype=int))
_CHANGED_CHI2 = 25.0


def rates_to_try(centroids: Centroids, rate: Rate | None) -> list[Array | None]:
    """Rates of the image as stored. Arcs give two, and the wrong one doubles the skew."""
    if rate:
        return [flip_if_mirrored(rate, centroids).rate_rad_s]
    if not (centroids.line_delay_s and (arc := arc_rate(centroids))):
        return [None]
    # A shutter that chases the stars lengthens their arcs.
    chase = arc.rate_rad_s[0] * centroids.camera.fy * centroids.line_delay_s
    return [sign * arc.rate_rad_s * (1 - sign * chase) for sign in (1, -1)]


def predict(last: Hypothesis, detections: Detections, gap_s: float) -> Hypothesis:
    """The last frame's attitude and lens, turned on at the rate."""
    turn_rad = np.zeros(3) if detections.rate_rad_s is None else detections.rate_rad_s * gap_s
    turn_rad = turn_rad * MIRROR_AXIS if last.mirrored else turn_rad
    detections = detections.through(last.detections.camera)
    return replace(
        last,
        detections=detections,
        icrs_from_camera=last.icrs_from_camera @ rotation_matrix(turn_rad),
        lens_slack=last.lens_slack or (0.003 if last.lens_terms.any() else 0.0),
        seeds=_NO_SEEDS,
        attitude_sigma_rad=_TRACKING_SIGMA_PX * detections.pixel,
    )


def at_mid_exposure(
    attitude: Attitude, centroids: Centroids, before: Rate | None, now: Rate
) -> Attitude:
    """While the rate changes, a streak's middle is not where its star was at mid-exposure.

    The mean of a path is off by αT²/24, and the middle of its ends, which is what places a long
    streak, by αT²/8.
    """
    if not before:  # this frame's arcs are a second rate, half a period later
        if not (arc := arc_rate(centroids)):
            return attitude
        arc = flip_if_mirrored(arc, centroids)
        sign = np.sign(arc.rate_rad_s @ now.rate_rad_s)
        before, now = now, replace(arc, rate_rad_s=sign * arc.rate_rad_s)
    gap_s, change = (now.stamp_ns - before.stamp_ns) / 1e9, now.rate_rad_s - before.rate_rad_s
    noise = now.covariance_rad2_s2 + before.covariance_rad2_s2
    if gap_s <= 0 or change @ np.linalg.solve(noise, change) < _CHANGED_CHI2:
        return attitude
    offset_rad = change / gap_s * centroids.exposure_s**2 / 24
    if centroids.smear:
        axis = unit(now.rate_rad_s)
        offset_rad += 2 * axis * (axis @ offset_rad)
    return replace(
        attitude,
        icrs_from_camera=attitude.icrs_from_camera @ rotation_matrix(-offset_rad),
        covariance_rad2=attitude.covariance_rad2 + np.outer(offset_rad, offset_rad) / 4,
    )
