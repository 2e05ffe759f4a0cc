"""Search with a filter matched to a known smear.

In polar coordinates about the spin axis every streak is a straight run of the same length, so
however the smear varies over the field, the filter is a running mean along each ring.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np

from star_tracker.imaging.regions import FilteredImage
from star_tracker.maths.geometry import Array, cross, median, unit
from star_tracker.model.camera import Camera, pixel_grid

_BANDS = 6  # of rings, each resampled over only the part that crosses the frame
_NODE_SPACING = 8  # samples between points that are projected exactly
_GRID = 33
_MAX_PEAKS = 4000


class _Band(NamedTuple):
    axes: Array  # rows: towards longitude 0, towards 90°, and the spin axis
    rings: tuple[float, float]  # angles from the spin axis
    longitudes: tuple[float, float]
    cos_corner: float  # of the widest angle in the field


def matched_peaks(
    filtered: FilteredImage, camera: Camera, turn_rad: Array, threshold_snr: float, count: int
) -> tuple[Array, Array, Array]:
    """The middles (n, 2) of the `count` best streaks, their mean heights, and their SNRs."""
    angle_rad = float(np.linalg.norm(turn_rad))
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
        band = _Band(axes, (inner, outer), span, cos_corner=grid[:, 2].min())
        bands.append(_search_band(filtered, camera, band, angle_rad, threshold_snr))
    peaks = np.concatenate(bands)
    peaks = peaks[np.argsort(-peaks[:, 0], kind="stable")[:_MAX_PEAKS]]

    kept: list[Array] = []
    reach = 3.5 * filtered.width_px / camera.fx
    while len(peaks) and len(kept) < count:  # a streak answers all along twice its length
        kept.append(best := peaks[0])
        apart = np.abs((peaks[:, 5] - best[5] + np.pi) % (2 * np.pi) - np.pi)
        ahead = (apart - angle_rad) * math.sin(best[4]) > reach / 2
        peaks = peaks[ahead | (np.abs(peaks[:, 4] - best[4]) > reach)]
    found = np.reshape(kept, (-1, 6))
    return found[:, 2:4], found[:, 1], found[:, 0]


def _search_band(
    filtered: FilteredImage, camera: Camera, band: _Band, angle_rad: float, threshold_snr: float
) -> Array:
    """Rows of SNR, height, x, y, ring and longitude for each local peak."""
    axes, rings, longitudes, cos_corner = band
    ring_step = 1.25 * filtered.width_px / camera.fx
    radius_px = camera.fx * math.sin(np.clip(np.pi / 2, *rings))
    run = 2 * math.ceil(angle_rad * radius_px / (4.6 * filtered.width_px) - 0.5) + 1  # odd
    longitude_step = min(angle_rad / run, 0.2) if run > 1 else 2 * filtered.width_px / radius_px

    def nodes(low: float, high: float, step: float) -> Array:
        return np.arange(low - 6 * step, high + 14 * step, _NODE_SPACING * step)

    ring, longitude = nodes(*rings, ring_step)[:, None], nodes(*longitudes, longitude_step)
    around = np.cos(longitude)[:, None] * axes[0] + np.sin(longitude)[:, None] * axes[1]
    rays = np.sin(ring)[..., None] * around + np.cos(ring)[..., None] * axes[2]
    # Rays far outside the field are drawn in to just outside, where the lens model still holds.
    least_z = np.hypot(rays[..., 0], rays[..., 1]) / (1.1 * math.tan(math.acos(cos_corner)))
    rays[..., 2] = np.maximum(rays[..., 2], least_z + 1e-12)
    coarse = camera.project(rays).astype(np.float32)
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
    return peaks[(snrs > threshold_snr) & (row_rings[rows] >= 0)]
