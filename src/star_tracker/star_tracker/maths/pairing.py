"""Pair points with their predicted partners, and weigh the pairs against chance.

The partners are catalogue stars for identification, and the last frame's stars for the gyro.
"""

import math

import numpy as np

from star_tracker.maths.geometry import Array
from star_tracker.native import kernels

GATE_CHI2 = 16.0  # on two axes: one true partner in 3,000 lies further off
# A gate admits only partners so bright that this many fall into it by chance. More would let
# wide gates fill with false pairs, and fewer would stop a match from spreading.
_CHANCE_PER_GATE = 0.15
# Of the points, down to where they are still worth pairing: in an ordinary frame, and in a crowd.
_TRUE_SHARES = np.array([[0.3], [0.05]])
_FEW_POINTS = 50  # bring few chance pairs, and the robust fit rejects those
_FEW_PAIRS = 8  # are always kept, so that a match can spread from them


def pair_up(
    points: Array,
    covariances: Array,
    partners: Array,
    gates: Array,
    area: float,
    floor_variance: float = 0.0,
) -> tuple[Array, Array]:
    """Indices of points and of their partners, which are spread over `area`, brightest first.

    Each point takes the partner of least χ², by the sum of its own covariance, the partner's gate
    and the floor. A partner in dispute goes to the nearer point. In a crowd, where most of many
    points find no partner, partners so faint that they are found only by chance are left out.
    """
    paired, chosen = np.empty(len(points), np.int64), np.empty(len(points), np.int64)
    count = kernels.pair_up(
        points, covariances, partners, gates, floor_variance, GATE_CHI2, _CHANCE_PER_GATE * area,
        paired, chosen,
    )  # fmt: skip
    paired, chosen = paired[:count], chosen[:count]
    if len(points) > max(_FEW_POINTS, 2 * count) and count > _FEW_PAIRS:
        sums = covariances[paired] + gates[chosen] + floor_variance * np.eye(2)
        order = np.argsort(chosen)
        chances = np.minimum(len(points) / area * _gate_areas(sums[order]), 1)
        kept = np.sort(order[: max(_count_above_chance(chosen[order], chances), _FEW_PAIRS)])
        return paired[kept], chosen[kept]
    return paired, chosen


def above_chance(paired: Array, gates: Array, partners_per_area: float) -> Array:
    """The leading part of `paired`, up to where fainter points find partners only by chance.

    Hundreds of false points would otherwise bring enough chance pairs to outvote the true ones.
    """
    chances = np.minimum(partners_per_area * _gate_areas(gates[paired]), _CHANCE_PER_GATE)
    return paired[: _count_above_chance(paired, chances)]


def _gate_areas(gates: Array) -> Array:
    return math.pi * GATE_CHI2 * np.sqrt(np.abs(np.linalg.det(gates)))


def _count_above_chance(places: Array, chances: Array) -> int:
    """How many pairs, at these rising places in a list, give the best odds against chance."""
    # The log odds that each share of the list so far is truly paired, against none of it.
    gains = np.cumsum(np.log1p(_TRUE_SHARES / (1 - _TRUE_SHARES) / chances), axis=1)
    log_odds = gains + (places + 1) * np.log1p(-_TRUE_SHARES)
    return int(np.argmax(log_odds.max(axis=0))) + 1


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

    The test is that of Lang and others ("Astrometry.net", 2010), with the brightness order and
    crowding added. Points are listed brightest first, from i = 0, and all are used.
    `ranks` is each partner's place by brightness, from j = 1.

    1. By chance, point i falls anywhere in an area Aᵢ = min(area, 2π d² n / 3), where d is the
       distance to its third neighbour among the first n points. So clutter that crowds earns
       nothing by landing on a star cluster. n is the least of 50, 100, 200, … that takes in
       point i, or all there are, so that faint points do not hide how the bright ones crowd.
    2. As a star, it is partner j with probability pᵢⱼ = (i + 3.5) / (i + j + 3)², which sums to 1
       over j and falls off as j outgrows i. It then lies at its residual with the normal
       density Nᵢ. Its gain is gᵢ = max(Nᵢ pᵢⱼ Aᵢ, 1).
    3. The share of points that are stars is unknown. Averaged over it, a given h of the first m
       points are stars with probability h! (m − h)! / (m + 1)!. So those m have the odds
       Bₘ = h! (m − h)! / (m + 1)! × Π gᵢ.
    4. The result is the largest Bₘ / (m (m − 1)), for m ≥ 2. Those weights sum to 1, which pays
       for the choice of m.
    5. More than 50 points may be a crowd, in which a star's place in the list says little. So the
       steps are taken again with i in pᵢⱼ the number of stars before the point, which counts as a
       star only if that raises Bₘ. Half of the larger result is taken, to pay for the choice.

    Each Bₘ is one term of a sum, over every way to name the points, that chance makes 1 on average.
    """
    return kernels.log_odds_of_pairs(
        points, area, paired, ranks, residuals, variances, partner_count
    )


def log_odds_in_windows(areas: Array, paired: Array, residuals: Array, variances: Array) -> float:
    """The same odds for points that were looked for only in windows, of these `areas`.

    That a window holds something proves nothing, since clutter may fill them all. The evidence
    is only where in its window each point lies: by chance anywhere, with density 1 / Aᵢ, and as a
    star at its residual, with density Nᵢ. If half of the points are stars, the odds are
    Π (1 + Aᵢ Nᵢ) / 2, with Nᵢ = 0 for a point that has no partner.
    """
    ratios = residuals * residuals / variances
    densities = np.exp(-0.5 * (ratios[:, 0] + ratios[:, 1]))
    densities /= 2 * math.pi * np.sqrt(variances[:, 0] * variances[:, 1])
    return float(np.log1p(areas[paired] * densities).sum()) - len(areas) * math.log(2)
