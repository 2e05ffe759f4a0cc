"""Measure a large turn against the guide's catalogue stars.

After a large turn, two frames share only a strip of sky, whose few stars hardly fix the roll. But
the guide has the earlier frame's attitude and the stars around it, so every star of both counts.
"""

import math

from star_tracker.maths.correspondence import Correspondence, FramePair, Turn
from star_tracker.maths.geometry import chi2_and_determinant, rotation_vector
from star_tracker.maths.matching import match_rotation
from star_tracker.maths.projection import shutter_of
from star_tracker.model.directions import Orientation
from star_tracker.model.guide import Lock

_LARGE_TURN_SHARE = 0.5  # of the angle to a corner; frames then share under two thirds of their sky
_AGREEING_CHI2 = 16.0  # 4σ


def anchored(pair: FramePair, found: Correspondence, lock: Lock) -> Correspondence:
    """A verified match with a better turn, if there is one. `lock` is of the earlier frame.

    With A the earlier attitude, the match's turn says where the later frame's stars are. They give
    its attitude B. The turn is R = AᵀB, and its covariance is Rᵀ P_A R + P_B.
    """
    (turn, doubt), vector_rad = found.orientation, found.turn.vector_rad
    if math.hypot(*vector_rad[:2].tolist()) < _LARGE_TURN_SHARE * lock.camera.corner_rad:
        return found
    points, line_delay_s = pair.later.points, pair.later.line_delay_s
    if line_delay_s and not lock.spin:  # the earlier attitude was found with its skew unknown
        return found
    earlier, earlier_covariance = lock.orientation
    carried = turn.T @ earlier_covariance @ turn
    shutter = shutter_of(vector_rad / pair.gap_s, line_delay_s)
    start = Orientation(earlier @ turn, carried + doubt)
    match = match_rotation(points, lock.stars, start, lambda _: shutter, lock.depth)
    if not match:
        return found
    matrix = earlier.T @ match.orientation.reference_from_image
    covariance = carried + match.orientation.covariance_rad2
    if pair.lens:
        pixels, variances = points.positions_px[match.points], match.variances_px2.sum(axis=1)
        covariance += pair.lens.spread(pair.lens.turn_slopes(pixels, variances))
    chi2 = chi2_and_determinant(rotation_vector(turn.T @ matrix), covariance + doubt)[0]
    if chi2 > _AGREEING_CHI2 or covariance.trace() > doubt.trace():
        return found
    orientation = Orientation(matrix, covariance)
    return found._replace(turn=Turn.of(orientation), orientation=orientation, allows_for_lens=True)
