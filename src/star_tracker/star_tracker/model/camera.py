"""The camera model: pixels to rays and back, as ROS and OpenCV define it."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from star_tracker.errors import InputError
from star_tracker.maths.geometry import Array, drawn_in
from star_tracker.model.response import Response
from star_tracker.native import kernels

if TYPE_CHECKING:
    from star_tracker.model.learned import Learned

# The widest is across a frame with a fisheye's circle in its middle.
MIN_FOV_DEG, MAX_PINHOLE_FOV_DEG, MAX_FOV_DEG = 1.0, 150.0, 360.0
ROUGH_FOCAL_TOLERANCE = 0.12  # a field of view that is 10% off, and a little to spare
_COEFFICIENTS = {"plumb_bob": 5, "rational_polynomial": 8, "equidistant": 4}
_PLACEHOLDER_FOV_DEG = 30.0
_FOCAL_RANGE_PX = (1.0, 1e8)  # far beyond any real camera, and safe to square
_LARGEST_NUMBER = 1e8
# Stars up to this much further from the axis than the corners are projected: a turning or unsure
# camera may yet see them. Much further out, a lens's polynomial means nothing.
_REACH_SHARE, _REACH_RAD = 1.1, 0.03
# Nearly every fisheye's circle ends within this of its axis. Its corners may lie far beyond.
_USUAL_CIRCLE_RAD = math.radians(100)
_ROUND_TRIP_PX = 0.01  # a pixel whose ray lands further from it lies beyond a fold of the model
_SOLID_ANGLE_GRID = 24  # cells each way, which give a fisheye's field to about a percent


@dataclass(frozen=True)
class Camera:
    """A camera's intrinsics. Pixel (0, 0) is the centre of the first pixel stored.

    Attributes:
        width: Of the image, in pixels.
        height: Of the image, in pixels.
        fx: The focal length, in pixel widths.
        fy: The focal length, in pixel heights.
        cx: The principal point's column.
        cy: The principal point's row.
        distortion: The model's coefficients, in OpenCV's order. Those left out are 0.
        model: `plumb_bob`, `rational_polynomial` or `equidistant`.
        focal_tolerance: The share by which the focal length may be off: 0 for a calibration,
            and infinite when the field of view is unknown.
        response: Of a colour camera, if `calibrate` has measured it.
        learned: The finer lens, the spot and the defects that came with it from `load_camera`,
            `calibrate` or `Tracker.camera`, or None. It takes no part in `==`, and
            `dataclasses.replace` drops it, as it holds for no other camera.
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
    response: Response | None = None
    learned: "Learned | None" = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.model not in _COEFFICIENTS:
            known = ", ".join(_COEFFICIENTS)
            raise InputError(f"unknown distortion model {self.model!r}; use one of {known}")
        missing = _COEFFICIENTS[self.model] - len(self.distortion)
        if missing < 0:
            raise InputError(f"{len(self.distortion)} coefficients are too many for {self.model}")
        try:  # NumPy's float32, among others, would round everything computed from it
            for name in ("fx", "fy", "cx", "cy", "focal_tolerance"):
                object.__setattr__(self, name, float(getattr(self, name)))
            object.__setattr__(self, "distortion", (*map(float, self.distortion), *[0.0] * missing))
            sizes = float(self.width), float(self.height)
        except (TypeError, ValueError):
            raise InputError("the calibration holds something that is not a number") from None
        numbers = *sizes, self.fx, self.fy, self.cx, self.cy, *self.distortion
        if not all(map(math.isfinite, numbers)):
            raise InputError("the calibration holds a number that is not finite")
        if min(*sizes, self.fx, self.fy) <= 0:
            raise InputError("the image size and the focal length must be positive")
        if not all(size.is_integer() for size in sizes):
            raise InputError("the image size must be in whole pixels")
        object.__setattr__(self, "width", int(self.width))
        object.__setattr__(self, "height", int(self.height))
        shortest_px, longest_px = _FOCAL_RANGE_PX
        if min(self.fx, self.fy) < shortest_px or max(self.fx, self.fy) > longest_px:
            raise InputError(f"the focal length must be {shortest_px:g} to {longest_px:g} pixels")
        if max(abs(self.cx), abs(self.cy)) > _LARGEST_NUMBER:
            raise InputError("the principal point is too far from the image")
        if not self.focal_tolerance >= 0:
            raise InputError(f"focal_tolerance must be 0 or more, not {self.focal_tolerance:g}")

    @classmethod
    def from_fov(cls, width: int, height: int, fov_deg: float | None = None) -> "Camera":
        """An uncalibrated camera, with a field across its width that is rough or unknown.

        It is a pinhole up to 150°, and `equidistant` beyond.
        """
        angle_deg = _PLACEHOLDER_FOV_DEG if fov_deg is None else fov_deg
        check_fov(angle_deg)
        angle = math.radians(angle_deg)
        centre = (width - 1) / 2, (height - 1) / 2
        if angle_deg > MAX_PINHOLE_FOV_DEG:
            focal_px = max(width / angle, _FOCAL_RANGE_PX[0])
            return cls(
                width, height, focal_px, focal_px, *centre, (), "equidistant", ROUGH_FOCAL_TOLERANCE
            )
        focal_px = width / 2 / math.tan(angle / 2)
        # In a wide field, a tenth of the angle is much more than a tenth of the focal length.
        tolerance = ROUGH_FOCAL_TOLERANCE * min(angle / math.sin(angle), 2)
        tolerance = math.inf if fov_deg is None else tolerance
        return cls(width, height, focal_px, focal_px, *centre, focal_tolerance=tolerance)

    @property
    def calibrated(self) -> bool:
        """Whether the lens is known, and not just its field of view."""
        return self.focal_tolerance == 0

    @property
    def is_fisheye(self) -> bool:
        """Whether the model is `equidistant`, which has rays at and past 90° from the axis."""
        return self.model == "equidistant"

    @property
    def size(self) -> tuple[int, int]:
        """The width and the height."""
        return self.width, self.height

    @cached_property
    def matrix(self) -> Array:
        """OpenCV's camera matrix, K."""
        return np.array([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1]], dtype=float)

    @cached_property
    def centre_px(self) -> Array:
        """The middle of the image, which need not be the principal point."""
        return np.array([self.width - 1, self.height - 1]) / 2

    @cached_property
    def fov_deg(self) -> float:
        """The angle from the left edge to the right, through the image centre."""
        half_width = np.array([self.width / 2, 0])
        left, middle, right = self.unproject(self.centre_px + np.outer([-1, 0, 1], half_width))
        # A fisheye's may pass 180°, so it is measured in two halves.
        cosines = [left @ middle, middle @ right] if self.is_fisheye else [left @ right]
        return math.degrees(sum(math.acos(min(max(cosine, -1), 1)) for cosine in cosines))

    @cached_property
    def parameters(self) -> Array:
        """The model as the C kernels take it."""
        numbers = self.width, self.height, self.fx, self.fy, self.cx, self.cy
        padding = [0.0] * (max(_COEFFICIENTS.values()) - len(self.distortion))
        return np.array([*numbers, self.is_fisheye, *self.distortion, *padding], float)

    @cached_property
    def corner_rad(self) -> float:
        """The angle from the axis to the furthest corner of the image."""
        return math.acos(self.unproject(pixel_grid(self, 2))[:, 2].min())

    @cached_property
    def solid_angle_sr(self) -> float:
        """Of the field: a rectangle on the sphere, or for a fisheye the sum over its pixels."""
        if self.is_fisheye:
            inward = 1 - 1 / _SOLID_ANGLE_GRID  # from the corners of a grid to its cells' middles
            pixels = self.centre_px + inward * (
                pixel_grid(self, _SOLID_ANGLE_GRID) - self.centre_px
            )
            slopes = self.unproject_with_slopes(pixels[self.has_rays(pixels)])[1]
            per_pixel_sr = np.linalg.norm(np.cross(slopes[..., 0], slopes[..., 1]), axis=1)
            total_sr = float(per_pixel_sr.sum()) * self.width * self.height / len(pixels)
            return min(max(total_sr, 1e-20), 4 * math.pi)
        sides = self.centre_px + (self.centre_px + 0.5) * np.array(
            [[1, 0], [-1, 0], [0, 1], [0, -1]]
        )
        rays = self.unproject(sides)
        half_sines = np.linalg.norm(rays[::2] - rays[1::2], axis=1) / 2
        return max(4 * math.asin(min(half_sines.prod(), 1)), 1e-20)

    @cached_property
    def cos_reach(self) -> float:
        """The cosine of the widest angle from the axis at which a star may still matter."""
        return math.cos(min(_REACH_SHARE * self.corner_rad + _REACH_RAD, math.pi))

    def project(self, rays: Array) -> Array:
        """Pixels (..., 2) of optical-frame rays (..., 3) that lie in or near the field."""
        return self.project_with_flows(rays)[0].reshape(*np.shape(rays)[:-1], 2)

    def project_with_flows(self, rays: Array) -> tuple[Array, Array]:
        """Pixels (n, 2), and how they move per radian that the camera turns: (n, 2, 3)."""
        rays = np.asarray(rays).reshape(-1, 3)
        pixels, flows = np.empty((len(rays), 2)), np.empty((len(rays), 2, 3))
        kernels.project(self.parameters, rays, pixels, flows)
        return pixels, flows

    def unproject(self, pixels: Array) -> Array:
        """Unit rays (n, 3) in the optical frame through pixels (n, 2)."""
        return self.unproject_with_slopes(pixels)[0]

    def unproject_with_slopes(self, pixels: Array) -> tuple[Array, Array]:
        """Unit rays (n, 3), and their derivatives by the pixels: (n, 3, 2)."""
        pixels = np.asarray(pixels).reshape(-1, 2)
        rays, slopes = np.empty((len(pixels), 3)), np.empty((len(pixels), 3, 2))
        kernels.unproject(self.parameters, pixels, rays, slopes)
        return rays, slopes

    def has_rays(self, pixels: Array) -> Array:
        """Whether any ray lands at each of the pixels (n, 2). None does beyond a fold."""
        return np.abs(self.project(self.unproject(pixels)) - pixels).max(axis=1) < _ROUND_TRIP_PX

    def contains(self, pixels: Array) -> Array:
        """Whether each of the pixels (..., 2) is in the image."""
        inside = np.abs(pixels - self.centre_px) <= self.centre_px + 0.5
        return inside[..., 0] & inside[..., 1]


def measures_angles(camera: Camera) -> bool:
    """Whether its scale is known at all. A fisheye's rough field leaves open its circle's size."""
    return camera.focal_tolerance < (ROUGH_FOCAL_TOLERANCE if camera.is_fisheye else math.inf)


def check_fov(fov_deg: float, widest_deg: float = MAX_FOV_DEG) -> None:
    if not MIN_FOV_DEG <= fov_deg <= widest_deg:
        raise InputError(
            f"the field of view must be {MIN_FOV_DEG:g}° to {widest_deg:g}°, not {fov_deg:g}°"
        )


def pixel_grid(camera: Camera, count: int) -> Array:
    """`count` × `count` pixels that span the image from corner to corner."""
    steps = np.linspace(-1, 1, count)
    offsets = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    return camera.centre_px + offsets * (camera.centre_px + 0.5)


def field_grid(camera: Camera, count: int) -> Array:
    """The same, with those in a fisheye's black surround drawn in to where its circle may end."""
    pixels = pixel_grid(camera, count)
    if camera.corner_rad <= _USUAL_CIRCLE_RAD:
        return pixels
    return camera.project(drawn_in(camera.unproject(pixels), _USUAL_CIRCLE_RAD))
