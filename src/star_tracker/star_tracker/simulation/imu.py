"""A MEMS gyro on the simulated body: white noise, and a bias that drifts."""

import math

import numpy as np

from star_tracker.errors import InputError
from star_tracker.fusion.measurements import GyroSample
from star_tracker.maths.geometry import Array
from star_tracker.simulation.motion import Motion


class SimulatedGyro:
    """Each sample is ω + b + n: the body's rate, a bias, and white noise of σ `noise_deg_s`.

    The bias starts at ±`bias_deg_s` on each axis, and walks at random by `drift_deg_s` √(t / 1 s).
    """

    def __init__(
        self,
        motion: Motion,
        body_from_camera: Array,
        seed: int,
        rate_hz: float = 100.0,
        noise_deg_s: float = 0.05,
        bias_deg_s: float = 0.2,
        drift_deg_s: float = 1e-4,
    ) -> None:
        if not 0 < rate_hz < math.inf:
            raise InputError(f"a gyro's rate must be positive, not {rate_hz:g} Hz")
        self._motion, self._mount, self._period_s = motion, body_from_camera, 1 / rate_hz
        self._rng, self._count = np.random.default_rng(seed), 0
        self._noise_rad_s = math.radians(noise_deg_s)
        self._walk_rad_s = math.radians(drift_deg_s) * math.sqrt(self._period_s)
        self.bias_rad_s = math.radians(bias_deg_s) * self._rng.choice([-1.0, 1.0], 3)

    def samples_until(self, end_s: float, start_ns: int = 0) -> list[GyroSample]:
        """Those not given yet."""
        samples = []
        while (time_s := self._count * self._period_s) <= end_s:
            self._count += 1
            self.bias_rad_s = self.bias_rad_s + self._rng.normal(0, self._walk_rad_s, 3)
            rate = self._mount @ self._motion.rate_rad_s(time_s) + self.bias_rad_s
            rate += self._rng.normal(0, self._noise_rad_s, 3)
            samples.append(
                GyroSample(start_ns + round(time_s * 1e9), rate, self._noise_rad_s**2 * np.eye(3))
            )
        return samples
