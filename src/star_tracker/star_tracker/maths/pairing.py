"""Pair points with their predicted partners, and weigh the pairs against chance.

The partners are catalogue stars for identification, and the last frame's stars for the gyro.
"""

import math

import numpy as np

from star_tracker.maths.geometry import Array
from star_tracker.native import kernels

_GATE_CHI2 = 16.0
_CHANCE_PER_GATE = 0.15  # a gate admits only partners so bright that this few fall in by chance
_TRUE_SHARE = 0.3
_TESTED_POINTS = 50
_LOG_FACTORIALS = np.array([math.lgamma(n + 1) for n in range(_TESTED_POINTS + 2)])
_CROWD = 3  # neighbours from which the local density of points is taken


def pair_up(
    points: Array, gates: Array, partners: Array, partners_per_area: float
) -> tuple[Array, Array]:
    """Indices of points and of their partners, which are listed brightest first.

    Each point takes the nearest partner within its gate, a covariance (n, 2, 2). A partner in
    dispute goes to the nearer point.
    """
    pairs = np.empty((2, len(points)), np.int64)
    count = kernels.pair_up(
        points,
        gates,
        partners,
        _GATE_CHI2,
        _CHANCE_PER_GATE * len(partners) / partners_per_area,
        pairs,
    )
    return pairs[0, :count], pairs[1, :count]


def above_chance(paired: Array, gates: Array, partners_per_area: float) -> Array:
    """The leading part of `paired`, up to where fainter points find partners only by chance.

    Hundreds of false points would otherwise bring enough chance pairs to outvote the true ones.
    """
    areas = math.pi * _GATE_CHI2 * np.sqrt(np.abs(np.linalg.det(gates[paired])))
    chances = np.minimum(partners_per_area * areas, _CHANCE_PER_GATE)
    # The log odds that _TRUE_SHARE of the points so far are stars, against none.
    gains = np.cumsum(np.log1p(_TRUE_SHARE / (1 - _TRUE_SHARE) / chances))
    return paired[: np.argmax(gains + (paired + 1) * math.log(1 - _TRUE_SHARE)) + 1]


def log_odds_of_pairs(
    points: Array,
    area: float,
    paired: Array,
    ranks: Array,
    residuals: Array,
    variances: Array,
    partner_count: float = math.inf,
) -> float:
    """How much likelier the points are if they are their partners than if they fell at random.

    `ranks` is each partner's place by brightness, from 1. The odds are the best over the n
    brightest points, for any n, less the price of that choice.
    """
    points = points[:_TESTED_POINTS]
    tested = paired < len(points)
    paired, variances = paired[tested], variances[tested]

    chi2 = (residuals[tested] ** 2 / variances).sum(axis=1)
    densities = np.exp(-chi2 / 2) / (2 * np.pi * np.sqrt(variances.prod(axis=1)))
    # The chance that the i-th point is the j-th partner falls off as j outgrows i.
    identities = (paired + 3.5) / (np.maximum(ranks[tested], 1) + paired + 3) ** 2
    identities *= 1 + (paired + 3.5) / partner_count
    gains = np.zeros(len(points))
    gains[paired] = np.log(np.maximum(densities * identities * _areas(points, paired, area), 1))

    counts, hits = np.arange(1, len(points) + 1), np.cumsum(gains > 0)
    # The share of points that have a partner is unknown, so average over it.
    which_are_paired = (
        _LOG_FACTORIALS[hits] + _LOG_FACTORIALS[counts - hits] - _LOG_FACTORIALS[counts + 1]
    )
    odds = np.cumsum(gains) + which_are_paired
    return float((odds[1:] - np.log(counts[1:] * (counts[1:] - 1))).max())


def _areas(points: Array, paired: Array, field_area: float) -> Array:
    """The area over which each paired point could have fallen by chance.

    It is less than the field's where points crowd, so that clutter earns nothing by landing on
    a star cluster.
    """
    if len(points) <= _CROWD:
        return np.full(len(paired), field_area)
    plane = points[:, 0] + 1j * points[:, 1]
    distances = np.partition(np.abs(plane[paired, None] - plane), _CROWD, axis=1)[:, _CROWD]
    return np.minimum(2 * np.pi * distances**2 * len(points) / _CROWD, field_area)
