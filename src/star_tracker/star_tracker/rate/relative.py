"""Rawashdeh's relative attitude: each frame against a key frame, so that errors do not add up."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from star_tracker.maths.correspondence import (
    Correspondence,
    FramePair,
    View,
    is_lens_negligible,
    turn_slopes,
)
from star_tracker.maths.geometry import MIRROR_SIGNS, Array
from star_tracker.maths.matching import match_rotation
from star_tracker.maths.projection import shutter_of
from star_tracker.model.directions import Directions, Orientation
from star_tracker.model.inter_coding import widened_attitude
from star_tracker.model.lens import LensEstimate
from star_tracker.model.results import Centroids, RelativeAttitude

_SAME_STAMP_NS = 1000  # rounding, in a gap that went through seconds
_START_VARIANCES = 4.0  # of the last turn's: the last match to the key frame was as unsure again
_KEPT_SHARE = 0.5  # of the stars in view that the key frame must still have


class _Chained(NamedTuple):
    """An attitude from the reference. The lens's part is kept apart: it is alike in every link."""

    matrix: Array
    covariance_rad2: Array
    lens_errors_rad: Array | None  # (3, terms), whose square is its covariance
    reference_stamp_ns: int


@dataclass(frozen=True, eq=False)
class _KeyFrame:
    as_measured: View
    rate_rad_s: Array
    attitude: _Chained
    lens: LensEstimate | None

    @cached_property
    def view(self) -> View:
        return self.as_measured.through(self.lens)

    @cached_property
    def stars(self) -> Directions:
        return self.view.directions_at_stamp(self.rate_rad_s)


class RelativeTracker:
    """The key frame moves on only when half of the stars in view are new."""

    def __init__(self) -> None:
        self._key: _KeyFrame | None = None
        self._last: tuple[int, _Chained, Array] | None = None  # last: key_from_camera

    def update(
        self, pair: FramePair, found: Correspondence, centroids: Centroids
    ) -> RelativeAttitude:
        rate_rad_s = found.turn.vector_rad / pair.gap_s
        earlier_ns = centroids.stamp_ns - round(pair.gap_s * 1e9)
        key, from_key = self._key, None
        if self._last and key and abs(self._last[0] - earlier_ns) < _SAME_STAMP_NS:
            _, before, key_from_earlier = self._last
            if key.lens is not pair.lens:
                self._key = key = replace(key, lens=pair.lens)
            one, other = key.view.points.camera, pair.later.points.camera
            if one is other or one == other:
                from_key = _match_to_key(key, key_from_earlier, pair, found, rate_rad_s)
        else:  # the chain is broken, so the reference starts again
            before = _Chained(np.eye(3), np.zeros((3, 3)), None, earlier_ns)
        if not (key and from_key):
            self._key = key = _KeyFrame(pair.as_measured[0], rate_rad_s, before, pair.lens)
            from_key = found

        chained = _linked(key, from_key, pair.later)
        self._last = centroids.stamp_ns, chained, from_key.orientation.reference_from_image
        matrix, covariance, errors, reference_ns = chained
        if errors is not None:
            covariance = covariance + errors @ errors.T
        attitude = widened_attitude(RelativeAttitude(matrix, covariance, reference_ns), centroids)
        return _unmirrored(attitude) if centroids.mirrored else attitude


def _linked(key: _KeyFrame, from_key: Correspondence, later: View) -> _Chained:
    (matrix, covariance), start = from_key.orientation, key.attitude
    errors = None if start.lens_errors_rad is None else matrix.T @ start.lens_errors_rad
    if key.lens and not is_lens_negligible(key.lens, from_key):
        own = turn_slopes(key.lens, key.view.points, later.points, from_key) @ key.lens.root_px
        errors = own if errors is None else errors + own
    covariance = matrix.T @ start.covariance_rad2 @ matrix + covariance
    return _Chained(start.matrix @ matrix, covariance, errors, start.reference_stamp_ns)


def _match_to_key(
    key: _KeyFrame,
    key_from_earlier: Array,
    pair: FramePair,
    found: Correspondence,
    rate_rad_s: Array,
) -> Correspondence | None:
    """A chain of verified turns says where the key frame's stars are, so no odds are needed."""
    turn, covariance = found.orientation
    start = Orientation(key_from_earlier @ turn, _START_VARIANCES * covariance)
    shutter = shutter_of(rate_rad_s, pair.later.line_delay_s)
    count = len(key.stars.vectors)
    match = match_rotation(pair.later.points, key.stars, start, lambda _: shutter, count)
    if not match or len(match.points) < _KEPT_SHARE * len(found.later):
        return None
    return Correspondence(found.turn, match.orientation, match.stars, match.points)


def _unmirrored(attitude: RelativeAttitude) -> RelativeAttitude:
    return RelativeAttitude(
        attitude.reference_from_camera * MIRROR_SIGNS,
        attitude.covariance_rad2 * MIRROR_SIGNS,
        attitude.reference_stamp_ns,
    )
