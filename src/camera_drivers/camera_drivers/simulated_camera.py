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
    period_s: float = setting(0.0, "from frame to frame; 0 for the scene's", range=(0.0, 60.0))

    def __post_init__(self) -> None:
        check_limits(self)


class SimulatedCamera(TrackerNode):
    def __init__(self, **options: Any) -> None:
        super().__init__("simulated_camera", **options)
        self._settings = self.declare(SimulationSettings)
        self._frames = FramePublisher(self, self.declare(FrameName).frame_id)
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
        simulator = Simulator(scene, motion, settings.seed, self.get_clock().now().nanoseconds)
        self.set_state(OK, f"simulating {settings.scene}")

        index, last_s = 0, -scene.period_s
        while True:
            frame, truth = simulator.render(index * scene.period_s)
            due_s = start_s + truth.time_s + scene.exposure_s / 2
            if self.stopping.wait(max(due_s - time.monotonic(), 0)):
                return
            attitude = quaternion(truth.icrs_from_camera.as_quat())
            self._truth.publish(
                QuaternionStamped(header=header(frame.stamp_ns, "icrs"), quaternion=attitude)
            )
            rate = vector(motion.mean_rate_rad_s(last_s, truth.time_s))
            optical = header(frame.stamp_ns, self._frames.frame_id)
            self._true_rate.publish(Vector3Stamped(header=optical, vector=rate))
            last_s = truth.time_s
            self._frames.publish(frame)
            late_s = time.monotonic() - due_s
            self.count_frame(late_s)
            skipped = math.floor(late_s / scene.period_s)  # a slow machine keeps to real time
            self.counters["dropped"] += skipped
            index += 1 + skipped


def main() -> int:
    return run_node(SimulatedCamera)
