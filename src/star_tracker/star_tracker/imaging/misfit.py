"""How sure a star's place is, when the model of its spot is plainly not right.

The fit takes whatever it cannot explain for shot noise. But a spot that is wrong in the same way on
both sides, as a disc or a ring is beside a Gaussian, moves no star. Only the odd part of the
residuals does, so where the two disagree, the odd part is believed.
"""

import numpy as np

from star_tracker.imaging.fitting import LENGTH2, WIDTH, position_covariances
from star_tracker.maths.geometry import Array, median

# All chosen.
_TELLING_STARS, _FEWEST_STARS = 12, 5  # the brightest, in which shot noise is most of the noise
_OVERSTATED_CHI2 = 0.4  # chance brings the median of twelve stars so low in one frame of 200
_ROUND_WIDTHS = 2.2  # the third moments of a longer streak say nothing of its ends
_SAMPLED_PX = 0.7  # a sharper spot has too few pixels for four more patterns
_CHI2_MEDIAN = 0.84  # of the mean of four squares
_CHI2_LIMIT = 4.0  # which that mean passes once in 300


def spot_covariances_px2(stars: Array) -> Array:
    """Of each position.

    If only a share k of the shot noise that was fitted is real, a variance of which the sky gave
    a share b is b + k (1 − b) times what was stated. The lopsidedness is such a ratio, so it
    gives k. A star that is far more lopsided than that has an error to match.
    """
    stated = position_covariances(stars)
    if len(stars) < _FEWEST_STARS:
        return stated
    telling, odd = (-stars["snr"]).argsort()[:_TELLING_STARS], stars["lopsidedness"]
    widths_px = stars["value"][:, WIDTH]
    is_overstated = median((odd / np.maximum(stars["misfit"], 1))[telling]) < _OVERSTATED_CHI2
    if not (is_overstated and median(widths_px[telling]) > _SAMPLED_PX):
        return stated
    of_sky = stars["odd_sky_share"][telling]
    shown = (odd[telling] / _CHI2_MEDIAN - of_sky) / np.maximum(1 - of_sky, 1e-9)
    real_share = min(max(median(shown), 0), 1)
    ratios, expected = (
        stars[name] + real_share * (1 - stars[name]) for name in ("sky_share", "odd_sky_share")
    )
    ratios *= np.where(odd > _CHI2_LIMIT * expected, odd / np.maximum(expected, 1e-30), 1)
    is_round = stars["value"][:, LENGTH2] < (_ROUND_WIDTHS * widths_px) ** 2
    honest = stars["covariance"][:, :2, :2] * ratios[:, None, None]
    return np.where((is_round & (stars["saturated"] == 0))[:, None, None], honest, stated)
