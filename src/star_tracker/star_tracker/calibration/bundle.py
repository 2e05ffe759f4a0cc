"""Fit one camera, and an attitude for each frame, to identified stars."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from star_tracker.maths.geometry import Array, rotation_matrix
from star_tracker.model.camera import Camera
from star_tracker.model.results import Centroids

_ITERATIONS = 12  # the fit is nearly linear; these are for the weights to settle
_SETTLED_CHI2 = 1.0  # a last step that gains more has moved the lens by over 1σ
_START_FLOOR_PX2, _MIN_FLOOR_PX2 = 1.0, 1e-4  # near-equal weights at first; (0.01 px)² at best
_MEDIAN_CHI2 = 1.386  # of 2 degrees of freedom: 2 ln 2
_CAUCHY_CHI2 = 12.0  # a star has half its weight at this χ², which one good star in 400 reaches
_RIDGE = 1e-9  # keeps the equations regular when the stars say nothing of a term
_LEAST_EIGENVALUE = 1e-12  # of a matrix with a unit diagonal: anything less is rounding


@dataclass(frozen=True, eq=False)
class MatchedStars:
    """The identified stars of one frame. For a mirrored image, its attitude is a reflection."""

    centroids: Centroids
    directions_icrs: Array
    star_ids: Array
    icrs_from_camera: Array


def values_of(camera: Camera) -> Array:
    """What is fitted: fx, fy − fx, the principal point from the centre, and the distortion."""
    offset_px = np.array([camera.cx, camera.cy]) - camera.centre_px
    return np.array([camera.fx, camera.fy - camera.fx, *offset_px, *camera.distortion])


def camera_of(values: Array, like: Camera) -> Camera:
    """The camera with these values, and the size and model of another."""
    focal_px, extra_px, x, y, *distortion = values.tolist()
    cx, cy = like.centre_px + np.array([x, y])
    return Camera(*like.size, focal_px, focal_px + extra_px, cx, cy, tuple(distortion), like.model)


class Bundle:
    """Bundle adjustment: one camera c, and an attitude Rⱼ for each frame, by Gauss–Newton.

    A star in direction v is seen at project(c, Rⱼᵀ v). The attitudes are eliminated by the Schur
    complement, as in Triggs and others, "Bundle adjustment: a modern synthesis", so the work grows
    only in proportion to the frames.

    1. For each frame, take the residuals r and their Jacobians A, by a small turn, and B, by c.
    2. Weigh each star by Cauchy's function, w = 1 / (σ² + floor + |r|² / `_CAUCHY_CHI2`). The
       floor is the median variance that the residuals have beyond the centroids' own σ².
    3. With the weighted products written AᵀA and so on, sum over the frames
       N = BᵀB − BᵀA (AᵀA)⁻¹ AᵀB and g = Bᵀr − BᵀA (AᵀA)⁻¹ Aᵀr.
    4. Step the free values by δc = N⁻¹ g, and turn each frame by (AᵀA)⁻¹ Aᵀ (r − B δc).
    """

    def __init__(self, start: Camera, matches: Sequence[MatchedStars]) -> None:
        self.camera, self._matches, self.is_settled = start, matches, False
        self._attitudes = [match.icrs_from_camera for match in matches]
        self._turns: list[Array] = []  # each attitude's step, by each of the camera's and alone
        self._floor_px2 = _START_FLOOR_PX2

    def fit(self, free: list[int]) -> Array:
        """Fit the values with these indices. Returns every star's residual."""
        for _ in range(_ITERATIONS):
            normal, gradient = self.reduced_equations()
            step = np.zeros_like(gradient)
            step[free] = np.linalg.solve(normal[np.ix_(free, free)], gradient[free])
            self.is_settled = bool(step @ gradient < _SETTLED_CHI2)
            self.camera = camera_of(values_of(self.camera) + step, self.camera)
            for n, turns in enumerate(self._turns):
                turn_rad = turns[:, -1] - turns[:, :-1] @ step
                self._attitudes[n] = self._attitudes[n] @ rotation_matrix(turn_rad)
        return np.concatenate([
            match.centroids.positions_px - self.camera.project(match.directions_icrs @ attitude)
            for match, attitude in zip(self._matches, self._attitudes, strict=True)
        ])  # fmt: skip

    def reduced_equations(self) -> tuple[Array, Array]:
        """N and g, of steps 1 to 3."""
        values = values_of(self.camera)
        units = np.eye(len(values))
        # A pixel is linear in each value alone, so a step of 1 gives its exact derivative. The
        # rational model's divisor is the exception, and is never fitted.
        stepped = [camera_of(values + unit, self.camera) for unit in units]
        sums, self._turns, excess_px2 = np.zeros((len(values) + 1,) * 2), [], []
        for match, attitude in zip(self._matches, self._attitudes, strict=True):
            rays = match.directions_icrs @ attitude
            pixels, flows = self.camera.project_with_flows(rays)
            errors = match.centroids.positions_px - pixels
            slopes = [camera.project(rays) - pixels for camera in stepped]
            rows = np.dstack([flows, *slopes, errors]).reshape(errors.size, -1)
            squares = (errors**2).sum(axis=1)
            own = match.centroids.covariances_px2.trace(axis1=1, axis2=2) / 2
            excess_px2.append(squares / _MEDIAN_CHI2 - own)
            weights = 1 / (own + self._floor_px2 + squares / _CAUCHY_CHI2)
            normal = rows.T * np.repeat(weights, 2) @ rows
            self._turns.append(np.linalg.solve(normal[:3, :3], normal[:3, 3:]))
            sums += normal[3:, 3:] - normal[3:, :3] @ self._turns[-1]
        self._floor_px2 = max(float(np.median(np.concatenate(excess_px2))), _MIN_FLOOR_PX2)
        return sums[:-1, :-1] + _RIDGE * units, sums[:-1, -1]

    def covariance(self) -> Array:
        """N⁻¹, for fx, fy, cx, cy and the distortion.

        Values that the fit held at zero count as unknown too. The stars could not tell them from
        zero, which does not make them exact.
        """
        normal = self.reduced_equations()[0]
        scales = np.maximum(normal.diagonal(), _RIDGE) ** -0.5
        eigenvalues, axes = np.linalg.eigh(normal * np.outer(scales, scales))
        root = scales[:, None] * axes / np.sqrt(np.maximum(eigenvalues, _LEAST_EIGENVALUE))
        root[1] += root[0]  # fy = fx + (fy − fx)
        return root @ root.T
