"""Measure positions: a fit of the spot's profile, or Calitz's centres of gravity."""

import math
from dataclasses import dataclass

import numpy as np

from star_tracker.imaging.background import FlatImage
from star_tracker.imaging.regions import HALF_HEIGHT_AREA
from star_tracker.maths.geometry import Array, median
from star_tracker.model.spot import Spot
from star_tracker.native import kernels

# These mirror native/star.h.
X, Y, FLUX, SKY, WIDTH, LENGTH2, ANGLE, BEND = range(8)
STAR = np.dtype(
    [
        ("value", float, 8),
        ("spread", float, 8),
        ("min_radius", float),
        ("noise", float),
        ("covariance", float, (8, 8)),
        ("snr", float),
        ("misfit", float),
        ("core_pixels", float),
        ("gain", float),
        ("gain_weight", float),
        ("saturated", float),
        ("lopsidedness", float),
        ("sky_share", float),
        ("odd_sky_share", float),
    ]
)
FREE = 1e15  # the σ of an uninformative prior
_RADIUS_WIDTHS, _RADIUS_MARGIN_PX = 2.7, 1.2  # as in native/fit.c
# The rest are chosen, unless a derivation is given.
WIDTH_PRIOR_SHARE = 0.12  # σ of one spot's width about the frame's, from focus across the field
_SKY_PRIOR_SHARE = 0.3  # of a pixel's noise: how far the local sky may be from the background
_MIN_START_VARIANCE_PX2 = 0.4  # a fit that starts narrower may settle on one pixel
_WING_MARGIN_PX = 1.5  # beyond a region, so that a saturated star has unsaturated pixels
_LENGTH2_PRIOR_PX2 = 100  # lets even a round start grow to about 10 px
_ANGLE_PRIOR_RAD = 1.0  # nearly free, yet holds the direction of a round spot
_MIN_BENT_LENGTH_PX = 30  # shorter streaks are too straight for a bend to be measured
_BEND_PRIOR_SHARE = 0.1  # of the length
_MISFIT_SIGMAS = 3  # a mean χ² of n pixels has a σ of √(2 / n)
_MIN_WEIGHT_PX = 1.2  # σ; a narrower weight pulls a centre of gravity towards pixel centres
_WINDOW_WIDTHS = 3  # a centre of gravity's reach: further pixels add only noise
_RECENTRINGS = 12  # each at least halves the error of a weighted centre of gravity
_FEW_SATURATED = 3  # pixels; with more, the width comes from the wings alone
_FEW_STARS = 3  # the least of which a median can pass over a bad one
# Weights are capped: bright stars know best, but no one star may decide.
_CAPPED_SNR, _CAPPED_WEIGHT = 20.0, 4.0
_LEAST_SPARE_PIXELS = 1.0  # beyond those that a fit can match exactly, as all of a sharp spot's
_MEAN_OVER_MEDIAN = 1.15  # of a χ² with about five degrees of freedom, as a spot's core has


@dataclass(frozen=True)
class Optics:
    """What a frame's own stars show of the camera."""

    width_px: float = 0.5  # σ of a spot, with the pixel's blur
    gain: float = 0.0  # variance per count of starlight


def new_stars(positions_px: Array, fluxes: Array, widths_px: Array | float, noise: Array) -> Array:
    """STAR records for round spots whose width is nearly free."""
    stars = np.zeros(len(positions_px), STAR)
    value, spread = stars["value"], stars["spread"]
    value[:, :2], value[:, FLUX], value[:, WIDTH] = positions_px, fluxes, widths_px
    spread[:, :SKY], spread[:, SKY], spread[:, WIDTH] = FREE, _SKY_PRIOR_SHARE * noise, widths_px
    stars["noise"] = noise
    return stars


def start_from_regions(regions: Array, filter_width_px: float, elongated: bool = False) -> Array:
    """STAR records as wide as their regions and, if `elongated`, as long too."""
    mean = (regions["xx"] + regions["yy"]) / 2 + 1 / 12
    excess = elongated * np.hypot((regions["xx"] - regions["yy"]) / 2, regions["xy"])
    across_px2 = regions["area"] / HALF_HEIGHT_AREA * np.sqrt((mean - excess) / (mean + excess))
    stars = new_stars(
        np.column_stack([regions["x"], regions["y"]]),
        2 * regions["sum"],  # a region holds the half of the light that is above half height
        np.sqrt(np.maximum(across_px2 - filter_width_px**2, _MIN_START_VARIANCE_PX2)),
        regions["noise"],
    )
    stars["min_radius"] = np.sqrt(across_px2 * HALF_HEIGHT_AREA / np.pi) + _WING_MARGIN_PX
    if elongated:
        stars["value"][:, LENGTH2] = 24 * excess + 1  # a line's variance is L² / 12
        stars["value"][:, ANGLE] = np.arctan2(2 * regions["xy"], regions["xx"] - regions["yy"]) / 2
        free_shape(stars)
    return stars


def free_shape(stars: Array) -> None:
    """Let length, direction and, for long streaks, bend be fitted."""
    lengths2 = stars["value"][:, LENGTH2]
    stars["spread"][:, LENGTH2], stars["spread"][:, ANGLE] = (
        lengths2 + _LENGTH2_PRIOR_PX2,
        _ANGLE_PRIOR_RAD,
    )
    stars["spread"][:, BEND] = np.where(
        lengths2 > _MIN_BENT_LENGTH_PX**2, _BEND_PRIOR_SHARE * np.sqrt(lengths2), 0
    )


def flux_snrs(stars: Array) -> Array:
    """Unlike `snr`, this gains nothing from pixels that the fit took for outliers."""
    sigmas = np.sqrt(np.maximum(stars["covariance"][:, FLUX, FLUX], 1e-300))
    return np.where(stars["snr"] > 0, stars["value"][:, FLUX] / sigmas, 0)


def unexplained_shares(stars: Array) -> Array:
    """How much of each star's light, by its square, the fit leaves beyond 3σ of chance."""
    pixels = stars["core_pixels"]
    excess_chi2 = (stars["misfit"] - 1) * pixels - 3 * np.sqrt(2 * pixels)
    return excess_chi2 / np.maximum(stars["snr"], 1) ** 2


def fit_radius_px(width_px: float, spot: Spot | None = None) -> float:
    """Of the pixels that a fit reads around a star's path, as in native/fit.c."""
    if spot:
        return spot.radius_px * width_px / spot.width_px
    return _RADIUS_WIDTHS * width_px + _RADIUS_MARGIN_PX


def fit(image: FlatImage, starts: Array, gain: float) -> Array:
    """Fit each STAR record from its start; native/fit.c gives the model and the steps."""
    if image.spot:
        tables = image.spot.tables_at(starts["value"][:, :2])
        return fit_with_tables(image, starts, gain, image.spot, tables)
    stars = starts.copy()
    kernels.fit_stars(image.raw, image.residual, image.ceiling, gain, stars)
    return stars


def fit_with_tables(
    image: FlatImage, starts: Array, gain: float, spot: Spot, tables: Array
) -> Array:
    """Each star has its own table of the spot, and its place is that of the table's middle."""
    stars, lengths_px = starts.copy(), (spot.step_px, spot.width_px, spot.radius_px)
    pixels = image.raw, image.residual, image.ceiling
    kernels.fit_stamped_stars(*pixels, gain, stars, tables, *lengths_px)
    return stars


def measure_optics(stars: Array, as_round: bool = False) -> Optics:
    """Pool the spot width and the shot noise of fitted stars, leaving saturated ones for last.

    With `as_round`, any length counts as width: σ² + L² / 24 is the mean of the two axes'
    variances. Both results are weighted medians with capped weights: the width by each star's
    SNR, and the gain by its inverse variance.
    """
    snrs, value = stars["snr"], stars["value"]
    usable = snrs > 0
    unsaturated = usable & (stars["saturated"] < _FEW_SATURATED)
    chosen = (unsaturated if np.count_nonzero(unsaturated) >= _FEW_STARS else usable).nonzero()[0]
    if not len(chosen):
        return Optics()
    widths = value[:, WIDTH][chosen]
    if as_round:
        widths = np.sqrt(widths**2 + np.minimum(value[:, LENGTH2][chosen] / 24, widths**2))
    width_px = kernels.weighted_median(widths, np.minimum(snrs[chosen], _CAPPED_SNR))
    chosen = chosen[stars["core_pixels"][chosen] >= _LEAST_SPARE_PIXELS]
    if not len(chosen):
        return Optics(width_px)
    weights = stars["gain_weight"][chosen]
    weights = np.minimum(weights, _CAPPED_WEIGHT * median(weights) + 1e-300)
    gain = _MEAN_OVER_MEDIAN * kernels.weighted_median(stars["gain"][chosen], weights)
    # Fits that hold no light give any ratio at all, and one electron cannot outshine a whole star.
    return Optics(width_px, max(min(gain, float(value[:, FLUX][chosen].max())), 0.0))


def position_covariances(stars: Array) -> Array:
    return widened(stars["covariance"][:, :2, :2], stars["misfit"], stars["core_pixels"])


def covariances(stars: Array) -> Array:
    return widened(stars["covariance"], stars["misfit"], stars["core_pixels"])


def widened(covariances: Array, misfits: Array, pixel_counts: Array) -> Array:
    """Scale up the covariances of stars whose mean χ² shows that the model does not fit."""
    limit = 1 + _MISFIT_SIGMAS * np.sqrt(2 / np.maximum(pixel_counts, 1))
    return covariances * np.where(misfits > limit, misfits, 1)[:, None, None]


def centres_of_gravity(
    image: FlatImage, stars: Array, optics: Optics, weighted: bool
) -> tuple[Array, Array]:
    """Positions and covariances from the first moment of a window around each spot.

    Source: Calitz, "The Design and Implementation of a Stellar Gyroscope for Accurate Angular
    Rate Estimation on CubeSats".

    1. x = Σ w I p / Σ w I, over the pixels at p with values I. In the plain form w = 1.
    2. In the weighted form w is a Gaussian of width σ_w about x, so repeat until x settles.
    3. The covariance is Σ g gᵀ (noise² + gain × I), with g = ∂x/∂I = k w (p − x) / Σ w I.
       Here k is 1, or 1 + σ² / σ_w² in the weighted form.
    """
    weight_px = max(optics.width_px, _MIN_WEIGHT_PX)
    reach = math.ceil(_WINDOW_WIDTHS * optics.width_px)
    steps = np.arange(-reach, reach + 1)
    window = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    positions = stars["value"][:, :2]
    pixels = np.round(positions).astype(int)[:, None] + window
    inside = np.clip(pixels, 0, np.array(image.raw.shape[::-1]) - 1)
    values = image.residual[inside[..., 1], inside[..., 0]] * (inside == pixels).all(axis=2)
    weights = np.ones_like(values)
    for _ in range(_RECENTRINGS if weighted else 1):
        if weighted:
            distances2 = ((pixels - positions[:, None]) ** 2).sum(axis=2)
            weights = np.exp(-distances2 / (2 * weight_px**2))
        totals = np.maximum((weights * values).sum(axis=1), stars["noise"])[:, None]
        offsets = pixels - positions[:, None]
        positions = positions + np.einsum("np,npi->ni", weights * values, offsets) / totals
    # A weight that follows the estimate raises its sensitivity to each pixel.
    sensitivity = 1 + weighted * (optics.width_px / weight_px) ** 2
    slopes = sensitivity * (weights / totals)[..., None] * (pixels - positions[:, None])
    variances = stars["noise"][:, None] ** 2 + optics.gain * np.maximum(values, 0)
    return positions, np.einsum("npi,np,npj->nij", slopes, variances, slopes)
