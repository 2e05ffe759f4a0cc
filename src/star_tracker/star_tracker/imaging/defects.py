"""Take the sensor's own marks out of an image: its dark frame, and single bright pixels."""

import numpy as np

from star_tracker.errors import InputError
from star_tracker.imaging.background import FlatImage
from star_tracker.maths.geometry import Array

_DARK_STRIDE = 8  # one pixel in 64 is plenty for a median
_SPIKE_SNR = 6.0  # Gaussian noise passes this on one pixel in 10⁹
# A Gaussian spot's peak is exp(1 / 2σ²) times its neighbours, so only those with σ under about
# half a pixel have this contrast.
_SPIKE_CONTRAST = 6.0
_MARGIN_SNR = 3.0  # on top of the contrast, so that noise alone seldom has a pixel filled


def subtract_dark(pixels: Array, dark: Array) -> Array:
    if dark.shape != pixels.shape:
        raise InputError(
            f"the dark frame's shape is {dark.shape}, but the image's is {pixels.shape}"
        )
    top = np.nanmax(pixels)
    ceiling = np.float32(top - np.median(dark[::_DARK_STRIDE, ::_DARK_STRIDE]))
    cleaned = np.minimum(pixels - dark, ceiling)
    # A saturated star must stay flat on top; a pixel that the dark all but saturates is no star.
    cleaned[(pixels == top) & (top - dark > ceiling / 2)] = ceiling
    return cleaned


def erase_spikes(image: FlatImage) -> None:
    """Fill in single bright pixels, in place."""
    bright = np.flatnonzero(image.residual > _SPIKE_SNR * image.noise)
    y, x = np.divmod(bright, image.residual.shape[1])
    fill_pixels(image, np.column_stack([x, y]), _SPIKE_CONTRAST)


def fill_pixels(image: FlatImage, pixels: Array, contrast: float) -> Array:
    """Give pixels their neighbours' mean if they are `contrast` times brighter; say which were."""
    residual = image.residual
    x, y = np.clip(pixels, 1, np.array(residual.shape[::-1]) - 2).T
    around = (residual[y - 1, x] + residual[y + 1, x] + residual[y, x - 1] + residual[y, x + 1]) / 4
    lit = residual[y, x] > contrast * around + _MARGIN_SNR * image.noise
    residual[y[lit], x[lit]] = around[lit]
    return lit
