"""A multiplicative Kalman filter for the body's attitude and a MEMS gyro's bias.

Frames arrive late, so there are two states. The anchor stands at the last frame's time and takes
the measurements. The head is the anchor carried forward through the gyro samples since.
"""

import math
from collections import deque
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from star_tracker.maths.geometry import (
    Array,
    inverse,
    right_jacobian,
    rotation_matrix,
    rotation_vector,
)
from star_tracker.model.results import Rate
from star_tracker.settings import check_limits, setting

_HISTORY_S = 5.0  # the latest that a frame can be
_MAX_GAP_S = 0.5  # of gyro samples; after a longer one the attitude is lost
_ACCELERATION_RAD_S2 = math.radians(2)  # allowed for across missing samples
_OUTLIER_CHI2 = 25.0
_REJECTIONS = 3  # in a row, after which it is the filter that is wrong


@dataclass(frozen=True, kw_only=True)
class GyroSettings:
    gyro_noise_deg_s: float = setting(
        0.05, "σ of one sample, if the IMU's messages do not state it", range=(1e-6, 10.0)
    )
    gyro_bias_deg_s: float = setting(
        1.0, "σ of the bias before any star is seen", range=(1e-6, 20.0)
    )
    gyro_drift_deg_s: float = setting(
        1e-4, "σ of the bias's random walk over one second", range=(0.0, 1.0)
    )
    gyro_scale_error: float = setting(
        5e-4, "σ of the gyro's scale and alignment errors, as a share of the rate", range=(0.0, 0.2)
    )

    def __post_init__(self) -> None:
        check_limits(self)


@dataclass(frozen=True, eq=False)
class GyroSample:
    stamp_ns: int
    rate_rad_s: Array  # about the body's axes
    covariance_rad2_s2: Array


@dataclass(frozen=True, eq=False)
class Sight:
    """What one frame's stars say, about the body's axes: its attitude, or else its turn."""

    stamp_ns: int
    matrix: Array  # icrs_from_body, or earlier_body_from_body
    covariance_rad2: Array
    since_ns: int | None = None  # for a turn, the earlier frame's stamp


@dataclass(frozen=True, eq=False)
class State:
    stamp_ns: int
    icrs_from_body: Array
    bias_rad_s: Array
    covariance: Array  # 6×6: a small turn about the body's axes, then the bias
    has_attitude: bool = False


class AttitudeFilter:
    def __init__(self, settings: GyroSettings) -> None:
        self._settings = settings
        self._samples: deque[GyroSample] = deque()  # from the last one at or before the anchor
        self._waiting: deque[Sight] = deque(maxlen=50)  # for the gyro to catch up
        self._anchor: State | None = None
        self._head: State | None = None
        self._attitude_ns: int | None = None  # of the last frame whose attitude was taken
        self._rejections = 0
        self.notices: deque[str] = deque(maxlen=10)  # for the operator

    def add_gyro(self, sample: GyroSample) -> State | None:
        """The state at the sample's time, or None for a sample that cannot be used."""
        if not np.isfinite([*sample.rate_rad_s, *sample.covariance_rad2_s2.flat]).all():
            self.notices.append("the IMU sent a number that is not finite")
            return None
        gap_s = (sample.stamp_ns - self._head.stamp_ns) / 1e9 if self._head else math.inf
        if -_MAX_GAP_S < gap_s <= 0:
            self.notices.append("clock trouble: IMU stamps are repeated or out of order")
            return None
        if abs(gap_s) >= _MAX_GAP_S:
            self._restart(sample)
            return self._head
        assert self._head
        self._samples.append(sample)
        self._head = self._step(self._head, self._samples[-2], sample, sample.stamp_ns)[0]
        while self._waiting and self._waiting[0].stamp_ns <= sample.stamp_ns:
            self.add_sight(self._waiting.popleft())
        if self._samples[0].stamp_ns < sample.stamp_ns - 2 * _HISTORY_S * 1e9:
            self._anchor = self._advance(sample.stamp_ns - round(_HISTORY_S * 1e9))[0]
        return self._head

    def add_sight(self, sight: Sight) -> None:
        if not self._anchor or not self._head:
            return
        ahead_s = (sight.stamp_ns - self._head.stamp_ns) / 1e9
        if sight.stamp_ns <= self._anchor.stamp_ns or ahead_s > _HISTORY_S:
            if self._anchor.has_attitude or abs(ahead_s) > _HISTORY_S:
                self.notices.append("clock trouble: a frame's stamp does not fit the IMU's")
            return
        if ahead_s > 0:
            self._waiting.append(sight)
            return
        before = self._anchor
        state, transition = self._advance(sight.stamp_ns)
        if sight.since_ns is None:
            state = self._take_attitude(state, sight)
        # A turn from a frame whose attitude was taken would count that frame's stars twice.
        elif abs(sight.since_ns - before.stamp_ns) < 1000 and before.stamp_ns != self._attitude_ns:
            state = self._take_turn(before, state, transition, sight)
        self._anchor = state
        for earlier, later in pairwise(self._samples):
            state = self._step(state, earlier, later, later.stamp_ns)[0]
        self._head = state

    def _restart(self, sample: GyroSample) -> None:
        """The attitude is lost; the bias is kept as a place to start."""
        if self._head:
            self.notices.append(
                "clock trouble: the IMU's stamps jumped, so the attitude starts again"
            )
        bias = self._head.bias_rad_s if self._head else np.zeros(3)
        self._anchor = self._head = State(sample.stamp_ns, np.eye(3), bias, self._doubt())
        self._samples, self._rejections = deque([sample]), 0
        self._waiting.clear()

    def _doubt(self) -> Array:
        return np.diag([0.0] * 3 + [math.radians(self._settings.gyro_bias_deg_s) ** 2] * 3)

    def _advance(self, stamp_ns: int) -> tuple[State, Array]:
        """The anchor carried to a later time, and the transition matrix. Uses up samples."""
        assert self._anchor
        state, transition, samples = self._anchor, np.eye(6), self._samples
        while state.stamp_ns < stamp_ns:
            state, step = self._step(
                state, samples[0], samples[1], min(samples[1].stamp_ns, stamp_ns)
            )
            transition = step @ transition
            if state.stamp_ns == samples[1].stamp_ns:
                samples.popleft()
        return state, transition

    def _step(
        self, state: State, earlier: GyroSample, later: GyroSample, stamp_ns: int
    ) -> tuple[State, Array]:
        """Carry a state to a time between two samples, along the straight line between them."""
        span_s, gap_s = (stamp_ns - state.stamp_ns) / 1e9, (later.stamp_ns - earlier.stamp_ns) / 1e9
        share = (stamp_ns - earlier.stamp_ns) / 1e9 / gap_s - span_s / gap_s / 2
        rate = (
            earlier.rate_rad_s + share * (later.rate_rad_s - earlier.rate_rad_s) - state.bias_rad_s
        )
        turn, transition = rotation_matrix(rate * span_s), np.eye(6)
        transition[:3, :3], transition[:3, 3:] = turn.T, -span_s * (np.eye(3) + turn.T) / 2
        covariance = transition @ state.covariance @ transition.T
        covariance[:3, :3] += later.covariance_rad2_s2 * (gap_s * span_s)
        # Scale errors are taken to last about a second.
        unmodelled = (
            self._settings.gyro_scale_error**2 * (rate @ rate)
            + _ACCELERATION_RAD_S2**2 * gap_s**3 / 50
        )
        drift = math.radians(self._settings.gyro_drift_deg_s) ** 2
        covariance.flat[::7] += np.array([unmodelled] * 3 + [drift] * 3) * span_s
        moved = State(
            stamp_ns, state.icrs_from_body @ turn, state.bias_rad_s, covariance, state.has_attitude
        )
        return moved, transition

    def _take_attitude(self, state: State, sight: Sight) -> State:
        if state.has_attitude:
            miss = rotation_vector(state.icrs_from_body.T @ sight.matrix)
            spread = state.covariance[:3, :3] + sight.covariance_rad2
            if updated := self._update(state, miss, spread, state.covariance[:, :3]):
                self._attitude_ns = sight.stamp_ns
                return updated
            if self._rejections < _REJECTIONS:
                return state
            self.notices.append(
                "the stars keep disagreeing with the IMU: check its mount and its noise"
            )
        covariance = self._doubt()
        if not state.has_attitude:
            covariance[3:, 3:] = state.covariance[3:, 3:]
        covariance[:3, :3] = sight.covariance_rad2
        self._attitude_ns, self._rejections = sight.stamp_ns, 0
        return State(state.stamp_ns, sight.matrix, state.bias_rad_s, covariance, has_attitude=True)

    def _take_turn(self, before: State, state: State, transition: Array, sight: Sight) -> State:
        """A turn measures this attitude's error less the earlier one's, and so the bias."""
        predicted = before.icrs_from_body.T @ state.icrs_from_body
        shared = transition @ before.covariance[:, :3] @ predicted  # of this error with the earlier
        coupling = state.covariance[:, :3] - shared
        spread = coupling[:3] - shared[:3].T + predicted.T @ before.covariance[:3, :3] @ predicted
        miss = rotation_vector(predicted.T @ sight.matrix)
        if updated := self._update(state, miss, spread + sight.covariance_rad2, coupling):
            return updated
        if self._rejections < _REJECTIONS:
            return state
        self._rejections = 0
        return replace(state, covariance=self._doubt(), has_attitude=False)

    def _update(self, state: State, miss: Array, spread: Array, coupling: Array) -> State | None:
        """The Kalman update, or None for an outlier."""
        precision = inverse((spread + spread.T) / 2)
        if miss @ precision @ miss > _OUTLIER_CHI2:
            self._rejections += 1
            return None
        self._rejections, gain = 0, coupling @ precision
        step, covariance = gain @ miss, state.covariance - gain @ coupling.T
        left, _, right = np.linalg.svd(state.icrs_from_body)  # squared up, as rounding adds up
        turned = left @ right @ rotation_matrix(step[:3])
        return replace(
            state, icrs_from_body=turned, bias_rad_s=state.bias_rad_s + step[3:],
            covariance=(covariance + covariance.T) / 2,
        )  # fmt: skip


def sight_of(
    stamp_ns: int, attitude: tuple[Array, Array] | None, rate: Rate | None, body_from_camera: Array
) -> Sight | None:
    """A frame's attitude and its covariance or, failing that, its rate; never both."""
    mount = body_from_camera
    if attitude:
        return Sight(stamp_ns, attitude[0] @ mount.T, mount @ attitude[1] @ mount.T)
    if not rate or rate.method != "gyro":
        return None
    gap_ns = 2 * (stamp_ns - rate.stamp_ns)
    turn_rad = rate.rate_rad_s * gap_ns / 1e9
    by_rate = mount @ right_jacobian(turn_rad) * gap_ns / 1e9
    covariance = by_rate @ rate.covariance_rad2_s2 @ by_rate.T
    return Sight(stamp_ns, rotation_matrix(mount @ turn_rad), covariance, stamp_ns - gap_ns)
