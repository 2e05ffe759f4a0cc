"""A camera on the simulated sky, in real time, with the truth beside each frame."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from geometry_msgs.msg import QuaternionStamped, Vector3Stamped

from camera_drivers.node import OK, TrackerNode, run_node
from camera_drivers.publishing import FrameName, FramePublisher, header, quaternion, vector
from star_tracker.settings import check_limits, setting
from star_tracker.simulation.array import unlike_cameras
from star_tracker.simulation.motion import MOTIONS, named_motion, random_attitude
from star_tracker.simulation.render import Simulator
from star_tracker.simulation.scenes import SCENES


@dataclass(frozen=True, kw_only=True)
class SimulationSettings:
    scene: str = setting("tumble", "which camera to simulate", choices=tuple(SCENES))
    seed: int = setting(0, "of the starting attitude and the noise", range=(0, 2**31))
    motion: str = setting("detumble", "slow to rest in 16 s, or keep the speed", choices=MOTIONS)
    speed_deg_s: float = setting(
        -1.0, "starting speed; negative for one that suits the scene", range=(-1.0, 500.0)
    )
    cameras: int = setting(1, "more than 1 makes an array, on camera0/ and so on", range=(1, 4))
    period_s: float = setting(0.0, "from frame to frame; 0 for the scene's", range=(0.0, 60.0))

    def __post_init__(self) -> None:
        check_limits(self)


class SimulatedCamera(TrackerNode):
    def __init__(self, **options: Any) -> None:
        super().__init__("simulated_camera", **options)
        self._settings = self.declare(SimulationSettings)
        count, self._frame_id = self._settings.cameras, self.declare(FrameName).frame_id
        self._outputs = [
            FramePublisher(
                self,
                self._frame_id if not n else f"camera{n}_optical_frame",
                f"camera{n}/" * (count > 1),
            )
            for n in range(count)
        ]
        self._truth = self.create_publisher(QuaternionStamped, "truth/attitude", 10)
        self._true_rate = self.create_publisher(Vector3Stamped, "truth/rate", 10)

    def work(self) -> None:
        settings = self._settings
        scene = SCENES[settings.scene]
        scene = replace(scene, period_s=settings.period_s or scene.period_s)
        start = random_attitude(np.random.default_rng(settings.seed))
        speed_deg_s = scene.top_speed_deg_s if settings.speed_deg_s < 0 else settings.speed_deg_s
        motion = named_motion(settings.motion, start, math.radians(speed_deg_s))
        start_s = time.monotonic()
        start_ns = self.get_clock().now().nanoseconds
        simulators = [Simulator(scene, motion, settings.seed, start_ns)]
        if settings.cameras > 1:
            simulators = unlike_cameras(scene, motion, settings.cameras, settings.seed, start_ns)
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
            rate = vector(motion.mean_rate_rad_s(last_s, truth.time_s))
            optical = header(frame.stamp_ns, self._frame_id)
            self._true_rate.publish(Vector3Stamped(header=optical, vector=rate))
            last_s = truth.time_s
            for output, (frame, _) in zip(self._outputs, rendered, strict=True):
                output.publish(frame)
            late_s = time.monotonic() - due_s
            self.count_frame(late_s)
            skipped = math.floor(late_s / scene.period_s)  # a slow machine keeps to real time
            self.counters["dropped"] += skipped
            index += 1 + skipped


def main() -> int:
    return run_node(SimulatedCamera)
