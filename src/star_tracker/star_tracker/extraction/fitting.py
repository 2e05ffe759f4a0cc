"""Measure positions: a fit of the spot's profile, or Calitz's centres of gravity."""

import math
from dataclasses import dataclass

import numpy as np

from star_tracker import native
from star_tracker.extraction.background import FlatImage
from star_tracker.extraction.regions import HALF_HEIGHT_AREA
from star_tracker.geometry import Array, median

# These mirror native/fit.c.
X, Y, FLUX, SKY, WIDTH, LENGTH2, ANGLE = range(7)
STAR = np.dtype(
    [
        ("value", float, 7),
        ("spread", float, 7),
        ("bend", float),
        ("min_radius", float),
        ("noise", float),
        ("covariance", float, (7, 7)),
        ("snr", float),
        ("misfit", float),
        ("core_pixels", float),
        ("gain", float),
        ("gain_weight", float),
        ("saturated", float),
    ]
)
FREE = 1e15  # a prior's σ that says nothing


@dataclass(frozen=True)
class Optics:
    """What a frame's own stars say of the camera."""

    width_px: float = 1.0  # σ of a spot, with the pixel's blur
    gain: float = 0.0  # variance per count of starlight


def start_from_regions(regions: Array, filter_width_px: float) -> Array:
    """STAR records for round spots, each as wide as its region."""
    stars = np.zeros(len(regions), STAR)
    value, spread = stars["value"], stars["spread"]
    value[:, X], value[:, Y] = regions["x"], regions["y"]
    value[:, FLUX] = 2 * regions["sum"]  # a region holds the half of the light above half height
    variance_px2 = regions["area"] / HALF_HEIGHT_AREA - filter_width_px**2
    value[:, WIDTH] = np.sqrt(np.maximum(variance_px2, 0.4))
    spread[:, :SKY] = FREE
    spread[:, WIDTH] = value[:, WIDTH]
    spread[:, SKY] = 0.3 * regions["noise"]
    stars["noise"] = regions["noise"]
    stars["min_radius"] = np.sqrt(regions["area"] / np.pi) + 1.5
    return stars


def fit(image: FlatImage, starts: Array, gain: float) -> Array:
    stars = starts.copy()
    height, width = image.raw.shape
    native.call(
        "fit_stars", image.residual, image.raw, image.raw.itemsize, width, height,
        image.ceiling, float(gain), stars, len(stars),
    )  # fmt: skip
    return stars


def measure_optics(stars: Array) -> Optics:
    """Pool the spot width and the shot noise of fitted stars, leaving saturated ones for last."""
    stars = stars[stars["snr"] > 0]
    if np.count_nonzero(stars["saturated"] < 3) >= 3:
        stars = stars[stars["saturated"] < 3]
    if not len(stars):
        return Optics()
    # Capped weights: bright stars know best, but no one star decides.
    widths = _weighted_median(stars["value"][:, WIDTH], np.minimum(stars["snr"], 30) ** 2)
    weights = np.minimum(stars["gain_weight"], 4 * median(stars["gain_weight"]) + 1e-300)
    gain = 1.15 * _weighted_median(stars["gain"], weights)  # a χ²'s median is below its mean
    return Optics(widths, max(gain, 0.0))


def _weighted_median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    total = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(total, total[-1] / 2)]])


def position_covariances(stars: Array) -> Array:
    """The fit's covariances, widened for stars that the model clearly does not fit."""
    chance = 1 + 3 * np.sqrt(2 / np.maximum(stars["core_pixels"], 1))
    widening = np.where(stars["misfit"] > chance, stars["misfit"], 1)
    return stars["covariance"][:, :2, :2] * widening[:, None, None]


def centres_of_gravity(
    image: FlatImage, stars: Array, optics: Optics, weighted: bool
) -> tuple[Array, Array]:
    """Positions and covariances from the first moment of a window around each spot.

    The weighted form multiplies by a Gaussian, re-centred until it settles.
    """
    weight_px = max(optics.width_px, 1.2)  # a narrower weight pulls towards pixel centres
    reach = math.ceil(3 * optics.width_px)
    steps = np.arange(-reach, reach + 1)
    window = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    positions = stars["value"][:, :2]
    pixels = np.round(positions).astype(int)[:, None] + window
    inside = np.clip(pixels, 0, np.array(image.raw.shape[::-1]) - 1)
    values = image.residual[inside[..., 1], inside[..., 0]] * (inside == pixels).all(axis=2)
    weights = np.ones_like(values)
    for _ in range(12 if weighted else 1):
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
