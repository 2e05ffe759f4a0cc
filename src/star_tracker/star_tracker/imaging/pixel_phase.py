"""The error of a fit that depends on where in its pixel a star lies.

A spot that lights only three pixels across fits as well with the wrong shape as with the right one:
the fit draws each star a little towards its pixel's middle or edge. The pixels alone cannot show
that, but the catalogue can.
"""

import numpy as np

from star_tracker.imaging.paths import directions, lengths_px
from star_tracker.maths.geometry import Array
from star_tracker.maths.robust import robust_fit
from star_tracker.model.spot import Spot, field_terms, term_count

_SMOOTH_DEGREE = 3  # of what the lens and a lopsided spot add to the misses, as in a radial k1
_STARS_PER_TERM = 3
_CLEAR_CHI2 = 20.0  # of four degrees of freedom, which chance passes one time in 2,000


def fit_phase_px(stars: Array, expected_px: Array, field: Array, copies: Array) -> Array:
    """As `Spot.phase_px`; zero unless it is clear of the noise. The arguments are a `Gallery`'s.

    On each axis, a star's fitted place misses the catalogue's by this error and by a smooth
    function of the place, and both are fitted together.
    """
    phase_px, chi2 = np.zeros((2, 2)), 0.0
    smooth = field_terms(field, term_count(_SMOOTH_DEGREE))
    is_fitted = stars["snr"] > 0
    if np.count_nonzero(is_fitted) < _STARS_PER_TERM * smooth.shape[1]:
        return phase_px
    for axis, waves in enumerate(_waves(stars).transpose(1, 0, 2)):
        design = np.column_stack([waves, smooth])
        misses_px = stars["value"][:, axis] - expected_px[:, axis]
        variances = stars["covariance"][:, axis, axis] * copies
        sizes, covariance = robust_fit(
            design[is_fitted], misses_px[is_fitted], variances[is_fitted]
        )
        phase_px[axis] = sizes[:2]
        chi2 += float(sizes[:2] @ np.linalg.solve(covariance[:2, :2], sizes[:2]))
    return phase_px * (chi2 > _CLEAR_CHI2)


def centres_of_light_px(spot: Spot, stars: Array) -> Array:
    """Of stars that were fitted with this spot."""
    middles_px = stars["value"][:, :2]
    centres_px = middles_px + spot.offsets_at(middles_px)
    if spot.phase_px.any():
        centres_px -= phase_errors_px(spot, stars)
    return centres_px


def phase_errors_px(spot: Spot, stars: Array) -> Array:
    return (_waves(stars) * spot.phase_px).sum(axis=2)


def _waves(stars: Array) -> Array:
    """cos 2πx and sin 2πx on each axis (n, 2, 2), averaged over each star's path."""
    angles = 2 * np.pi * stars["value"][:, :2]
    kept = np.sinc(directions(stars)[:, 0] * lengths_px(stars)[:, None])
    return np.stack([kept * np.cos(angles), kept * np.sin(angles)], axis=2)
