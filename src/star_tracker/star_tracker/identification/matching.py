"""Grow a hypothesis into a match of a pinhole's whole field, fitting the lens with the attitude."""

import math
from dataclasses import dataclass, replace

import numpy as np

from star_tracker.catalogue.apparent import FieldStars, Observer, field_stars
from star_tracker.catalogue.stars import Catalogue
from star_tracker.identification import lens
from star_tracker.identification.hypothesis import Hypothesis
from star_tracker.maths import least_squares
from star_tracker.maths.geometry import Array, plane_flow, principal_axes, rotation_matrix, to_plane
from star_tracker.maths.least_squares import Equations, Estimate
from star_tracker.maths.matching import GROWTH_FLOOR_PX
from star_tracker.maths.pairing import above_chance, log_odds_of_pairs, pair_up

_MAX_ROUNDS = 10  # enough to spread from three stars to a distorted lens's corners
_PREDICTED_TERM_SIGMA = 1e-4  # the last frame's lens is as good as known until the first pairs
_MIN_PAIRS = 3
_ROBUST_PAIRS = 8  # with more than these, outliers can be told
_SIMPLER_MODEL_BONUS = 4.0


@dataclass(frozen=True, eq=False)
class Match:
    """The fitted attitude and lens, and the pairs that support them."""

    hypothesis: Hypothesis  # with its attitude and lens terms as fitted
    estimate: Estimate
    detections: Array
    stars: Array  # catalogue indices
    directions_icrs: Array
    blend_variances_rad2: Array  # of those directions, from close neighbours
    ranks: Array  # each star's place by brightness among those in the field
    residuals: Array  # along each detection's principal axes, in focal lengths
    lens_precisions: Array  # of the prior on each free lens term
    log_odds_of_pairs: float  # against chance, at the fitted attitude and lens


class Matcher:
    """The state of one hypothesis while it is refined."""

    def __init__(self, hypothesis: Hypothesis, catalogue: Catalogue, observer: Observer) -> None:
        self._hypothesis = hypothesis
        detections = hypothesis.detections
        self._rotation, self._terms = hypothesis.icrs_from_camera, hypothesis.lens_terms
        flip = np.array([-1 if hypothesis.mirrored else 1, 1])
        scale = 1 + self._terms[0]
        self._pixel = detections.pixel * scale
        self._points = detections.points * flip
        self._covariances = detections.covariances * (np.outer(flip, flip) * scale**2)
        self._variances, self._axes = principal_axes(self._covariances)
        self._basis = lens.basis(self._points)

        self._radius = math.hypot(*detections.half_size)
        self._area = 4 * detections.half_size.prod() * scale**2
        margin = 1.05 + 8 * hypothesis.lens_slack
        cone_radius = self._radius * scale * margin + min(3 * hypothesis.attitude_sigma_rad, 0.1)
        count = round((2 * len(self._points) + 20) * math.pi * cone_radius**2 / self._area)
        self._field: FieldStars = field_stars(
            catalogue, observer, self._rotation[:, 2], math.atan(cone_radius), count,
            detections.centroids.spot_width_px * self._pixel,
        )  # fmt: skip
        self._stars_per_area = max(len(self._field.stars), 1) / (math.pi * cone_radius**2)

    def run(self) -> Match | None:
        if len(self._field.stars) < _MIN_PAIRS:
            return None
        hypothesis = self._hypothesis
        seen, stars = hypothesis.seeds
        spots = np.minimum(np.searchsorted(self._field.stars, stars), len(self._field.stars) - 1)
        in_field = self._field.stars[spots] == stars
        pairs = seen[in_field], spots[in_field]
        if len(pairs[0]) < 2 and math.isinf(hypothesis.attitude_sigma_rad):
            return None

        pairs = self._grow(pairs, hypothesis.lens_slack)
        if len(pairs[0]) < _MIN_PAIRS:
            return None
        slack = max(hypothesis.lens_slack, lens.DOUBTED_SLACK)
        if slack > hypothesis.lens_slack:
            pairs = self._grow(pairs, slack)
        if len(pairs[0]) < _MIN_PAIRS:
            return None
        return self._finish(pairs, self._simplest_lens(pairs, slack), slack)

    def _grow(self, pairs: tuple[Array, Array], slack: float) -> tuple[Array, Array]:
        """Fit the pairs, pair every detection whose star is now unambiguous, and repeat."""
        free, floor_variance = len(lens.TERMS), (GROWTH_FLOOR_PX * self._pixel) ** 2
        attitude_variance = min(self._hypothesis.attitude_sigma_rad, 1) ** 2
        covariance = np.diag([attitude_variance] * 3 + [_PREDICTED_TERM_SIGMA**2] * free)
        for _ in range(_MAX_ROUNDS):
            if len(pairs[0]):
                equations = self._equations(pairs, free, slack)
                weights = 1 / (equations.variances + floor_variance)
                if len(pairs[0]) > _ROBUST_PAIRS:
                    estimate = least_squares.solve_robustly(equations, self._pixel)
                    floor_variance = max(floor_variance, estimate.floor_variance)
                    weights = estimate.weights(equations, floor_variance)
                step, covariance = least_squares.solve(equations, weights)[:2]
                self._apply(step)
            previous, pairs = pairs, self._pair_up(covariance, floor_variance)
            if len(pairs[0]) < 2 or np.array_equal(previous, pairs):
                break
        return pairs

    def _design(self, points: Array, basis: Array, free: int) -> Array:
        if not free:
            return plane_flow(points)
        return np.concatenate([plane_flow(points), -basis[:, :, :free]], axis=2)

    def _equations(self, pairs: tuple[Array, Array], free: int, slack: float) -> Equations:
        """The fit with the first `free` lens terms free and the others zero."""
        seen, spots = pairs
        basis, axes = self._basis[seen], self._axes[seen]
        predicted = to_plane(self._field.vectors_icrs[spots] @ self._rotation)
        errors = self._points[seen] + basis[:, :, :free] @ self._terms[:free] - predicted
        prior_errors, precisions = np.zeros((2, 3 + free))
        precisions[:3] = 1.0  # a radian: too weak to bias, enough to keep the matrix regular
        if free:
            precisions[3:] = lens.prior_sigmas(self._radius, slack)[:free] ** -2
            prior_errors[3:] = -self._terms[:free]
        return Equations(
            (axes @ errors[:, :, None])[:, :, 0],
            axes @ self._design(predicted, basis, free),
            self._variances[seen] + self._field.blend_variances_rad2[spots, None],
            prior_errors,
            precisions,
        )

    def _apply(self, step: Array) -> None:
        self._rotation = self._rotation @ rotation_matrix(step[:3])
        terms = np.zeros(len(lens.TERMS))
        terms[: len(step) - 3] = self._terms[: len(step) - 3] + step[3:]
        self._terms = terms

    def _pair_up(self, covariance: Array, floor_variance: float) -> tuple[Array, Array]:
        points = self._points + self._basis @ self._terms
        design = self._design(points, self._basis, len(covariance) - 3)
        gates = design @ covariance @ design.transpose(0, 2, 1) + self._covariances
        gates += floor_variance * np.eye(2)
        predicted = to_plane(self._field.vectors_icrs @ self._rotation)
        seen, spots = pair_up(
            points,
            gates,
            predicted,
            np.zeros((len(predicted), 2, 2)),
            len(predicted) / self._stars_per_area,
        )
        if len(seen) > _ROBUST_PAIRS:  # a free lens widens the gates
            as_bright_per_area = self._stars_per_area * (spots.max() + 1) / len(predicted)
            count = max(len(above_chance(seen, gates, as_bright_per_area)), _ROBUST_PAIRS)
            return seen[:count], spots[:count]
        return seen, spots

    def _simplest_lens(self, pairs: tuple[Array, Array], slack: float) -> Estimate:
        """The fit with only those lens terms that the stars give evidence for."""
        smallest = 0 if self._hypothesis.detections.camera.calibrated else 2
        models = [
            self._equations(pairs, free, slack) for free in lens.MODEL_SIZES if free >= smallest
        ]
        estimates = [least_squares.solve_robustly(model, self._pixel) for model in models]
        costs = [
            least_squares.cost(*fit, self._pixel) for fit in zip(models, estimates, strict=True)
        ]
        if not smallest:
            costs[0] -= _SIMPLER_MODEL_BONUS
        return estimates[int(np.argmin(costs))]

    def _finish(self, pairs: tuple[Array, Array], estimate: Estimate, slack: float) -> Match:
        self._apply(estimate.solution.step)
        seen, spots = map(estimate.of_inliers, pairs)
        predicted = to_plane(self._field.vectors_icrs @ self._rotation)
        detections, scale = self._hypothesis.detections, 1 + self._terms[0]
        half_size = detections.half_size * scale
        ranks = np.cumsum((np.abs(predicted) < half_size).all(axis=1))[spots]
        residuals = estimate.of_inliers(estimate.solution.residuals)
        variances = self._variances[seen] + self._field.blend_variances_rad2[spots, None]
        log_odds = log_odds_of_pairs(
            detections.points * scale, 4 * half_size.prod(), seen, ranks, residuals,
            variances + estimate.floor_variance,
        )  # fmt: skip
        return Match(
            replace(self._hypothesis, icrs_from_camera=self._rotation, lens_terms=self._terms),
            estimate,
            seen,
            self._field.stars[spots],
            self._field.vectors_icrs[spots],
            self._field.blend_variances_rad2[spots],
            ranks,
            residuals,
            lens.prior_sigmas(self._radius, slack)[: len(estimate.solution.step) - 3] ** -2,
            log_odds,
        )
