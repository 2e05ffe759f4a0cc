"""Search with a filter matched to a known smear.

In polar coordinates about the spin axis every streak is a straight run of the same length, so
however the smear varies over the field, the filter is a running mean along each ring.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np

from star_tracker.imaging.regions import MAX_REMAP_PX, FilteredImage
from star_tracker.maths.geometry import Array, cross, drawn_in, median, unit
from star_tracker.model.camera import Camera, pixel_grid

# Chosen, unless a derivation is given. "Widths" are the Gaussian filter's σ.
_BANDS = 6  # of rings, each resampled only where it crosses the frame: more waste fewer samples
_NODE_SPACING = 8  # samples between points that are projected exactly: speed against accuracy
_NODES_BEFORE, _NODES_AFTER = 6, 14  # samples of margin; half a spacing is cropped at each end
_GRID = 33  # points each way that find which rings and longitudes the frame covers
_MAX_PEAKS = 4000  # bounds the cost of suppressing neighbours in a cluttered frame
_SUPPRESSION_WIDTHS = 3.5  # nearer peaks are one streak: less repeats stars, more loses pairs
_RING_STEP_WIDTHS = 1.25  # a streak midway between two rings keeps over 80% of its height
_RUN_STEP_WIDTHS = 2.3  # along a ring, where a streak is smooth, samples can lie further apart
_SPOT_STEP_WIDTHS = 2  # the same, for a smear shorter than one step
_MAX_LONGITUDE_STEP_RAD = 0.2  # so that the small rings near the axis are still followed
_FIELD_MARGIN = 1.1  # times the corner's radius, up to which the lens model is trusted
_REAR_RAD = 3.0  # a fisheye spreads the point behind it round a whole circle


class _Band(NamedTuple):
    axes: Array  # rows: towards longitude 0, towards 90°, and the spin axis
    rings: tuple[float, float]  # angles from the spin axis
    longitudes: tuple[float, float]
    widest_rad: float  # from the boresight, up to which the lens model is trusted


def matched_peaks(
    filtered: FilteredImage, camera: Camera, turn_rad: Array, threshold_snr: float, count: int
) -> tuple[Array, Array, Array]:
    """The middles (n, 2) of the `count` best streaks, their mean heights, and their SNRs.

    `turn_rad` is the rotation during the exposure. A star at an angle ρ from its axis draws an
    arc of θ = |turn_rad| in longitude, which is L = f θ sin ρ pixels long.

    1. Resample the image, already under a Gaussian of width σ, onto rings and longitudes.
    2. Average over θ along each ring. The Gaussian correlates noise over 2√π σ, so this scales
       the noise by about (1 + (L / 2√π σ)²)^−¼, which is exact for L = 0 and for long streaks.
    3. Keep the local maxima above the threshold.
    4. From the best down, drop the peaks on the same ring within θ of one that is kept.
    """
    angle_rad = float(np.linalg.norm(turn_rad))
    # A strip's rings lie mostly outside it, and a streak that closes on itself has no middle.
    if max(camera.size) > MAX_REMAP_PX or not 0 < angle_rad < 2 * np.pi:
        return np.zeros((0, 2)), np.zeros(0), np.zeros(0)
    pole = turn_rad / angle_rad
    side = unit(cross(pole, np.array([1e-9, 2e-9, 1.0])))
    axes = np.array([cross(side, pole), side, pole])  # longitude 0 goes through the boresight
    grid = camera.unproject(pixel_grid(camera, _GRID))
    x, y, z = axes @ grid.T
    rings, longitudes = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    margin = max(camera.width, camera.height) / camera.fx / (_GRID - 1)
    edges = np.linspace(max(rings.min() - margin, 0), min(rings.max() + margin, np.pi), _BANDS + 1)

    bands = []
    for inner, outer in pairwise(edges):
        near = (rings > inner - margin) & (rings < outer + margin)
        pad = margin / max(min(math.sin(inner), math.sin(outer)), margin) + angle_rad / 2
        span = max(longitudes[near].min(), -np.pi) - pad, min(longitudes[near].max(), np.pi) + pad
        band = _Band(axes, (inner, outer), span, _widest_rad(camera))
        bands.append(_search_band(filtered, camera, band, angle_rad, threshold_snr))
    peaks = np.concatenate(bands)
    peaks = peaks[np.argsort(-peaks[:, 0], kind="stable")[:_MAX_PEAKS]]

    kept: list[Array] = []
    reach = _SUPPRESSION_WIDTHS * filtered.width_px / camera.fx
    while len(peaks) and len(kept) < count:  # a streak responds along twice its length
        kept.append(best := peaks[0])
        apart = np.abs((peaks[:, 5] - best[5] + np.pi) % (2 * np.pi) - np.pi)
        beyond_end = (apart - angle_rad) * math.sin(best[4]) > reach / 2
        peaks = peaks[beyond_end | (np.abs(peaks[:, 4] - best[4]) > reach)]
    found = np.reshape(kept, (-1, 6))
    return found[:, 2:4], found[:, 1], found[:, 0]


def _widest_rad(camera: Camera) -> float:
    if not camera.is_fisheye:
        return math.atan(_FIELD_MARGIN * math.tan(camera.corner_rad))
    # Past a fold, rays would land in the image again and find each streak twice.
    is_regular = camera.has_rays(pixel_grid(camera, 2)).all()
    return min(camera.corner_rad * (_FIELD_MARGIN if is_regular else 1), _REAR_RAD)


def _search_band(
    filtered: FilteredImage, camera: Camera, band: _Band, angle_rad: float, threshold_snr: float
) -> Array:
    """Rows of SNR, height, x, y, ring and longitude for each local peak."""
    axes, rings, longitudes, widest_rad = band
    ring_step = _RING_STEP_WIDTHS * filtered.width_px / camera.fx
    radius_px = camera.fx * math.sin(np.clip(np.pi / 2, *rings))
    run_step_px = _RUN_STEP_WIDTHS * filtered.width_px
    run = 2 * math.ceil(angle_rad * radius_px / (2 * run_step_px) - 0.5) + 1  # odd
    if run > 1:
        longitude_step = min(angle_rad / run, _MAX_LONGITUDE_STEP_RAD)
    else:
        longitude_step = _SPOT_STEP_WIDTHS * filtered.width_px / radius_px

    def nodes(low: float, high: float, step: float) -> Array:
        return np.arange(
            low - _NODES_BEFORE * step, high + _NODES_AFTER * step, _NODE_SPACING * step
        )

    ring, longitude = nodes(*rings, ring_step)[:, None], nodes(*longitudes, longitude_step)
    around = np.cos(longitude)[:, None] * axes[0] + np.sin(longitude)[:, None] * axes[1]
    rays = np.sin(ring)[..., None] * around + np.cos(ring)[..., None] * axes[2]
    # Rays far outside the field are drawn in to just outside, where the lens model still holds.
    coarse = camera.project(drawn_in(rays, widest_rad)).astype(np.float32)
    half = _NODE_SPACING // 2
    pixels = cv2.resize(coarse, None, fx=_NODE_SPACING, fy=_NODE_SPACING)[half:-half, half:-half]

    means = cv2.blur(cv2.remap(filtered.pixels, pixels, None, cv2.INTER_LINEAR), (run, 1))
    row_rings = ring[0, 0] + (np.arange(len(means)) + 0.5) * ring_step
    lengths_px = angle_rad * camera.fx * np.sin(row_rings)
    noise_gains = (1 + (lengths_px / (2 * math.sqrt(math.pi) * filtered.width_px)) ** 2) ** -0.25
    limits = (threshold_snr * median(filtered.noise_tiles) * noise_gains).astype(np.float32)
    is_peak = (means > limits[:, None]) & (means == cv2.dilate(means, np.ones((3, 3), np.uint8)))
    rows, columns = np.divmod(np.flatnonzero(is_peak[1:-1]) + means.shape[1], means.shape[1])

    heights, positions = means[rows, columns], pixels[rows, columns]
    snrs = heights / (filtered.noise_at(positions) * filtered.noise_gain * noise_gains[rows])
    peak_longitudes = longitude[0] + (columns + 0.5) * longitude_step
    peaks = np.column_stack([snrs, heights, positions, row_rings[rows], peak_longitudes])
    is_on_sphere = (row_rings >= 0) & (row_rings <= np.pi)  # the margins run past both poles
    return peaks[(snrs > threshold_snr) & is_on_sphere[rows]]
