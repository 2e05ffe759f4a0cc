"""Give saturated stars their peaks back, so that they can be resampled."""

import numpy as np

from star_tracker.imaging.background import FlatImage
from star_tracker.imaging.fitting import FLUX, WIDTH, fit, start_from_regions
from star_tracker.imaging.regions import FilteredImage, is_round

_MAX_PIXELS = 5000  # more are the Moon or the Earth
_MAX_STARS = 40


def restore_peaks(image: FlatImage) -> bool:
    """Replace saturated pixels, in place, by the fitted profile of their star.

    Interpolation would spread a flat top's shortfall unevenly, and shift the star. Returns
    whether nearly all were restored, which those of streaks and large objects are not.
    """
    clipped = (image.raw >= image.ceiling) & (image.residual > image.headroom / 2)
    y, x = np.divmod(np.flatnonzero(clipped), clipped.shape[1])
    if len(x) > _MAX_PIXELS:
        return False
    regions = FilteredImage(image, 1.0).regions(threshold_snr=20)[:_MAX_STARS]
    regions = regions[is_round(regions) & (regions["top_pixel"] > image.headroom / 2)]
    stars = fit(image, start_from_regions(regions, 1.0), gain=0.0)
    value = stars["value"][(stars["snr"] > 0) & (stars["saturated"] > 0)]
    widths2 = value[:, WIDTH] ** 2
    radii2 = (x[:, None] - value[:, 0]) ** 2 + (y[:, None] - value[:, 1]) ** 2
    light = np.exp(-radii2 / (2 * widths2)) @ (value[:, FLUX] / (2 * np.pi * widths2))
    image.residual[y, x] = np.maximum(image.residual[y, x], light)
    return bool(np.count_nonzero(light < image.headroom / 2) <= 0.1 * len(x))
