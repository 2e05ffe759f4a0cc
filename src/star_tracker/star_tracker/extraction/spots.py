"""Extract round spots, learning their width and the camera's shot noise from the frame itself."""

import numpy as np

from star_tracker.extraction.background import FlatImage
from star_tracker.extraction.fitting import (
    WIDTH,
    Optics,
    fit,
    measure_optics,
    start_from_regions,
)
from star_tracker.extraction.regions import HALF_HEIGHT_AREA, FilteredImage, too_sharp
from star_tracker.geometry import Array

SHARPEST_SPOT_PX = 0.45  # σ; anything sharper cannot be told from a hot pixel
_SOFTEST_SPOT_PX = 10.0
_PROBE_STARS = 16
_LARGE_OBJECT_AREAS = 8  # times a spot's


def find_spots(image: FlatImage, threshold_snr: float, max_stars: int) -> tuple[Array, Optics]:
    """Fitted STAR records, and the optics that they show."""
    filtered = FilteredImage(image, 1.0)
    regions, optics = _probe(filtered, threshold_snr)
    if optics.width_px > 1.8 or len(regions) < 4:  # soft spots need a wider filter
        wider = FilteredImage(image, min(max(optics.width_px, 2.0), 6.0))
        soft_regions, soft_optics = _probe(wider, threshold_snr)
        if soft_optics.width_px > 1.5:
            filtered, regions, optics = wider, soft_regions, soft_optics

    spot_area = HALF_HEIGHT_AREA * (optics.width_px**2 + filtered.width_px**2)
    regions = regions[~too_sharp(regions, optics.width_px)][:max_stars]
    starts = start_from_regions(regions, filtered.width_px)
    # Bloomed stars keep their own width; the others are drawn towards the frame's.
    peak_snrs = regions["height"] / (regions["noise"] * filtered.noise_gain)
    ordinary = (regions["area"] < 2.5 * spot_area) | (peak_snrs < 15)
    starts["value"][ordinary, WIDTH] = optics.width_px
    starts["spread"][ordinary, WIDTH] = 0.12 * optics.width_px
    stars = fit(image, starts, optics.gain)

    elongation = np.hypot(regions["xx"] - regions["yy"], 2 * regions["xy"])
    is_round = elongation < 0.6 * (regions["xx"] + regions["yy"])
    bloomed = is_round & ((stars["saturated"] > 0) | (stars["snr"] > 100))
    widths = stars["value"][:, WIDTH]
    keep = (
        (stars["snr"] > 0.8 * threshold_snr)
        & ((regions["area"] < _LARGE_OBJECT_AREAS * spot_area) | bloomed)
        & (widths > min(0.55 * optics.width_px, 0.55))
        & (np.abs(stars["value"][:, :2] - starts["value"][:, :2]).max(axis=1) < 2 * widths + 1)
    )
    return stars[keep], optics


def _probe(filtered: FilteredImage, threshold_snr: float) -> tuple[Array, Optics]:
    """All regions but plain hot pixels, and the optics from the highest of them."""
    regions = filtered.regions(threshold_snr)
    regions = regions[~too_sharp(regions, SHARPEST_SPOT_PX)]
    highest = regions[np.argsort(-regions["height"] / regions["noise"], kind="stable")]
    for count in (_PROBE_STARS, 8 * _PROBE_STARS):  # the highest may be mostly particle hits
        starts = start_from_regions(highest[:count], filtered.width_px)
        stars = fit(filtered.image, starts, gain=0.0)
        widths = stars["value"][:, WIDTH]
        resolved = np.flatnonzero((widths > SHARPEST_SPOT_PX) & (widths < _SOFTEST_SPOT_PX))
        resolved = resolved[:_PROBE_STARS]
        if 2 * len(resolved) >= _PROBE_STARS or count >= len(highest):
            break
    first_guess = measure_optics(stars[resolved])
    return regions, measure_optics(fit(filtered.image, starts[resolved], first_guess.gain))
