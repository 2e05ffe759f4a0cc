"""The errors that a video's prediction of one frame from others adds, and that no residual shows.

An encoder moves whole blocks of an earlier frame by shared, rounded vectors, and corrects only
what is far off. The stars then err together, so a fit to them is worse than their scatter says.
Compression within one frame, such as JPEG's, errs star by star and needs no such allowance.
"""

from dataclasses import replace
from typing import TypeVar

from star_tracker.model.results import Attitude, Centroids, Rate, RelativeAttitude

# Of each σ. Without it, the worst frames of simulated videos are 11σ to 12σ off.
_FACTOR = 2.5

Oriented = TypeVar("Oriented", Attitude, RelativeAttitude)


def widened_attitude(attitude: Oriented, centroids: Centroids) -> Oriented:
    if not centroids.inter_coded:
        return attitude
    return replace(attitude, covariance_rad2=attitude.covariance_rad2 * _FACTOR**2)


def widened_rate(rate: Rate, centroids: Centroids) -> Rate:
    if not centroids.inter_coded:
        return rate
    return replace(rate, covariance_rad2_s2=rate.covariance_rad2_s2 * _FACTOR**2)
