"""Rawashdeh's relative attitude: each frame against a key frame, so that errors do not add up."""

from typing import NamedTuple

import numpy as np

from star_tracker.maths.correspondence import Correspondence, FramePair
from star_tracker.maths.geometry import MIRROR_SIGNS, Array
from star_tracker.maths.matching import match_rotation
from star_tracker.maths.projection import shutter_of
from star_tracker.model.camera import Camera
from star_tracker.model.directions import Directions, Orientation
from star_tracker.model.results import Centroids, RelativeAttitude

_SAME_STAMP_NS = 1000  # rounding, in a gap that went through seconds
_START_VARIANCES = 4.0  # of the last turn's: the last match to the key frame was as unsure again
_KEPT_SHARE = 0.5  # of the stars in view that the key frame must still have


class _KeyFrame(NamedTuple):
    camera: Camera
    stars: Directions
    attitude: RelativeAttitude


class RelativeTracker:
    """The key frame moves on only when half of the stars in view are new."""

    def __init__(self) -> None:
        self._key: _KeyFrame | None = None
        self._last: tuple[int, RelativeAttitude, Array] | None = None  # last: key_from_camera

    def update(
        self, pair: FramePair, found: Correspondence, centroids: Centroids
    ) -> RelativeAttitude:
        rate_rad_s = found.turn.vector_rad / pair.gap_s
        earlier_ns = centroids.stamp_ns - round(pair.gap_s * 1e9)
        key, from_key = self._key, None
        if self._last and key and abs(self._last[0] - earlier_ns) < _SAME_STAMP_NS:
            _, before, key_from_earlier = self._last
            if key.camera is centroids.camera or key.camera == centroids.camera:
                from_key = _match_to_key(key, key_from_earlier, pair, found, rate_rad_s)
        else:  # the chain is broken, so the reference starts again
            before = RelativeAttitude(np.eye(3), np.zeros((3, 3)), earlier_ns)
        if not (key and from_key):
            stars = pair.earlier.directions_at_stamp(rate_rad_s)
            self._key = key = _KeyFrame(centroids.camera, stars, before)
            from_key = found.orientation

        (matrix, covariance), start = from_key, key.attitude
        attitude = RelativeAttitude(
            start.reference_from_camera @ matrix,
            matrix.T @ start.covariance_rad2 @ matrix + covariance,
            start.reference_stamp_ns,
        )
        self._last = centroids.stamp_ns, attitude, matrix
        return _unmirrored(attitude) if centroids.mirrored else attitude


def _match_to_key(
    key: _KeyFrame,
    key_from_earlier: Array,
    pair: FramePair,
    found: Correspondence,
    rate_rad_s: Array,
) -> Orientation | None:
    """A chain of verified turns says where the key frame's stars are, so no odds are needed."""
    turn, covariance = found.orientation
    start = Orientation(key_from_earlier @ turn, _START_VARIANCES * covariance)
    shutter = shutter_of(rate_rad_s, pair.later.line_delay_s)
    count = len(key.stars.vectors)
    match = match_rotation(pair.later.points, key.stars, start, lambda _: shutter, count)
    if not match or len(match.points) < _KEPT_SHARE * len(found.later):
        return None
    return match.orientation


def _unmirrored(attitude: RelativeAttitude) -> RelativeAttitude:
    return RelativeAttitude(
        attitude.reference_from_camera * MIRROR_SIGNS,
        attitude.covariance_rad2 * MIRROR_SIGNS,
        attitude.reference_stamp_ns,
    )
