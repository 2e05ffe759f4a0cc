"""Rates that one frame's centroids give or change, for the gyro and the identifier alike."""

from dataclasses import replace

import numpy as np

from star_tracker.maths.geometry import MIRROR_AXIS, MIRROR_SIGNS
from star_tracker.model.camera import measures_angles
from star_tracker.model.results import Centroids, Rate

_MIN_STREAKS = 3  # two fix the smear, and a third checks it


def arc_rate(centroids: Centroids) -> Rate | None:
    """The rate from the length and bend of one frame's streaks, up to its sign."""
    smear, camera = centroids.smear, centroids.camera
    if not smear or smear.streak_count < _MIN_STREAKS or not centroids.exposure_s:
        return None
    if not measures_angles(camera):
        return None
    rate = smear.turn_rad / centroids.exposure_s
    # A rolling shutter lengthens or shortens streaks, depending on that sign.
    stretch = np.linalg.norm(rate[:2]) * camera.fy * centroids.line_delay_s
    covariance = smear.covariance_rad2 / centroids.exposure_s**2 + stretch**2 * np.outer(rate, rate)
    return Rate(rate, covariance, centroids.stamp_ns, "arc", smear.streak_count, sign_known=False)


def flip_if_mirrored(rate: Rate, centroids: Centroids) -> Rate:
    """Between the optical frame and that of a mirrored image, either way."""
    if not centroids.mirrored:
        return rate
    covariance = rate.covariance_rad2_s2 * MIRROR_SIGNS
    return replace(rate, rate_rad_s=rate.rate_rad_s * MIRROR_AXIS, covariance_rad2_s2=covariance)
