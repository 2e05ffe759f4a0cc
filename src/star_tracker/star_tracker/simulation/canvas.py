"""What a layer is, and what it paints on."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import ClassVar

import numpy as np
from scipy.spatial.transform import Rotation

from star_tracker.errors import InputError
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera

Window = tuple[slice, slice]
_WHOLE = slice(None), slice(None)


class Depth(IntEnum):
    """Layers are painted from far to near, so that the nearer can hide the further."""

    SKY = 0
    MOON = 1
    EARTH = 2
    ORBIT = 3
    SPACECRAFT = 4
    LENS = 5
    CAMERA = 6


@dataclass(frozen=True, eq=False)
class View:
    """What a layer may know of the simulated camera.

    Attributes:
        camera: The lens and the image's size.
        exposure_s: Of each row.
        line_delay_s: From one row to the next.
        full_scale_e: Where a pixel saturates.
        icrs_from_camera: The attitude at time 0.
        sky_paths: The paths (n, knots, 2) of ICRS directions (n, 3) in the frame at a given time.
            Directions that are far from the field are left out.
        spot: The window and the electrons of a point of light, from its path and its magnitude.
            None if it misses the frame.
    """

    camera: Camera
    exposure_s: float
    line_delay_s: float
    full_scale_e: float
    icrs_from_camera: Rotation
    sky_paths: Callable[[Array, float], Array]
    spot: Callable[[Array, float], tuple[Window, Array] | None]

    @property
    def shape(self) -> tuple[int, int]:
        return self.camera.height, self.camera.width


class Canvas:
    """All that the layers add to one frame.

    Attributes:
        time_s: The middle of the centre row's exposure.
        added_e: The mean charge that is added to each pixel.
        clear: The share of the stars' light that reaches each pixel.
    """

    def __init__(self, view: View, time_s: float) -> None:
        self._view, self.time_s = view, time_s
        self.added_e = np.zeros(view.shape, np.float32)
        self.clear = np.ones(view.shape, np.float32)

    def hide(self, covered: Array, window: Window = _WHOLE) -> None:
        """Block this share of each pixel's view of the stars, and of the layers painted so far."""
        passed = np.float32(1) - covered
        self.added_e[window] *= passed
        self.clear[window] *= passed

    def add_spots(self, paths_px: Array, magnitudes: Array) -> None:
        """Points of light, drawn through the lens as stars are."""
        for path_px, magnitude in zip(paths_px, magnitudes, strict=True):
            if spot := self._view.spot(path_px, magnitude):
                window, light_e = spot
                self.added_e[window] += light_e


Painter = Callable[[Canvas], None]


@dataclass(frozen=True, kw_only=True)
class Layer(ABC):
    """Something besides stars in a scene. Its fields are numbers, or ranges as (least, most)."""

    depth: ClassVar[Depth]

    def __post_init__(self) -> None:
        for item in fields(self):
            value = getattr(self, item.name)
            name, values = f"{type(self).__name__}'s {item.name}", np.atleast_1d(value)
            least = -math.inf if item.name.startswith("magnitude") else 0
            most = 1 if item.name == "share" else math.inf
            if not (np.isfinite(values) & (least <= values) & (values <= most)).all():
                raise InputError(f"{name} must be finite and from {least} to {most}, not {value}")
            if item.type is int and not isinstance(value, int | np.integer):
                raise InputError(f"{name} must be a whole number, not {value}")
            if (np.diff(values) < 0).any():
                raise InputError(f"{name} must give the least first, not {value}")

    @abstractmethod
    def painter(self, view: View, rng: np.random.Generator) -> Painter:
        """Work out what stays the same, and return the function that paints each frame."""
