"""Find the same stars in two frames, and the turn between them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from star_tracker.maths import warp
from star_tracker.maths.geometry import (
    IDENTITY,
    Array,
    inverse_right_jacobian,
    rotate,
    rotation_matrix,
    rotation_vector,
    triads,
)
from star_tracker.maths.matching import Points, covariance_from_rays, log_prior, match_rotation
from star_tracker.maths.pairing import log_odds_of_pairs
from star_tracker.maths.projection import GLOBAL_SHUTTER, Shutter, directions_of
from star_tracker.model.camera import Camera
from star_tracker.model.directions import Directions, Orientation
from star_tracker.model.lens import LensEstimate
from star_tracker.model.results import Centroids

MAX_FALSE_TURN_PROBABILITY = 1e-5  # as strict as two stars can meet
_NEGLIGIBLE_SHARE = 0.2  # of a turn's σ, which adds 2% to it
_MAX_STARS = 300  # fainter ones add next to no information, even behind much clutter

# For _ransac. Its work grows as the fourth power of the first number.
_RANSAC_STARS = 12
_RANSAC_VOTERS = 25
_RANSAC_TRIES = 3
_UNMODELLED_PX = 0.4  # added to each star's error, for what a real lens and spot leave
_CHORD_SIGMAS = 1.5  # times the sum of four errors, which is 3σ of their difference
_STRETCH = 0.002  # of a chord, by a rough lens or a rolling shutter
_SHORTEST_CHORD = 5.0  # in tolerances; a shorter one hardly fixes the roll
_FLUX_RATIO_LOG = 1.0  # the two stars' contrast may change e-fold, as when a streak is cut
_VOTE_SIGMAS, _VOTE_SLACK_PX = 4.0, 2.0  # the slack is for a turn that only two stars fixed
_SMALL_TURN_BONUS = 0.1  # times the matrix's trace, it breaks ties and cannot outweigh a vote


@dataclass(frozen=True, eq=False)
class View:
    """One frame's brightest stars, through one camera."""

    points: Points
    fluxes: Array
    line_delay_s: float

    @classmethod
    def of(cls, centroids: Centroids, camera: Camera) -> "View":
        points = Points(camera, centroids.positions_px, centroids.covariances_px2)
        return cls.brightest(points, centroids.fluxes, centroids.line_delay_s)

    @classmethod
    def brightest(cls, points: Points, fluxes: Array, line_delay_s: float) -> "View":
        view = cls(points, fluxes, line_delay_s)
        return view.only(np.s_[:_MAX_STARS]) if len(view) > _MAX_STARS else view

    def __len__(self) -> int:
        return len(self.fluxes)

    def only(self, stars: Array | slice) -> "View":
        camera, positions, covariances = self.points
        points = Points(camera, positions[stars], covariances[stars])
        return View(points, self.fluxes[stars], self.line_delay_s)

    def through(self, lens: LensEstimate | None) -> "View":
        """With the stars where the lens's camera would have put them."""
        if not lens:
            return self
        _, positions, covariances = self.points
        points = Points(lens.camera, lens.straighten(positions), covariances)
        return View(points, self.fluxes, self.line_delay_s)

    @cached_property
    def directions(self) -> Directions:
        return directions_of(*self.points)

    def directions_at_stamp(self, rate_rad_s: Array) -> Directions:
        """As a global shutter would have seen them."""
        if not self.line_delay_s:
            return self.directions
        vectors, covariances, rows_px = self.directions
        centre_row = self.points.camera.centre_px[1]
        turns_rad = (rows_px - centre_row)[:, None] * (self.line_delay_s * rate_rad_s)
        return Directions(
            rotate(vectors, turns_rad), covariances, np.full_like(rows_px, centre_row)
        )


class Turn(NamedTuple):
    """The rotation vector that takes the later optical frame's vectors to the earlier's."""

    vector_rad: Array
    covariance_rad2: Array

    @classmethod
    def of(cls, orientation: Orientation) -> "Turn":
        vector = rotation_vector(orientation.reference_from_image)
        slopes = inverse_right_jacobian(vector)
        return cls(vector, slopes @ orientation.covariance_rad2 @ slopes.T)


class Correspondence(NamedTuple):
    turn: Turn
    orientation: Orientation  # the same turn, as a matrix
    earlier: Array  # indices of the same stars in the two views
    later: Array
    allows_for_lens: bool = False  # whether the covariance has the lens's part already


def is_lens_negligible(lens: LensEstimate, found: Correspondence) -> bool:
    """In a small turn each star keeps nearly the same error of the lens, which then cancels."""
    if found.allows_for_lens:
        return True
    camera, (matrix, covariance) = lens.camera, found.orientation
    x, y, z = rotation_vector(matrix).tolist()
    moved_share = math.hypot(x, y) * camera.fx / warp.corner_px(camera) + abs(z)
    noise_px = math.sqrt(min(covariance.item(0, 0), covariance.item(1, 1))) * camera.fx
    return lens.worst_px * moved_share < _NEGLIGIBLE_SHARE * noise_px


def turn_slopes(lens: LensEstimate, earlier: Points, later: Points, found: Correspondence) -> Array:
    """How the turn R moves with the lens's terms: its two ends move, so it is S₁ − Rᵀ S₀."""
    variances = earlier.covariances_px2[found.earlier] + later.covariances_px2[found.later]
    variances = variances.trace(axis1=1, axis2=2)
    start = lens.turn_slopes(earlier.positions_px[found.earlier], variances)
    end = lens.turn_slopes(later.positions_px[found.later], variances)
    return end - found.orientation.reference_from_image.T.dot(start)


class FramePair:
    def __init__(
        self, earlier: View, later: View, gap_s: float, lens: LensEstimate | None = None
    ) -> None:
        self.as_measured, self.gap_s, self.lens = (earlier, later), gap_s, lens

    @cached_property
    def earlier(self) -> View:
        return self.as_measured[0].through(self.lens)

    @cached_property
    def later(self) -> View:
        return self.as_measured[1].through(self.lens)

    def match(
        self, predictions: Sequence[Turn], search: bool = True, min_stars: int = 2,
        depth: int = _RANSAC_STARS,
    ) -> Correspondence | None:  # fmt: skip
        """Match by proximity to each prediction in turn, then, with `search`, by RANSAC.

        RANSAC draws its pairs from the later frame's first `depth` spots.

        A match stands if its odds against chance, averaged over every turn that might have
        been tried, are above 1 / MAX_FALSE_TURN_PROBABILITY.
        """
        if min(len(self.earlier), len(self.later)) < min_stars:
            return None
        points, stars = self.later.points, self.earlier.directions
        camera = points.camera
        expected = [Orientation(rotation_matrix(vector), spread) for vector, spread in predictions]
        for start in chain(expected, self._ransac(min_stars, depth) if search else ()):
            found = match_rotation(points, stars, start, self._shutter_at, _MAX_STARS)
            if not found or len(found.points) < min_stars:
                continue
            log_odds = found.log_volume + log_odds_of_pairs(
                points.positions_px, camera.width * camera.height, found.points, found.stars + 1,
                found.residuals_px, found.variances_px2, len(self.earlier),
            )  # fmt: skip
            log_odds += log_prior(found.orientation, IDENTITY, expected, 1 / camera.fx)
            if log_odds > -math.log(MAX_FALSE_TURN_PROBABILITY):
                turn = Turn.of(found.orientation)
                return Correspondence(turn, found.orientation, found.stars, found.points)
        return None

    def _shutter_at(self, matrix: Array) -> Shutter:
        """A star that changes rows is seen for more or less than the time between the frames."""
        share = self.later.line_delay_s / self.gap_s
        return Shutter(rotation_vector(matrix) * share, share) if share else GLOBAL_SHUTTER

    def _ransac(self, min_stars: int, depth: int) -> Iterator[Orientation]:
        """Rough turns that need no prediction, the best supported first.

        A turn keeps the angles between stars. This is the consensus search of Rawashdeh's
        "Image-Based Stellar Gyroscope for Small Satellites", over every sample and not random ones.

        1. Take every pair (a, b) of the brightest earlier stars, and (c, d) of the later.
        2. Keep those whose chords agree, | |a − b| − |c − d| | < 1.5 (σa + σb + σc + σd), and
           whose ratios of flux are alike.
        3. Each gives the turn R = T(a, b) T(c, d)ᵀ, where T is the pair's triad of axes.
        4. A later star s votes for R if some earlier star lies within 4σ + 2 px of R s.
        """
        camera, views = self.later.points.camera, (self.earlier, self.later)
        pixel = 1 / camera.fx
        voters = max(_RANSAC_VOTERS, depth)
        rays = [view.directions.vectors[:voters] for view in views]
        errors = [
            np.sqrt(
                view.directions.covariances_rad2[:voters].trace(axis1=1, axis2=2)
                + (_UNMODELLED_PX * pixel) ** 2
            )
            for view in views
        ]
        a, b = np.triu_indices(min(len(rays[0]), _RANSAC_STARS), 1)
        c, d = np.nonzero(~np.eye(min(len(rays[1]), depth), dtype=bool))
        before = np.linalg.norm(rays[0][a] - rays[0][b], axis=1)[:, None]
        after = np.linalg.norm(rays[1][c] - rays[1][d], axis=1)
        slack = _CHORD_SIGMAS * (
            (errors[0][a] + errors[0][b])[:, None] + errors[1][c] + errors[1][d]
        )
        if not camera.calibrated or self.later.line_delay_s:
            slack = slack + _STRETCH * before
        light = [np.log(np.maximum(view.fluxes, 1e-300)) for view in views]
        contrasts = (light[0][a] - light[0][b])[:, None] - (light[1][c] - light[1][d])
        agree = (np.abs(before - after) < slack) & (before > _SHORTEST_CHORD * slack)
        one, other = np.nonzero(agree & (np.abs(contrasts) < _FLUX_RATIO_LOG))
        if not len(one):
            return
        earlier_axes = triads(rays[0][a[one]], rays[0][b[one]])
        matrices = earlier_axes @ triads(rays[1][c[other]], rays[1][d[other]]).transpose(0, 2, 1)
        turned = (matrices @ rays[1].T).transpose(1, 0, 2).reshape(3, -1)
        closeness = (rays[0] @ turned).max(axis=0).reshape(len(matrices), -1)  # cosines
        reach = _VOTE_SIGMAS * errors[1] + _VOTE_SLACK_PX * pixel
        votes = (closeness > 1 - reach**2 / 2).sum(axis=1)
        scores = votes + _SMALL_TURN_BONUS * matrices.trace(axis1=1, axis2=2)
        for best in np.argsort(-scores)[:_RANSAC_TRIES]:
            if votes[best] < min_stars - 1:  # a fit may gain a star that this rough turn missed
                return
            variances = np.full(2, (slack[one[best], other[best]] / 3) ** 2)  # the slack is 3σ
            pair = rays[1][[c[other[best]], d[other[best]]]]
            yield Orientation(matrices[best], covariance_from_rays(pair, variances))
