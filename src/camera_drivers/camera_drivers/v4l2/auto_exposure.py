"""Exposure for stars: as long as allowed, unless the background nears saturation.

A camera's own loop aims at a grey picture, and so would run to its limits on a dark sky.
"""

import numpy as np

from star_tracker.maths.geometry import Array

# Fractions of full scale. The band is wide because each change costs a few frames.
_LOW, _TARGET, _HIGH, _CLIPPED = 0.15, 0.3, 0.5, 0.9


def next_exposure_s(pixels: Array, full_scale: int, exposure_s: float, longest_s: float) -> float:
    """The median ignores stars, the Moon and a limb that fills less than half the frame."""
    stride = max(pixels.shape) // 64 | 1  # odd, to meet every Bayer colour
    level = float(np.median(pixels[::stride, ::stride])) / full_scale
    if level >= _CLIPPED:  # there is no telling how far over it is
        exposure_s /= 8
    elif not _LOW <= level <= _HIGH:
        exposure_s *= _TARGET / max(level, _TARGET / 4)
    return min(exposure_s, longest_s)
