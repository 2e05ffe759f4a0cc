"""Find the same stars in two frames, and the turn between them."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from star_tracker.maths import least_squares
from star_tracker.maths.geometry import (
    Array,
    from_plane,
    inverse,
    log_determinant,
    plane_flow,
    principal_axes,
    right_jacobian,
    rotate,
    rotation_matrix,
    rotation_vector,
    to_plane,
    triads,
)
from star_tracker.maths.least_squares import Equations
from star_tracker.maths.pairing import log_odds_of_pairs, pair_up
from star_tracker.model.camera import Camera, to_plane_with_jacobian
from star_tracker.model.results import Centroids

_MAX_FALSE_MATCH_PROBABILITY = 1e-5  # as strict as two stars can meet
_MAX_STARS = 100
_GROWTH_FLOOR_PX = 0.3
_RANSAC_STARS = 12
_RANSAC_VOTERS = 25
_RANSAC_TRIES = 3


@dataclass(frozen=True, eq=False)
class View:
    """One frame's stars on the plane z = 1, brightest first."""

    camera: Camera
    points: Array
    covariances: Array
    fluxes: Array
    delays_s: Array  # after the frame's stamp, from a rolling shutter

    @classmethod
    def of(cls, centroids: Centroids, camera: Camera) -> "View":
        points, jacobians = to_plane_with_jacobian(camera, centroids.positions_px)
        covariances = jacobians @ centroids.covariances_px2 @ jacobians.transpose(0, 2, 1)
        whole = cls(camera, points, covariances, centroids.fluxes, centroids.row_delays_s)
        return whole.only(slice(_MAX_STARS))

    def only(self, stars: Array | slice) -> "View":
        parts = self.points, self.covariances, self.fluxes, self.delays_s
        return View(self.camera, *(part[stars] for part in parts))

    def at_stamp(self, rate_rad_s: Array) -> "View":
        """As a global shutter would have seen them."""
        if not self.delays_s.any():
            return self
        rays = rotate(from_plane(self.points), self.delays_s[:, None] * rate_rad_s)
        return replace(self, points=to_plane(rays), delays_s=0 * self.delays_s)


@dataclass(frozen=True, eq=False)
class Turn:
    """The rotation vector that takes the later optical frame's vectors to the earlier's."""

    vector_rad: Array
    covariance_rad2: Array


@dataclass(frozen=True, eq=False)
class Correspondence:
    turn: Turn
    earlier: Array  # indices of the same stars in the two views
    later: Array


class FramePair:
    def __init__(self, earlier: View, later: View, gap_s: float) -> None:
        self.earlier, self.later, self.gap_s = earlier, later, gap_s
        camera = later.camera
        self._rays = from_plane(earlier.points)
        self._pixel = 1 / camera.fx
        self._area = camera.width * camera.height / (camera.fx * camera.fy)

    def match(
        self, predictions: Sequence[Turn], search: bool = True, min_stars: int = 2
    ) -> Correspondence | None:
        """Match by proximity to each prediction in turn, then, with `search`, by RANSAC."""
        if min(len(self.earlier.points), len(self.later.points)) < min_stars:
            return None
        for guess in chain(predictions, self._ransac(min_stars) if search else ()):
            with suppress(np.linalg.LinAlgError):  # stars that fix no turn
                if (found := self._grow(guess, predictions)) and len(found.later) >= min_stars:
                    return found
        return None

    def _grow(self, turn: Turn, predictions: Sequence[Turn]) -> Correspondence | None:
        pairs = self._pair_up(turn)
        for _ in range(5):
            if len(pairs[0]) < 2:
                return None
            equations = self._equations(turn.vector_rad, *pairs)
            estimate = least_squares.solve_robustly(equations, self._pixel)
            turn = Turn(turn.vector_rad + estimate.step, estimate.covariance)
            fitted, pairs = pairs, self._pair_up(turn, estimate.floor_variance)
            # A large step leaves the linear model's own error behind, so go round again.
            if np.array_equal(fitted, pairs) and np.linalg.norm(estimate.step) < 10 * self._pixel:
                break

        later, earlier = (side[estimate.inliers] for side in fitted)
        if len(later) < 2:
            return None
        log_odds = log_odds_of_pairs(
            self.later.points, self._area, later, earlier + 1, estimate.residuals[estimate.inliers],
            equations.variances[estimate.inliers] + estimate.floor_variance, len(self._rays),
        )  # fmt: skip
        log_odds += log_determinant(2 * np.pi * turn.covariance_rad2) / 2
        log_odds += self._log_prior(turn.vector_rad, predictions)
        if log_odds < -math.log(_MAX_FALSE_MATCH_PROBABILITY):
            return None
        return Correspondence(turn, earlier, later)

    def _log_prior(self, turn_rad: Array, predictions: Sequence[Turn]) -> float:
        """The density of this turn: near a prediction, or of any size from a pixel up."""
        size = max(float(np.linalg.norm(turn_rad)), self._pixel)
        density = 1 / (4 * np.pi * size**3 * (math.log(np.pi / self._pixel) + 1))
        for guess in predictions:
            miss = turn_rad - guess.vector_rad
            chi2 = miss @ inverse(guess.covariance_rad2) @ miss
            density += math.exp(-(chi2 + log_determinant(2 * np.pi * guess.covariance_rad2)) / 2)
        return math.log(density / (len(predictions) + 1))

    def _shares(self, later_delays_s: Array, earlier: Array | slice) -> Array:
        """The part of the turn that each star saw, which a rolling shutter makes other than 1."""
        return (1 + (later_delays_s - self.earlier.delays_s[earlier]) / self.gap_s)[:, None]

    def _pair_up(self, turn: Turn, floor_variance: float = 0.0) -> tuple[Array, Array]:
        """Indices of later stars, and of the earlier ones predicted nearest."""
        rays = self._rays @ rotation_matrix(turn.vector_rad)
        if self.later.delays_s.any():
            per_row_s = np.ptp(self.later.delays_s) / (np.ptp(self.later.points[:, 1]) + 1e-12)
            per_row_s *= np.sign(self.later.delays_s @ self.later.points[:, 1])
            moved = to_plane(rays)[:, 1] - self.earlier.points[:, 1]
            rays = rotate(rays, -(per_row_s * moved / self.gap_s)[:, None] * turn.vector_rad)
        rays[:, 2] = np.maximum(rays[:, 2], 1e-6)
        flows = plane_flow(self.later.points)
        gates = (
            flows @ turn.covariance_rad2 @ flows.transpose(0, 2, 1) + 2.5 * self.later.covariances
        )
        gates += ((_GROWTH_FLOOR_PX * self._pixel) ** 2 + floor_variance) * np.eye(2)
        return pair_up(self.later.points, gates, to_plane(rays), len(rays) / self._area)

    def _equations(self, turn_rad: Array, later: Array, earlier: Array) -> Equations:
        """Exact in the turn, so that a large one leaves no small-angle bias."""
        shares = self._shares(self.later.delays_s[later], earlier)
        predicted = to_plane(rotate(self._rays[earlier], -shares * turn_rad))
        roll = rotation_matrix(-turn_rad)[:2, :2]
        covariances = (
            self.later.covariances[later] + roll @ self.earlier.covariances[earlier] @ roll.T
        )
        variances, axes = principal_axes(covariances)
        return Equations(
            (axes @ (self.later.points[later] - predicted)[:, :, None])[:, :, 0],
            axes @ (shares[..., None] * plane_flow(predicted) @ right_jacobian(turn_rad)),
            variances,
            np.zeros(3),
            np.ones(3),
        )

    def _ransac(self, min_stars: int) -> Iterator[Turn]:
        """Turns from two pairs of stars that are equally far apart, the best supported first."""
        rays = self._rays[:_RANSAC_VOTERS], from_plane(self.later.points[:_RANSAC_VOTERS])
        views = self.earlier, self.later
        errors = [
            np.sqrt(
                view.covariances[:_RANSAC_VOTERS].trace(axis1=1, axis2=2) + (0.4 * self._pixel) ** 2
            )
            for view in views
        ]
        a, b = np.triu_indices(min(len(rays[0]), _RANSAC_STARS), 1)
        c, d = np.nonzero(~np.eye(min(len(rays[1]), _RANSAC_STARS), dtype=bool))
        before = np.linalg.norm(rays[0][a] - rays[0][b], axis=1)[:, None]
        after = np.linalg.norm(rays[1][c] - rays[1][d], axis=1)
        slack = 1.5 * ((errors[0][a] + errors[0][b])[:, None] + errors[1][c] + errors[1][d])
        if not self.later.camera.calibrated or self.later.delays_s.any():
            slack = slack + 0.002 * before
        contrasts = np.log(views[0].fluxes[a] / views[0].fluxes[b])[:, None]
        alike = np.abs(contrasts - np.log(views[1].fluxes[c] / views[1].fluxes[d])) < 1
        one, other = np.nonzero((np.abs(before - after) < slack) & (before > 5 * slack) & alike)
        if not len(one):
            return
        earlier_axes = triads(rays[0][a[one]], rays[0][b[one]])
        matrices = earlier_axes @ triads(rays[1][c[other]], rays[1][d[other]]).transpose(0, 2, 1)
        # Of each later star to the nearest earlier one.
        closeness = (rays[0] @ matrices @ rays[1].T).max(axis=1)
        reach = 4 * errors[1] + 2 * self._pixel
        votes = (closeness > 1 - reach**2 / 2).sum(axis=1)
        for best in np.argsort(-votes - 0.1 * matrices.trace(axis1=1, axis2=2))[:_RANSAC_TRIES]:
            if votes[best] < min_stars - 1:  # a fit may gain a star that this rough turn missed
                return
            flows = plane_flow(self.later.points[[c[other[best]], d[other[best]]]]).reshape(4, 3)
            sigma = slack[one[best], other[best]] / 3
            yield Turn(rotation_vector(matrices[best]), sigma**2 * np.linalg.inv(flows.T @ flows))
