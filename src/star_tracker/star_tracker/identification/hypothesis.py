"""What a search hands to verification: a guess at the attitude and the lens."""

from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

from star_tracker.identification.lens import TERMS
from star_tracker.maths.geometry import Array, best_rotation, from_plane, rotate, to_plane
from star_tracker.model.camera import Camera, to_plane_with_jacobian
from star_tracker.model.results import Centroids


class Detections:
    """A frame's centroids on the plane z = 1 of one camera, the brightest first."""

    def __init__(self, centroids: Centroids, camera: Camera, rate_rad_s: Array | None) -> None:
        """The rate, if known, takes out the skew of a rolling shutter."""
        self.centroids, self.camera, self.rate_rad_s = centroids, camera, rate_rad_s
        self.points, jacobians = to_plane_with_jacobian(camera, centroids.positions_px)
        self.covariances = jacobians @ centroids.covariances_px2 @ jacobians.transpose(0, 2, 1)
        if rate_rad_s is not None and centroids.line_delay_s:
            turns_rad = centroids.row_delays_s[:, None] * rate_rad_s
            self.points = to_plane(rotate(from_plane(self.points), turns_rad))
        self.pixel = 1 / camera.fx  # the size of one, on the plane

    def through(self, camera: Camera) -> "Detections":
        if camera is self.camera:
            return self
        return Detections(self.centroids, camera, self.rate_rad_s)

    @property
    def half_size(self) -> Array:
        return _half_size(self.camera)

    def rays(self, scale: float = 1.0) -> Array:
        """Unit rays, were the focal length `scale` times shorter."""
        return from_plane(self.points * scale)

    def error_bounds_rad(self) -> Array:
        """How far each ray may be off: 3σ, and half a pixel for what no model holds."""
        variances = self.covariances[:, 0, 0] + self.covariances[:, 1, 1]
        return np.sqrt(6 * variances + (0.5 * self.pixel) ** 2)


@lru_cache(maxsize=64)
def _half_size(camera: Camera) -> Array:
    return np.abs(to_plane(camera.unproject(np.array([[-0.5, -0.5]])))[0])


@dataclass(frozen=True, eq=False)
class Hypothesis:
    detections: Detections
    icrs_from_camera: Array
    mirrored: bool
    lens_terms: Array
    lens_slack: float  # 0 trusts the lens as it is
    seeds: tuple[Array, Array]  # detections, and the catalogue stars that they are taken for
    attitude_sigma_rad: float = np.inf  # finite for a prediction from the last frame


def hypothesis_from_pairs(
    detections: Detections,
    seeds: tuple[Array, Array],
    vectors_icrs: Array,
    scale: float,
    lens_slack: float,
) -> Hypothesis:
    """The attitude that puts three or more detections on their stars, mirrored if need be."""
    matrix = best_rotation(vectors_icrs[seeds[1]], from_plane(detections.points[seeds[0]] * scale))
    mirrored = cv2.determinant(matrix) < 0
    terms = np.zeros(len(TERMS))
    terms[0] = scale - 1
    flip = (-1 if mirrored else 1, 1, 1)
    return Hypothesis(detections, matrix * flip, mirrored, terms, lens_slack, seeds)
