"""The camera's motion from solved frames: what it predicts, and what it does to an attitude."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from star_tracker.maths.geometry import (
    IDENTITY,
    MIRROR_AXIS,
    Array,
    chi2_and_determinant,
    inverse,
    rotation_matrix,
    rotation_vector,
    unit,
)
from star_tracker.maths.rates import arc_rate
from star_tracker.model.directions import Orientation
from star_tracker.model.guide import Spin
from star_tracker.model.results import Attitude, Centroids, Rate, Smear

# σ of an acceleration that has not been measured: a small satellite's wheels at full torque.
_UNKNOWN_ACCELERATION_RAD_S2 = math.radians(2)
_SURPRISE_PX = 0.5  # σ of a miss at the next frame that no history foretells
_SURPRISE_MEMORY = 0.7  # a frame: vibration or jitter widens the windows for about ten frames
_SURPRISE_CHI2 = 9.0  # one steady frame in 30 passes it, at the price of wider windows
_WANDER_SHARE = 0.4  # of that least miss, which is taken to be a lasting change
_MAX_GAP_RATIO = 4.0  # two rates that are more frames apart say nothing of the acceleration now
_ACCELERATING_CHI2 = 25.0  # 5σ, so that a steady camera's attitudes are left alone
_SUSPECT_CHI2 = 6.0  # from here an acceleration that is not clear still widens the covariance
# No steady acceleration moves a star's image by more than a third of its path. That is taken as 2σ.
_OFFSET_PER_PATH = 1 / 6
_HIDDEN_PATH_WIDTHS = 1.0  # a path of one σ widens a spot by 4%, which one frame cannot tell


def rates_to_try(centroids: Centroids, rate: Rate | None) -> list[Array | None]:
    """For a rolling shutter's skew. Arcs give two rates, and the wrong one doubles it."""
    if rate:
        return [rate.rate_rad_s]
    if not (centroids.line_delay_s and (arc := arc_rate(centroids))):
        return [None]
    # A shutter that chases the stars lengthens their arcs.
    chase = arc.rate_rad_s[0] * centroids.camera.fy * centroids.line_delay_s
    return [sign * arc.rate_rad_s * (1 - sign * chase) for sign in (1, -1)]


class _Measured(NamedTuple):
    stamp_ns: int
    value: Array
    covariance: Array


class SpinEstimator:
    """Differences of solved frames, about the axes of the images as stored."""

    def __init__(self) -> None:
        self.gap_s = 0.0  # between the last two solved frames
        self._frames = 0  # that were solved
        self._stamp_variance_s2 = 0.0
        self._attitude: _Measured | None = None
        self._rate: _Measured | None = None
        self._acceleration: _Measured | None = None
        self._smoothed: _Measured | None = None
        self._surprise_rad2_s4 = np.zeros((3, 3))

    def update(
        self, centroids: Centroids, orientation: Orientation, gyro: Rate | None, tracked: bool
    ) -> Spin | None:
        """The spin at this frame's stamp, or None if no rate is known.

        1. The mean rate ω since the last frame is the gyro's, or else the attitudes' difference.
        2. The acceleration α is the change from the rate before, or else to this frame's arcs.
        3. The rate now is ω + α t, where t is the time since ω's own stamp.
        4. For prediction, α goes through a Kalman filter, since a few faint streaks make it noisy.
           The process noise is a fading sum of the squares of α's surprises, so a manoeuvre is
           followed at once.
        """
        stamp_ns, before = centroids.stamp_ns, self._rate
        if gyro and gyro.method == "gyro":
            self._stamp_variance_s2 = gyro.stamp_sigma_s**2
        self._stamp_variance_s2 = max(self._stamp_variance_s2, centroids.stamp_resolution_s**2 / 12)
        rate = self._rate = self._mean_rate(stamp_ns, orientation, gyro, tracked)
        self._acceleration, self._frames = None, self._frames + 1
        if not rate:
            return None
        age_s = (stamp_ns - rate.stamp_ns) / 1e9
        self.gap_s = 2 * age_s
        if before and 0 < rate.stamp_ns - before.stamp_ns < _MAX_GAP_RATIO * self.gap_s * 1e9:
            self._acceleration = _change(before, rate)
        elif centroids.timed and (arc := arc_rate(centroids)):
            arc_rad_s = arc.rate_rad_s * np.sign(arc.rate_rad_s @ rate.value)
            self._acceleration = _change(
                rate, _Measured(stamp_ns, arc_rad_s, arc.covariance_rad2_s2)
            )

        if self._acceleration:
            least_rad_s2 = 2 * _SURPRISE_PX / centroids.camera.fx / self.gap_s**2
            acceleration, doubt = self._smooth(self._acceleration, least_rad_s2)
        else:
            acceleration, doubt = np.zeros(3), _UNKNOWN_ACCELERATION_RAD_S2**2 * IDENTITY
            self._smoothed = None
        rate_rad_s = rate.value + acceleration * age_s
        covariance = rate.covariance + doubt * age_s**2
        if self._stamp_variance_s2:  # a prediction goes from one stamp to the next
            covariance += self._mistiming(rate_rad_s, self.gap_s)
        return Spin(rate_rad_s, covariance, acceleration, doubt)

    def _mistiming(self, rate_rad_s: Array, gap_s: float) -> Array:
        """The covariance that two uncertain stamps give a rate between them."""
        return np.outer(rate_rad_s, rate_rad_s) * (2 * self._stamp_variance_s2 / gap_s**2)

    def _smooth(self, measured: _Measured, least_rad_s2: float) -> tuple[Array, Array]:
        """The acceleration to expect until the next frame, and its covariance."""
        _, value, covariance = measured
        self._surprise_rad2_s4 *= _SURPRISE_MEMORY
        if self._smoothed:
            miss, spread = value - self._smoothed.value, self._smoothed.covariance
            if chi2_and_determinant(miss, spread + covariance)[0] > _SURPRISE_CHI2:
                spread = spread + (surprise := miss[:, None] * miss)
                self._surprise_rad2_s4 += surprise
            gain = spread.dot(inverse(spread + covariance))
            value, covariance = self._smoothed.value + gain.dot(miss), gain.dot(covariance)
        covariance = (
            covariance + self._surprise_rad2_s4 + (_WANDER_SHARE * least_rad_s2) ** 2 * IDENTITY
        )
        self._smoothed = _Measured(measured.stamp_ns, value, covariance)
        return value, covariance + least_rad_s2**2 * IDENTITY

    def _mean_rate(
        self, stamp_ns: int, orientation: Orientation, gyro: Rate | None, tracked: bool
    ) -> _Measured | None:
        last, self._attitude = self._attitude, _Measured(stamp_ns, *orientation)
        if gyro and gyro.method == "gyro":
            return _Measured(gyro.stamp_ns, gyro.rate_rad_s, gyro.covariance_rad2_s2)
        if not (last and tracked):  # a frame that had to be searched for may be of any other sky
            return None
        gap_s = (stamp_ns - last.stamp_ns) / 1e9
        turn_rad = rotation_vector(last.value.T @ orientation.reference_from_image)
        covariance = (last.covariance + orientation.covariance_rad2) / gap_s**2
        covariance += self._mistiming(turn_rad / gap_s, gap_s)
        return _Measured((last.stamp_ns + stamp_ns) // 2, turn_rad / gap_s, covariance)

    def smear(self, centroids: Centroids, spin: Spin | None) -> Smear | None:
        """The turn during the last frame's exposure, if its rate and its length are known."""
        half_s = centroids.exposure_s / 2
        if not (spin and centroids.timed and 0 < half_s < self.gap_s):
            return None
        return Smear(*spin.turn(-half_s, half_s), streak_count=0)

    def at_mid_exposure(self, attitude: Attitude, centroids: Centroids) -> Attitude:
        """While the rate changes, a star's image is not where the star was at mid-exposure.

        For an acceleration α and an exposure T, the mean of a path is off by αT²/24. The middle
        of its ends, which is what places a streak along its length, is off by αT²/8. A clear α
        is corrected for. One that is unclear, or not yet measured, widens the covariance.
        """
        if not (centroids.exposure_s and centroids.timed):
            return attitude
        signs = MIRROR_AXIS if attitude.mirrored else 1
        if not (self._acceleration and self._rate):
            return self._widened(attitude, centroids, signs)
        _, acceleration, noise = self._acceleration
        chi2 = chi2_and_determinant(acceleration, noise)[0]
        if chi2 < _SUSPECT_CHI2:
            return attitude
        offset_rad = acceleration * (centroids.exposure_s**2 / 24)
        if centroids.smear:
            axis = unit(centroids.smear.turn_rad)
            offset_rad += 2 * axis * (axis @ offset_rad)
        offset_rad *= signs
        if chi2 < _ACCELERATING_CHI2:
            covariance = attitude.covariance_rad2 + np.outer(offset_rad, offset_rad)
            return replace(attitude, covariance_rad2=covariance)
        return replace(
            attitude,
            icrs_from_camera=attitude.icrs_from_camera @ rotation_matrix(-offset_rad),
            covariance_rad2=attitude.covariance_rad2 + np.outer(offset_rad / 2, offset_rad / 2),
        )

    def _widened(self, attitude: Attitude, centroids: Centroids, signs: Array | int) -> Attitude:
        """Allow for any likely acceleration, as far as the motion that is seen leaves room for one.

        A sequence's first frame can hide a whole turnabout in a round spot. Later frames that have
        no rate are taken for separate pictures, whose attitude is the mean over their exposure.
        """
        exposure_s, camera = centroids.exposure_s, attitude.camera
        likely_rad = _UNKNOWN_ACCELERATION_RAD_S2 * exposure_s**2 / 24
        if centroids.smear:
            turn_rad, likely_rad = centroids.smear.turn_rad, 3 * likely_rad
        elif self._rate:
            turn_rad = self._rate.value * exposure_s / 2  # half, as it may have started from rest
        elif self._frames == 1:
            room_rad = _OFFSET_PER_PATH * _HIDDEN_PATH_WIDTHS * centroids.spot_width_px / camera.fx
            doubt = min(likely_rad, room_rad) ** 2 * np.diag([1.0, 1.0, 0.0])
            return replace(attitude, covariance_rad2=attitude.covariance_rad2 + doubt)
        else:
            return attitude
        path_rad = max(float(np.linalg.norm(turn_rad)), 1e-300)
        offset_rad = turn_rad * signs * min(likely_rad / path_rad, _OFFSET_PER_PATH)
        return replace(
            attitude, covariance_rad2=attitude.covariance_rad2 + np.outer(offset_rad, offset_rad)
        )


def _change(earlier: _Measured, later: _Measured) -> _Measured:
    span_s = (later.stamp_ns - earlier.stamp_ns) / 1e9
    covariance = (earlier.covariance + later.covariance) / span_s**2
    return _Measured(later.stamp_ns, (later.value - earlier.value) / span_s, covariance)
