"""Match a frame's points to known directions by a rotation alone.

The extractor checks its windows this way, the gyro matches two frames, and the identifier matches
a frame to the catalogue. Each then weighs the match against chance.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from star_tracker.maths import least_squares
from star_tracker.maths.geometry import (
    Array,
    chi2_and_determinant,
    inverse,
    rotation_matrix,
    rotation_vector,
)
from star_tracker.maths.least_squares import Equations, Estimate
from star_tracker.maths.pairing import pair_up
from star_tracker.maths.projection import Projection, Shutter, project_stars
from star_tracker.model.camera import Camera
from star_tracker.model.directions import Directions, Orientation
from star_tracker.native import kernels

MAX_FALSE_MATCH_PROBABILITY = 1e-6  # of an attitude
GROWTH_FLOOR_PX = 0.35  # real lenses leave this much, and it must not stop a match spreading
MIN_PAIRS = 2  # fewer leave the roll open
_MAX_ROUNDS = 8  # enough to spread from three stars to the corners
_LINEAR_STEP_PX = 3.0  # its second-order error, step² / focal length, is under 0.01 px
_NEARLY_ALL = 0.9  # of the points: the rest are blends or no stars, and a further round gains none
_WEAK_PRIOR = np.ones(3)  # a radian: too weak to bias, enough to keep the matrix regular


class Points(NamedTuple):
    """What was measured in a frame, brightest first."""

    camera: Camera
    positions_px: Array
    covariances_px2: Array


class RotationMatch(NamedTuple):
    """The fitted orientation, and the pairs that support it, with outliers left out."""

    orientation: Orientation
    points: Array  # indices
    stars: Array  # indices among the directions
    ranks: Array  # each star's place by brightness among those in the frame, from 1
    residuals_px: Array  # these two along each pair's principal axes
    variances_px2: Array
    fit: "Fit"

    @property
    def log_volume(self) -> float:
        """Of the rotations that fit as well (Laplace), less the price of choosing a floor."""
        estimate = self.fit.estimate
        choices = least_squares.FLOOR_CHOICES if estimate.floor_variance else 1
        return (3 * math.log(2 * math.pi) + estimate.solution.log_determinant) / 2 - math.log(
            choices
        )


class Fit(NamedTuple):
    """The last round of a match, for those who would try a richer model on the same pairs."""

    projection: Projection
    pairs: tuple[Array, Array]  # indices of points, and of projected stars; outliers too
    estimate: Estimate


def match_rotation(
    points: Points,
    stars: Directions,
    start: Orientation,
    shutter_at: Callable[[Array], Shutter],
    star_limit: int,
    floor_px: float = GROWTH_FLOOR_PX,
    projected: Projection | None = None,
) -> RotationMatch | None:
    """Grow a match from a rough orientation; None if fewer than two points find a star.

    1. Project the stars, each with a gate from the orientation's covariance.
    2. Pair each point with the star in whose gate it lies.
    3. Fit a small rotation δ to the pairs: measured − projected ≈ F δ, robustly.
    4. Repeat with the fit and its narrower gates, until the pairs no longer change.

    `shutter_at` is told the rotation matrix, from which the gyro takes its rate.
    `projected` is step 1 for the start, if the caller has it.
    """
    camera, positions, covariances = points
    area, linear_step2 = camera.width * camera.height, (_LINEAR_STEP_PX / camera.fx) ** 2
    orientation, fit, floor_variance, is_linear = start, None, floor_px**2, False
    for _ in range(_MAX_ROUNDS):
        matrix = orientation.reference_from_image
        seen = projected or project_stars(
            camera, stars, orientation, shutter_at(matrix), star_limit
        )
        projected = None
        pairs = pair_up(
            positions, covariances, seen.positions_px, seen.gates_px2, area, floor_variance
        )
        if len(pairs[0]) < MIN_PAIRS:
            return None
        if fit and is_linear and _are_the_same(fit, seen, pairs):
            break
        equations = pair_equations(points, seen, seen.flows_px_rad, pairs, _WEAK_PRIOR)
        try:
            fit = Fit(seen, pairs, least_squares.solve_robustly(equations))
        except np.linalg.LinAlgError:  # covariances that are not covariances
            return None
        step, covariance = fit.estimate.solution[:2]
        orientation = Orientation(matrix.dot(rotation_matrix(step)), covariance)
        floor_variance = floor_px**2 + fit.estimate.floor_variance
        is_linear = step.dot(step) < linear_step2
        if is_linear and len(pairs[0]) >= _NEARLY_ALL * len(positions):
            break
    assert fit
    estimate = fit.estimate
    paired, chosen = map(estimate.of_inliers, fit.pairs)
    if len(paired) < MIN_PAIRS:
        return None
    return RotationMatch(
        orientation, paired, fit.projection.indices[chosen], chosen + 1,
        estimate.of_inliers(estimate.solution.residuals),
        estimate.of_inliers(equations.variances) + estimate.floor_variance, fit,
    )  # fmt: skip


def _are_the_same(fit: Fit, seen: Projection, pairs: tuple[Array, Array]) -> bool:
    before = fit.pairs[0], fit.projection.indices[fit.pairs[1]]
    now = pairs[0], seen.indices[pairs[1]]
    return all(old.tobytes() == new.tobytes() for old, new in zip(before, now, strict=True))


def pair_equations(
    points: Points, seen: Projection, slopes: Array, pairs: tuple[Array, Array], precisions: Array
) -> Equations:
    """For terms that move the projected stars by `slopes` (n, 2, terms), with a prior of 0."""
    count, terms = len(pairs[0]), len(precisions)
    errors, design, variances = (
        np.empty((count, 2)),
        np.empty((count, 2, terms)),
        np.empty((count, 2)),
    )
    kernels.pair_equations(
        points.positions_px, points.covariances_px2, seen.positions_px, seen.covariances_px2,
        slopes, *pairs, errors, design, variances,
    )  # fmt: skip
    return Equations(errors, design, variances, np.zeros(terms), precisions)


def covariance_from_rays(rays: Array, variances_rad2: Array) -> Array:
    """Of a rotation that is fixed by these unit rays: the inverse of Σ (I − r rᵀ) / σ²."""
    weighted = rays.T / variances_rad2
    return inverse((1 + (1 / variances_rad2).sum()) * np.eye(3) - weighted @ rays)


def log_prior(
    fitted: Orientation, centre: Array, predictions: Sequence[Orientation], pixel_rad: float
) -> float:
    """The log of the density that a fitted rotation had before the frame was seen.

    It is an even mixture. One part is normal about each prediction. The last allows for any
    surprise: a miss from `centre` in any direction, whose size r is even in its logarithm from a
    pixel to half a turn, so that the density is 1 / (4π r³ (ln(π / pixel) + 1)). Each part is
    blurred by the fit's own error, as a fit cannot be nearer a prediction than it is sure.
    """
    matrix, error = fitted
    miss = rotation_vector(centre.T.dot(matrix))
    size = max(math.sqrt(miss.dot(miss) + sum(error.diagonal().tolist())), pixel_rad)
    density = 1 / (4 * math.pi * size**3 * (math.log(math.pi / pixel_rad) + 1))
    for predicted, covariance in predictions:
        own = miss if predicted is centre else rotation_vector(predicted.T.dot(matrix))
        chi2, determinant = chi2_and_determinant(own, covariance + error)
        density += math.exp(-chi2 / 2) / math.sqrt((2 * math.pi) ** 3 * determinant)
    return math.log(density / (len(predictions) + 1))
