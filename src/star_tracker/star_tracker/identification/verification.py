"""How likely chance is to give a match this good, anywhere in the whole search.

We compute the odds of the detections if they are these stars, averaged over every attitude and
lens that might have been tried, against their odds if they lie at random. Random detections give
odds of 1 on average, so they reach B with probability at most 1/B (Markov's inequality), however
many hypotheses were looked at. docs/methods.md has the details.
"""

import math

import numpy as np

from star_tracker.identification.matching import Match
from star_tracker.maths.geometry import log_determinant
from star_tracker.maths.pairing import log_odds_of_pairs

MAX_FALSE_MATCH_PROBABILITY = 1e-6


def false_match_probability(match: Match) -> float:
    detections = match.hypothesis.detections
    scale = 1 + match.hypothesis.lens_terms[0]
    log_odds = log_odds_of_pairs(
        detections.points * scale, 4 * detections.half_size.prod() * scale**2, match.detections,
        match.ranks, match.residuals, match.variances,
    )  # fmt: skip
    return math.exp(-max(log_odds + _log_share_of_search(match), 0))


def _log_share_of_search(match: Match) -> float:
    """The share of all attitudes and lenses that fit as well (Laplace's approximation)."""
    hypothesis, estimate = match.hypothesis, match.estimate
    share = log_determinant(estimate.covariance) / 2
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
