"""Grow a hypothesis into a match of a fisheye's whole field, fitting the lens with the attitude.

The fit is in pixels, with the camera model itself, so it holds at and past 90° from the axis. Its
unknowns are a small rotation and the terms of fisheye_lens.py, with their priors.

1. Fit the pairs by Gauss–Newton steps. That gives the unknowns a covariance C.
2. Project the stars. One whose pixel has the derivatives J by the unknowns has the gate J C Jᵀ,
   which is small among the pairs and grows quickly away from them.
3. Pair the stars whose gates are too small to hold a detection as bright by chance.
4. Repeat until the pairs no longer change. So the match spreads outwards from its seeds, and the
   centre and the projection are learned on the way.
5. Keep only the lens terms that the stars give evidence for.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from star_tracker.catalogue.apparent import Observer, field_stars
from star_tracker.catalogue.stars import Catalogue
from star_tracker.identification import fisheye_lens
from star_tracker.identification.hypothesis import Hypothesis
from star_tracker.identification.matching import Match
from star_tracker.maths import least_squares
from star_tracker.maths.geometry import (
    IDENTITY,
    MIRROR_AXIS,
    MIRROR_COLUMNS,
    Array,
    angles_from_axis,
    median,
    rotation_matrix,
)
from star_tracker.maths.least_squares import Equations, Estimate
from star_tracker.maths.matching import GROWTH_FLOOR_PX, Points, pair_equations
from star_tracker.maths.pairing import GATE_CHI2, log_odds_of_pairs, pair_up
from star_tracker.maths.projection import Projection, project_stars, shutter_of
from star_tracker.model.camera import ROUGH_FOCAL_TOLERANCE, Camera, pixel_grid
from star_tracker.model.directions import Directions, Orientation
from star_tracker.model.results import Centroids

_TERM_COUNT = len(fisheye_lens.TERMS)
_MAX_ROUNDS = 20  # about twice what it takes to spread from three stars to the horizon
_MAX_STEPS = 5  # of one fit; the centre and the attitude can slide far together
_LINEAR_STEP_RAD = 2e-3  # its second-order error is under 0.01 px in any fisheye
_MIN_PAIRS = 3
_ROBUST_PAIRS = 8  # with more than these, outliers can be told
_CHANCE_PER_GATE = 0.15  # as in maths/pairing.py, but of detections
_STARS_PER_DETECTION, _SPARE_STARS = 2, 20  # a detection's rank may be twice as bad in the sky
_DEPTH_PER_SEED = 3  # a magnitude past the faintest
_DEEPEST_STAR = 9000  # magnitude 6.5; a longer list would slow every chance hypothesis
_CONE_SHARE, _CONE_RAD = 1.15, 0.2  # beyond the corners, for a rough focal length and centre
_PREDICTED_TERM_SIGMA = 1e-4  # the last frame's lens is as good as known until the first pairs
_DIVERGED_SIGMAS = 6.0  # of its prior, which no real lens's term reaches
_SIMPLER_MODEL_BONUS = 4.0  # in χ², for a calibration as it stands
_GUESSED_BEND_ERROR = 0.5  # a circle may be half or twice the size that its rough field suggests
_AREA_GRID = 32  # points each way, which measure the stars' part of the frame to a few percent
_DISC_CHOICES = 10  # radii that the stars' disc could have, each a quarter larger in area


class _Pairs(NamedTuple):
    detections: Array
    spots: Array  # indices among the field's stars


class _DivergedError(Exception):
    """The fit has lost its stars, or left the lenses that there are."""


def _depth_at_seeds(hypothesis: Hypothesis) -> float:
    """How many of the whole sky's stars to consider, were it all as clear as around the seeds.

    Where clouds leave only a gap, the number of detections says little of how faint they are.
    """
    seen, stars = hypothesis.seeds
    if not len(seen):
        return 0.0
    rays = hypothesis.detections.rays(1 + hypothesis.lens_terms[0])
    nearest_share = max(1 - median(rays @ rays[seen[0]]), 1e-9) / 2  # holds half of them
    by_density = _STARS_PER_DETECTION * len(rays) / 2 / nearest_share
    return max(by_density, _DEPTH_PER_SEED * float(stars.max()))


def _smear_bias_rad(centroids: Centroids) -> float:
    """σ of the error common to streaks that were measured through a guess at the lens.

    A turn θ bends a streak by up to θ² / 8, and the guess had that bend partly wrong.
    """
    if not centroids.smear or centroids.camera.focal_tolerance < ROUGH_FOCAL_TOLERANCE:
        return 0.0
    turn_rad = centroids.smear.turn_rad
    return _GUESSED_BEND_ERROR * float(turn_rad @ turn_rad) / 8


class FisheyeMatcher:
    """The state of one hypothesis while it is refined."""

    def __init__(self, hypothesis: Hypothesis, catalogue: Catalogue, observer: Observer) -> None:
        self._hypothesis = hypothesis
        centroids, given = hypothesis.detections.centroids, hypothesis.detections.camera
        self._given, self._sigmas = given, fisheye_lens.prior_sigmas(given)
        self._points = Points(given, centroids.positions_px, centroids.covariances_px2)
        self._shutter = shutter_of(hypothesis.detections.rate_rad_s, centroids.line_delay_s)
        self._icrs_from_image, self._terms = hypothesis.icrs_from_image, hypothesis.lens_terms
        self._camera: Camera = fisheye_lens.corrected_camera(given, self._terms)

        radius_rad = min(_CONE_SHARE * given.corner_rad + _CONE_RAD, math.pi)
        # A frame that spans more than a hemisphere has the ground or a black surround in the rest.
        cone_share = (1 - math.cos(radius_rad)) / min(given.solid_angle_sr / (2 * math.pi), 1)
        count = round((_STARS_PER_DETECTION * len(centroids) + _SPARE_STARS) * cone_share)
        depth = min(_depth_at_seeds(hypothesis), _DEEPEST_STAR)
        count = max(count, round(depth * (1 - math.cos(radius_rad)) / 2))
        self._field = field_stars(
            catalogue, observer, self._icrs_from_image[:, 2], radius_rad, count,
            centroids.spot_width_px / given.fx,
        )  # fmt: skip
        self._directions = Directions.at_stamp(
            given, self._field.vectors_icrs, self._field.blend_variances_rad2
        )

    def run(self) -> Match | None:
        seen, stars = self._hypothesis.seeds
        in_field = np.isin(stars, self._field.stars)
        seeds = _Pairs(seen[in_field], np.searchsorted(self._field.stars, stars[in_field]))
        try:
            pairs = self._grow(seeds)
            return self._finish(*self._fit(pairs, self._simplest_lens(pairs)))
        except _DivergedError:
            return None

    def _grow(self, pairs: _Pairs) -> _Pairs:
        floor_variance = GROWTH_FLOOR_PX**2
        if math.isfinite(sigma_rad := self._hypothesis.attitude_sigma_rad):
            sigmas = np.repeat([sigma_rad, _PREDICTED_TERM_SIGMA], [3, _TERM_COUNT])
            pairs = self._pair_up(np.diag(sigmas**2), floor_variance)
        for _ in range(_MAX_ROUNDS):
            pairs, _, estimate = self._fit(pairs, _TERM_COUNT, floor_variance)
            spread = floor_variance + estimate.floor_variance
            previous, pairs = pairs, self._pair_up(estimate.solution.covariance, spread)
            if np.array_equal(previous, pairs):
                break
        return pairs

    def _project(self, spots: Array | slice) -> Projection:
        stars = Directions(*(part[spots] for part in self._directions))
        orientation = Orientation(self._icrs_from_image, np.zeros((3, 3)))
        return project_stars(self._camera, stars, orientation, self._shutter, len(stars.vectors))

    def _design(self, seen: Projection) -> Array:
        by_lens = fisheye_lens.slopes(self._given, self._terms, self._camera, seen.positions_px)
        return np.concatenate([seen.flows_px_rad, by_lens], axis=2)

    def _pair_up(self, covariance: Array, floor_variance: float) -> _Pairs:
        seen = self._project(slice(None))
        design = self._design(seen)
        gates = design @ covariance @ design.transpose(0, 2, 1) + seen.covariances_px2
        _, positions_px, covariances = self._points
        area = min(self._given.width * self._given.height, math.pi**3 / 4 * self._camera.fx**2)
        points, stars = pair_up(
            positions_px, covariances, seen.positions_px, gates, area, floor_variance
        )
        sums = covariances[points] + gates[stars] + floor_variance * np.eye(2)
        gate_areas = math.pi * GATE_CHI2 * np.sqrt(np.linalg.det(sums))
        is_clear = (points + 1) * gate_areas < _CHANCE_PER_GATE * area
        return _Pairs(points[is_clear], seen.indices[stars[is_clear]])

    def _equations(self, pairs: _Pairs, free: int) -> tuple[_Pairs, Equations]:
        """The pairs that are in the frame, and their fit with all but `free` lens terms zero."""
        seen = self._project(pairs.spots)
        pairs = _Pairs(*(part[seen.indices] for part in pairs))
        if len(seen.indices) < _MIN_PAIRS:
            raise _DivergedError
        # A radian for the rotation: too weak to bias, enough to keep the matrix regular.
        precisions = np.concatenate([np.ones(3), self._sigmas**-2])
        errors, design, variances, *_ = pair_equations(
            self._points, seen, self._design(seen),
            (pairs.detections, np.arange(len(seen.indices))), precisions,
        )  # fmt: skip
        kept = 3 + free
        return pairs, Equations(
            errors + design[:, :, kept:] @ self._terms[free:], design[:, :, :kept], variances,
            np.concatenate([np.zeros(3), -self._terms[:free]]), precisions[:kept],
        )  # fmt: skip

    def _fit(
        self, pairs: _Pairs, free: int, floor_variance: float = 0.0
    ) -> tuple[_Pairs, Equations, Estimate]:
        """Step until the equations are linear. A growing match has a `floor_variance`."""
        for _ in range(_MAX_STEPS):
            pairs, equations = self._equations(pairs, free)
            equations = equations._replace(variances=equations.variances + floor_variance)
            if floor_variance and len(pairs.spots) <= _ROBUST_PAIRS:
                solution = least_squares.solve(equations, 1 / equations.variances)
                estimate = Estimate(solution, None, 0.0)
            else:
                estimate = least_squares.solve_robustly(equations)
            step, terms = estimate.solution.step, np.zeros(_TERM_COUNT)
            terms[:free] = self._terms[:free] + step[3:]
            if not (np.abs(terms) < _DIVERGED_SIGMAS * self._sigmas).all():
                raise _DivergedError
            moved_rad = max(np.abs(step[:3]).max(), np.abs(terms - self._terms).max())
            self._icrs_from_image = self._icrs_from_image @ rotation_matrix(step[:3])
            self._terms, self._camera = terms, fisheye_lens.corrected_camera(self._given, terms)
            if moved_rad < _LINEAR_STEP_RAD:
                break
        return pairs, equations, estimate

    def _simplest_lens(self, pairs: _Pairs) -> int:
        """How many of the lens terms the stars give evidence for."""
        fewest = 0 if self._given.calibrated else fisheye_lens.FEWEST_ROUGH_TERMS

        def cost(free: int) -> float:
            equations = self._equations(pairs, free)[1]
            bonus = 0.0 if free else _SIMPLER_MODEL_BONUS
            return least_squares.cost(equations, least_squares.solve_robustly(equations)) - bonus

        return min((free for free in fisheye_lens.MODEL_SIZES if free >= fewest), key=cost)

    def _finish(self, pairs: _Pairs, equations: Equations, estimate: Estimate) -> Match:
        points, spots = map(estimate.of_inliers, pairs)
        if len(points) < _MIN_PAIRS:
            raise _DivergedError
        residuals_px = estimate.of_inliers(estimate.solution.residuals)
        variances_px2 = estimate.of_inliers(equations.variances) + estimate.floor_variance
        ranks, area = self._ranks_and_area(spots)
        log_odds = log_odds_of_pairs(
            self._points.positions_px, area, points, ranks, residuals_px, variances_px2
        )
        # A match speaks of the image flipped if it is mirrored, and in focal lengths.
        mirrored, solution, pixel = (
            self._hypothesis.mirrored,
            estimate.solution,
            1 / self._camera.fx,
        )
        matrix, signs = self._icrs_from_image, np.ones(len(solution.step))
        if mirrored:
            matrix, signs[:3] = matrix * MIRROR_COLUMNS, MIRROR_AXIS
        covariance = solution.covariance * np.outer(signs, signs)
        covariance[:3, :3] += _smear_bias_rad(self._hypothesis.detections.centroids) ** 2 * IDENTITY
        solution = solution._replace(covariance=covariance)
        return Match(
            replace(self._hypothesis, icrs_from_camera=matrix, lens_terms=self._terms),
            Estimate(solution, estimate.inliers, estimate.floor_variance * pixel**2),
            points,
            self._field.stars[spots],
            self._field.vectors_icrs[spots],
            self._field.blend_variances_rad2[spots],
            ranks,
            residuals_px * pixel,
            equations.prior_precisions[3:],
            log_odds - math.log(_DISC_CHOICES),
        )

    def _ranks_and_area(self, spots: Array) -> tuple[Array, float]:
        """Each spot's place by brightness in the part of the frame that holds sky, and its area.

        That part is taken as the disc out to the furthest spot. To count the black surround as
        well would make a chance pair seem rarer than it is.
        """
        camera = self._camera
        angles = angles_from_axis(self._field.vectors_icrs @ self._icrs_from_image)
        edge_rad = angles[spots].max()
        is_counted = np.zeros(len(angles), bool)
        is_counted[self._project(slice(None)).indices] = True
        is_counted[spots] = True
        in_disc = angles_from_axis(camera.unproject(pixel_grid(camera, _AREA_GRID))) <= edge_rad
        area = max(in_disc.mean(), 1 / in_disc.size) * camera.width * camera.height
        return np.cumsum(is_counted & (angles <= edge_rad))[spots], area
