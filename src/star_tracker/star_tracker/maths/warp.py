"""A smooth shift of an image's pixels, linear in its terms, for whatever a camera model lacks.

A pixel is the complex number z, measured from the principal point in units of the distance to the
furthest corner. Each term shifts it by a sum of c zᵃ z̄ᵇ, scaled so that a unit of the term moves
that corner by about a pixel. It is all in pixels, so it serves a pinhole and a fisheye alike.

No term moves the principal point or turns the image about it. Stars cannot tell those from a turn
of the camera, so they define the optical frame. A lens whose real centre lies elsewhere shows as
the tilt and tangential terms.
"""

import math
from functools import lru_cache

import numpy as np

from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera

# Each term's group, and its c for each (a, b).
_TERMS: list[tuple[str, dict[tuple[int, int], complex]]] = [
    ("scale", {(1, 0): 1}),
    ("radial 3", {(2, 1): 1}),
    ("radial 5", {(3, 2): 1}),
    ("radial 7", {(4, 3): 1}),
    *(("affine", {(0, 1): c}) for c in (1, 1j)),  # aspect and shear
    *(("tilt", {(2, 0): c.conjugate() / 2, (1, 1): c / 2}) for c in (1 + 0j, 1j)),
    *(("tangential", {(2, 0): c.conjugate() / 3, (1, 1): 2 * c / 3}) for c in (1 + 0j, 1j)),
    # The rest of the second and third degrees, and what moving "radial 5" off centre adds.
    ("irregular", {(2, 1): 1j}),
    *(
        ("irregular", {powers: c})
        for powers in ((0, 2), (3, 0), (1, 2), (0, 3), (3, 1), (2, 2))
        for c in (1, 1j)
    ),
]
GROUPS = tuple(group for group, _ in _TERMS)
TERM_COUNT = len(_TERMS)
_POWERS = sorted({powers for _, term in _TERMS for powers in term})
_OF_Z, _OF_CONJUGATE = np.array(_POWERS).T
_COEFFICIENTS = np.array([[term.get(powers, 0j) for _, term in _TERMS] for powers in _POWERS])
_EXPONENTS = np.arange(_OF_Z.max() + 1)


@lru_cache(maxsize=16)
def corner_px(camera: Camera) -> float:
    """From the principal point to the furthest corner, in pixel widths."""
    across, down = np.abs(camera.centre_px - (camera.cx, camera.cy)) + camera.centre_px + 0.5
    return math.hypot(across, down * camera.fx / camera.fy)


def basis(camera: Camera, pixels: Array) -> Array:
    """The shift (n, 2, terms) of each pixel for a unit of each term."""
    tallness = camera.fx / camera.fy
    z = (pixels - (camera.cx, camera.cy)).dot((1, 1j * tallness)) / corner_px(camera)
    powers = z[:, None] ** _EXPONENTS
    shifts = (powers.take(_OF_Z, 1) * powers.conj().take(_OF_CONJUGATE, 1)).dot(_COEFFICIENTS)
    parts = np.empty((len(z), 2, TERM_COUNT))
    parts[:, 0], parts[:, 1] = shifts.real, shifts.imag / tallness
    return parts


def covariance_of(sigmas_px: dict[str, float]) -> Array:
    """Of independent terms, given each group's σ. Groups that are left out are exact."""
    return np.diag([sigmas_px.get(group, 0.0) ** 2 for group in GROUPS])
