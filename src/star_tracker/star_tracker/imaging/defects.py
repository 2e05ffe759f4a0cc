"""Take the sensor's own marks out of an image: its dark frame, hot pixels and particle hits."""

import math

import numpy as np

from star_tracker.imaging.background import FlatImage
from star_tracker.imaging.regions import sharpest_share
from star_tracker.maths.geometry import Array
from star_tracker.native import kernels

_DARK_STRIDE = 8  # one pixel in 64 is plenty for a median
# A real spot's core can be sharper than the Gaussian that fits all of it, and must not be erased.
_SHARPEST_CORE_PX = 0.9
_COLOUR_CONTRAST = 2.5  # between a very red star's light on neighbouring pixels of a mosaic
_MARGIN_SNR = 3.0  # so that noise alone seldom has a pixel filled


def subtract_dark(pixels: Array, dark: Array) -> Array:
    top = np.nanmax(pixels)
    ceiling = np.float32(top - np.median(dark[::_DARK_STRIDE, ::_DARK_STRIDE]))
    cleaned = np.minimum(pixels - dark, ceiling)
    # A saturated star must stay flat on top; a pixel that the dark all but saturates is no star.
    cleaned[(pixels == top) & (top - dark > ceiling / 2)] = ceiling
    return cleaned


def sharpest_core(spot_width_px: float | None, is_mosaic: bool) -> float:
    """The least share of a pixel's light that a star puts on the next. None is a usual width."""
    share = sharpest_share(min(spot_width_px or math.inf, _SHARPEST_CORE_PX))
    return share / _COLOUR_CONTRAST if is_mosaic else share


def erase_hits(image: FlatImage, spot_width_px: float | None, is_mosaic: bool = False) -> None:
    """Fill in, in place, the light that no optics can have drawn: hot pixels and particle tracks.

    A Gaussian of width σ puts at least exp(−1 / 2σ²) of a pixel's light on the mean of any two
    opposite neighbours, and exp(−1 / σ²) on that of two opposite corners. So does any streak.

    1. A pixel above 4σ of noise is a hit if, in some direction, it has under 0.4 of that share.
    2. The charge of a strong hit leaks, so its lit neighbours go too.
    3. Each takes the mean of the good pixels around it.
    """
    kernels.erase_hits(image.noise, sharpest_core(spot_width_px, is_mosaic), image.residual)


def fill_pixels(image: FlatImage, pixels: Array) -> Array:
    """Give pixels their neighbours' mean if they are clearly brighter; returns which were."""
    residual = image.residual
    x, y = np.clip(pixels, 1, np.array(residual.shape[::-1]) - 2).T
    around = (residual[y - 1, x] + residual[y + 1, x] + residual[y, x - 1] + residual[y, x + 1]) / 4
    lit = residual[y, x] > around + _MARGIN_SNR * image.noise
    residual[y[lit], x[lit]] = around[lit]
    return lit
