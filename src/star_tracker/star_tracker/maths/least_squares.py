"""Weighted least squares on star positions, robust to outliers and to errors the model lacks."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from star_tracker.maths.geometry import Array
from star_tracker.native import kernels

OUTLIER_CHI2 = 14.0  # on two axes: one good star in a thousand is further off
# Extra position errors that are considered, in pixels: none, then steps of about 1.6 from the
# best that any star is placed to the worst that a lens model leaves.
_FLOORS_PX = np.array([0, *np.geomspace(0.01, 4, 14)])
FLOOR_CHOICES = len(_FLOORS_PX) - 1
# Above most stars' own errors, so that the weights start near equal and no outlier takes over.
_STARTING_LEVEL = int(np.searchsorted(_FLOORS_PX, 0.25))
_NO_FLOOR_BONUS = 4.0  # in χ²: what one more free number gains by chance, at 2σ
_SUSPECT_SIGMAS = 2.0  # of the total χ², above which a floor is searched for
_MAX_ROUNDS = 8
# An outlier is taken to lie anywhere within this of its partner, as far as gates reach, and to be
# e times rarer than a good star.
_OUTLIER_REACH_PX, _OUTLIER_RARITY = 4.0, 2.0


class Equations(NamedTuple):
    """errors ≈ design @ x for each star, along the two principal axes of its covariance."""

    errors: Array  # (n, 2)
    design: Array  # (n, 2, terms)
    variances: Array  # (n, 2)
    prior_errors: Array  # (terms,): the value of x that the prior expects
    prior_precisions: Array


class Solution(NamedTuple):
    step: Array
    covariance: Array
    residuals: Array
    log_determinant: float  # of the covariance
    chi2: float
    largest_chi2: float  # of any one star


class Estimate(NamedTuple):
    solution: Solution
    inliers: Array | None  # None if all are
    floor_variance: float  # added to every star's own, on each axis

    def of_inliers(self, values: Array) -> Array:
        return values if self.inliers is None else values[self.inliers]

    def weights(self, equations: Equations, floor_variance: float) -> Array:
        weights = 1 / (equations.variances + floor_variance)
        return weights if self.inliers is None else weights * self.inliers[:, None]


def solve(equations: Equations, weights: Array) -> Solution:
    """Minimise Σ weights × (errors − design @ x)², plus the prior's terms. `weights` is (n, 2)."""
    return _run(kernels.least_squares, equations, weights)


def _run(kernel: Callable[..., Any], equations: Equations, *arguments: Any) -> Solution:
    errors, design, _, prior_errors, precisions = equations
    terms = len(precisions)
    step, covariance, residuals = np.empty(terms), np.empty((terms, terms)), np.empty(errors.shape)
    sums = kernel(errors, design, prior_errors, precisions, step, covariance, residuals, *arguments)
    if sums is None:
        raise np.linalg.LinAlgError("the stars do not fix every term")
    return Solution(step, covariance, residuals, *sums)


def solve_robustly(equations: Equations, pixel: float = 1.0) -> Estimate:
    """Drop outliers, and find how much error the stars have beyond their stated covariances.

    That floor is zero unless the residuals demand one. `pixel` is a pixel's size in the units
    of the errors.
    """
    count, _, terms = equations.design.shape
    plain = solve(equations, 1 / equations.variances)
    freedom = max(2 * count - terms, 1)
    # With few stars, the fit hides much of an outlier's error in the other residuals.
    largest = OUTLIER_CHI2 * freedom / (2 * count)
    if plain.largest_chi2 > max(largest, OUTLIER_CHI2 / 2) or plain.chi2 > freedom + (
        _SUSPECT_SIGMAS * math.sqrt(2 * freedom)
    ):
        return _search_floors(equations, pixel)
    return Estimate(plain, None, 0.0)


def cost(equations: Equations, estimate: Estimate, pixel: float = 1.0) -> float:
    """−2 × the log of the evidence, by which models of the same stars can be compared."""
    solution, precisions = estimate.solution, equations.prior_precisions
    variances = equations.variances + estimate.floor_variance
    log_variances = np.log(variances).sum(axis=1)
    costs = (solution.residuals**2 / variances).sum(axis=1) + log_variances
    if estimate.inliers is not None:
        as_outliers = np.maximum(_outlier_cost(pixel), log_variances + OUTLIER_CHI2)
        costs = np.where(estimate.inliers, costs, as_outliers)
    return float(
        costs.sum()
        + precisions @ (solution.step - equations.prior_errors) ** 2
        - np.log(precisions[precisions > 0]).sum()
        - solution.log_determinant
    )


def _outlier_cost(pixel: float) -> float:
    """The least; a star that is vaguer than that reach costs as if it lay at OUTLIER_CHI2."""
    return 2 * math.log((_OUTLIER_REACH_PX * pixel) ** 2) + _OUTLIER_RARITY


def _search_floors(equations: Equations, pixel: float) -> Estimate:
    """Choose the floor and the inliers in turn, by leave-one-out cross-validation.

    Each star is either good, with its own variance v plus a floor f common to all, or an outlier.
    The identities for a left-out star are in Belsley, Kuh and Welsch, "Regression Diagnostics".

    1. Solve with the present floor and inliers. That gives each residual r, and the variance m
       of the model's prediction for it. Its leverage is h = m / (v + f).
    2. Had the star been left out, it would miss by e = r / (1 − h), with the variance
       s = v + f + m / (1 − h). So no star can hide by pulling the fit to itself.
    3. For every floor, a star costs Σ (e² / s + ln s) over its two axes, or an outlier's fixed
       price if that is less. Take the floor of least total cost.
    4. The inliers are the stars with Σ e² / s under OUTLIER_CHI2, if enough are left to fit.
       Repeat until neither they nor the floor change.
    """
    floors, (count, _, terms) = (_FLOORS_PX * pixel) ** 2, equations.design.shape
    chi2, costs = np.empty((len(floors), count)), np.empty(len(floors))
    level, inliers = _STARTING_LEVEL, np.ones(count, dtype=bool)
    for rounds_left in reversed(range(_MAX_ROUNDS)):
        weights = inliers[:, None] / (equations.variances + floors[level])
        solution = _run(
            kernels.cross_validate, equations, weights, equations.variances, floors,
            _outlier_cost(pixel), OUTLIER_CHI2, chi2, costs,
        )  # fmt: skip
        costs[0] -= _NO_FLOOR_BONUS
        best = int(costs.argmin())
        passing = chi2[best] < OUTLIER_CHI2
        if 2 * np.count_nonzero(passing) <= min(terms, count):
            passing = inliers
        if not rounds_left or (best == level and passing.tobytes() == inliers.tobytes()):
            break
        level, inliers = best, passing
    return Estimate(solution, inliers, float(floors[level]))
