"""Exposure for stars: as long as allowed, unless the background nears saturation.

A camera's own loop aims at a grey picture, and so would run to its limits on a dark sky.
"""

import numpy as np

from star_tracker.maths.geometry import Array

# Fractions of full scale. The band is wide because each change costs a few frames.
_LOW, _TARGET, _HIGH, _CLIPPED = 0.15, 0.3, 0.5, 0.9
_SAMPLES_ACROSS = 64  # a few thousand pixels give a steady median, at little cost
# Larger steps settle in fewer frames, and overshoot more.
_CLIPPED_DIVISOR, _LARGEST_FACTOR = 8, 4


def next_exposure_s(pixels: Array, full_scale: int, exposure_s: float, longest_s: float) -> float:
    """The median ignores stars, the Moon and a limb that fills less than half the frame."""
    stride = max(pixels.shape) // _SAMPLES_ACROSS | 1  # odd, to meet every Bayer colour
    level = float(np.median(pixels[::stride, ::stride])) / full_scale
    if level >= _CLIPPED:  # there is no telling how far over it is
        exposure_s /= _CLIPPED_DIVISOR
    elif not _LOW <= level <= _HIGH:
        exposure_s *= _TARGET / max(level, _TARGET / _LARGEST_FACTOR)
    return min(exposure_s, longest_s)
