"""The camera model: pixels to rays and back, as ROS and OpenCV define it."""

import math
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from star_tracker.errors import InputError
from star_tracker.maths.geometry import Array, from_plane, to_plane
from star_tracker.model.response import Response

MIN_FOV_DEG, MAX_FOV_DEG = 1.0, 150.0
ROUGH_FOCAL_TOLERANCE = 0.12
_COEFFICIENTS = {"plumb_bob": 5, "rational_polynomial": 8, "equidistant": 4}
_PLACEHOLDER_FOV_DEG = 30.0


@dataclass(frozen=True)
class Camera:
    """Intrinsics in pixels. Pixel (0, 0) is the centre of the first pixel stored.

    `focal_tolerance` is the fraction by which the focal length may be off: 0 for a calibration,
    infinite when the field of view is unknown.
    """

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, ...] = ()
    model: str = "plumb_bob"
    focal_tolerance: float = 0.0
    response: Response | None = None  # of a colour camera, if it has been measured

    def __post_init__(self) -> None:
        if self.model not in _COEFFICIENTS:
            known = ", ".join(_COEFFICIENTS)
            raise InputError(f"unknown distortion model {self.model!r}; use one of {known}")
        missing = _COEFFICIENTS[self.model] - len(self.distortion)
        if missing < 0:
            raise InputError(f"{len(self.distortion)} coefficients are too many for {self.model}")
        if not all(map(math.isfinite, (self.fx, self.fy, self.cx, self.cy, *self.distortion))):
            raise InputError("the calibration holds a number that is not finite")
        if min(self.width, self.height, self.fx, self.fy) <= 0:
            raise InputError("the image size and the focal length must be positive")
        object.__setattr__(self, "distortion", (*map(float, self.distortion), *[0.0] * missing))

    @classmethod
    def from_fov(cls, width: int, height: int, fov_deg: float | None = None) -> "Camera":
        """An uncalibrated camera, with a field across its width that is rough or unknown."""
        angle_deg = _PLACEHOLDER_FOV_DEG if fov_deg is None else fov_deg
        check_fov(angle_deg)
        angle = math.radians(angle_deg)
        focal_px = width / 2 / math.tan(angle / 2)
        # In a wide field, a tenth of the angle is much more than a tenth of the focal length.
        tolerance = ROUGH_FOCAL_TOLERANCE * min(angle / math.sin(angle), 2)
        tolerance = math.inf if fov_deg is None else tolerance
        centre = (width - 1) / 2, (height - 1) / 2
        return cls(width, height, focal_px, focal_px, *centre, focal_tolerance=tolerance)

    @property
    def calibrated(self) -> bool:
        return self.focal_tolerance == 0

    @cached_property
    def matrix(self) -> Array:
        return np.array([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1]], dtype=float)

    @cached_property
    def centre_px(self) -> Array:
        return np.array([self.width - 1, self.height - 1]) / 2

    @cached_property
    def fov_deg(self) -> float:
        """The angle from the left edge to the right, through the image centre."""
        row = self.centre_px[1]
        left, right = self.unproject(np.array([[-0.5, row], [self.width - 0.5, row]]))
        return math.degrees(math.acos(left @ right))

    def project(self, rays: Array) -> Array:
        """Pixels (..., 2) of optical-frame rays (..., 3) that lie in or near the field."""
        return self._distort(to_plane(rays)) * (self.fx, self.fy) + (self.cx, self.cy)

    def unproject(self, pixels: Array) -> Array:
        """Unit rays (n, 3) in the optical frame through pixels (n, 2)."""
        return from_plane(self._undistort(pixels))

    def contains(self, pixels: Array) -> Array:
        return (np.abs(pixels - self.centre_px) <= self.centre_px + 0.5).all(axis=-1)

    def _distort(self, points: Array) -> Array:
        x, y = points[..., 0], points[..., 1]
        r2 = x * x + y * y
        if self.model == "equidistant":
            radius = np.sqrt(r2) + 1e-12
            angle = np.arctan(radius)
            gain = angle * np.polyval([*self.distortion[::-1], 1], angle**2) / radius
            return points * gain[..., None]
        k1, k2, p1, p2, k3, *below = self.distortion
        gain = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
        if below:
            gain = gain / np.polyval([*below[::-1], 1], r2)
        gain = gain + 2 * (p1 * y + p2 * x)
        return points * gain[..., None] + r2[..., None] * (p2, p1)

    def _undistort(self, pixels: Array) -> Array:
        points = np.asarray(pixels, dtype=float).reshape(-1, 1, 2)
        if not len(points):
            return points.reshape(0, 2)
        coefficients = np.array(self.distortion)
        if self.model == "equidistant":
            return cv2.fisheye.undistortPoints(points, self.matrix, coefficients).reshape(-1, 2)
        # The default of five iterations leaves whole pixels of error in a wide lens's corners.
        until = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 100, 1e-6)
        undistort = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)  # renamed in OpenCV 5
        found = undistort(points, self.matrix, coefficients, R=None, P=None, criteria=until)
        return found.reshape(-1, 2)


def check_fov(fov_deg: float) -> None:
    if not MIN_FOV_DEG <= fov_deg <= MAX_FOV_DEG:
        raise InputError(
            f"the field of view must be {MIN_FOV_DEG:g}° to {MAX_FOV_DEG:g}°, not {fov_deg:g}°"
        )


def to_plane_with_jacobian(camera: Camera, pixels: Array) -> tuple[Array, Array]:
    """Undistorted points (n, 2) of the plane z = 1, and their derivatives (n, 2, 2) by pixel."""
    stepped = pixels[:, None, :] + np.array([[0, 0], [0.5, 0], [0, 0.5]])
    points = camera._undistort(stepped).reshape(-1, 3, 2)
    return points[:, 0], 2 * (points[:, 1:] - points[:, :1]).transpose(0, 2, 1)


def pixel_grid(camera: Camera, count: int) -> Array:
    """`count` × `count` pixels that span the image from corner to corner."""
    steps = np.linspace(-1, 1, count)
    offsets = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    return camera.centre_px + offsets * (camera.centre_px + 0.5)
