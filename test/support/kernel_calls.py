"""One valid call of each kernel. Arrays wrapped in `Out` are written to."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from helpers import draw_spots
from star_tracker.catalogue.index import load_index
from star_tracker.catalogue.stars import Catalogue
from star_tracker.identification.triangles import _HIT
from star_tracker.imaging.fitting import ANGLE, LENGTH2, free_shape, new_stars
from star_tracker.imaging.regions import REGION
from star_tracker.native import kernels

SHAPE = 40, 48
SPOTS = np.array([[12.3, 10.6], [33.8, 27.2]])
FLUXES, PATHS = np.array([4000.0, 25000]), np.array([[0.6, 0.6], [9, -5]])
LOPSIDED, STEP = [(0.6, (-0.4, 0.2), 0.9), (0.4, (1.0, -0.9), 1.1)], 0.4  # shares, offsets and σ
HITS = [0, 20, 30, 30, 30, 39], [30, 40, 8, 9, 10, 47]  # (rows, columns): pixels and a track
LENS = np.array([640, 480, 900, 880, 320, 240, 0, -0.2, 0.05, 1e-3, -2e-3, 0.01, 0, 0, 0])


class Out(NamedTuple):
    array: np.ndarray


def out(*shape, dtype=float):
    return Out(np.zeros(shape, dtype))


def run(name, arguments):
    """What the kernel returns, and then its outputs. The arguments are left as they are."""
    given = [each.array.copy() if isinstance(each, Out) else each for each in arguments]
    returned = getattr(kernels, name)(*given)
    return returned, *(a for a, each in zip(given, arguments, strict=True) if isinstance(each, Out))


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def pixel_shares(offsets, sigma):
    return norm.cdf(offsets + 0.5, scale=sigma) - norm.cdf(offsets - 0.5, scale=sigma)


def smeared_stars(miss=0.0):
    """One with a short path and one with a long one, whose shapes are free."""
    stars = new_stars(SPOTS + miss, FLUXES * (1 - miss), 1.2 + miss / 3, np.ones(2))
    stars["value"][:, LENGTH2] = (PATHS**2).sum(axis=1) * (1 + miss)
    stars["value"][:, ANGLE] = np.arctan2(*PATHS.T[::-1]) + miss / 3
    free_shape(stars)
    return stars


def lopsided_pictures():
    """Of each of those stars: a sum of Gaussians, at many places along its path."""
    times, pictures = (np.arange(60) + 0.5)[:, None] / 60 - 0.5, np.zeros((2, *SHAPE))
    for picture, spot, flux, path in zip(pictures, SPOTS, FLUXES, PATHS, strict=True):
        for share, offset, sigma in LOPSIDED:
            picture += draw_spots(
                SHAPE, spot + offset + times * path, [flux * share / 60] * 60, sigma
            )
    return pictures


@cache
def stars_near_the_pole():
    return np.flatnonzero(Catalogue.hipparcos().vectors_icrs[:, 2] > 0.98)[:14]


@cache
def valid_calls():
    rng, single, whole = np.random.default_rng(0), np.float32, np.int64
    spots = draw_spots(SHAPE, SPOTS, [4000, 2500], 1.3).astype(single)
    image = (spots + rng.normal(100, 2, SHAPE)).astype(single)
    lopsided = lopsided_pictures().sum(axis=0).astype(single)
    cells = STEP * np.arange(-20, 21)
    table = sum(
        share * np.outer(pixel_shares(cells - y, sigma), pixel_shares(cells - x, sigma))
        for share, (x, y), sigma in LOPSIDED
    )
    stamps = np.array([table, table], single), STEP, 1.2, 6.0
    layers = rng.normal(0, 1, (3, *SHAPE)).astype(single)
    seen = np.ones(SHAPE, single)
    boxes = np.array([[3.0, 2, 22, 19], [24, 18, 43, 36]])
    points = rng.uniform(0, 100, (6, 2))
    partners = points[::-1] + rng.normal(0, 0.3, (6, 2))
    roots = rng.normal(0, 0.3, (6, 2, 2))
    covariances = roots @ roots.transpose(0, 2, 1) + 0.2 * np.eye(2)
    order, weights = np.arange(6), rng.uniform(1, 2, (6, 2))
    errors, design = rng.normal(size=(6, 2)), rng.normal(size=(6, 2, 3))
    fit = errors, design, rng.normal(size=3), np.ones(3), out(3), out(3, 3), out(6, 2), weights
    rays = unit(np.column_stack([rng.uniform(-0.2, 0.2, (6, 2)), np.ones(6)]))
    close = unit(np.array([[0, 0, 1], [0.1, 0, 1], [1e-4, 0, 1]]))
    shares = np.linspace(0, 1, 257)[:, None]
    linear_taps = np.maximum(1 - np.abs(np.arange(8) - 3 - shares), 0).astype(single)
    sky, index = Catalogue.hipparcos().vectors_icrs, load_index(Catalogue.hipparcos())
    picture = out(*SHAPE, dtype=single)
    struck = image - 100
    struck[HITS] += 900
    return {
        "tile_statistics": (image, 1, out(2, 2, dtype=single), out(2, 2, dtype=single)),
        "subtract_levels": (image, np.array([[90, 110]], single), 5.0, picture,
                            out(SHAPE[0], dtype=single), out(SHAPE[1], dtype=single)),
        "erase_hits": (2.0, 0.2, Out(struck)),
        "find_regions": (spots, spots, np.ones((1, 1), single), 5.0, out(8, dtype=REGION)),
        "fit_stars": (spots + 100, spots, 1e4, 0.0,
                      Out(new_stars(SPOTS + 0.3, np.full(2, 3e3), np.full(2, 1.33), np.ones(2)))),
        "fit_stamped_stars": (lopsided + 100, lopsided, 1e4, 0.0, Out(smeared_stars(0.3)), *stamps),
        "draw_stamped_stars": (smeared_stars(), *stamps, out(2, *SHAPE, dtype=single)),
        "back_project": (layers[:2].copy(), smeared_stars(), STEP, out(2, 41, 41, dtype=single)),
        "stars_in_cone": (rays, np.array([0.0, 0, 1]), 0.985, out(6, dtype=whole)),
        "blend_stars": (np.array([2, 5, 9]), np.array([0, 1, 2], np.int32), 1e-4, Out(close),
                        Out(np.array([3.0, 2, 1])), out(3)),
        "pair_up": (points, covariances, partners, covariances, 0.01, 16.0, 1e6,
                    out(6, dtype=whole), out(6, dtype=whole)),
        "pair_equations": (points, covariances, partners, covariances, design, order, 5 - order,
                           out(6, 2), out(6, 2, 3), out(6, 2)),
        "log_odds_of_pairs": (points[:2], 1e4, order[:2], order[:2] + 1, errors[:2], weights[:2],
                              50.0),
        "least_squares": fit,
        "cross_validate": (*fit, 1 / weights, np.array([0.0, 0.5]), 1e5, 16.0, out(2, 6), out(2)),
        "weighted_median": (points[:, 0].copy(), np.array([1.0, 4, 2, 1, 1, 2])),
        "project": (LENS, rays, out(6, 2), out(6, 2, 3)),
        "unproject": (LENS, 4 * points, out(6, 3), out(6, 3, 2)),
        "project_stars": (LENS, 0.5, np.eye(3), 1e-8 * np.eye(3), np.array([1e-12, 0, 0]), 0.0,
                          rays, np.zeros((6, 3, 3)), np.full(6, 240.0), out(6, dtype=whole),
                          out(6, 2), out(6, 2, 3), out(6, 2, 2), out(6, 2, 2)),
        "read_boxes": (image, boxes, 0, 0.1, picture, out(2, 3)),
        "filter_boxes": (spots, boxes, np.array([0.25, 0.5, 0.25], single), picture, out(2, 3)),
        "clear_boxes": (boxes, Out(image)),
        "search_triangles": (sky, index.triangles, index.shape_starts, index.cell_places,
                             index.cell_stars, sky[stars_near_the_pole()], np.full(14, 2e-4), 2, 8,
                             0.1, 0.003, 600.0, 1e4, 1e5, out(1, dtype=_HIT)),
        "search_crowd": (sky, index.triangles, index.shape_starts, index.cell_places,
                         index.cell_stars, sky[stars_near_the_pole()], np.full(14, 2e-4), 2, 8,
                         0.1, 0.003, 2e4, 5, 3, 1e5, out(1, dtype=_HIT)),
        "resample": (image, (rng.integers(16, 130, (5, 7, 2)) / 4).astype(single), linear_taps,
                     out(5, 7, dtype=single)),
        "combine_layers": (np.ones(3, single), np.ones(3, single), 1, picture,
                           layers[0], seen, layers[1], seen, layers[2], seen),
    }  # fmt: skip
