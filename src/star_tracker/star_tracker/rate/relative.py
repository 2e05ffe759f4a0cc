"""Rawashdeh's relative attitude: each frame against a key frame, so that errors do not add up."""

import numpy as np

from star_tracker.maths.correspondence import Correspondence, FramePair, Turn, View
from star_tracker.maths.geometry import (
    MIRROR_SIGNS,
    right_jacobian,
    rotation_matrix,
    rotation_vector,
)
from star_tracker.model.results import Centroids, RelativeAttitude


class RelativeTracker:
    """The key frame moves on only when half of the stars in view are new."""

    def __init__(self) -> None:
        self._key: tuple[View, RelativeAttitude] | None = None
        self._last: tuple[int, RelativeAttitude] | None = None

    def update(
        self, pair: FramePair, found: Correspondence, centroids: Centroids
    ) -> RelativeAttitude:
        rate_rad_s = found.turn.vector_rad / pair.gap_s
        earlier_ns = centroids.stamp_ns - round(pair.gap_s * 1e9)
        if self._last and self._key and abs(self._last[0] - earlier_ns) < 1000:
            before = self._last[1]
        else:  # the chain is broken, so the reference starts again
            before, self._key = RelativeAttitude(np.eye(3), np.zeros((3, 3)), earlier_ns), None

        attitude = None
        if self._key and self._key[0].camera == centroids.camera:
            view, key = self._key
            chained = before.reference_from_camera @ rotation_matrix(found.turn.vector_rad)
            guess = rotation_vector(key.reference_from_camera.T @ chained)
            direct = FramePair(view, pair.later.at_stamp(rate_rad_s), 1.0).match(
                [Turn(guess, 4 * found.turn.covariance_rad2)], search=False
            )
            if direct and 2 * len(direct.later) >= len(found.later):
                attitude = _compose(key, direct.turn)
        if not attitude:
            self._key = pair.earlier.at_stamp(rate_rad_s), before
            attitude = _compose(before, found.turn)
        self._last = centroids.stamp_ns, attitude
        return _unmirrored(attitude) if centroids.mirrored else attitude


def _compose(start: RelativeAttitude, turn: Turn) -> RelativeAttitude:
    matrix = rotation_matrix(turn.vector_rad)
    by_turn = right_jacobian(turn.vector_rad)
    covariance = (
        matrix.T @ start.covariance_rad2 @ matrix + by_turn @ turn.covariance_rad2 @ by_turn.T
    )
    return RelativeAttitude(
        start.reference_from_camera @ matrix, covariance, start.reference_stamp_ns
    )


def _unmirrored(attitude: RelativeAttitude) -> RelativeAttitude:
    return RelativeAttitude(
        attitude.reference_from_camera * MIRROR_SIGNS,
        attitude.covariance_rad2 * MIRROR_SIGNS,
        attitude.reference_stamp_ns,
    )
