"""A camera on the simulated sky, in real time, with the truth beside each frame."""

import math
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from geometry_msgs.msg import QuaternionStamped, Vector3Stamped
from sensor_msgs.msg import Imu

from star_tracker.errors import InputError
from star_tracker.fusion.body import BodySettings, from_rpy_deg
from star_tracker.fusion.measurements import GyroSample
from star_tracker.io.images import parse_time
from star_tracker.settings import check_limits, setting
from star_tracker.simulation.array import unlike_cameras
from star_tracker.simulation.hard_scenes import scene_named
from star_tracker.simulation.imu import SimulatedGyro
from star_tracker.simulation.motion import MOTIONS, named_motion, random_attitude
from star_tracker.simulation.render import Simulator
from star_tracker_node.node import OK, TrackerNode
from star_tracker_node.process import run_node
from star_tracker_node.publishing import FrameName, FramePublisher, header, quaternion, vector

_QUEUE = 10  # ROS 2's default
_IMU_QUEUE = 200  # samples go out in a burst after each frame has been rendered


@dataclass(frozen=True, kw_only=True)
class SimulationSettings:
    scene: str = setting("tumble", "a camera, layers, or both, as in wide, glare or array+protons")
    seed: int = setting(0, "of the starting attitude and the noise", range=(0, 2**31))
    motion: str = setting("detumble", "slow to rest in 16 s, or keep the speed", choices=MOTIONS)
    speed_deg_s: float = setting(
        -1.0, "starting speed; negative for one that suits the scene", range=(-1.0, 500.0)
    )
    cameras: int = setting(1, "more than 1 makes an array, on camera0/ and so on", range=(1, 4))
    period_s: float = setting(0.0, "from frame to frame; 0 for the scene's", range=(0.0, 60.0))
    gyro_hz: float = setting(
        0.0, "rate of a MEMS gyro on imu/data_raw; 0 for none", range=(0.0, 2000.0)
    )
    gyro_errors_deg_s: tuple[float, ...] = setting(
        (0.05, 0.2, 1e-4),
        "its noise, its bias, and the bias's drift in a second",
        range=(0.0, 20.0),
    )
    blind_s: tuple[float, ...] = setting(
        (0.0, 0.0), "the camera is blinded from the first time to the second", range=(0.0, 1e6)
    )

    def __post_init__(self) -> None:
        check_limits(self)
        scene_named(self.scene)
        if (len(self.gyro_errors_deg_s), len(self.blind_s)) != (3, 2):
            raise InputError("gyro_errors_deg_s needs three numbers, and blind_s two")


class SimulatedCamera(TrackerNode):
    def __init__(self, **options: Any) -> None:
        super().__init__("simulated_camera", **options)
        self._settings = self.declare(SimulationSettings)
        count, self._frame_id = self._settings.cameras, self.declare(FrameName).frame_id
        # The date moves the stars, and with them all of a seed's noise.
        today = os.environ.get("STAR_TRACKER_TODAY")
        self._pinned_start_ns = parse_time(f"{today}T12:00") if today else None
        self._outputs = [
            FramePublisher(
                self,
                self._frame_id if not n else f"camera{n}_optical_frame",
                f"camera{n}/" * (count > 1),
            )
            for n in range(count)
        ]
        self._mount = from_rpy_deg(self.declare(BodySettings, ("mount_rpy_deg",)).mount_rpy_deg)
        self._imu = self.create_publisher(Imu, "imu/data_raw", _IMU_QUEUE)
        self._gyro: Callable[[], list[GyroSample]] = list
        if self._settings.gyro_hz:
            self.every(1 / self._settings.gyro_hz, self._publish_gyro)
        self._truth = self.create_publisher(QuaternionStamped, "truth/attitude", _QUEUE)
        self._true_rate = self.create_publisher(Vector3Stamped, "truth/rate", _QUEUE)

    def _publish_gyro(self) -> None:
        for sample in self._gyro():
            message = Imu(
                header=header(sample.stamp_ns, "imu_link"),
                angular_velocity=vector(sample.rate_rad_s),
                angular_velocity_covariance=sample.covariance_rad2_s2.ravel(),
            )
            message.orientation_covariance[0] = message.linear_acceleration_covariance[0] = -1
            self._imu.publish(message)

    def work(self) -> None:
        settings = self._settings
        scene = scene_named(settings.scene)
        scene = replace(scene, period_s=settings.period_s or scene.period_s)
        start = random_attitude(np.random.default_rng(settings.seed))
        suited_deg_s = scene.flown_deg_s or scene.top_speed_deg_s
        speed_deg_s = suited_deg_s if settings.speed_deg_s < 0 else settings.speed_deg_s
        motion = named_motion(settings.motion, start, math.radians(speed_deg_s))
        start_s = time.monotonic()
        start_ns = self._pinned_start_ns or self.get_clock().now().nanoseconds
        simulators = [Simulator(scene, motion, settings.seed, start_ns)]
        if settings.cameras > 1:
            simulators = unlike_cameras(scene, motion, settings.cameras, settings.seed, start_ns)
        if settings.gyro_hz:
            gyro = SimulatedGyro(
                motion, self._mount, settings.seed, settings.gyro_hz, *settings.gyro_errors_deg_s
            )
            self._gyro = lambda: gyro.samples_until(time.monotonic() - start_s, start_ns)
        self.set_state(OK, f"simulating {settings.scene}")

        index, last_s = 0, -scene.period_s
        while True:
            rendered = [simulator.render(index * scene.period_s) for simulator in simulators]
            frame, truth = rendered[0]
            due_s = start_s + truth.time_s + scene.exposure_s / 2
            if self.stopping.wait(max(due_s - time.monotonic(), 0)):
                return
            attitude = quaternion(truth.icrs_from_camera.as_quat())
            self._truth.publish(
                QuaternionStamped(header=header(frame.stamp_ns, "icrs"), quaternion=attitude)
            )
            rate = vector(simulators[0].mean_rate_rad_s(last_s, truth.time_s))
            optical = header(frame.stamp_ns, self._frame_id)
            self._true_rate.publish(Vector3Stamped(header=optical, vector=rate))
            last_s = truth.time_s
            for output, (frame, _) in zip(self._outputs, rendered, strict=True):
                if settings.blind_s[0] <= truth.time_s < settings.blind_s[1]:
                    frame.pixels.fill(2**scene.bits - 1)
                output.publish(frame)
            late_s = time.monotonic() - due_s
            self.count_frame(late_s)
            skipped = math.floor(late_s / scene.period_s)  # a slow machine keeps to real time
            self.counters["dropped"] += skipped
            index += 1 + skipped


def main() -> int:
    return run_node(SimulatedCamera)
