"""Compare results with the truth."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from star_tracker.maths.geometry import Array
from star_tracker.model.results import Attitude

_MEDIAN_CHI2 = 2.366  # the median of χ² with three degrees of freedom
WRONG_SIGMAS = 10.0  # so far out that neither noise nor a slightly small covariance explains it


def attitude_error_rad(attitude: Attitude, icrs_from_camera: Rotation) -> Array:
    """The turn from the true optical frame to the measured one."""
    return (icrs_from_camera.inv() * Rotation.from_matrix(attitude.icrs_from_camera)).as_rotvec()


def chi2(error: Array, covariance: Array) -> float:
    """eᵀ C⁻¹ e. It is infinite for a singular covariance, which claims the impossible."""
    try:
        return float(error @ np.linalg.solve(covariance, error))
    except np.linalg.LinAlgError:
        return math.inf


def error_ratio(chi2s: Sequence[float] | Array) -> float:
    """How many times larger the errors are than the covariances they were weighed by."""
    return math.sqrt(np.median(chi2s) / _MEDIAN_CHI2) if len(chi2s) else math.nan
