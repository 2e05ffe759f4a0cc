"""Corrections to an `equidistant` lens, which are changes to the model's own numbers.

A ray at the angle θ from the axis lands at c + f ρ(θ) e, where e is its direction in the image and
ρ = θ (1 + k1 θ² + k2 θ⁴ + k3 θ⁶ + k4 θ⁸). The other fisheye projections are such series too:

    equisolid      2 sin(θ/2)    k1 = −1/24,  k2 = 1/1920
    stereographic  2 tan(θ/2)    k1 =  1/12,  k2 = 1/120,   k3 = 17/20160
    orthographic   sin θ         k1 = −1/6,   k2 = 1/120,   k3 = −1/5040

The terms belong to the image as it is stored, mirrored or not.
"""

import math
from dataclasses import replace

import numpy as np

from star_tracker.maths.geometry import Array, angles_from_axis
from star_tracker.model.camera import Camera, field_grid

# The scale divides the focal length, as in lens.py. The centre's shift is in focal lengths.
TERMS = ("scale", "k1", "k2", "k3", "centre x", "centre y", "aspect")
# Models tried, simplest first: each frees this many of the leading terms.
MODEL_SIZES = (0, 1, 2, 4, 6, len(TERMS))
FEWEST_ROUGH_TERMS = 6  # with no calibration, the projection and the centre are unknown

_SCALE_SIGMA, _ASPECT_SIGMA = 0.1, 0.003  # a rough field of view; pixels that are all but square
# σ of the share that k1, k2 and k3 each add to ρ at the field's edge. At 90° the projections above
# lie within 3σ, and at 45° a pinhole does.
_RADIAL_SIGMAS = np.array([0.15, 0.08, 0.03])
_RADIAL_POWERS = np.array([2, 4, 6])
_CENTRE_SIGMA = 0.07  # of the image's shorter side: all-sky cameras are put together by hand
_SHIFT_GRID = 9  # points each way, at which two lenses are compared


def corrected_camera(camera: Camera, terms: Array) -> Camera:
    scale, *radial, right, down, aspect = terms.tolist()
    return replace(
        camera, fx=camera.fx / (1 + scale), fy=camera.fy / (1 + scale) * (1 + aspect),
        cx=camera.cx + right * camera.fx, cy=camera.cy + down * camera.fx,
        distortion=tuple(np.add(camera.distortion, [*radial, 0.0])),
    )  # fmt: skip


def slopes(camera: Camera, terms: Array, corrected: Camera, positions_px: Array) -> Array:
    """How far (n, 2, terms) stars at these pixels of the `corrected` camera move for each term."""
    offsets_px = positions_px - (corrected.cx, corrected.cy)
    angles = angles_from_axis(corrected.unproject(positions_px))[:, None]
    gains = 1 + angles ** np.array([*_RADIAL_POWERS, 8]) @ corrected.distortion  # ρ / θ
    shifts_px = np.zeros((len(positions_px), 2, len(TERMS)))
    shifts_px[:, :, 0] = -offsets_px / (1 + terms[0])
    shifts_px[:, :, 1:4] = (
        offsets_px[:, :, None] * (angles**_RADIAL_POWERS / gains[:, None])[:, None]
    )
    shifts_px[:, 0, 4] = shifts_px[:, 1, 5] = camera.fx
    shifts_px[:, 1, 6] = offsets_px[:, 1] / (1 + terms[6])
    return shifts_px


def prior_sigmas(camera: Camera) -> Array:
    """How large each term may be."""
    radial = _RADIAL_SIGMAS / min(camera.corner_rad, math.pi / 2) ** _RADIAL_POWERS
    centre = _CENTRE_SIGMA * min(camera.size) / camera.fx
    return np.array([_SCALE_SIGMA, *radial, centre, centre, _ASPECT_SIGMA])


def largest_shift_px(camera: Camera, terms: Array) -> float:
    pixels = field_grid(camera, _SHIFT_GRID)
    shifts_px = corrected_camera(camera, terms).project(camera.unproject(pixels)) - pixels
    return float(np.linalg.norm(shifts_px, axis=1).max())
