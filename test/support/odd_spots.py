"""Spots that are no Gaussian, drawn with none of the package's code, with known centres of light.

A shape takes a star's offset from the middle, in halves of the width. It gives the Gaussians that
make its spot: each one's share of the light, its x and y from the centre of light, and its σ.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from helpers import render

SKY, NOISE = 1000.0, 5.0
MINUTE_NS = 60 * 10**9


def plain(sigma):
    return lambda place: [(1.0, np.zeros(2), sigma)]


def comet(place):
    return [(0.6, -1.2 * place, 0.8), (0.4, 1.8 * place, 1.4)]


def crooked(place):
    """The same tail everywhere, which no round lens gives."""
    return comet(np.array([0.6, -0.3]))


def stretched(half_of):
    """A line, from minus to plus what this gives for the place."""
    return lambda place: [(0.2, k * np.array(half_of(place)), 0.9) for k in (-1, -0.5, 0, 0.5, 1)]


def ring(radius):
    angles = np.arange(16) * np.pi / 8
    offsets = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    return lambda place: [(1 / 16, offset, 0.8) for offset in offsets]


def paint(size, positions, fluxes, shape, smear=(0, 0)):
    """The stars' light alone. `smear` is each one's whole path, in pixels."""
    width, height = size
    reach, steps = 14 + int(np.abs(smear).max() / 2), int(2 * np.hypot(*smear)) + 1
    path = np.outer((np.arange(steps) + 0.5) / steps - 0.5, smear)
    edges = np.arange(2 * reach + 1) - 0.5
    image = np.zeros((height + 4 * reach, width + 4 * reach))
    for position, flux in zip(positions, fluxes, strict=True):
        left, top = np.floor(position).astype(int) + reach
        for share, offset, sigma in shape((position - np.array(size) / 2) / (width / 2)):
            places = position % 1 + reach + offset + path
            across, down = np.diff(ndtr((edges - places.T[..., None]) / sigma))
            light = flux * share / steps * down.T @ across
            image[top : top + 2 * reach, left : left + 2 * reach] += light
    return image[2 * reach : -2 * reach, 2 * reach : -2 * reach]


def glimpse(shape, number, alter=lambda light, positions: light):
    """A random sky at rest, ten minutes after the last, and the simulator's truth of it."""
    frame, truth = render("array", number)
    light = paint(frame.camera.size, truth.star_positions_px, 150 * truth.star_snrs, shape)
    light = alter(light, truth.star_positions_px[np.argsort(-truth.star_snrs)])
    pixels = light + np.random.default_rng(number).normal(SKY, NOISE, light.shape)
    pixels[0, :3] = 30000  # the sensor's ceiling
    pixels = np.minimum(pixels, 30000).astype(np.float32)
    return replace(frame, pixels=pixels, stamp_ns=10 * number * MINUTE_NS), truth


def misses_px(centroids, truth, count=12):
    """From the truth of the brightest lone stars to their centroids, and those covariances."""
    truths = truth.star_positions_px[np.argsort(-truth.star_snrs)]
    apart = np.sort(np.linalg.norm(truths[:, None] - truths, axis=2), axis=1)[:, 1]
    inside = (np.minimum(truths, np.array(centroids.camera.size) - truths) > 10).all(axis=1)
    truths = truths[inside & (apart > 15)][:count]
    nearest = np.linalg.norm(centroids.positions_px - truths[:, None], axis=2).argmin(axis=1)
    return centroids.positions_px[nearest] - truths, centroids.covariances_px2[nearest]
