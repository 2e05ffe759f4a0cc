"""How likely chance is to give a match this good, anywhere in the whole search.

We compute the odds of the detections if they are these stars, averaged over every attitude and
lens that might have been tried, against their odds if they lie at random. Random detections give
odds of 1 on average, so they reach B with probability at most 1/B (Markov's inequality), however
many hypotheses were looked at. docs/methods.md has the details.
"""

import math

import numpy as np
from scipy.special import gammaln

from star_tracker.geometry import Array
from star_tracker.identification.matching import Match

MAX_FALSE_MATCH_PROBABILITY = 1e-6
_TESTED_DETECTIONS = 80
_CROWD = 3  # neighbours from which the local density of detections is taken


def false_match_probability(match: Match) -> float:
    return math.exp(-max(_log_odds_of_pairs(match) + _log_share_of_search(match), 0))


def _log_odds_of_pairs(match: Match) -> float:
    """The best odds over the n brightest detections, for any n, paying for that choice."""
    detections = match.hypothesis.detections
    scale = 1 + match.hypothesis.lens_terms[0]
    points = detections.points[:_TESTED_DETECTIONS] * scale
    tested = match.detections < len(points)
    seen, variances = match.detections[tested], match.variances[tested]

    chi2 = (match.residuals[tested] ** 2 / variances).sum(axis=1)
    densities = np.exp(-chi2 / 2) / (2 * np.pi * np.sqrt(variances.prod(axis=1)))
    # The chance that the i-th detection is the field's j-th star falls off as j outgrows i.
    identities = (seen + 3.5) / (np.maximum(match.ranks[tested], 1) + seen + 3) ** 2
    areas = _areas(points, seen, 4 * detections.half_size.prod() * scale**2)
    gains = np.zeros(len(points))
    gains[seen] = np.maximum(np.log(densities * identities * areas + 1e-300), 0)

    counts, hits = np.arange(1, len(points) + 1), np.cumsum(gains > 0)
    # The share of detections that are stars is unknown, so average over it.
    which_are_stars = gammaln(hits + 1) + gammaln(counts - hits + 1) - gammaln(counts + 2)
    odds = np.cumsum(gains) + which_are_stars
    return float((odds[2:] + np.log(2 / (counts[2:] * (counts[2:] - 1)))).max())


def _areas(points: Array, seen: Array, field_area: float) -> Array:
    """The area over which each detection could have fallen by chance.

    It is less than the field's where detections crowd, so that clutter earns nothing by landing
    on a star cluster.
    """
    if len(points) <= _CROWD:
        return np.full(len(seen), field_area)
    plane = points[:, 0] + 1j * points[:, 1]
    distances = np.partition(np.abs(plane[seen, None] - plane), _CROWD, axis=1)[:, _CROWD]
    return np.minimum(2 * np.pi * distances**2 * len(points) / _CROWD, field_area)


def _log_share_of_search(match: Match) -> float:
    """The share of all attitudes and lenses that fit as well (Laplace's approximation)."""
    hypothesis, estimate = match.hypothesis, match.estimate
    share = np.linalg.slogdet(estimate.covariance)[1] / 2
    if math.isinf(hypothesis.attitude_sigma_rad):
        share += 1.5 * math.log(2 * math.pi) - math.log(2 * 8 * math.pi**2)  # either handedness
    else:
        share -= 3 * math.log(hypothesis.attitude_sigma_rad) + 4.5  # up to 3σ from the prediction
    terms = hypothesis.lens_terms[: len(match.lens_precisions)]
    share += (np.log(match.lens_precisions) - match.lens_precisions * terms**2).sum() / 2

    choices = 2.0  # predicted or searched for
    if len(terms):
        choices *= 20  # lens models and slacks
    if estimate.floor_variance:
        choices *= 14
    if math.isinf(hypothesis.detections.centroids.camera.focal_tolerance):
        choices *= 20  # fields of view
    return float(share - math.log(choices))
