"""The path that each fitted star drew during an exposure."""

import numpy as np

from star_tracker.imaging.fitting import ANGLE, BEND, LENGTH2
from star_tracker.maths.geometry import Array, rotate
from star_tracker.model.camera import Camera
from star_tracker.model.results import Smear


def directions(stars: Array) -> Array:
    """Unit vectors (n, 2, 2) along each streak and across it."""
    cos, sin = np.cos(stars["value"][:, ANGLE]), np.sin(stars["value"][:, ANGLE])
    return np.stack([cos, sin, -sin, cos], axis=1).reshape(-1, 2, 2)


def lengths_px(stars: Array) -> Array:
    return np.sqrt(stars["value"][:, LENGTH2])


def give_shape(stars: Array, camera: Camera, smear: Smear) -> Array:
    """Set and hold each star's length, direction and bend.

    Returns the step from the middle of each streak to where its star was at mid-exposure: the
    two differ because a star's speed changes across the field.
    """
    value = stars["value"]
    rays = camera.unproject(value[:, :2])
    ends = camera.project(rotate(rays, smear.turn_rad * np.array([[[0.5]], [[-0.5]]])))
    # A wide pinhole puts an end that nears 90° from its axis any distance outside the frame.
    reach_px = camera.width + camera.height
    start, end = np.clip(ends, -reach_px, 2 * reach_px)
    chords = end - start
    value[:, LENGTH2] = (chords**2).sum(axis=1)
    value[:, ANGLE] = np.arctan2(chords[:, 1], chords[:, 0])
    axes = directions(stars)
    along, across = np.einsum("nij,nj->in", axes, (start + end) / 2 - value[:, :2])
    value[:, BEND] = 4 * across
    stars["spread"][:, LENGTH2:] = 0
    return -along[:, None] * axes[:, 0]
