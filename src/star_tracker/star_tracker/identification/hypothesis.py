"""What a search hands to verification: a guess at the attitude and the lens."""

import math
from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

from star_tracker.identification.lens import TERMS
from star_tracker.maths.geometry import (
    MIRROR_COLUMNS,
    Array,
    angles_from_axis,
    best_rotation,
    cross,
    from_plane,
    rotate,
)
from star_tracker.model.camera import Camera, pixel_grid
from star_tracker.model.results import Centroids

NO_SEEDS = (np.zeros(0, dtype=int), np.zeros(0, dtype=int))
_LEAST_Z = 1e-3  # of a ray through a pinhole model, which keeps its point finite
# The ideal lenses, whose pixels are the points of a plane.
_PINHOLE = Camera(1, 1, 1, 1, 0, 0)
_EQUIDISTANT = Camera(1, 1, 1, 1, 0, 0, model="equidistant")
_ERROR_SIGMAS = 2.45  # of the distance, which one ray in 400 exceeds
_UNMODELLED_PX = 0.5  # what a real spot's shape and a good lens leave


class Detections:
    """A frame's centroids on the plane of one camera, the brightest first.

    The plane is the image of an ideal lens of unit focal length. For a pinhole that is z = 1. For a
    fisheye a point's radius is its angle from the axis, so it holds rays past 90° too.
    """

    def __init__(self, centroids: Centroids, camera: Camera, rate_rad_s: Array | None) -> None:
        """The rate, if known, takes out the skew of a rolling shutter."""
        self.centroids, self.camera, self.rate_rad_s = centroids, camera, rate_rad_s
        self.ideal = _EQUIDISTANT if camera.is_fisheye else _PINHOLE
        rays, slopes = camera.unproject_with_slopes(centroids.positions_px)
        if camera.is_fisheye:
            self.points, flows = self.ideal.project_with_flows(rays)
            # A change d in a ray is what a turn of the camera by d × ray makes.
            jacobians = flows @ cross(slopes.transpose(0, 2, 1), rays[:, None]).transpose(0, 2, 1)
        else:
            depths = np.maximum(rays[:, 2:], _LEAST_Z)
            self.points = rays[:, :2] / depths
            jacobians = slopes[:, :2] - self.points[:, :, None] * slopes[:, 2:]
            jacobians /= depths[:, :, None]
        self.covariances = jacobians @ centroids.covariances_px2 @ jacobians.transpose(0, 2, 1)
        if rate_rad_s is not None and centroids.line_delay_s:
            turns_rad = centroids.row_delays_s[:, None] * rate_rad_s
            self.points = self.ideal.project(rotate(self.rays(), turns_rad))
        self.pixel = 1 / camera.fx  # the size of one, on the plane

    def through(self, camera: Camera) -> "Detections":
        if camera is self.camera:
            return self
        return Detections(self.centroids, camera, self.rate_rad_s)

    @property
    def half_size(self) -> Array:
        return _half_size(self.camera)

    @property
    def sky_share(self) -> float:
        """That the field covers."""
        if self.camera.is_fisheye:  # beyond a hemisphere is the ground, or a black surround
            return min(self.camera.solid_angle_sr / (4 * math.pi), 0.5)
        # A rectangle of half-angles a and b covers 4 asin(sin a sin b) steradians.
        sines = [math.sin(math.atan(half)) for half in self.half_size.tolist()]
        return math.asin(sines[0] * sines[1]) / math.pi

    @property
    def widest_chord(self) -> float:
        """Between two unit rays of the field."""
        radius = math.hypot(*self.half_size)
        half_rad = min(radius, math.pi / 2) if self.camera.is_fisheye else math.atan(radius)
        return 2 * math.sin(half_rad)

    def rays(self, scale: float = 1.0) -> Array:
        """Unit rays, were the focal length `scale` times shorter."""
        points = self.points * scale
        return self.ideal.unproject(points) if self.camera.is_fisheye else from_plane(points)

    def solid_angles(self, rays: Array) -> Array:
        """Of a unit of the plane's area, at each of these unit rays."""
        return (
            np.sinc(angles_from_axis(rays) / np.pi) if self.camera.is_fisheye else rays[:, 2] ** 3
        )

    def error_bounds_rad(self) -> Array:
        """How far each ray may be off."""
        variances = self.covariances[:, 0, 0] + self.covariances[:, 1, 1]
        return np.sqrt(_ERROR_SIGMAS**2 * variances + (_UNMODELLED_PX * self.pixel) ** 2)


@lru_cache(maxsize=64)
def _half_size(camera: Camera) -> Array:
    """Of the image on its plane."""
    rays = camera.unproject(pixel_grid(camera, 2))
    if camera.is_fisheye:
        return np.maximum(np.ptp(_EQUIDISTANT.project(rays), axis=0) / 2, 1e-12)
    return np.maximum(np.ptp(rays[:, :2] / np.maximum(rays[:, 2:], _LEAST_Z), axis=0) / 2, 1e-12)


@dataclass(frozen=True, eq=False)
class Hypothesis:
    detections: Detections
    icrs_from_camera: Array
    mirrored: bool
    lens_terms: Array
    lens_slack: float  # 0 trusts the lens as it is
    seeds: tuple[Array, Array]  # detections, and the catalogue stars that they are taken for
    attitude_sigma_rad: float = np.inf  # finite for a prediction from the last frame

    @property
    def icrs_from_image(self) -> Array:
        return self.icrs_from_camera * MIRROR_COLUMNS if self.mirrored else self.icrs_from_camera


def hypothesis_from_pairs(
    detections: Detections,
    seeds: tuple[Array, Array],
    vectors_icrs: Array,
    scale: float,
    lens_slack: float,
) -> Hypothesis:
    """The attitude that puts three or more detections on their stars, mirrored if need be."""
    matrix = best_rotation(vectors_icrs[seeds[1]], detections.rays(scale)[seeds[0]])
    mirrored = cv2.determinant(matrix) < 0
    terms = np.zeros(len(TERMS))
    terms[0] = scale - 1
    flip = (-1 if mirrored else 1, 1, 1)
    return Hypothesis(detections, matrix * flip, mirrored, terms, lens_slack, seeds)
