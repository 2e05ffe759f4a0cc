"""Where the simulator puts a ray: by OpenCV, and not by the solver's camera model."""

import math

import cv2
import numpy as np

from star_tracker.maths.geometry import Array, unit
from star_tracker.model.camera import Camera

_TURN_RAD = 1e-5  # of a central difference, whose error is about the square of this
_REAR_RAD = math.radians(170)  # a fisheye spreads the point behind it round a whole circle
_FOLD_STEPS = 2000  # finds a fisheye's fold to a tenth of a degree


def project_with_opencv(camera: Camera, rays: Array) -> Array:
    """Pixels (n, 2) of optical-frame rays (n, 3).

    OpenCV's fisheye takes only rays in front of the camera, so it is given each at half its angle
    θ from the axis. With φ = θ / 2, the radius f θ (1 + Σ kᵢ θ²ⁱ) is 2f φ (1 + Σ 4ⁱ kᵢ φ²ⁱ).
    """
    if not len(rays):
        return np.zeros((0, 2))
    project, matrix, distortion = cv2.projectPoints, camera.matrix, np.array(camera.distortion)
    if camera.model == "equidistant":
        project, rays = cv2.fisheye.projectPoints, unit(rays) + np.array([0, 0, 1])
        matrix, distortion = matrix * (2, 2, 1), distortion * (4, 16, 64, 256)
    zero, points = np.zeros(3), np.ascontiguousarray(rays).reshape(-1, 1, 3)
    return project(points, zero, zero, matrix, distortion)[0].reshape(-1, 2)


def flows_px_rad(camera: Camera, rays: Array) -> Array:
    """How the rays' pixels move for each radian that the camera turns: (n, 2, 3)."""
    flows = []
    for step in (np.cross(rays, axis) for axis in _TURN_RAD * np.eye(3)):
        after, before = (project_with_opencv(camera, rays + by) for by in (step, -step))
        flows.append((after - before) / (2 * _TURN_RAD))
    return np.stack(flows, axis=-1)


def widest_rad(camera: Camera) -> float:
    """The angle from the axis past which a model would put stars where no lens does.

    That is 90° for a pinhole. For a fisheye, it is where the radius stops growing.
    """
    if camera.model != "equidistant":
        return math.pi / 2
    angles = np.linspace(0, _REAR_RAD, _FOLD_STEPS)
    rays = np.column_stack([np.sin(angles), np.zeros(_FOLD_STEPS), np.cos(angles)])
    folds = angles[:-1][np.diff(project_with_opencv(camera, rays)[:, 0]) <= 0]
    return float(folds.min(initial=_REAR_RAD))
