"""The spot that a lens makes of a star, and the pictures of stars that it is learned from."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from star_tracker.errors import InputError
from star_tracker.maths.geometry import Array

MAX_DEGREE = 6  # of the polynomial over the field
_SIDES = range(5, 66, 2)  # of a table, in cells; native/stamp.h holds the same limit
_LENGTHS_PX = 0.01, 100.0
_LARGEST_SHARE = 1e6  # in a table, whose terms may cancel; far beyond any that is learned


def term_count(degree: int) -> int:
    return (degree + 1) * (degree + 2) // 2


@cache
def _powers(count: int) -> Array:
    """Of x and y in the first terms: 1, x, y, x², xy, y², and so on."""
    pairs = [(degree - y, y) for degree in range(MAX_DEGREE + 1) for y in range(degree + 1)]
    return np.array(pairs[:count]).T


def field_places(positions_px: Array, size_px: tuple[int, int]) -> Array:
    """From the image's middle, in halves of its longer side."""
    return np.clip(np.nan_to_num((2 * positions_px + 1 - size_px) / max(size_px)), -1, 1)


def field_grid_px(size_px: tuple[int, int]) -> Array:
    """Places all over an image: more than a polynomial of the highest degree needs."""
    side = np.linspace(0, 1, 2 * MAX_DEGREE + 1)
    return np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2) * size_px - 0.5


def field_terms(places: Array, count: int) -> Array:
    """The polynomial's terms (n, count) at these `field_places`."""
    raised = places[:, :, None] ** np.arange(MAX_DEGREE + 1)
    of_x, of_y = _powers(count)
    return raised[:, 0, of_x] * raised[:, 1, of_y]


@dataclass(frozen=True, eq=False)
class Spot:
    """A star as the pixels record it, their own response included, over the whole field.

    Attributes:
        size_px: The width and height of the images that it holds for.
        tables: (terms, side, side). Summed with the `field_terms` of a place, they give the share
            of a star's light in a pixel, at each offset from the table's middle.
        offsets_px: (terms, 2), not always as many. Summed likewise, they lead from that middle to
            the centre of light.
        phase_px: (2, 2). A fit at x errs by a cos 2πx + b sin 2πx: a and b, for x and then y.
        step_px: Between a table's cells.
        width_px: σ of the Gaussian that is most like the spot.
        radius_px: Within which lies nearly all that tells where a star is.
        star_count: How many different stars it was learned from.
        centre_sigma_px: σ, on each axis, of an error in the centre of light that all stars share.
    """

    size_px: tuple[int, int]
    tables: Array
    offsets_px: Array
    phase_px: Array
    step_px: float
    width_px: float
    radius_px: float
    star_count: int
    centre_sigma_px: float = 0.0

    def __post_init__(self) -> None:
        terms, *sides = self.tables.shape or (0,)
        is_square = len(sides) == 2 and sides[0] == sides[1] and sides[0] in _SIDES
        if not (is_square and 0 < terms <= term_count(MAX_DEGREE)):
            raise InputError(f"a spot's tables cannot have the shape {self.tables.shape}")
        if not (
            0 < len(self.offsets_px) <= term_count(MAX_DEGREE) and self.offsets_px.shape[1:] == (2,)
        ):
            raise InputError(f"a spot's offsets cannot have the shape {self.offsets_px.shape}")
        if self.phase_px.shape != (2, 2):
            raise InputError("a spot's phase errors must be two pairs")
        for part in (self.tables, self.offsets_px, self.phase_px):
            if not (np.abs(part) < _LARGEST_SHARE).all():
                raise InputError("a spot's numbers must be finite, and under a million")
        for name in ("step_px", "width_px", "radius_px"):
            if not _LENGTHS_PX[0] <= getattr(self, name) <= _LENGTHS_PX[1]:
                raise InputError(
                    f"a spot's {name} must be from {_LENGTHS_PX[0]} to {_LENGTHS_PX[1]:g}"
                )
        if not 0 <= self.centre_sigma_px <= _LENGTHS_PX[1]:
            raise InputError(f"a spot's centre_sigma_px must be from 0 to {_LENGTHS_PX[1]:g}")
        if min(self.size_px) < 1:
            raise InputError("a spot's image must have a positive size")

    def tables_at(self, positions_px: Array) -> Array:
        """One table (n, side, side) for each place."""
        count, side, _ = self.tables.shape
        terms = field_terms(field_places(positions_px, self.size_px), count).astype(np.float32)
        return (terms @ self.tables.reshape(count, -1)).reshape(-1, side, side)

    def offsets_at(self, positions_px: Array) -> Array:
        places = field_places(positions_px, self.size_px)
        return field_terms(places, len(self.offsets_px)) @ self.offsets_px


class Cutout(NamedTuple):
    """The pixels around one star, less the sky."""

    position_px: Array  # the star's centroid
    corner_px: Array  # x and y of the first pixel
    pixels: Array
    noise: float  # of one pixel of sky


def learning_radius_px(width_px: float) -> float:
    """How far from a star its spot is learned.

    Chosen: a sharp core may have a long, faint tail, but a table's cells must stay under σ / 2.
    """
    return min(1.5 * width_px + 6.7, 10 * width_px)
