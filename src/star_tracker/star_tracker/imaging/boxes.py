"""Flatten and filter small boxes of a frame, and leave the rest of it unread."""

import numpy as np

from star_tracker.imaging.background import FlatImage, ceiling_of
from star_tracker.imaging.defects import sharpest_core
from star_tracker.imaging.regions import Filtered, gaussian_taps
from star_tracker.maths.geometry import Array, median
from star_tracker.native import kernels

# A box's rim measures its noise to about 7%. Only one that is this far from the others' is
# believed; the rest take the median.
_UNLIKE_RATIO = 1.3


class BoxReader:
    """Keeps two images of the frame's size, which are zero outside the last frame's boxes.

    So all that works on a whole frame works on boxes unchanged, and no frame pays for new memory.
    A box is a row of left, top, right and bottom, in pixels.
    """

    def __init__(self) -> None:
        self._residual = self._filtered = np.zeros((0, 0), np.float32)
        self._used: list[tuple[Array, Array]] = []

    def start(self, shape: tuple[int, ...]) -> None:
        """Forget the last frame."""
        for boxes, image in self._used:
            kernels.clear_boxes(boxes, image)
        self._used = []
        if shape != self._residual.shape:  # filled, so that memory does not grow as boxes move
            self._residual, self._filtered = np.full((2, *shape), 0, np.float32)

    def flatten(
        self, raw: Array, is_mosaic: bool, boxes: Array, spot_width_px: float, noise_floor: float
    ) -> tuple[FlatImage, Array]:
        """The boxes less their backgrounds and their hits, and each box's noise.

        A background is the plane that fits the box's rim, with stars clipped out.
        """
        skies = np.empty((len(boxes), 3))
        sharpest = sharpest_core(spot_width_px, is_mosaic)
        self._used.append((boxes, self._residual))
        kernels.read_boxes(raw, boxes, is_mosaic, sharpest, self._residual, skies)
        levels, noises, tops = skies.T
        noise, level = max(median(noises), noise_floor), median(levels)
        ceiling = ceiling_of(float(tops.max()), level)
        image = FlatImage(raw, self._residual, ceiling, noise_floor, noise, ceiling - level, False)
        is_alike = (noises < _UNLIKE_RATIO * noise) & (noises > noise / _UNLIKE_RATIO)
        return image, np.where(is_alike, noise, np.maximum(noises, noise_floor))

    def filter(self, image: FlatImage, boxes: Array, width_px: float) -> tuple[Filtered, Array]:
        """The boxes under a Gaussian filter, and the x, y and height of each one's highest point.

        The height is 0 if an earlier box has the same peak.
        """
        peaks, (taps, noise_gain) = np.empty((len(boxes), 3)), gaussian_taps(width_px)
        self._used.append((boxes, self._filtered))
        kernels.filter_boxes(self._residual, boxes, taps, self._filtered, peaks)
        return Filtered(image, width_px, self._filtered, noise_gain), peaks
