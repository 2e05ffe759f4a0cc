"""Compare results with the truth."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from star_tracker.maths.geometry import Array
from star_tracker.model.results import Attitude

_MEDIAN_CHI2 = 2.366  # for three axes
WRONG_SIGMAS = 10.0


def attitude_error_rad(attitude: Attitude, icrs_from_camera: Rotation) -> Array:
    """The turn from the true optical frame to the measured one."""
    return (icrs_from_camera.inv() * Rotation.from_matrix(attitude.icrs_from_camera)).as_rotvec()


def chi2(error: Array, covariance: Array) -> float:
    return float(error @ np.linalg.solve(covariance, error))


def error_ratio(chi2s: Sequence[float] | Array) -> float:
    """How many times larger the errors are than the covariances they were weighed by."""
    return math.sqrt(np.median(chi2s) / _MEDIAN_CHI2) if len(chi2s) else math.nan
