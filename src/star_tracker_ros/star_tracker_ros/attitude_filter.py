"""Solutions and a MEMS gyro in; the body's attitude and bias-free rate out, at the gyro's rate."""

import math
import threading
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from sensor_msgs.msg import Imu

from star_tracker.fusion.body import SITE_SETTINGS, Body, BodySettings, from_rpy_deg
from star_tracker.fusion.filter import GyroSettings, KalmanFilter, State
from star_tracker.fusion.measurements import GyroSample, star_measurement
from star_tracker.io.ros_messages import stamp_ns
from star_tracker.maths.geometry import ARCSEC_RAD, to_quaternion
from star_tracker.settings import Settings, setting
from star_tracker_msgs import msg
from star_tracker_node.conversions import rotation, xyz
from star_tracker_node.node import ERROR, OK, WARN
from star_tracker_node.process import run_node
from star_tracker_node.publishing import header, quaternion, vector
from star_tracker_node.stage import RESULT_QUEUE, Stage
from star_tracker_node.subscriptions import FollowingSubscription
from star_tracker_ros.hints import Rates

_IMU_QUEUE = 200  # two seconds at 100 Hz, so that a busy moment loses no sample
_RATE_WAIT_S = 0.2  # a frame's rate is published before its solution, so it is seldom waited for
# When the diagnostics speak up. Each is long enough that one late message does not set it off.
_COASTING_S = 3.0
_IMU_SILENCE_S = 1.0


@dataclass(frozen=True, kw_only=True)
class ImuSettings:
    imu_topic: str = setting("imu/data_raw", "sensor_msgs/Imu of the MEMS gyro")
    imu_rpy_deg: tuple[float, ...] = setting(
        (0.0, 0.0, 0.0), "roll, pitch and yaw of the IMU's axes on the body", range=(-360.0, 360.0)
    )


class AttitudeFilter(Stage):
    def __init__(self, **options: Any) -> None:
        super().__init__("attitude_filter", "no solutions: see star_identifier", **options)
        gyro, imu = self.declare(GyroSettings), self.declare(ImuSettings)
        self._body = Body(self.declare(BodySettings), self.declare(Settings, SITE_SETTINGS))
        self._filter, self._lock = KalmanFilter(gyro), threading.Lock()
        self._body_from_imu = from_rpy_deg(imu.imu_rpy_deg)
        self._default_covariance = math.radians(gyro.gyro_noise_deg_s) ** 2 * np.eye(3)
        self._last_imu_s: float | None = None
        self._estimate: State | None = None
        self._last_attitude_ns = 0
        self._imu = self.create_publisher(Imu, "imu", _IMU_QUEUE)
        self._rates = Rates(self, "rate", wanted=lambda: self._last_imu_s)
        self._input = FollowingSubscription(self, Imu, imu.imu_topic, self._on_imu, _IMU_QUEUE)
        FollowingSubscription(
            self, msg.Solution, "solution", self.enqueue, RESULT_QUEUE, lambda: self._last_imu_s
        )
        self.set_state(*self.silence())

    def silence(self) -> tuple[bytes, str]:
        if self._last_imu_s:
            return super().silence()
        return OK, f"idle: no IMU on {self._input.topic}"

    def process(self, solution: msg.Solution) -> None:
        frame_ns = stamp_ns(solution)
        rate, attitude = self._rates.take(frame_ns, _RATE_WAIT_S), None
        if solution.solved:
            matrix = rotation(solution.icrs_from_camera).as_matrix()
            attitude = matrix, solution.covariance_rad2.reshape(3, 3)
            self._last_attitude_ns = frame_ns
        if measured := star_measurement(
            frame_ns, attitude, rate or None, self._body.body_from_camera
        ):
            with self._lock:
                self._filter.add_stars(measured)
        self._report(frame_ns)

    def _on_imu(self, message: Imu) -> None:
        self._last_imu_s, mount = time.monotonic(), self._body_from_imu
        stated = message.angular_velocity_covariance.reshape(3, 3)
        if stated[0, 0] < 0:  # REP 145: not measured
            self.complain(ERROR, "the IMU's messages say that they hold no rate")
            return
        covariance = mount @ stated @ mount.T if stated.any() else self._default_covariance
        sample = GyroSample(stamp_ns(message), mount @ xyz(message.angular_velocity), covariance)
        with self._lock, self.surviving():
            if state := self._filter.add_gyro(sample):
                self._estimate = state
                self._imu.publish(self._output(state, sample))
            while self._filter.notices:
                self.complain(WARN, self._filter.notices.popleft())

    def _output(self, state: State, sample: GyroSample) -> Imu:
        rate_covariance = sample.covariance_rad2_s2 + state.covariance[3:, 3:]
        message = Imu(
            header=header(state.stamp_ns, self._body.body_frame),
            angular_velocity=vector(sample.rate_rad_s - state.bias_rad_s),
            angular_velocity_covariance=rate_covariance.ravel(),
        )
        message.linear_acceleration_covariance[0] = message.orientation_covariance[0] = -1
        world_from_icrs = self._body.world_from_icrs(state.stamp_ns)
        if state.has_attitude and world_from_icrs is not None:
            message.orientation = quaternion(to_quaternion(world_from_icrs @ state.icrs_from_body))
            message.orientation_covariance = state.covariance[:3, :3].ravel()
        return message

    def _report(self, frame_ns: int) -> None:
        state = self._estimate
        if not state or time.monotonic() - (self._last_imu_s or 0) > _IMU_SILENCE_S:
            self.set_state(ERROR, f"the IMU has stopped: check {self._input.topic}")
            return
        sigma_arcsec = math.sqrt(state.covariance[:3, :3].trace()) / ARCSEC_RAD
        self.details["bias_deg_s"] = ", ".join(f"{b:.4f}" for b in np.degrees(state.bias_rad_s))
        if not state.has_attitude:
            self.set_state(WARN, "no attitude yet: publishing the rate alone")
        elif frame_ns - self._last_attitude_ns > _COASTING_S * 1e9:
            self.details["sigma_arcsec"] = f"{sigma_arcsec:.0f}"
            self.set_state(WARN, "coasting: no star attitude")
        else:
            self.details["sigma_arcsec"] = f"{sigma_arcsec:.0f}"
            self.set_state(OK, "filtering")


def main() -> int:
    return run_node(AttitudeFilter)
