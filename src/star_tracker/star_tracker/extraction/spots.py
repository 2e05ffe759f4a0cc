"""Extract spots, learning their width and the camera's shot noise from the frame itself."""

from dataclasses import dataclass

import numpy as np

from star_tracker.extraction.smear import SMEARED_WIDTHS, are_shorter
from star_tracker.imaging.fitting import (
    LENGTH2,
    WIDTH,
    WIDTH_PRIOR_SHARE,
    Optics,
    fit,
    measure_optics,
    start_from_regions,
)
from star_tracker.imaging.paths import give_shape
from star_tracker.imaging.regions import HALF_HEIGHT_AREA, FilteredImage, is_round
from star_tracker.maths.geometry import Array, median
from star_tracker.model.camera import Camera
from star_tracker.model.results import Smear

FILTER_WIDTH_PX = 1.0  # σ: loses at most a fifth of the signal to noise from 0.5 to 2 px
# The rest are chosen.
SOFT_WIDTH_PX = 1.5  # spots wider than this get a filter of their own width
_FIT_SNR_SHARE = 0.8  # of the threshold: the fit and the filter see the noise a little differently
# A spot is no star if it is under this share of the frame's width, and under this many pixels.
_NARROWEST_SHARE, _NARROWEST_PX = 0.55, 0.55
SHARPEST_SPOT_PX = 0.45  # σ of the spot against which a peak's sharpness is judged
_RESOLVED_PX = 0.35  # σ as fitted: between a lone pixel's 0.3 and the sharpest lens's 0.4
_SHARP_LENS_PX = 0.55  # σ; if even the softer spots are under this, they are a sharp lens's
_SOFTEST_SPOT_PX = 10.0  # σ; anything wider is taken for glow or cloud
_PROBE_STARS = 12  # enough for a median width; each costs a fit with its shape free
_RETRY_PROBE_STARS = 120  # if the highest peaks are mostly particle hits
_SHAPE_STARS = 3  # that must be short for the frame to count as unsmeared
_REFOCUS_WIDTH_PX = 1.8  # up to here a second filter gains too little to pay for its time
_FEW_REGIONS = 4  # with fewer, the first filter may have missed soft stars
_REFOCUS_RANGE_PX = 2.0, 6.0  # σ of the second filter: clearly wider, yet narrow beside a tile
# A region is a bloomed star only if it has this many times a spot's area, and this peak SNR.
# Below it, noise alone can swell a region that much.
_BLOOMED_AREAS, _BLOOMED_PEAK_SNR = 2.5, 15
_LARGE_OBJECT_AREAS = 8  # times a spot's: larger regions are kept only if round and bright
_BRIGHT_SNR = 100  # from here a star's wings may make it large, even unsaturated
_OTHER_SHAPE_CHI2 = 16.0  # 4σ
_MAX_SHIFT_WIDTHS = 2  # and a pixel: a fit that moves further has found a neighbour


@dataclass(frozen=True, eq=False)
class Probe:
    """What a frame's highest peaks show, before the rest are fitted."""

    filtered: FilteredImage
    regions: Array  # all but plain hot pixels
    stars: Array  # the highest regions, fitted with their width, length and direction free
    optics: Optics


def probe(filtered: FilteredImage, threshold_snr: float, regions: Array | None = None) -> Probe:
    """Estimate the spot width and the shot noise from the highest peaks.

    1. Find the regions above the threshold, and set aside those too sharp for any optics.
    2. Fit the highest with their shape free, and pool those of a plausible width.
    3. If they are elongated, fit and pool them again, weighted with the shot noise just found.
    """
    regions = filtered.regions(threshold_snr) if regions is None else regions
    sharp = filtered.too_sharp(regions, SHARPEST_SPOT_PX)
    regions = regions.compress(~sharp)
    highest = regions.take(np.argsort(-regions["height"] / regions["noise"], kind="stable"))
    for count in (_PROBE_STARS, _RETRY_PROBE_STARS):
        starts = start_from_regions(highest[:count], filtered.width_px, elongated=True)
        stars = fit(filtered.image, starts, gain=0.0)
        resolved = np.flatnonzero(is_resolved(stars))[:_PROBE_STARS]
        soft_count = np.count_nonzero(stars["value"][resolved, WIDTH] > SHARPEST_SPOT_PX)
        if 2 * soft_count >= _PROBE_STARS or count >= len(highest):
            break
    stars = stars.take(resolved)
    optics = measure_optics(stars, as_round=True)
    if not are_shorter(stars, SMEARED_WIDTHS, count=_SHAPE_STARS):
        stars = fit(filtered.image, stars, optics.gain)
        stars = stars[is_resolved(stars)]
        optics = measure_optics(stars, as_round=True)
    return Probe(filtered, regions, stars, optics)


def is_resolved(stars: Array) -> Array:
    """Hits and hot pixels are as sharp as a sharp lens's stars, so softer spots come first."""
    widths = stars["value"][:, WIDTH]
    possible = (stars["snr"] > 0) & (widths > _RESOLVED_PX) & (widths < _SOFTEST_SPOT_PX)
    soft = possible & (widths > SHARPEST_SPOT_PX)
    return soft if soft.any() and median(widths[soft]) > _SHARP_LENS_PX else possible


def are_stars(stars: Array, width_px: float, threshold_snr: float) -> Array:
    """Which fitted spots are bright enough, and not far sharper than the frame's."""
    is_wide = stars["value"][:, WIDTH] > min(_NARROWEST_SHARE * width_px, _NARROWEST_PX)
    return is_wide & (stars["snr"] > _FIT_SNR_SHARE * threshold_snr)


def refocus(first: Probe, threshold_snr: float) -> Probe:
    """Probe again with a wider filter if the spots are soft, or may be."""
    if first.optics.width_px <= _REFOCUS_WIDTH_PX and len(first.regions) >= _FEW_REGIONS:
        return first
    width_px = min(max(first.optics.width_px, _REFOCUS_RANGE_PX[0]), _REFOCUS_RANGE_PX[1])
    second = probe(FilteredImage(first.filtered.image, width_px), threshold_snr)
    return second if second.optics.width_px > SOFT_WIDTH_PX else first


def fit_spots(
    first: Probe, camera: Camera, smear: Smear | None, threshold_snr: float, max_stars: int
) -> Array:
    """Fit every region that can be a star, which may be smeared by a few times its width.

    1. Start a fit at each region that is not too sharp, with the frame's width as its prior and
       the shape that the `smear` gives it there.
    2. Keep the fits that are significant, of a star's width and area, and still at their region.
    """
    filtered, width_px = first.filtered, first.optics.width_px
    spot_area = HALF_HEIGHT_AREA * (width_px**2 + filtered.width_px**2)
    regions = first.regions.compress(~filtered.too_sharp(first.regions, width_px))[:max_stars]
    starts = start_from_regions(regions, filtered.width_px)
    # Bloomed stars keep their own width; the others are drawn towards the frame's.
    peak_snrs = regions["height"] / (regions["noise"] * filtered.noise_gain)
    ordinary = (regions["area"] < _BLOOMED_AREAS * spot_area) | (peak_snrs < _BLOOMED_PEAK_SNR)
    starts["value"][ordinary, WIDTH] = width_px
    starts["spread"][ordinary, WIDTH] = WIDTH_PRIOR_SHARE * width_px
    if smear:
        give_shape(starts, camera, smear)
    stars = fit(filtered.image, starts, first.optics.gain)

    bloomed = is_round(regions) & ((stars["saturated"] > 0) | (stars["snr"] > _BRIGHT_SNR))
    widths = stars["value"][:, WIDTH]
    shifts_px = np.abs(stars["value"][:, :2] - starts["value"][:, :2]).max(axis=1)
    keep = (
        are_stars(stars, width_px, threshold_snr)
        & ((regions["area"] < _LARGE_OBJECT_AREAS * spot_area) | bloomed)
        & (shifts_px < _MAX_SHIFT_WIDTHS * widths + 1)
    )
    if smear:  # round spots among smeared ones are of another kind, for another reading
        starts["value"][:, LENGTH2:] = 0
        as_round = fit(filtered.image, starts, first.optics.gain)
        gains = (stars["misfit"] - as_round["misfit"]) * stars["core_pixels"]
        keep &= (as_round["snr"] < stars["snr"]) | (gains < _OTHER_SHAPE_CHI2)
    return stars.compress(keep)
