"""Corrections to a lens that is uncalibrated, or not as its calibration says.

A correction moves measured points of the plane z = 1 to where a perfect pinhole would put them.
It is linear in its terms, so they are fitted together with the attitude. A fisheye has no such
plane, and its terms are those of fisheye_lens.py.
"""

import numpy as np

from star_tracker.identification import fisheye_lens
from star_tracker.maths.geometry import Array, from_plane, to_plane
from star_tracker.model.camera import Camera, pixel_grid

TERMS = ("scale", "radial 3", "aspect", "radial 5", "tilt x", "tilt y", "shear")
# Models tried, simplest first: each frees this many of the leading terms.
MODEL_SIZES = (0, 1, 2, 3, len(TERMS))
DOUBTED_SLACK = 0.01  # by which shapes may be distorted, in a lens that its stars disagree with


def basis(points: Array) -> Array:
    """The shift (n, 2, terms) of each point for a unit of each term."""
    x, y = points.T
    r2 = x * x + y * y
    shifts = np.zeros((len(points), 2, len(TERMS)))
    shifts[:, :, 0] = points
    shifts[:, :, 1] = points * r2[:, None]
    shifts[:, 1, 2] = y
    shifts[:, :, 3] = shifts[:, :, 1] * r2[:, None]
    shifts[:, :, 4] = points * x[:, None]  # what a principal point off centre looks like
    shifts[:, :, 5] = points * y[:, None]
    shifts[:, 0, 6] = y
    return shifts


def prior_sigmas(corner_radius: float, slack: float) -> Array:
    """How large each term may be, for a field of this radius in the plane z = 1.

    `slack` is the share by which shapes are allowed to be distorted.
    """
    radial = 0.15 + 4 * slack + 0.5 * slack / corner_radius**2
    tilt = 0.02 * corner_radius + slack / 4
    return np.array([0.1, radial, slack + 0.001, radial * 0.7, tilt, tilt, slack / 4 + 0.0005])


def corrected_rays(camera: Camera, pixels: Array, terms: Array, mirrored: bool) -> Array:
    flip = (-1 if mirrored else 1, 1)
    points = to_plane(camera.unproject(pixels)) * flip
    return from_plane((points + basis(points) @ terms) * flip)


def largest_shift_px(camera: Camera, terms: Array, mirrored: bool) -> float:
    if camera.is_fisheye:
        return fisheye_lens.largest_shift_px(camera, terms)
    pixels = pixel_grid(camera, 3)
    shifts = corrected_rays(camera, pixels, terms, mirrored) - camera.unproject(pixels)
    return float(np.linalg.norm(shifts, axis=1).max() * camera.fx)


def corrected_camera(camera: Camera, terms: Array, mirrored: bool) -> Camera:
    """The camera with the same principal point and Brown distortion that is closest to this one."""
    if camera.is_fisheye:
        return fisheye_lens.corrected_camera(camera, terms)
    pixels = pixel_grid(camera, 9)
    points = to_plane(corrected_rays(camera, pixels, terms, mirrored))
    r2 = (points**2).sum(axis=1, keepdims=True)
    offsets = pixels - (camera.cx, camera.cy)
    aspect = camera.fy / camera.fx * (1 + terms[0]) / (1 + terms[0] + terms[2])
    offsets[:, 1] /= aspect
    x, y = points[:, :1], points[:, 1:]
    columns = [
        points,
        points * r2,
        points * r2**2,
        2 * y * points + r2 * (0, 1),
        2 * x * points + r2 * (1, 0),
    ]
    design = np.stack(columns, axis=-1).reshape(-1, len(columns))
    focal_px, *scaled = np.linalg.lstsq(design, offsets.ravel(), rcond=None)[0].tolist()
    distortion = tuple(coefficient / focal_px for coefficient in scaled)
    return Camera(
        camera.width, camera.height, focal_px, focal_px * aspect, camera.cx, camera.cy, distortion,
        focal_tolerance=camera.focal_tolerance, response=camera.response,
    )  # fmt: skip
