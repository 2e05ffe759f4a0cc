"""How the simulated camera turns."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from star_tracker.errors import InputError
from star_tracker.maths.geometry import Array, unit

MOTIONS = ("detumble", "wander", "steady")
FLIGHT_AXIS = np.array([-0.5345, 0.8018, 0.2673])  # (−2, 3, 1) / √14: every axis has a part
_DETUMBLE_S = 16.0  # so that a demonstration of 20 s ends at rest
_STEP_S = 0.01  # the rate is constant within a step; shorter ones follow it better, at more cost
_CHUNK_STEPS = 200  # integrated at once: enough to spread NumPy's overhead
# The wandering axis. Unrelated frequencies, so that it does not soon retrace its path.
_WANDER_RAD_S, _WANDER_PHASES_RAD, _WANDER_ROLL_SHARE = (0.21, 0.13, 0.17), (0, 1, 0.4), 0.7
_START_S = -2.0  # the first frame's exposure begins before time 0


class Motion:
    """An attitude history, integrated on demand from a body rate given as a function of time.

    `start` is `icrs_from_camera` at time 0. By the midpoint rule, each step of length h turns the
    attitude by R(t + h) = R(t) exp(ω(t + h/2) h), which is exact for a steady rate.
    """

    def __init__(self, start: Rotation, rate_rad_s: Callable[[float], Array]) -> None:
        self.rate_rad_s = rate_rad_s
        self._quaternions = Rotation.identity(1).as_quat()  # at each step from _START_S
        self._origin = Rotation.identity()
        self._origin = start * self.icrs_from_camera(0.0).inv()

    @classmethod
    def steady(cls, start: Rotation, rate_rad_s: Array | tuple[float, ...] = (0, 0, 0)) -> "Motion":
        return cls(start, lambda _: np.asarray(rate_rad_s, dtype=float))

    def icrs_from_camera(self, times_s: Array | float) -> Rotation:
        if not np.isfinite(times_s).all():
            raise InputError("a simulated time must be finite")
        steps = np.maximum(np.asarray(times_s) - _START_S, 0) / _STEP_S
        while len(self._quaternions) < steps.max() + 2:
            self._extend()
        before = Rotation.from_quat(self._quaternions[steps.astype(int)])
        after = Rotation.from_quat(self._quaternions[steps.astype(int) + 1])
        part = Rotation.from_rotvec((before.inv() * after).as_rotvec() * (steps % 1)[..., None])
        return self._origin * before * part

    def mean_rate_rad_s(self, start_s: float, end_s: float) -> Array:
        """The steady rate that makes the same turn; over no time at all, the rate itself."""
        if end_s == start_s:
            return np.asarray(self.rate_rad_s(start_s), dtype=float)
        turn = self.icrs_from_camera(start_s).inv() * self.icrs_from_camera(end_s)
        return turn.as_rotvec() / (end_s - start_s)

    def _extend(self) -> None:
        done = len(self._quaternions) - 1
        middles_s = _START_S + (done + 0.5 + np.arange(_CHUNK_STEPS)) * _STEP_S
        rates_rad_s = np.array([self.rate_rad_s(time_s) for time_s in middles_s], dtype=float)
        if rates_rad_s.shape[1:] != (3,) or not np.isfinite(rates_rad_s).all():
            raise InputError("a simulated rate must be three finite numbers")
        # Interpolation takes the short way round, so a step must turn by less than half a circle.
        if np.abs(rates_rad_s).max() * math.sqrt(3) * _STEP_S >= math.pi:
            raise InputError("a simulated rate must stay under 10,000°/s about each axis")
        turns = Rotation.from_rotvec(rates_rad_s * _STEP_S)
        for level in range(math.ceil(math.log2(_CHUNK_STEPS))):  # running product, by doubling
            span = 2**level
            turns = Rotation.concatenate([turns[:span], turns[:-span] * turns[span:]])
        attitudes = Rotation.from_quat(self._quaternions[-1]) * turns
        self._quaternions = np.concatenate([self._quaternions, attitudes.as_quat()])


@dataclass(frozen=True, kw_only=True)
class Vibration:
    """A shake on top of a motion: a turn of A sin(2π f t) about each axis of the camera.

    The default frequencies fit no whole number of cycles into an exposure of 0.2 s, so that the
    mean attitude differs from frame to frame.
    """

    amplitude_deg: float = 0.03
    frequencies_hz: tuple[float, float, float] = (31.3, 43.7, 37.1)

    def __post_init__(self) -> None:
        values = self.amplitude_deg, *self.frequencies_hz
        if len(self.frequencies_hz) != 3 or not all(0 <= value < math.inf for value in values):
            raise InputError("a vibration needs an amplitude and three frequencies, none negative")

    def turn(self, times_s: Array | float, span_s: float = 0.0) -> Rotation:
        """The mean turn over a span T around each time: A sin(2π f t) · sin(π f T) / (π f T)."""
        frequencies_hz = np.array(self.frequencies_hz)
        waves = np.sin(2 * math.pi * np.multiply.outer(times_s, frequencies_hz))
        turns_deg = self.amplitude_deg * waves * np.sinc(frequencies_hz * span_s)
        return Rotation.from_rotvec(turns_deg, degrees=True)


def random_attitude(rng: np.random.Generator) -> Rotation:
    return Rotation.from_quat(rng.normal(size=4))


def pointing(ra_deg: float, dec_deg: float, north_angle_deg: float = 0.0) -> Rotation:
    """The attitude with this boresight, and north at this angle anticlockwise from image-up."""
    return Rotation.from_euler("ZYZ", [ra_deg, 90 - dec_deg, north_angle_deg - 90], degrees=True)


def wandering_axis(time_s: float) -> Array:
    """A unit vector that drifts all over, about a radian in 5 s."""
    x, y, z = np.multiply(_WANDER_RAD_S, time_s) + _WANDER_PHASES_RAD
    return unit(np.array([math.cos(x), math.sin(y), _WANDER_ROLL_SHARE * math.sin(z)]))


def named_motion(name: str, start: Rotation, speed_rad_s: float) -> Motion:
    """Slowing smoothly to rest, or at a constant speed about a wandering or a fixed axis."""
    if name not in MOTIONS:
        raise InputError(f"unknown motion {name!r}; use one of {', '.join(MOTIONS)}")

    def rate_rad_s(time_s: float) -> Array:
        progress = min(max(time_s / _DETUMBLE_S, 0), 1) if name == "detumble" else 0
        axis = wandering_axis(0 if name == "steady" else time_s)
        return speed_rad_s * (1 + math.cos(math.pi * progress)) / 2 * axis

    return Motion(start, rate_rad_s)
