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
    and the floor. A partner in dispute goes to the nearer point.
    """
    paired, chosen = np.empty(len(points), np.int64), np.empty(len(points), np.int64)
    count = kernels.pair_up(
        points, covariances, partners, gates, floor_variance, GATE_CHI2, _CHANCE_PER_GATE * area,
        paired, chosen,
    )  # fmt: skip
    return paired[:count], chosen[:count]


def above_chance(paired: Array, gates: Array, partners_per_area: float) -> Array:
    """The leading part of `paired`, up to where fainter points find partners only by chance.

    Hundreds of false points would otherwise bring enough chance pairs to outvote the true ones.
    """
    areas = math.pi * GATE_CHI2 * np.sqrt(np.abs(np.linalg.det(gates[paired])))
    chances = np.minimum(partners_per_area * areas, _CHANCE_PER_GATE)
    # The log odds that each share of the points so far are stars, against none.
    gains = np.cumsum(np.log1p(_TRUE_SHARES / (1 - _TRUE_SHARES) / chances), axis=1)
    log_odds = gains + (paired + 1) * np.log1p(-_TRUE_SHARES)
    return paired[: np.argmax(log_odds.max(axis=0)) + 1]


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
