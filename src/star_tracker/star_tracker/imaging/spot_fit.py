"""Learn a spot from pictures of stars.

The spot is Anderson and King's effective PSF: a table, finer than the pixels, of the share of a
star's light that a pixel gets. It starts as a Gaussian. Each round does this:

1. Fit every star's place and flux with the spot so far.
2. Leave out those that it fits far worse than most, which have a companion, a hot pixel or a hit.
3. Correct the spot by what the others leave.

A lens that is round about its axis makes the same spot, turned, all around it. The first rounds
take the lens for such a one, which needs far fewer stars, and lets streaks in one direction show
the spot from every side. The last rounds add whatever clearly departs from that. If much does, all
is done once more, from a start that has the mean of that departure.
"""

import math
from dataclasses import replace

import numpy as np

from star_tracker.imaging.fitting import FLUX, WIDTH_PRIOR_SHARE, measure_optics
from star_tracker.imaging.gallery import FREE_WIDTH_SHARE, Gallery
from star_tracker.imaging.spot_centre import centre_doubt, centre_offsets_px
from star_tracker.imaging.spot_correction import SIDE, Correction
from star_tracker.maths.geometry import Array, median
from star_tracker.model.spot import (
    Spot,
    field_grid_px,
    field_places,
    field_terms,
    learning_radius_px,
)

_BLANK_CELLS = 3  # at the table's rim, as the kernels continue its edge for ever
# The rest are tuned, on simulated lenses.
_ROUNDS = 4  # at most, of each kind
_SETTLED_SHARE = 1e-4  # of the spot's energy; a round that changes less is the last of its kind
_GAUSSIAN_SHARE = 1e-3  # of it; a smaller correction gains nothing
_ROUND_SHARE = 1e-3  # of it; a lens that departs less from round is taken for round
_REAL_SHARE = 0.2  # of a real correction's gain, which three in four bright stars must show
_TAPER_PX = 1.5  # over which the correction fades out towards the rim
_CAPPED_PERCENTILE = 95  # of the weights, so that no few stars decide
_USUAL_PERCENTILE, _UNUSUAL_RATIO = 85, 2.0  # a misfit this many times the usual is not the lens's
_HARMLESS_SHARE = 0.03  # of a star's peak: what shot noise and the polynomial leave of a bright one
_NOISE_PEAK_SIGMAS = 4.5  # which noise passes in one picture of a few hundred
_KEPT_INFORMATION = 0.99  # on a star's place, within the radius that a fit reads
_RADIUS_MARGIN_PX = 1.0  # for the sky, and for a start that is a little off
_FEWEST_STARS = 8
_CLEAR_SIGMAS = 3.0  # on each of two axes, which chance passes one time in 8,000

_CELLS = np.arange(SIDE) - SIDE // 2
_RADII_CELLS = np.hypot(_CELLS, _CELLS[:, None])


def fit_spot(gallery: Gallery) -> Spot | None:
    """None if a Gaussian is as good, or there are too few stars to tell."""
    gallery.fit(None, FREE_WIDTH_SHARE)
    is_undersampled = gallery.phase_px().any()
    start = gaussian = gaussian_spot(measure_optics(gallery.stars).width_px, gallery.size_px)
    for is_first in (True, False):
        round_spot, weights = _corrected(start, gallery, gaussian.radius_px, is_round=True)
        spot, weights = _corrected(round_spot, gallery, gaussian.radius_px, is_round=False)
        if np.count_nonzero(weights) < _FEWEST_STARS:
            return None
        is_small = _difference(spot, round_spot, gallery, weights) < _ROUND_SHARE
        if is_small or not _helps(spot, round_spot, gallery):
            spot = round_spot
            break
        if is_first:
            # The round fit took some of the departure for its own, so it starts again without it.
            departure = spot.tables_at(gallery.places_px) - round_spot.tables_at(gallery.places_px)
            start = replace(start, tables=_sum(start.tables, departure.mean(axis=0)[None]))
    is_small = _difference(spot, gaussian, gallery, weights) < _GAUSSIAN_SHARE
    if is_small or not _helps(spot, gaussian, gallery):
        if not is_undersampled:
            return None
        spot = spot if is_small else replace(gaussian, radius_px=spot.radius_px)
    return _finished(
        spot,
        gallery,
        weights,
    )


def _corrected(spot: Spot, gallery: Gallery, reach_px: float, is_round: bool) -> tuple[Spot, Array]:
    """The spot after some rounds, and the weights of the stars in the last of them."""
    base, correction = spot.tables, Correction(gallery, spot.step_px, is_round)
    taper = np.clip((reach_px - _RADII_CELLS * spot.step_px) / _TAPER_PX, 0, 1)
    for _ in range(_ROUNDS):
        gallery.fit(spot)
        drawn, residuals = gallery.compare(spot, reach_px)
        weights = _weights(gallery, drawn, residuals)
        if np.count_nonzero(weights) < _FEWEST_STARS:
            break
        correction.improve(residuals, weights)
        correction.tables *= taper
        last = spot
        spot = replace(spot, tables=_sum(base, correction.tables[: correction.used_count]))
        spot = replace(spot, radius_px=_fit_radius_px(spot, gallery, reach_px))
        if _difference(spot, last, gallery, weights) < _SETTLED_SHARE:
            break
    return spot, weights


def gaussian_spot(width_px: float, size_px: tuple[int, int]) -> Spot:
    reach_px = learning_radius_px(width_px)
    step_px = reach_px / (SIDE // 2 - _BLANK_CELLS)
    table = np.exp(-0.5 * np.minimum(_RADII_CELLS * step_px / width_px, 7) ** 2)
    table *= (_RADII_CELLS * step_px <= reach_px) / (2 * math.pi * width_px**2)
    tables = table[None].astype(np.float32)
    return Spot(size_px, tables, np.zeros((1, 2)), np.zeros((2, 2)), step_px, width_px, reach_px, 0)


def _sum(*parts: Array) -> Array:
    """Of sets of tables, which need not have as many terms."""
    tables = np.zeros((max(map(len, parts)), SIDE, SIDE), np.float32)
    for part in parts:
        tables[: len(part)] += part
    return tables


def _difference(spot: Spot, other: Spot, gallery: Gallery, weights: Array) -> float:
    """Σ (T − T′)² / Σ T², over the places of the stars."""
    energies = []
    for tables in (_sum(spot.tables, -other.tables), spot.tables):
        flat, terms = tables.reshape(len(tables), -1), field_terms(gallery.field, len(tables))
        energies.append(np.sum((flat @ flat.T) * ((terms.T * weights) @ terms)))
    return float(energies[0] / energies[1])


def _helps(spot: Spot, plainer: Spot, gallery: Gallery) -> bool:
    """Whether what the spot adds is in most stars' pictures, and not in a few that are dirty.

    If it changes a star as drawn by d, the squares of that star's residuals fall by Σ d² when d is
    real, and rise by as much when it is not.
    """
    fits = []
    for each in (plainer, spot):
        gallery.fit(each)
        fits.append(gallery.compare(each, learning_radius_px(plainer.width_px))[0])
    before, after = (np.square((gallery.pictures - drawn) * gallery.is_real) for drawn in fits)
    changes = np.square((fits[1] - fits[0]) * gallery.is_real).sum(axis=(1, 2))
    gains = (before - after).sum(axis=(1, 2)) / np.maximum(changes, 1e-30)
    snrs = gallery.stars["snr"]
    return bool(np.percentile(gains[snrs >= median(snrs)], 25) > _REAL_SHARE)


def _is_lopsided(spot: Spot, gallery: Gallery, weights: Array) -> bool:
    """Whether the spots change when the whole field is turned half round."""
    signs = field_terms(-np.ones((1, 2)), len(spot.tables))[0]
    turned = replace(spot, tables=spot.tables[:, ::-1, ::-1] * signs[:, None, None])
    return _difference(spot, turned, gallery, weights) > _ROUND_SHARE


def _weights(gallery: Gallery, drawn: Array, residuals: Array) -> Array:
    """(F / σ)² with each star's own scatter for σ, capped; 0 for those that are left out."""
    stars, peaks = gallery.stars, np.maximum(drawn.max(axis=(1, 2)), 1e-30)
    counts = np.maximum(np.count_nonzero(residuals, axis=(1, 2)), 1)
    variances = np.maximum(np.square(residuals).sum(axis=(1, 2)) / counts, stars["noise"] ** 2)
    weights = (stars["snr"] > 0) * stars["value"][:, FLUX] ** 2 / variances
    if not weights.any():
        return weights
    weights = np.minimum(weights, np.percentile(weights[weights > 0], _CAPPED_PERCENTILE))
    worst = np.abs(residuals).max(axis=(1, 2))
    misfits = np.maximum(worst - _NOISE_PEAK_SIGMAS * stars["noise"], 0) / peaks
    order = misfits.argsort()
    shares = np.cumsum(weights[order]) / weights.sum()
    usual = misfits[order][np.searchsorted(shares, _USUAL_PERCENTILE / 100)]
    return weights * (misfits <= _UNUSUAL_RATIO * usual + _HARMLESS_SHARE + stars["noise"] / peaks)


def _fit_radius_px(spot: Spot, gallery: Gallery, most_px: float) -> float:
    """That which holds nearly all of the information on a star's place, Σ |∇T|²."""
    slopes = np.gradient(spot.tables, axis=(1, 2))
    terms = field_terms(gallery.field, len(spot.tables))
    products = terms.T @ terms
    information = sum((np.tensordot(products, each, 1) * each).sum(axis=0) for each in slopes)
    within = np.bincount(np.round(_RADII_CELLS).astype(int).ravel(), np.ravel(information)).cumsum()
    cells = np.searchsorted(within, _KEPT_INFORMATION * within[-1])
    return float(min(cells * spot.step_px + _RADIUS_MARGIN_PX, most_px))


def _finished(spot: Spot, gallery: Gallery, weights: Array) -> Spot:
    """With its centre of light, and scaled to hold a star's whole flux."""
    is_round = not _is_lopsided(spot, gallery, weights)
    gallery.fit(spot, WIDTH_PRIOR_SHARE)  # as stars will be fitted
    phase_px = gallery.phase_px()
    offsets_px = centre_offsets_px(spot, gallery, weights > 0, is_round)
    tables = _whole(spot)
    count = round(np.sum((weights > 0) / gallery.copies))
    # Symmetry alone centres a round lens's spots.
    centred = replace(spot, offsets_px=offsets_px)
    sigma_px = 0.0 if is_round else math.hypot(*centre_doubt(centred, gallery, weights > 0))
    return replace(
        centred, tables=tables, phase_px=phase_px, star_count=count, centre_sigma_px=sigma_px
    )


def _whole(spot: Spot) -> Array:
    """Its tables, scaled to sum to one everywhere. Each star's own flux left that scale free."""
    grid_px = field_grid_px(spot.size_px)
    tables = spot.tables_at(grid_px).reshape(len(grid_px), -1)
    totals = tables.sum(axis=1, keepdims=True) * spot.step_px**2
    totals = np.maximum(totals, np.median(totals) / 2)  # a corner with no stars may hold anything
    terms = field_terms(field_places(grid_px, spot.size_px), len(spot.tables))
    return (np.linalg.pinv(terms) @ (tables / totals)).reshape(spot.tables.shape).astype(np.float32)


def gaussian_centre_sigma_px(gallery: Gallery) -> float:
    """As `Spot.centre_sigma_px`, for stars that are fitted with a Gaussian."""
    if len(gallery) < _FEWEST_STARS:
        return 0.0
    gallery.fit(None, FREE_WIDTH_SHARE)
    gaussian = gaussian_spot(measure_optics(gallery.stars).width_px, gallery.size_px)
    gallery.fit(gaussian)
    shift_px, sigma_px = centre_doubt(gaussian, gallery, np.ones(len(gallery), bool))
    return shift_px if shift_px > _CLEAR_SIGMAS * sigma_px else 0.0
