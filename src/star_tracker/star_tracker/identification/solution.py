"""A verified match as an attitude, with what the next frame needs to know of it."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from star_tracker.catalogue.apparent import Observer
from star_tracker.catalogue.stars import Catalogue
from star_tracker.identification import lens
from star_tracker.identification.matching import Match
from star_tracker.identification.rigid import RigidMatch
from star_tracker.maths.geometry import MIRROR_COLUMNS, MIRROR_SIGNS, Array
from star_tracker.model.directions import Orientation
from star_tracker.model.results import Attitude, Centroids

_BLEND_PX = 0.02  # chosen: σ that neighbours add to a star's place, from which it is a double


class Solution(NamedTuple):
    attitude: Attitude
    ranks: Array  # each star's place by brightness in the field, from 1
    scatter_px: float = 0.0  # σ of what the lens leaves unexplained
    is_refitted: bool = False  # whether the match had to free the lens
    blend_variances_rad2: Array | float = 0.0  # of each star's direction
    rate_rad_s: Array | None = None  # that undid a rolling shutter's skew
    bears_out_lens: bool = False  # whether a quick test found no sign of a fault in it

    def double_ids(self) -> Array:
        """Of the stars that have a catalogued neighbour near enough to change their spots."""
        is_double = self.blend_variances_rad2 > (_BLEND_PX / self.attitude.camera.fx) ** 2
        return self.attitude.star_ids[np.flatnonzero(is_double)]


class Verdict(NamedTuple):
    """What verification found, and on what."""

    centroids: Centroids
    catalogue: Catalogue
    observer: Observer
    false_match_probability: float
    tracked: bool

    def of_rigid(self, found: RigidMatch, mirrored: bool) -> Solution:
        match = found.match
        matrix, covariance = match.orientation
        if mirrored:
            matrix, covariance = matrix * MIRROR_COLUMNS, covariance * MIRROR_SIGNS
        attitude = self._attitude(
            matrix, covariance, found.stars, match.points, match.residuals_px.ravel(),
            camera=found.points.camera, mirrored=mirrored,
            star_directions_icrs=found.field.directions.vectors.take(match.stars, axis=0),
        )  # fmt: skip
        scatter_px = math.sqrt(match.fit.estimate.floor_variance)
        blends_rad2 = found.field.directions.covariances_rad2[match.stars, 0, 0]
        return Solution(attitude, match.ranks, scatter_px, False, blends_rad2, found.rate_rad_s)

    def of_lens_fit(self, match: Match) -> Solution:
        hypothesis = match.hypothesis
        terms, mirrored = hypothesis.lens_terms, hypothesis.mirrored
        fitted = self.centroids.camera
        if terms.any():
            fitted = lens.corrected_camera(hypothesis.detections.camera, terms, mirrored)
        attitude = self._attitude(
            hypothesis.icrs_from_camera, match.estimate.solution.covariance[:3, :3], match.stars,
            match.detections, match.residuals.ravel() * fitted.fx, camera=fitted,
            mirrored=mirrored, star_directions_icrs=match.directions_icrs,
        )  # fmt: skip
        scatter_px = math.sqrt(match.estimate.floor_variance) * fitted.fx
        return Solution(
            attitude, match.ranks, scatter_px, bool(terms.any()), match.blend_variances_rad2,
            hypothesis.detections.rate_rad_s,
        )  # fmt: skip

    def _attitude(
        self, matrix: Array, covariance: Array, stars: Array, points: Array, residuals_px: Array,
        **rest: Any,
    ) -> Attitude:  # fmt: skip
        centroids = self.centroids
        if centroids.pointing_covariance_rad2 is not None:
            covariance = covariance + centroids.pointing_covariance_rad2
        return Attitude(
            icrs_from_camera=matrix,
            covariance_rad2=covariance,
            stamp_ns=centroids.stamp_ns,
            star_ids=self.catalogue.ids[stars],
            centroid_indices=points,
            star_positions_px=centroids.positions_px.take(points, axis=0),
            residual_px=math.sqrt(residuals_px.dot(residuals_px) / len(points)),
            # Points that were sought only in windows have proved no more than they did there.
            false_match_probability=max(
                self.false_match_probability, centroids.false_match_probability
            ),
            calibration_error_px=0.0,
            tracked=self.tracked,
            observer_velocity_c=self.observer.velocity_c,
            **rest,
        )


def orientation_of(attitude: Attitude) -> Orientation:
    """The same attitude, for the image as it is stored."""
    matrix, covariance = attitude.icrs_from_camera, attitude.covariance_rad2
    if attitude.mirrored:
        return Orientation(matrix * MIRROR_COLUMNS, covariance * MIRROR_SIGNS)
    return Orientation(matrix, covariance)


def with_orientation(attitude: Attitude, orientation: Orientation, **changes: Any) -> Attitude:
    """The reverse of `orientation_of`."""
    matrix, covariance = orientation
    if attitude.mirrored:
        matrix, covariance = matrix * MIRROR_COLUMNS, covariance * MIRROR_SIGNS
    return replace(attitude, icrs_from_camera=matrix, covariance_rad2=covariance, **changes)
