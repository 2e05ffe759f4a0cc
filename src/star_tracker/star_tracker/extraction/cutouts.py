"""Cut the brightest stars out of a frame, for the identifier to learn the spot from."""

import math
from functools import lru_cache

import numpy as np

from star_tracker.imaging.background import ceiling_of, to_mono
from star_tracker.imaging.defects import sharpest_core
from star_tracker.imaging.fitting import new_stars
from star_tracker.imaging.paths import directions, give_shape, lengths_px
from star_tracker.maths.geometry import Array, median
from star_tracker.model.frame import Frame
from star_tracker.model.results import Centroids
from star_tracker.model.spot import Cutout, learning_radius_px
from star_tracker.native import kernels

# All chosen.
_MOST_CUTOUTS = 24  # a star teaches by the square of its flux, so fainter ones add little
_LONGEST_PX = 120.0  # a longer streak costs more pixels than it is worth
_RIM_PX = 2  # the border that gives the sky
_SLACK_PX = 2  # for a smear that was too short to be seen
_CLIP_SIGMAS = 3.0


def cut_out(
    frame: Frame, centroids: Centroids, noise_floor: float, hot_px: Array
) -> tuple[Cutout, ...]:
    """Only stars that are whole, unsaturated and alone. A mosaic's unlike pixels give none."""
    if (frame.bayer and frame.pixels.ndim == 2) or not len(centroids):
        return ()
    raw, positions_px = to_mono(frame.pixels), centroids.positions_px
    ones = np.ones(len(centroids))
    stars = new_stars(positions_px, ones, centroids.spot_width_px, ones)
    if centroids.smear:
        give_shape(stars, centroids.camera, centroids.smear)
    axes, lengths = directions(stars), lengths_px(stars)
    radius_px = learning_radius_px(centroids.spot_width_px)
    halves_px = np.abs(axes[:, 0]) * lengths[:, None] / 2 + radius_px + _SLACK_PX
    lows, highs = np.round(positions_px - halves_px), np.round(positions_px + halves_px) + 1
    usable = (lows >= 0).all(axis=1) & (highs <= raw.shape[::-1]).all(axis=1)
    top, cutouts = float(raw.max()), list[Cutout]()
    for star in np.flatnonzero(usable & (lengths < _LONGEST_PX)):
        along, across = np.abs(axes[star] @ (positions_px - positions_px[star]).T)
        if np.count_nonzero(np.hypot(np.maximum(along - lengths[star], 0), across) < radius_px) > 1:
            continue
        (left, upper), (right, lower) = lows[star].astype(int), highs[star].astype(int)
        pixels = raw[upper:lower, left:right].astype(np.float32)
        is_inside = ((hot_px >= lows[star]) & (hot_px < highs[star])).all(axis=1)
        peak = pixels.max()
        _fill(pixels, hot_px[is_inside] - (left, upper))
        sky, noise = _sky(pixels)
        if peak < ceiling_of(top, float(sky.mean())):
            noise = max(noise, noise_floor)
            pixels -= sky
            # Hits and hot pixels that the map lacks go too, as they do in windows.
            kernels.erase_hits(noise, sharpest_core(centroids.spot_width_px, False), pixels)
            cutouts.append(Cutout(positions_px[star], lows[star], pixels, noise))
        if len(cutouts) == _MOST_CUTOUTS:
            break
    return tuple(cutouts)


def _fill(pixels: Array, hot_px: Array) -> None:
    """On a worn sensor every picture has some hot pixels, so none could be left out for them."""
    if len(hot_px):
        (x, y), padded = hot_px.T, np.pad(pixels, 1, mode="reflect")
        around = padded[y, x + 1], padded[y + 2, x + 1], padded[y + 1, x], padded[y + 1, x + 2]
        pixels[y, x] = np.minimum(pixels[y, x], np.median(around, axis=0))


def _sky(pixels: Array) -> tuple[Array, float]:
    """The plane that fits the rim, with hits and other stars clipped out, and the rim's σ."""
    terms, is_rim = _plane_terms(pixels.shape)
    rim_terms, rim = terms[is_rim], pixels[is_rim].astype(float)
    misses = rim - median(rim)
    for _ in range(2):
        kept = np.abs(misses) <= _CLIP_SIGMAS * math.sqrt(misses @ misses / len(misses))
        rim_terms, rim = rim_terms[kept], rim[kept]
        plane = np.linalg.solve(rim_terms.T @ rim_terms, rim_terms.T @ rim)
        misses = rim - rim_terms @ plane
    return (terms @ plane).astype(np.float32), math.sqrt(misses @ misses / len(misses))


@lru_cache(maxsize=8)
def _plane_terms(shape: tuple[int, int]) -> tuple[Array, Array]:
    """1, y and x at each pixel, and which pixels are the rim."""
    is_rim = np.ones(shape, bool)
    is_rim[_RIM_PX:-_RIM_PX, _RIM_PX:-_RIM_PX] = False
    return np.stack([np.ones(shape), *np.indices(shape)], axis=-1), is_rim
