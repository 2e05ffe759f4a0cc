"""Give saturated stars their peaks back, so that they can be resampled."""

import numpy as np

from star_tracker.imaging.background import FlatImage
from star_tracker.imaging.fitting import FLUX, WIDTH, fit, start_from_regions
from star_tracker.imaging.regions import FilteredImage, is_round

_MAX_PIXELS = 5000  # more are the Moon or the Earth
_MAX_STARS = 40  # the brightest; this bounds the time of the fit
_START_WIDTH_PX = 1.0  # of the filter and the fit: a usual spot's σ
_THRESHOLD_SNR = 20.0  # high, so that few faint stars are looked at; a saturated one is brighter
_MAX_UNRESTORED_SHARE = 0.1  # of the saturated pixels; a fit can miss a few at a star's rim


def restore_peaks(image: FlatImage) -> bool:
    """Replace saturated pixels, in place, by the fitted profile of their star.

    Interpolation would spread a flat top's shortfall unevenly, and shift the star. So a round
    Gaussian of flux F and width σ is fitted to each bright star's unsaturated pixels, and each
    saturated pixel at distance r is raised to the sum of F exp(−r² / 2σ²) / 2πσ².

    Returns whether nearly all were restored, which those of streaks and large objects are not.
    """
    clipped = (image.raw >= image.ceiling) & (image.residual > image.headroom / 2)
    y, x = np.divmod(np.flatnonzero(clipped), clipped.shape[1])
    if len(x) > _MAX_PIXELS:
        return False
    regions = FilteredImage(image, _START_WIDTH_PX).regions(_THRESHOLD_SNR)[:_MAX_STARS]
    regions = regions[is_round(regions) & (regions["top_pixel"] > image.headroom / 2)]
    stars = fit(image, start_from_regions(regions, _START_WIDTH_PX), gain=0.0)
    value = stars["value"][(stars["snr"] > 0) & (stars["saturated"] > 0)]
    widths2 = value[:, WIDTH] ** 2
    radii2 = (x[:, None] - value[:, 0]) ** 2 + (y[:, None] - value[:, 1]) ** 2
    light = np.exp(-radii2 / (2 * widths2)) @ (value[:, FLUX] / (2 * np.pi * widths2))
    image.residual[y, x] = np.maximum(image.residual[y, x], light)
    return bool(np.count_nonzero(light < image.headroom / 2) <= _MAX_UNRESTORED_SHARE * len(x))
