"""Where stars should appear in a frame, and how sure that is."""

from typing import NamedTuple

import numpy as np

from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.model.directions import Directions, Orientation
from star_tracker.native import kernels


class Shutter(NamedTuple):
    """What a rolling shutter does to a turning camera's frame."""

    skew_rad_row: Array  # the camera's turn from one row to the next
    # When the rotation being fitted is the turn between two frames, the share of it that passes
    # from one row to the next. Otherwise 0.
    share_per_row: float = 0.0


GLOBAL_SHUTTER = Shutter(np.zeros(3))


def shutter_of(rate_rad_s: Array | None, line_delay_s: float) -> Shutter:
    if rate_rad_s is None or not line_delay_s:
        return GLOBAL_SHUTTER
    return Shutter(rate_rad_s * line_delay_s)


class Projection(NamedTuple):
    """The stars that may be in the frame, brightest first."""

    indices: Array  # among the directions
    positions_px: Array
    flows_px_rad: Array  # (n, 2, 3): how each moves when the camera turns
    covariances_px2: Array  # from the star's own direction
    gates_px2: Array  # from that and the orientation


def project_stars(
    camera: Camera, stars: Directions, orientation: Orientation, shutter: Shutter, limit: int
) -> Projection:
    """The first `limit` stars that land in the frame, or within 4σ of it.

    A star v that holds at row y₀ lands at p = project(exp(−(y − y₀) skew) Rᵀ v), where y is p's
    own row. With J the derivative of p by v and F that by a turn of the camera, its gate is
    J Cᵥ Jᵀ + F C_R Fᵀ.
    """
    size = min(limit, len(stars.vectors))
    indices, positions = np.empty(size, np.int64), np.empty((size, 2))
    flows, covariances, gates = (
        np.empty((size, 2, 3)),
        np.empty((size, 2, 2)),
        np.empty((size, 2, 2)),
    )
    count = kernels.project_stars(
        camera.parameters, camera.cos_reach, *orientation, *shutter, *stars,
        indices, positions, flows, covariances, gates,
    )  # fmt: skip
    return Projection(
        indices[:count], positions[:count], flows[:count], covariances[:count], gates[:count]
    )


def directions_of(camera: Camera, positions_px: Array, covariances_px2: Array) -> Directions:
    """Centroids as directions in their own camera's frame."""
    rays, slopes = camera.unproject_with_slopes(positions_px)
    return Directions(
        rays, slopes @ covariances_px2 @ slopes.transpose(0, 2, 1), positions_px[:, 1]
    )
