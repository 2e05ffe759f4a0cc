"""How the simulated camera turns."""

import math
from collections.abc import Callable

import numpy as np
from scipy.spatial.transform import Rotation

from star_tracker.maths.geometry import Array, unit

MOTIONS = ("detumble", "wander", "steady")
_DETUMBLE_S = 16.0
_STEP_S = 0.01
_CHUNK_STEPS = 200
_START_S = -2.0  # the first frame's exposure begins before time 0


class Motion:
    """An attitude history, integrated on demand from a body rate given as a function of time."""

    def __init__(self, start: Rotation, rate_rad_s: Callable[[float], Array]) -> None:
        self.rate_rad_s = rate_rad_s
        self._quaternions = Rotation.identity(1).as_quat()  # at each step from _START_S
        self._origin = Rotation.identity()
        self._origin = start * self.icrs_from_camera(0.0).inv()

    @classmethod
    def steady(cls, start: Rotation, rate_rad_s: Array | tuple[float, ...] = (0, 0, 0)) -> "Motion":
        return cls(start, lambda _: np.asarray(rate_rad_s, dtype=float))

    def icrs_from_camera(self, times_s: Array | float) -> Rotation:
        steps = np.maximum(np.asarray(times_s) - _START_S, 0) / _STEP_S
        while len(self._quaternions) < steps.max() + 2:
            self._extend()
        before = Rotation.from_quat(self._quaternions[steps.astype(int)])
        after = Rotation.from_quat(self._quaternions[steps.astype(int) + 1])
        part = Rotation.from_rotvec((before.inv() * after).as_rotvec() * (steps % 1)[..., None])
        return self._origin * before * part

    def mean_rate_rad_s(self, start_s: float, end_s: float) -> Array:
        turn = self.icrs_from_camera(start_s).inv() * self.icrs_from_camera(end_s)
        return turn.as_rotvec() / (end_s - start_s)

    def _extend(self) -> None:
        done = len(self._quaternions) - 1
        middles_s = _START_S + (done + 0.5 + np.arange(_CHUNK_STEPS)) * _STEP_S
        turns = Rotation.from_rotvec([self.rate_rad_s(time_s) * _STEP_S for time_s in middles_s])
        for level in range(math.ceil(math.log2(_CHUNK_STEPS))):  # running product, by doubling
            span = 2**level
            turns = Rotation.concatenate([turns[:span], turns[:-span] * turns[span:]])
        attitudes = Rotation.from_quat(self._quaternions[-1]) * turns
        self._quaternions = np.concatenate([self._quaternions, attitudes.as_quat()])


def random_attitude(rng: np.random.Generator) -> Rotation:
    return Rotation.from_quat(rng.normal(size=4))


def pointing(ra_deg: float, dec_deg: float, north_angle_deg: float = 0.0) -> Rotation:
    """The attitude with this boresight, and north at this angle anticlockwise from image-up."""
    return Rotation.from_euler("ZYZ", [ra_deg, 90 - dec_deg, north_angle_deg - 90], degrees=True)


def wandering_axis(time_s: float) -> Array:
    """A unit vector that drifts all over, about a radian in 5 s."""
    return unit(
        np.array(
            [
                math.cos(0.21 * time_s),
                math.sin(0.13 * time_s + 1),
                0.7 * math.sin(0.17 * time_s + 0.4),
            ]
        )
    )


def named_motion(name: str, start: Rotation, speed_rad_s: float) -> Motion:
    """Slowing smoothly to rest, or at a constant speed about a wandering or a fixed axis."""

    def rate_rad_s(time_s: float) -> Array:
        progress = min(max(time_s / _DETUMBLE_S, 0), 1) if name == "detumble" else 0
        axis = wandering_axis(0 if name == "steady" else time_s)
        return speed_rad_s * (1 + math.cos(math.pi * progress)) / 2 * axis

    return Motion(start, rate_rad_s)
