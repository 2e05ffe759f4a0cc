"""Stars as directions, and a rotation that takes them into a camera's view."""

from typing import NamedTuple

import numpy as np

from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera


class Directions(NamedTuple):
    """Stars in some reference frame, brightest first: ICRS, or a camera's at an earlier time."""

    vectors: Array  # (n, 3), of unit length
    covariances_rad2: Array  # (n, 3, 3), of those vectors
    rows_px: Array  # the image row at whose time each holds; it matters to a rolling shutter

    @classmethod
    def at_stamp(cls, camera: Camera, vectors: Array, variances_rad2: Array) -> "Directions":
        """Directions that hold at a frame's stamp, and are equally unsure each way."""
        rows_px = np.full(len(vectors), camera.centre_px[1])
        return cls(vectors, variances_rad2[:, None, None] * np.eye(3), rows_px)


class Orientation(NamedTuple):
    """How a camera stands in a reference frame, with its images as they are stored."""

    reference_from_image: Array  # 3×3; a reflection, if just one of the two is mirrored
    covariance_rad2: Array  # of a small rotation about the image's axes
