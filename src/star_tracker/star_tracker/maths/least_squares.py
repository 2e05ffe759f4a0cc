"""Weighted least squares on star positions, robust to outliers and to errors the model lacks."""

import math
from dataclasses import dataclass

import numpy as np

from star_tracker.maths.geometry import Array, inverse, log_determinant

OUTLIER_CHI2 = 14.0  # one good star in a thousand is further off
# Extra position errors that are considered, in pixels.
_FLOORS_PX = np.array([0, *np.geomspace(0.01, 4, 14)])


@dataclass(frozen=True, eq=False)
class Equations:
    """errors ≈ design @ x for each star, along the two principal axes of its covariance."""

    errors: Array  # (n, 2)
    design: Array  # (n, 2, parameters)
    variances: Array  # (n, 2)
    prior_errors: Array  # (parameters,): the value of x that the prior expects
    prior_precisions: Array


@dataclass(frozen=True, eq=False)
class Estimate:
    step: Array
    covariance: Array
    residuals: Array
    inliers: Array
    floor_variance: float  # added to every star's own, on each axis
    cost: float  # −2 log evidence: comparable between models of the same stars


def solve(equations: Equations, weights: Array) -> tuple[Array, Array, Array]:
    """The step, its covariance and the residuals, for `weights` (n, 2)."""
    design = equations.design.reshape(weights.size, -1)
    weighted = design.T * weights.ravel()
    covariance = inverse(weighted @ design + np.diag(equations.prior_precisions))
    gradient = weighted @ equations.errors.ravel()
    step = covariance @ (gradient + equations.prior_precisions * equations.prior_errors)
    return step, covariance, equations.errors - (design @ step).reshape(-1, 2)


def solve_robustly(equations: Equations, pixel: float) -> Estimate:
    """Drop outliers, and find how much error the stars have beyond their stated covariances.

    That floor is zero unless the residuals demand one. `pixel` is a pixel's size in the units
    of the errors.
    """
    count, _, parameters = equations.design.shape
    inliers, floor = np.ones(count, dtype=bool), 0.0
    step, covariance, residuals = solve(equations, 1 / equations.variances)
    chi2 = (residuals**2 / equations.variances).sum(axis=1)
    freedom = max(2 * count - parameters, 1)
    if chi2.max() > OUTLIER_CHI2 - 2 or chi2.sum() > freedom + 2 * math.sqrt(2 * freedom):
        step, covariance, residuals, inliers, floor = _search_floors(equations, pixel)

    variances = equations.variances + floor
    log_variances = np.log(variances).sum(axis=1)
    fit_costs = (residuals**2 / variances).sum(axis=1) + log_variances
    known = equations.prior_precisions > 0
    cost = (
        np.where(inliers, fit_costs, _outlier_costs(log_variances, pixel)).sum()
        + equations.prior_precisions @ (step - equations.prior_errors) ** 2
        - np.log(equations.prior_precisions[known]).sum()
        - log_determinant(covariance)
    )
    return Estimate(step, covariance, residuals, inliers, floor, float(cost))


def _outlier_costs(log_variances: Array, pixel: float) -> Array:
    """As if it lay anywhere within a few pixels, and were rare."""
    return np.maximum(2 * math.log((4 * pixel) ** 2) + 2, log_variances + OUTLIER_CHI2)


def _search_floors(equations: Equations, pixel: float) -> tuple[Array, Array, Array, Array, float]:
    """Choose the floor and the inliers in turn. Returns the fit, the inliers and the floor."""
    floors = (_FLOORS_PX * pixel) ** 2
    variances = equations.variances + floors[:, None, None]  # (floors, n, 2)
    outlier_costs = _outlier_costs(np.log(variances).sum(axis=2), pixel)
    count, _, parameters = equations.design.shape

    # Start with near-equal weights, so that one precise outlier cannot take over.
    level = int(np.searchsorted(_FLOORS_PX, 0.25))
    inliers = np.ones(count, dtype=bool)
    for turn in range(8):
        step, covariance, residuals = solve(equations, inliers[:, None] / variances[level])
        # Judge each star by what the others predict for it.
        modelled = ((equations.design @ covariance) * equations.design).sum(axis=2)
        leverage = np.minimum(modelled / variances[level], 0.99) * inliers[:, None]
        misses, spreads = residuals / (1 - leverage), variances + modelled / (1 - leverage)
        ratios = misses**2 / spreads
        chi2 = ratios[..., 0] + ratios[..., 1]
        fit_costs = chi2 + np.log(spreads[..., 0] * spreads[..., 1])
        costs = np.minimum(fit_costs, outlier_costs).sum(axis=1)
        costs[0] -= 4  # no floor at all is the simpler model
        best = int(np.argmin(costs))
        passing = chi2[best] < OUTLIER_CHI2
        if 2 * np.count_nonzero(passing) <= min(parameters, count):
            passing = inliers
        if turn == 7 or (best == level and (passing == inliers).all()):
            break
        level, inliers = best, passing
    return step, covariance, residuals, inliers, float(floors[level])
