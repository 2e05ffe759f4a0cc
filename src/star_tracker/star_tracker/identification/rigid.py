"""Match a frame to the catalogue through a lens that is taken as known."""

import math
from typing import NamedTuple

import numpy as np

from star_tracker.identification import lens
from star_tracker.identification.field import Field
from star_tracker.identification.hypothesis import Hypothesis
from star_tracker.maths import least_squares
from star_tracker.maths.geometry import Array
from star_tracker.maths.matching import (
    GROWTH_FLOOR_PX,
    Points,
    RotationMatch,
    covariance_from_rays,
    match_rotation,
    pair_equations,
)
from star_tracker.maths.pairing import log_odds_of_pairs
from star_tracker.maths.projection import shutter_of
from star_tracker.model.directions import Orientation
from star_tracker.model.results import Centroids

# A lens is doubted if its stars scatter by more than a good calibration leaves, or if many are
# outliers.
_LENS_FLOOR_PX = 0.1
_LENS_INLIER_SHARE = 0.7


class RigidMatch(NamedTuple):
    points: Points
    field: Field
    match: RotationMatch
    rate_rad_s: Array | None  # that undid a rolling shutter's skew

    @property
    def stars(self) -> Array:
        """Catalogue indices."""
        return self.field.stars[self.match.stars]

    @property
    def log_odds(self) -> float:
        """Against chance, at the best attitude, times the volume of attitudes that fit as well."""
        camera, match = self.points.camera, self.match
        return match.log_volume + log_odds_of_pairs(
            self.points.positions_px, camera.width * camera.height, match.points, match.ranks,
            match.residuals_px, match.variances_px2,
        )  # fmt: skip

    def lens_gain_chi2(self) -> float:
        """How much better a freed lens would fit these stars; infinite if they plainly misfit."""
        camera, (seen, pairs, estimate) = self.points.camera, self.match.fit
        inlier_share = len(self.match.points) / len(pairs[0])
        if estimate.floor_variance > _LENS_FLOOR_PX**2 or inlier_share < _LENS_INLIER_SHARE:
            return math.inf
        basis = lens.basis((seen.positions_px - (camera.cx, camera.cy)) / camera.fx) * camera.fx
        radius = math.hypot(camera.width, camera.height) / 2 / camera.fx
        sigmas = np.concatenate([np.ones(3), lens.prior_sigmas(radius, lens.DOUBTED_SLACK)])
        slopes = np.concatenate([seen.flows_px_rad, basis], axis=2)
        equations = pair_equations(self.points, seen, slopes, pairs, sigmas**-2)
        weights = estimate.weights(equations, 0.0)
        rigid_chi2 = (weights * estimate.solution.residuals**2).sum()
        return float(rigid_chi2 - least_squares.solve(equations, weights).chi2)


def match_rigidly(
    centroids: Centroids, field: Field, start: Orientation, rate_rad_s: Array | None, depth: int
) -> RigidMatch | None:
    points = Points(centroids.camera, centroids.positions_px, centroids.covariances_px2)
    shutter = shutter_of(rate_rad_s, centroids.line_delay_s)
    match = match_rotation(points, field.directions, start, lambda _: shutter, depth)
    return RigidMatch(points, field, match, rate_rad_s) if match else None


def start_of(hypothesis: Hypothesis) -> Orientation:
    """The orientation that a search's seed stars give, and how well."""
    detections, seeds = hypothesis.detections, hypothesis.seeds[0]
    variances = detections.covariances[seeds].trace(axis1=1, axis2=2)
    variances += (GROWTH_FLOOR_PX * detections.pixel) ** 2
    covariance = covariance_from_rays(detections.rays()[seeds], variances)
    return Orientation(hypothesis.icrs_from_image, covariance)
