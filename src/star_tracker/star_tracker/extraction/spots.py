"""Extract spots, learning their width and the camera's shot noise from the frame itself."""

from dataclasses import dataclass

import numpy as np

from star_tracker.extraction.smear import SMEARED_WIDTHS, are_shorter, give_shape
from star_tracker.imaging.fitting import WIDTH, Optics, fit, measure_optics, start_from_regions
from star_tracker.imaging.regions import HALF_HEIGHT_AREA, FilteredImage, is_round
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.model.results import Smear

SHARPEST_SPOT_PX = 0.45  # σ; anything sharper cannot be told from a hot pixel
_SOFTEST_SPOT_PX = 10.0
_PROBE_STARS = 12
_LARGE_OBJECT_AREAS = 8  # times a spot's


@dataclass(frozen=True, eq=False)
class Probe:
    """A first look at a frame."""

    filtered: FilteredImage
    regions: Array  # all but plain hot pixels
    hot: Array
    stars: Array  # the highest regions, fitted with their width, length and direction free
    optics: Optics


def probe(filtered: FilteredImage, threshold_snr: float) -> Probe:
    regions = filtered.regions(threshold_snr)
    sharp = filtered.too_sharp(regions, SHARPEST_SPOT_PX)
    regions, hot = regions.compress(~sharp), regions.compress(sharp)
    highest = regions.take(np.argsort(-regions["height"] / regions["noise"], kind="stable"))
    for count in (_PROBE_STARS, 10 * _PROBE_STARS):  # the highest may be mostly particle hits
        starts = start_from_regions(highest[:count], filtered.width_px, elongated=True)
        stars = fit(filtered.image, starts, gain=0.0)
        resolved = np.flatnonzero(is_resolved(stars))[:_PROBE_STARS]
        if 2 * len(resolved) >= _PROBE_STARS or count >= len(highest):
            break
    stars = stars.take(resolved)
    optics = measure_optics(stars, as_round=True)
    if not are_shorter(stars, SMEARED_WIDTHS, count=3):  # shapes matter, so weigh in shot noise
        stars = fit(filtered.image, stars, optics.gain)
        stars = stars[is_resolved(stars)]
        optics = measure_optics(stars, as_round=True)
    return Probe(filtered, regions, hot, stars, optics)


def is_resolved(stars: Array) -> Array:
    widths = stars["value"][:, WIDTH]
    return (stars["snr"] > 0) & (widths > SHARPEST_SPOT_PX) & (widths < _SOFTEST_SPOT_PX)


def refocus(first: Probe, threshold_snr: float) -> Probe:
    """Look again with a wider filter if the spots are soft, or may be."""
    if first.optics.width_px <= 1.8 and len(first.regions) >= 4:
        return first
    width_px = min(max(first.optics.width_px, 2.0), 6.0)
    second = probe(FilteredImage(first.filtered.image, width_px), threshold_snr)
    return second if second.optics.width_px > 1.5 else first


def fit_spots(
    look: Probe, camera: Camera, smear: Smear | None, threshold_snr: float, max_stars: int
) -> Array:
    """Fit every region that can be a star, which may be smeared by a few times its width."""
    filtered, width_px = look.filtered, look.optics.width_px
    spot_area = HALF_HEIGHT_AREA * (width_px**2 + filtered.width_px**2)
    regions = look.regions.compress(~filtered.too_sharp(look.regions, width_px))[:max_stars]
    starts = start_from_regions(regions, filtered.width_px)
    # Bloomed stars keep their own width; the others are drawn towards the frame's.
    peak_snrs = regions["height"] / (regions["noise"] * filtered.noise_gain)
    ordinary = (regions["area"] < 2.5 * spot_area) | (peak_snrs < 15)
    starts["value"][ordinary, WIDTH] = width_px
    starts["spread"][ordinary, WIDTH] = 0.12 * width_px
    if smear:
        give_shape(starts, camera, smear)
    stars = fit(filtered.image, starts, look.optics.gain)

    bloomed = is_round(regions) & ((stars["saturated"] > 0) | (stars["snr"] > 100))
    widths = stars["value"][:, WIDTH]
    keep = (
        (stars["snr"] > 0.8 * threshold_snr)
        & ((regions["area"] < _LARGE_OBJECT_AREAS * spot_area) | bloomed)
        & (widths > min(0.55 * width_px, 0.55))
        & (np.abs(stars["value"][:, :2] - starts["value"][:, :2]).max(axis=1) < 2 * widths + 1)
    )
    return stars.compress(keep)
