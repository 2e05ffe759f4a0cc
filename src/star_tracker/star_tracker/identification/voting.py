"""Lost in space by geometric voting, as Zhao uses it (after Kolomenkin and others)."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from star_tracker.catalogue.stars import Catalogue
from star_tracker.errors import InputError
from star_tracker.identification.budget import HYPOTHESIS_WORK, Budget
from star_tracker.identification.hypothesis import Detections, Hypothesis, hypothesis_from_pairs
from star_tracker.maths.geometry import Array, pairs_by_chord

# The brightest detections vote. More outvote more false stars, at a cost that grows as the square.
_VOTERS = 14
# The catalogue is cut where an average field has this many stars: enough to hold the voters of a
# poor field. Each further star adds chance votes.
_STARS_PER_FIELD = 25
# The share by which an uncalibrated lens may stretch a pair, and so the step in scale.
_LENS_SLACK = 0.003
_MIN_GROUP = 3  # the fewest stars that tell a mirrored image from a direct one
_TABLE_DECIMALS = 3  # of the widest chord, so that nearly equal cameras share a table


def search(detections: Detections, catalogue: Catalogue, budget: Budget) -> Iterator[Hypothesis]:
    """Hypotheses worth verifying, the nearest to the given focal length first.

    The model: the brightest detections are mostly stars, and the lens is known but for its scale,
    which is stepped through. At each scale:

    1. Two detections a chord c apart have the tolerance t = the larger of their errors + ½·slack·c.
    2. Every catalogue star that has a partner within c ± t gets one vote from each of the two.
    3. Each detection is taken for the star that has most of its votes.
    4. Two detections agree if their stars' chord is within c ± t. The group is those that agree
       with the one that has most agreement, and with more than half of one another.

    Source: Zhao, "Development of a Low-Cost Multi-Camera Star Tracker for Small Satellites".
    """
    camera = detections.camera
    if math.isinf(camera.focal_tolerance):
        raise InputError("geometric voting needs a calibration or a field of view")
    depth = min(round(_STARS_PER_FIELD / detections.sky_share), len(catalogue))
    widest = detections.widest_chord * (1 + camera.focal_tolerance)
    pairs, chords = _pair_table(catalogue, depth, round(widest, _TABLE_DECIMALS))
    errors = detections.error_bounds_rad()[:_VOTERS]
    slack = 0.0 if camera.calibrated else _LENS_SLACK
    steps = round(camera.focal_tolerance / _LENS_SLACK)
    for step in sorted(range(-steps, steps + 1), key=abs):
        if budget.exhausted:
            return
        scale = 1 + step * _LENS_SLACK
        observed = _chords(detections.rays(scale)[:_VOTERS])
        tolerances = np.maximum(errors[:, None], errors) + slack / 2 * observed
        stars = _elect(observed, tolerances, pairs, chords, depth, budget)
        agree = np.abs(_chords(catalogue.vectors_icrs[stars]) - observed) < tolerances
        group = np.flatnonzero(agree[np.argmax(agree.sum(axis=1))])
        group = group[agree[np.ix_(group, group)].sum(axis=1) > len(group) / 2 + 1]
        if len(group) >= _MIN_GROUP:
            budget.spend(HYPOTHESIS_WORK)
            seeds = group, stars[group]
            yield hypothesis_from_pairs(detections, seeds, catalogue.vectors_icrs, scale, slack)


def _chords(vectors: Array) -> Array:
    return np.linalg.norm(vectors[:, None] - vectors, axis=2)


@lru_cache(maxsize=1)
def _pair_table(catalogue: Catalogue, depth: int, widest: float) -> tuple[Array, Array]:
    """Every pair of stars that fits in the field, sorted by the chord between them."""
    return pairs_by_chord(catalogue.vectors_icrs[:depth], widest)


def _elect(
    observed: Array, tolerances: Array, pairs: Array, chords: Array, depth: int, budget: Budget
) -> Array:
    """The star with the most votes for each detection."""
    votes = np.zeros((len(observed), depth), dtype=np.int16)
    starts, ends = np.searchsorted(chords, [observed - tolerances, observed + tolerances])
    budget.spend(np.triu(ends - starts, 1).sum())  # a pair's votes take about a unit of work
    for one, other in zip(*np.triu_indices(len(observed), 1), strict=True):
        stars = pairs[starts[one, other] : ends[one, other]].ravel()
        votes[one, stars] += 1  # once a pair, however often the star is listed
        votes[other, stars] += 1
    return votes.argmax(axis=1)
