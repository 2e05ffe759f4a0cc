"""A multiplicative Kalman filter for the body's attitude and a MEMS gyro's bias.

The model is that of Lefferts, Markley and Shuster, "Kalman filtering for spacecraft attitude
estimation". The gyro reads the true rate, plus a bias b that walks at random, plus white noise.
The state is the rotation R from the body to ICRS, and b. Its error x = (δθ, δb) is defined by
R_true = R exp(δθ) and b_true = b + δb, and has the 6×6 covariance P.

Frames arrive late, so there are two states. The delayed state stands at the last frame's time and
takes the measurements. The current state is that one propagated through the gyro samples since.
"""

import math
from collections import deque
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from star_tracker.fusion.measurements import GyroSample, StarMeasurement
from star_tracker.maths.geometry import Array, inverse, rotation_matrix, rotation_vector
from star_tracker.settings import check_limits, documented, setting

# The latest that a frame can be. Each frame propagates the samples since then again, so a longer
# history would cost time as well as memory.
_HISTORY_S = 5.0
_MAX_GAP_S = 0.5  # of gyro samples; the filter bridges a few lost ones, but not an outage
# Across a gap t, an unseen swing of the rate adds the variance α² t⁴ × _GAP_VARIANCE_SHARE. Both
# are chosen so that it is nothing at 100 Hz, and about 4′ (1σ) across the longest gap.
_ACCELERATION_RAD_S2 = math.radians(2)
_GAP_VARIANCE_SHARE = 1 / 50
_SCALE_ERROR_TIME_S = 1.0  # a scale error is treated as noise that stays the same for this long
_OUTLIER_CHI2 = 25.0  # with 3 degrees of freedom, one good measurement in 65,000 is further off
_MAX_REJECTIONS = 3  # in a row; chance would never do that, so it is the filter that is wrong
_SAME_STAMP_NS = 1000  # a rate's stamp is half a gap, and was rounded
_WORSE_STAMPS = 2.0  # chosen: a learned σ wavers by less from frame to frame
_MAX_WAITING_FRAMES = 50  # ahead of the gyro: the whole history at 10 frames a second
_MAX_NOTICES = 10  # bounds the memory if nobody reads them
_MAX_RATE_RAD_S = 1000.0  # far beyond any MEMS gyro's range, and far below an overflow


@documented
@dataclass(frozen=True, kw_only=True)
class GyroSettings:
    """The errors of a MEMS gyro. Each is also a ROS parameter."""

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
class State:
    """R, b and P at one time. Until `has_attitude`, R is only relative to the first sample."""

    stamp_ns: int
    icrs_from_body: Array
    bias_rad_s: Array
    covariance: Array
    has_attitude: bool = False


class KalmanFilter:
    """`current` is the newest state, and `notices` holds what the operator should be told."""

    def __init__(self, settings: GyroSettings) -> None:
        self._settings = settings
        self._samples: deque[GyroSample] = deque()  # from the last at or before the delayed state
        self._waiting: deque[StarMeasurement] = deque(maxlen=_MAX_WAITING_FRAMES)
        self._delayed: State | None = None
        self._attitude_ns: int | None = None  # of the last frame whose attitude was taken
        self._rejections = 0
        self._stamp_sigma_s = 0.0
        self.current: State | None = None
        self.notices: deque[str] = deque(maxlen=_MAX_NOTICES)

    def add_gyro(self, sample: GyroSample) -> State | None:
        """The state at the sample's time, or None for a sample that cannot be used."""
        if fault := fault_of(sample):
            self.notices.append(f"the IMU sent {fault}")
            return None
        gap_s = (sample.stamp_ns - self.current.stamp_ns) / 1e9 if self.current else math.inf
        if -_MAX_GAP_S < gap_s <= 0:
            self.notices.append("clock trouble: IMU stamps are repeated or out of order")
            return None
        if abs(gap_s) >= _MAX_GAP_S:
            self._restart(sample)
            return self.current
        assert self.current
        self._samples.append(sample)
        self.current = self._propagate(self.current, self._samples[-2], sample, sample.stamp_ns)[0]
        while self._waiting and self._waiting[0].stamp_ns <= sample.stamp_ns:
            self.add_stars(self._waiting.popleft())
        if self._samples[0].stamp_ns < sample.stamp_ns - 2 * _HISTORY_S * 1e9:
            self._delayed = self._advance(sample.stamp_ns - round(_HISTORY_S * 1e9))[0]
        return self.current

    def add_stars(self, measured: StarMeasurement) -> None:
        """Apply a measurement at its own time, or keep it until the gyro gets there."""
        if not self._delayed or not self.current:
            return
        if not np.isfinite(measured.matrix).all() or not _is_covariance(measured.covariance_rad2):
            self.notices.append("a frame's attitude or rate is not finite, or has no covariance")
            return
        ahead_s = (measured.stamp_ns - self.current.stamp_ns) / 1e9
        if measured.stamp_ns <= self._delayed.stamp_ns or ahead_s > _HISTORY_S:
            if self._delayed.has_attitude or abs(ahead_s) > _HISTORY_S:
                self.notices.append("clock trouble: a frame's stamp does not fit the IMU's")
            return
        if ahead_s > 0:
            self._waiting.append(measured)
            return
        before = self._delayed
        state, transition = self._advance(measured.stamp_ns)
        if measured.stamp_sigma_s is not None:
            state = self._learn_stamps(state, measured.stamp_sigma_s, before.stamp_ns)
        if measured.since_ns is None:
            covariance = measured.covariance_rad2 + self._mistiming(state, self._stamp_sigma_s**2)
            state = self._take_attitude(state, replace(measured, covariance_rad2=covariance))
        elif (
            abs(measured.since_ns - before.stamp_ns) < _SAME_STAMP_NS
            # A turn from a frame whose attitude was taken would count that frame's stars twice.
            and before.stamp_ns != self._attitude_ns
        ):
            state = self._take_turn(before, state, transition, measured)
        self._delayed = state
        for earlier, later in pairwise(self._samples):
            state = self._propagate(state, earlier, later, later.stamp_ns)[0]
        self.current = state

    def _mistiming(self, state: State, variance_s2: float) -> Array:
        """An attitude whose time is off by δt is off by ω δt."""
        rate_rad_s = self._samples[0].rate_rad_s - state.bias_rad_s
        return np.outer(rate_rad_s, rate_rad_s) * variance_s2

    def _learn_stamps(self, state: State, sigma_s: float, last_ns: int) -> State:
        """If the stamps turn out far worse than was thought, so is what they have taught."""
        before_s, self._stamp_sigma_s = self._stamp_sigma_s, sigma_s
        if not (state.has_attitude and sigma_s > _WORSE_STAMPS * before_s):
            return state
        covariance, mistiming = state.covariance.copy(), self._mistiming(state, sigma_s**2)
        covariance[:3, :3] += mistiming
        covariance[3:, 3:] += 2 * mistiming / max((state.stamp_ns - last_ns) / 1e9, sigma_s) ** 2
        return replace(state, covariance=covariance)

    def _restart(self, sample: GyroSample) -> None:
        """The attitude is lost; the bias is kept as a place to start."""
        if self.current:
            self.notices.append(
                "clock trouble: the IMU's stamps jumped, so the attitude starts again"
            )
        bias = self.current.bias_rad_s if self.current else np.zeros(3)
        self._delayed = self.current = State(sample.stamp_ns, np.eye(3), bias, self._prior())
        self._samples, self._rejections = deque([sample]), 0
        self._waiting.clear()

    def _prior(self) -> Array:
        """The covariance before any star is seen."""
        return np.diag([0.0] * 3 + [math.radians(self._settings.gyro_bias_deg_s) ** 2] * 3)

    def _advance(self, stamp_ns: int) -> tuple[State, Array]:
        """The delayed state at a later time, and the transition matrix. Uses up samples."""
        assert self._delayed
        state, transition, samples = self._delayed, np.eye(6), self._samples
        while state.stamp_ns < stamp_ns:
            state, step = self._propagate(
                state, samples[0], samples[1], min(samples[1].stamp_ns, stamp_ns)
            )
            transition = step @ transition
            if state.stamp_ns == samples[1].stamp_ns:
                samples.popleft()
        return state, transition

    def _propagate(
        self, state: State, earlier: GyroSample, later: GyroSample, stamp_ns: int
    ) -> tuple[State, Array]:
        """The state a span t later, between two samples that are T apart, and the transition Φ.

        1. The rate ω is the samples' straight line at the middle of the span, less b.
        2. R ← R Δ, where Δ = exp(ω t).
        3. Φ = [[Δᵀ, −t (I + Δᵀ) / 2], [0, I]], by the trapezoid rule for the bias's effect.
        4. P ← Φ P Φᵀ + Q t. For δθ, Q is the sample's covariance × T, plus terms for the scale
           error and for a gap in the samples. For δb it is the density of the random walk.
        """
        span_s, gap_s = (stamp_ns - state.stamp_ns) / 1e9, (later.stamp_ns - earlier.stamp_ns) / 1e9
        share = (stamp_ns - earlier.stamp_ns) / 1e9 / gap_s - span_s / gap_s / 2
        rate = (
            earlier.rate_rad_s + share * (later.rate_rad_s - earlier.rate_rad_s) - state.bias_rad_s
        )
        turn, transition = rotation_matrix(rate * span_s), np.eye(6)
        transition[:3, :3], transition[:3, 3:] = turn.T, -span_s * (np.eye(3) + turn.T) / 2
        covariance = transition @ state.covariance @ transition.T
        covariance[:3, :3] += later.covariance_rad2_s2 * (gap_s * span_s)
        unmodelled = (
            self._settings.gyro_scale_error**2 * (rate @ rate) * _SCALE_ERROR_TIME_S
            + _ACCELERATION_RAD_S2**2 * gap_s**3 * _GAP_VARIANCE_SHARE
        )
        drift = math.radians(self._settings.gyro_drift_deg_s) ** 2
        covariance += np.diag([unmodelled] * 3 + [drift] * 3) * span_s
        moved = State(
            stamp_ns, state.icrs_from_body @ turn, state.bias_rad_s, covariance, state.has_attitude
        )
        return moved, transition

    def _take_attitude(self, state: State, measured: StarMeasurement) -> State:
        """An attitude Z with covariance V measures δθ itself.

        The innovation is log(Rᵀ Z), its covariance is P_θθ + V, and its cross-covariance with x is
        P's first three columns. The first attitude, or one after many outliers, replaces R.
        """
        if state.has_attitude:
            innovation = rotation_vector(state.icrs_from_body.T @ measured.matrix)
            covariance = state.covariance[:3, :3] + measured.covariance_rad2
            if updated := self._update(state, innovation, covariance, state.covariance[:, :3]):
                self._attitude_ns = measured.stamp_ns
                return updated
            if self._rejections < _MAX_REJECTIONS:
                return state
            self.notices.append(
                "the stars keep disagreeing with the IMU: check its mount and its noise"
            )
        covariance = self._prior()
        if not state.has_attitude:
            covariance[3:, 3:] = state.covariance[3:, 3:]
        covariance[:3, :3] = measured.covariance_rad2
        self._attitude_ns, self._rejections = measured.stamp_ns, 0
        return State(
            state.stamp_ns, measured.matrix, state.bias_rad_s, covariance, has_attitude=True
        )

    def _take_turn(
        self, before: State, state: State, transition: Array, measured: StarMeasurement
    ) -> State:
        """A turn Z with covariance V measures this attitude's error less the earlier one's.

        The two errors are correlated, as in Roumeliotis and Burdick, "Stochastic cloning: a
        generalized framework for processing relative state measurements". With R₀, P₀ and δθ₀
        those of the earlier frame:

        1. The predicted turn is Δ = R₀ᵀ R, and the innovation log(Δᵀ Z) measures δθ − Δᵀ δθ₀.
        2. The covariance of x with Δᵀ δθ₀ is M = Φ P₀[:, θ] Δ.
        3. The cross-covariance of x with the innovation is C = P[:, θ] − M.
        4. The innovation's covariance is C_θ − M_θᵀ + Δᵀ P₀_θθ Δ + V.
        """
        predicted = before.icrs_from_body.T @ state.icrs_from_body
        innovation = rotation_vector(predicted.T @ measured.matrix)
        shared = transition @ before.covariance[:, :3] @ predicted
        cross_covariance = state.covariance[:, :3] - shared
        earlier = predicted.T @ before.covariance[:3, :3] @ predicted
        covariance = cross_covariance[:3] - shared[:3].T + earlier + measured.covariance_rad2
        if updated := self._update(state, innovation, covariance, cross_covariance):
            return updated
        if self._rejections < _MAX_REJECTIONS:
            return state
        self._rejections = 0
        return replace(state, covariance=self._prior(), has_attitude=False)

    def _update(
        self, state: State, innovation: Array, innovation_covariance: Array, cross_covariance: Array
    ) -> State | None:
        """The Kalman update for an innovation y with covariance S and cross-covariance C.

        1. If yᵀ S⁻¹ y is too large, or S is singular, it is an outlier: the result is None.
        2. The gain is K = C S⁻¹, and (δθ, δb) = K y.
        3. R ← R exp(δθ), b ← b + δb and P ← P − K Cᵀ.
        """
        try:
            precision = inverse((innovation_covariance + innovation_covariance.T) / 2)
        except np.linalg.LinAlgError:
            precision = None
        if precision is None or innovation @ precision @ innovation > _OUTLIER_CHI2:
            self._rejections += 1
            return None
        self._rejections, gain = 0, cross_covariance @ precision
        step, covariance = gain @ innovation, state.covariance - gain @ cross_covariance.T
        left, _, right = np.linalg.svd(state.icrs_from_body)  # squared up, as rounding adds up
        turned = left @ right @ rotation_matrix(step[:3])
        return replace(
            state, icrs_from_body=turned, bias_rad_s=state.bias_rad_s + step[3:],
            covariance=(covariance + covariance.T) / 2,
        )  # fmt: skip


def fault_of(sample: GyroSample) -> str | None:
    """What makes a sample unusable, if anything does."""
    rate, covariance = sample.rate_rad_s, sample.covariance_rad2_s2
    if not np.isfinite([*rate, *covariance.flat]).all():
        return "a number that is not finite"
    if np.abs(rate).max() > _MAX_RATE_RAD_S or np.abs(covariance).max() > _MAX_RATE_RAD_S**2:
        return f"a rate or a noise over {_MAX_RATE_RAD_S:g} rad/s"
    return None if _is_covariance(covariance) else "a covariance with a negative variance"


def _is_covariance(matrix: Array) -> bool:
    if not np.isfinite(matrix).all():
        return False
    least, _, most = np.linalg.eigvalsh(matrix / 2 + matrix.T / 2)
    return bool(least >= -np.finfo(np.float32).eps * most)  # it may have been rounded to float32
