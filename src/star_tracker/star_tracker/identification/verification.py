"""How likely chance is to give a match this good, anywhere in the whole search.

We compute the odds B of the detections if they are these stars, averaged over every attitude and
lens that might have been tried, against their odds if they lie at random:

    B = (odds at the best fit) × (volume of fits as good) × (prior density there) / (choices)

Random detections give odds of 1 on average, so they reach B with probability at most 1/B (Markov's
inequality), however many hypotheses were looked at. The volume is Laplace's approximation.
"""

import math

import numpy as np

from star_tracker.identification.fisheye_search import MOST_LENSES
from star_tracker.identification.matching import Match
from star_tracker.maths.least_squares import FLOOR_CHOICES

# Attitudes fill a volume of 8π² rad³, and the image may be of either handedness.
LOST_IN_SPACE_LOG_PRIOR = -math.log(2 * 8 * math.pi**2)
_WAYS_TO_START = 2  # predicted, or searched for
_LENS_CHOICES = 20  # five models, at up to four slacks
_FIELD_CHOICES = 21  # lenses that cover every field of view
# Each fisheye that an uncalibrated frame is tried with pays for all of them, and 30 times more, so
# that together they add next to nothing to the pinholes' chance of a false match.
_FISHEYE_CHOICES = 30 * MOST_LENSES


def false_match_probability(log_odds: float, log_prior: float) -> float:
    """`log_odds` includes the volume, and `log_prior` is of the attitude."""
    return math.exp(-max(log_odds + log_prior - math.log(_WAYS_TO_START), 0))


def log_odds_with_lens(match: Match) -> float:
    """Of a match that has fitted the lens too, averaged over the lenses that might have been."""
    hypothesis, estimate = match.hypothesis, match.estimate
    detections, log_odds = hypothesis.detections, match.log_odds_of_pairs
    log_odds += (3 * math.log(2 * math.pi) + estimate.solution.log_determinant) / 2
    terms = hypothesis.lens_terms[: len(match.lens_precisions)]
    log_odds += (np.log(match.lens_precisions) - match.lens_precisions * terms**2).sum() / 2

    choices = _LENS_CHOICES if len(terms) else 1
    if estimate.floor_variance:
        choices *= FLOOR_CHOICES
    if math.isinf(detections.centroids.camera.focal_tolerance):
        choices *= _FIELD_CHOICES
    if detections.camera.is_fisheye and not detections.centroids.camera.calibrated:
        choices *= _FISHEYE_CHOICES
    return float(log_odds - math.log(choices))
