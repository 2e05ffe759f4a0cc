"""Other tools' names for our three lens models, and their models that ours can stand in for."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from star_tracker.errors import InputError
from star_tracker.io.text import bare_name
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera

_PLUMB_BOB = {"", "plumbbob", "radtan", "radialtangential", "brownconrady", "opencv", "pinhole"}
_RATIONAL = {"rationalpolynomial", "rational"}
_EQUIDISTANT = {
    "equidistant", "equi", "fisheye", "opencvfisheye", "kannalabrandt", "kannalabrandt4",
    "kannalabrandt8", "kb4",
}  # fmt: skip
_PINHOLE_IF_ZERO = {"none", "inversebrownconrady", "modifiedbrownconrady", "thinprism"}
_PLUMB_BOB_COUNT, _RATIONAL_COUNT = 5, 8
_WIDEST_RAD = math.radians(100)  # from the axis; nearly every fisheye's circle ends within it
_FIT_ANGLES = 4000  # which leaves over 100 within a field of 5°
_WORST_FIT_PX = 0.5  # chosen: as for a calibration that has drifted; the stars refine the rest


def _double_sphere(sin: Array, cos: Array, xi: float, alpha: float) -> Array:
    return sin / (alpha * np.hypot(sin, xi + cos) + (1 - alpha) * (xi + cos))


# Kalibr's symmetric models: how many numbers shape each, and the distance from the centre, in focal
# lengths, from those and the sine and cosine of a ray's angle to the axis.
RADIAL_MODELS: dict[str, tuple[int, Callable[..., Array]]] = {
    "fov": (1, lambda sin, cos, w: np.arctan2(2 * np.tan(w / 2) * sin, cos) / w),
    "omni": (1, lambda sin, cos, xi: sin / (cos + xi)),
    "eucm": (2, lambda sin, cos, a, b: sin / (a * np.sqrt(b * sin**2 + cos**2) + (1 - a) * cos)),
    "ds": (2, _double_sphere),
}


def is_fisheye_name(model: str) -> bool:
    return bare_name(model) in _EQUIDISTANT


def camera_from_matrix(
    width: int, height: int, matrix: list[float], model: str, distortion: list[float]
) -> Camera:
    """A camera from the fields that the YAML and CameraInfo share."""
    if len(matrix) != 9:
        raise InputError(f"camera_matrix has {len(matrix)} numbers, not 9")
    if matrix[0] == 0:
        raise InputError("the camera is not calibrated: its focal length is 0")
    fx, _, cx, _, fy, cy, *last_row = matrix
    if last_row != [0, 0, 1]:
        raise InputError("the last row of camera_matrix must be 0, 0, 1")
    while distortion and distortion[-1] == 0:
        distortion = distortion[:-1]
    pinhole, name, count = Camera(width, height, fx, fy, cx, cy), bare_name(model), len(distortion)
    if name in _PLUMB_BOB | _RATIONAL:
        if count > _RATIONAL_COUNT:
            raise InputError(
                f"{count} coefficients are too many: OpenCV's thin prism and tilt are not supported"
            )
        # Drivers call OpenCV's eight coefficients plumb_bob too.
        is_rational = name in _RATIONAL or count > _PLUMB_BOB_COUNT
        model = "rational_polynomial" if is_rational else "plumb_bob"
    elif name in _EQUIDISTANT:
        model = "equidistant"
    elif name in (*_PINHOLE_IF_ZERO, "fov") and not count:
        return pinhole
    elif name == "fov" and count == 1:
        return nearest_equidistant(pinhole, name, distortion)
    return replace(pinhole, distortion=tuple(distortion), model=model)


def nearest_equidistant(pinhole: Camera, model: str, shape: list[float]) -> Camera:
    """The camera for one of `RADIAL_MODELS`, with the pinhole's focal lengths and centre.

    r(θ) = s (θ + k₁θ³ + k₂θ⁵ + k₃θ⁷ + k₄θ⁹) is fitted by least squares, out to the image's
    corners or to where the model folds back. s scales the focal lengths.
    """
    angles = np.linspace(0, _WIDEST_RAD, _FIT_ANGLES)[1:]
    with np.errstate(all="ignore"):
        radii = RADIAL_MODELS[model][1](np.sin(angles), np.cos(angles), *shape)
        is_rising = np.diff(radii, prepend=0) > 0
    corner_px = pinhole.centre_px + np.abs(pinhole.centre_px - (pinhole.cx, pinhole.cy))
    corner = np.hypot(*(corner_px / (pinhole.fx, pinhole.fy)))
    seen = np.logical_and.accumulate(is_rising & (radii <= corner))
    powers = angles[seen, None] ** np.arange(1, 10, 2)
    if len(powers) > powers.shape[1]:
        terms = np.linalg.lstsq(powers, radii[seen], rcond=None)[0]
        if np.abs(powers @ terms - radii[seen]).max() * pinhole.fx <= _WORST_FIT_PX:
            fx, fy, distortion = pinhole.fx * terms[0], pinhole.fy * terms[0], terms[1:] / terms[0]
            return replace(pinhole, fx=fx, fy=fy, distortion=tuple(distortion), model="equidistant")
    raise InputError(
        f"this {model} lens is not within {_WORST_FIT_PX} px of any equidistant one: calibrate "
        "it as pinhole-equi or pinhole-radtan"
    )
