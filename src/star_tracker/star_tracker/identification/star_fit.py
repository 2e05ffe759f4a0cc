"""One frame's identified stars, as equations for its attitude and its lens together."""

import math
from typing import NamedTuple

import numpy as np

from star_tracker.identification.lens_evidence import Belief, Evidence
from star_tracker.identification.solution import Solution, orientation_of
from star_tracker.maths import warp
from star_tracker.maths.geometry import (
    Array,
    best_rotation,
    inverse,
    principal_axes,
    rotate,
    rotation_matrix,
)
from star_tracker.maths.least_squares import OUTLIER_CHI2
from star_tracker.model.camera import Camera
from star_tracker.model.directions import Orientation
from star_tracker.model.results import Centroids

# The errors that are considered: each centroid's own times a gain, as where compression or a
# colour mosaic ties pixels together, plus a floor, as from seeing or the shape of the spot.
# Gains under 1 are weighed but never used: faint stars that err less than stated would otherwise
# hide the floor under the bright ones, which hold most of the weight.
_GAINS, _FLOORS_PX = (
    grid.ravel()
    for grid in np.meshgrid([*1.5 ** np.arange(6), 1 / 1.5], [0, *np.geomspace(0.01, 4, 14)])
)
_AS_STATED_PROBABILITY = 0.7  # that the centroids' own errors are all there is
_LOG_PRIORS = np.full(len(_GAINS), math.log((1 - _AS_STATED_PROBABILITY) / (len(_GAINS) - 1)))
_LOG_PRIORS[0] = math.log(_AS_STATED_PROBABILITY)
_WRONG_PER_PX2 = 0.02 / (math.pi * 4**2)  # one pair in 50 is wrong, anywhere in a gate of 4 px
_STEADY_SHARE = 0.2  # a change of the variances that moves no fit by a tenth of its σ
_MAX_LEVERAGE = 0.99  # a star that alone fixes a term would otherwise be judged by 0 / 0
# The floor falls by at most this factor in a round, so that wrong pairs stand out on the way down.
_FLOOR_FALL = 2.0
_LEAST_KEPT = 1e-6  # of a star's miss that stays in its residual; less is rounding
_SUSPECT_PX = 1.0  # a smaller miss is hardly a chance pair's, as gates are several pixels wide
_SPARE_STARS = 6  # with no more than these, an outlier cannot be told from a floor


class Noise(NamedTuple):
    """A star whose centroid states the variance v has gain² v + floor²."""

    gain: float = 1.0
    floor_px: float = 0.0

    def variances(self, stated_px2: Array) -> Array:
        return self.gain**2 * stated_px2 + self.floor_px**2


class StarFit:
    """measured + Bθ = projected + Fδ, for the warp's terms θ and a small turn δ of the camera.

    Each star's two equations lie along the principal axes of its covariance. With weights W and
    the misses e = measured − projected, the turn for a given lens is δ = C FᵀW (e + Bθ), where
    C = (FᵀWF)⁻¹. Taking that out leaves the residuals r + Gθ, which speak of the lens alone.
    """

    def __init__(self, camera: Camera, centroids: Centroids, solution: Solution) -> None:
        attitude = solution.attitude
        self._camera, self._directions = camera, attitude.star_directions_icrs
        self._pixels = centroids.positions_px[attitude.centroid_indices]
        covariances = centroids.covariances_px2[attitude.centroid_indices]
        self._variances, self._axes = principal_axes(covariances)
        self._blends_px2 = np.reshape(solution.blend_variances_rad2, (-1, 1)) * camera.fx**2
        self._basis = (self._axes @ warp.basis(camera, self._pixels)).reshape(-1, warp.TERM_COUNT)
        self._skews_rad = None
        if solution.rate_rad_s is not None and centroids.line_delay_s:
            delays_s = centroids.row_delays_s[attitude.centroid_indices]
            self._skews_rad = -delays_s[:, None] * solution.rate_rad_s
        self.inliers = np.ones(len(self._pixels), dtype=bool)
        self.noise = Noise(floor_px=solution.scatter_px)
        self._earlier_px2: Array | None = None  # the stars' variances in the round before last
        self._suspects: list[int] = []
        matrix = orientation_of(attitude).reference_from_image
        if (camera.cx, camera.cy) != (attitude.camera.cx, attitude.camera.cy):  # another z axis
            matrix = best_rotation(self._directions, camera.unproject(self._pixels))
        self.linearise(matrix)

    def linearise(self, icrs_from_image: Array) -> None:
        self._matrix, rays = icrs_from_image, self._directions @ icrs_from_image
        if self._skews_rad is not None:
            rays = rotate(rays, self._skews_rad)
        projected, flows = self._camera.project_with_flows(rays)
        self._misses = (self._axes @ (self._pixels - projected)[:, :, None]).ravel()
        self._flows = (self._axes @ flows).reshape(-1, 3)
        variances = self.noise.variances(self._variances) + self._blends_px2
        self._weights = (self.inliers[:, None] / variances).ravel()
        weighted = self._flows.T * self._weights
        self._covariance = inverse(weighted @ self._flows)
        solver = self._covariance @ weighted
        self._turn_rad, self.turn_slopes = solver @ self._misses, solver @ self._basis
        self._residuals = self._misses - self._flows @ self._turn_rad
        self._slopes = self._basis - self._flows @ self.turn_slopes

    @property
    def evidence(self) -> Evidence:
        weighted = self._slopes.T * self._weights
        return Evidence(weighted @ self._slopes, -weighted @ self._residuals)

    @property
    def floor_share(self) -> float:
        """Of a typical star's variance."""
        return float(self.noise.floor_px**2 * (self._weights**2).sum() / self._weights.sum())

    @property
    def excess_px(self) -> float:
        """σ of what the centroids' own errors leave unexplained, on a star of typical weight."""
        excesses = (self.noise.variances(self._variances) - self._variances).ravel()
        return math.sqrt(excesses @ self._weights / self._weights.sum())

    def orientation(self, lens: Belief) -> Orientation:
        """Its covariance is C + S P Sᵀ, for the lens's covariance P and S = C FᵀW B."""
        slopes = self.turn_slopes
        covariance = self._covariance + slopes @ lens.covariance_px2 @ slopes.T
        matrix = self._matrix @ rotation_matrix(self._turn_rad + slopes @ lens.terms_px)
        return Orientation(matrix, (covariance + covariance.T) / 2)

    def residuals_px(self, lens: Belief) -> Array:
        return (self._residuals + self._slopes @ lens.terms_px).reshape(-1, 2)

    def measure_noise(self, lens: Belief) -> bool:
        """Set the noise and the inliers, given a lens that has taken in this frame's evidence.

        1. Each star is judged as if it had been left out, as in `least_squares._search_floors`.
        2. Those misses give each gain and floor a probability. Any star may be a wrong pair.
        3. If the centroids' own errors are the likeliest by far, they stand. Otherwise the gain
           and floor are the means of their squares, which with few stars lean to the larger.
        4. The lens was fitted with the last floor, so its doubt can explain misses that a fit with
           none would not. A floor that outweighs the centroids' errors is thus lowered in steps.

        Returns whether both have stayed much as they were, or have swung back to a larger noise.
        """
        modelled = self._modelled_px2(lens)
        kept = (1 - np.minimum(modelled * self._weights, _MAX_LEVERAGE)).reshape(-1, 2)
        squares = (self.residuals_px(lens) / kept) ** 2
        others = modelled.reshape(-1, 2) / kept + self._blends_px2
        variances = _GAINS[:, None, None] ** 2 * self._variances + others
        variances += _FLOORS_PX[:, None, None] ** 2
        densities = np.exp(-(squares / variances).sum(axis=2) / 2) / np.sqrt(variances.prod(axis=2))
        logs = _LOG_PRIORS + np.log(densities / (2 * math.pi) + _WRONG_PER_PX2).sum(axis=1)
        odds = np.exp(logs - logs.max())
        odds /= odds.sum()
        before, inliers = self.noise.variances(self._variances), self.inliers
        least_px, self.noise = self.noise.floor_px / _FLOOR_FALL, Noise()
        if odds[0] < 0.5:
            gain = max(math.sqrt(odds @ _GAINS**2), 1.0)
            self.noise = Noise(gain, math.sqrt(odds @ _FLOORS_PX**2))
        if least_px > self.noise.floor_px and least_px**2 > self._variances.mean():
            self.noise = self.noise._replace(floor_px=least_px)
        after = self.noise.variances(self._variances)
        passing = (squares / (after + others)).sum(axis=1) < OUTLIER_CHI2
        if np.count_nonzero(passing) > _SPARE_STARS:
            self.inliers = passing
        earlier, self._earlier_px2 = self._earlier_px2, before
        has_swung = earlier is not None and after.sum() > before.sum() and _is_near(after, earlier)
        return bool((has_swung or _is_near(after, before)) and (self.inliers == inliers).all())

    def set_suspect_aside(self, lens: Belief) -> bool:
        """Leave out the star that the others would place furthest off, if that is far.

        A chance pair far from the rest makes a rough account of the lens the likeliest, and by that
        account it is no outlier. So the accounts must be weighed without it. `measure_noise` takes
        it back if it then fits. Each star is tried once; returns whether there was one.
        """
        kept = 1 - self._modelled_px2(lens) * self._weights
        misses = self.residuals_px(lens) / np.maximum(kept, _LEAST_KEPT).reshape(-1, 2)
        misses_px = np.linalg.norm(misses, axis=1) * self.inliers
        misses_px[self._suspects] = 0
        star = int(misses_px.argmax())
        if misses_px[star] < _SUSPECT_PX or np.count_nonzero(self.inliers) <= _SPARE_STARS + 1:
            return False
        self._suspects.append(star)
        self._earlier_px2 = None
        self.inliers = self.inliers & (np.arange(len(misses_px)) != star)
        self.linearise(self._matrix)
        return True

    def _modelled_px2(self, lens: Belief) -> Array:
        """The variance that the attitude and the lens give to each equation."""
        by_turn = (self._flows @ self._covariance * self._flows).sum(axis=1)
        return by_turn + (self._slopes @ lens.covariance_px2 * self._slopes).sum(axis=1)


def _is_near(variances_px2: Array, others_px2: Array) -> bool:
    return bool(np.abs(np.log(variances_px2 / others_px2)).mean() < _STEADY_SHARE)
