"""Linear least squares for a few unknowns, where some values are wild and σ is roughly known."""

import numpy as np

from star_tracker.maths.geometry import Array, median

_MAD_SIGMAS = 1.4826  # 1 / Φ⁻¹(¾)
# Chosen.
_REWEIGHINGS, _OUTLIER_SIGMAS = 5, 2.0
_FLOOR_QUANTILE = 0.1  # of the variances, added to each so that no few values decide
_LARGEST_SIZE = 10.0  # σ of a prior that keeps the equations solvable


def robust_fit(design: Array, values: Array, variances: Array) -> tuple[Array, Array]:
    """The unknowns and their covariance.

    The variances are scaled up by the misses' median, if that is larger than they explain. A value
    that misses by over 2σ has its variance raised to match.
    """
    variances = variances + np.quantile(variances, _FLOOR_QUANTILE)
    weights, prior = 1 / variances, np.eye(design.shape[1]) / _LARGEST_SIZE**2
    for _ in range(_REWEIGHINGS):
        sizes = np.linalg.solve(
            (design.T * weights) @ design + prior, design.T @ (weights * values)
        )
        misses = np.abs(values - design @ sizes) / np.sqrt(variances)
        scale = max(_MAD_SIGMAS * median(misses), 1.0)
        weights = 1 / (variances * np.maximum(misses / _OUTLIER_SIGMAS, scale) ** 2)
    return sizes, np.linalg.inv((design.T * weights) @ design + prior)
