"""The attitude filter, for a program that has a MEMS gyro and no ROS."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from star_tracker.errors import InputError
from star_tracker.fusion.body import from_rpy_deg
from star_tracker.fusion.filter import GyroSettings, KalmanFilter, fault_of
from star_tracker.fusion.measurements import GyroSample, star_measurement
from star_tracker.library import checks
from star_tracker.maths.geometry import Array, to_quaternion
from star_tracker.model.results import Attitude, NoResult
from star_tracker.tracker import Report


@dataclass(frozen=True, eq=False)
class FilterEstimate:
    """The body's attitude and the gyro's bias, at the time of the last gyro sample.

    Attributes:
        stamp_ns: That sample's.
        icrs_from_body: The 3×3 rotation. None until a frame solves, and again after a gap of 0.5 s
            in the gyro's samples.
        covariance_rad2: Of a small rotation about the body's axes. None with no attitude.
        bias_rad_s: What the gyro reads at rest, about the body's axes.
        bias_covariance_rad2_s2: Its 3×3 covariance.
    """

    stamp_ns: int
    icrs_from_body: Array | None
    covariance_rad2: Array | None
    bias_rad_s: Array
    bias_covariance_rad2_s2: Array

    @property
    def quaternion_xyzw(self) -> Array | None:
        """`icrs_from_body` as a quaternion."""
        return None if self.icrs_from_body is None else to_quaternion(self.icrs_from_body)


class AttitudeFilter:
    """A Kalman filter that joins the stars with a MEMS gyro, as the node `attitude_filter` does.

    Give it the gyro's samples in order, and the frames in order, stamped by one clock. A frame may
    come up to 5 s before or after the samples of its time. Frames that come before the first sample
    are not used.

    Args:
        settings: The gyro's errors.
        mount_rpy_deg: Roll, pitch and yaw of the optical frame on the body, as in URDF.
    """

    def __init__(
        self, settings: GyroSettings | None = None, *, mount_rpy_deg: ArrayLike = (0, 0, 0)
    ) -> None:
        settings = GyroSettings() if settings is None else settings
        self._filter = KalmanFilter(checks.instance("settings", settings, GyroSettings))
        self._covariance_rad2_s2 = math.radians(settings.gyro_noise_deg_s) ** 2 * np.eye(3)
        self._mount = from_rpy_deg(tuple(checks.numbers("mount_rpy_deg", mount_rpy_deg, (3,))))

    def add_gyro(
        self, stamp_ns: int, rate_rad_s: ArrayLike, covariance_rad2_s2: ArrayLike | None = None
    ) -> None:
        """Take one sample, about the body's axes. Without a covariance, the settings give it."""
        covariance = self._covariance_rad2_s2 if covariance_rad2_s2 is None else covariance_rad2_s2
        sample = GyroSample(
            checks.integer("stamp_ns", stamp_ns, -(2**63), 2**63),
            checks.numbers("rate_rad_s", rate_rad_s, (3,)),
            checks.numbers("covariance_rad2_s2", covariance, (3, 3)),
        )
        if fault := fault_of(sample):
            raise InputError(f"the gyro's sample has {fault}")
        self._filter.add_gyro(sample)

    def add_stars(self, result: Report | Attitude | NoResult) -> None:
        """Take what `Tracker.process` or a solver gave for one frame.

        A `Report` with no attitude still helps if it has a rate. A `NoResult` changes nothing.
        """
        if isinstance(result, Report):
            stamp_ns, found, rate = result.centroids.stamp_ns, result.attitude, result.rate or None
        elif isinstance(result, Attitude):
            stamp_ns, found, rate = result.stamp_ns, result, None
        elif isinstance(result, NoResult):
            return
        else:
            raise InputError(f"give a Report or an Attitude, not a {type(result).__name__}")
        attitude = (found.icrs_from_camera, found.covariance_rad2) if found else None
        if measured := star_measurement(stamp_ns, attitude, rate, self._mount):
            self._filter.add_stars(measured)

    @property
    def estimate(self) -> FilterEstimate | None:
        """From all that has been given so far. None before the first gyro sample."""
        if not (state := self._filter.current):
            return None
        return FilterEstimate(
            state.stamp_ns,
            state.icrs_from_body.copy() if state.has_attitude else None,
            state.covariance[:3, :3].copy() if state.has_attitude else None,
            state.bias_rad_s.copy(),
            state.covariance[3:, 3:].copy(),
        )

    def take_notices(self) -> list[str]:
        """What has gone wrong since the last call, such as stamps that are out of order."""
        notices = list(self._filter.notices)
        self._filter.notices.clear()
        return notices
