"""Play recorded frames. Each waits for the last one's result, so none is lost on a slow machine."""

import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from sensor_msgs.msg import Imu
from std_msgs.msg import Bool
from tqdm import tqdm

from star_tracker.errors import InputError
from star_tracker.io.bags.frames import BagCamera, ImuMessage
from star_tracker.io.bags.reader import Bag, is_bag
from star_tracker.io.bags.topics import imu_topic
from star_tracker.io.ros_messages import stamp_ns
from star_tracker.io.sequence import CameraOptions, read_recording
from star_tracker.io.stamping import check_exposure
from star_tracker.model.frame import Frame
from star_tracker.settings import check_limits, setting
from star_tracker_msgs.msg import Solution, Timing
from star_tracker_node.node import ERROR, OK, WARN, TrackerNode
from star_tracker_node.process import run_node
from star_tracker_node.publishing import FrameName, FramePublisher, header

_CAMERA_OPTIONS = (
    "camera_file", "fov_deg", "exposure_s", "line_delay_s", "bayer", "time_zone", "stamp_at",
    "stamp_offset_s",
)  # fmt: skip
_DISCOVERY_S = 4.0  # for other processes to find us: DDS announces itself every 3 s
_LONGEST_PAUSE_S = 0.5  # a longer gap in the recording is not worth sitting through
_RESULT_TIMEOUT_S = 60.0  # longer than any search, so only a node that has died runs into it
_POLL_S = 0.05  # the longest that a request to stop goes unheard
_DELIVERY_S = 1.1  # for the last results, and the diagnostics that go out once a second
_QUEUE = 10  # ROS 2's default
_IMU_QUEUE = 1000  # a second of the fastest IMU that is played in real time
_SHORTEST_IMU_PAUSE_S = 0.001  # nothing answers an IMU message, so a burst could overrun a queue


@dataclass(frozen=True, kw_only=True)
class ReplaySettings:
    path: str = setting("", "folder of frames, sequence in one file, or bag")
    topic: str = setting("", "the images to play, if a bag holds several")
    period_s: float = setting(0.0, "from frame to frame; 0 for the files' times", range=(0.0, 1e6))
    speed: float = setting(1.0, "the most by which real time is outrun", range=(0.01, 1e6))

    def __post_init__(self) -> None:
        check_limits(self)
        if not self.path:
            raise InputError("replay_camera needs the parameter `path`")


class ReplayCamera(TrackerNode):
    def __init__(self, **options: Any) -> None:
        super().__init__("replay_camera", **options)
        self._settings = settings = self.declare(ReplaySettings)
        camera = self.declare(CameraOptions, _CAMERA_OPTIONS)
        check_exposure(camera.exposure_s, settings.period_s)
        self._recording: Iterator[tuple[str, Frame | InputError | ImuMessage]]
        if is_bag(settings.path):
            self._total, self._recording = self._open_bag(camera)
        elif settings.topic:
            raise InputError(f"{settings.path}: not a bag, so it has no topic to choose")
        else:
            self._total, self._recording = read_recording(
                settings.path, camera, settings.period_s, self._warn
            )
        self._last_imu_ns, self._imu_due_s = 0, 0.0
        self._frames = FramePublisher(self, self.declare(FrameName).frame_id)
        self._timing = self.create_publisher(Timing, "camera_timing", _QUEUE)
        self._coding = self.create_publisher(Bool, "inter_coded", _QUEUE)
        self._awaited_ns, self._answered = -1, threading.Event()
        self.counters["unreadable"] = 0
        self.create_subscription(Solution, "solution", self._on_solution, _QUEUE)

    def _open_bag(
        self, options: CameraOptions
    ) -> tuple[int, Iterator[tuple[str, Frame | InputError | ImuMessage]]]:
        bag = Bag(self._settings.path, self._warn)
        camera = BagCamera(bag, self._settings.topic, options, self._settings.period_s)
        imu = imu_topic(bag, camera.topic)
        if imu and self._settings.period_s:
            bag.warn(f"{imu} is not played: a period takes the frames off the IMU's clock")
            imu = None
        if imu:
            self._imu = self.create_publisher(Imu, "imu/data_raw", _IMU_QUEUE)
        return camera.total, camera.play(imu)

    def _warn(self, problem: str) -> None:
        self.complain(WARN, problem)
        self.get_logger().warning(problem)

    def _on_solution(self, solution: Solution) -> None:
        if stamp_ns(solution) == self._awaited_ns:
            self._answered.set()

    def work(self) -> None:
        self.set_state(WARN, "waiting for the tracker's nodes")
        while not (self._frames.is_heard() and self.count_publishers("solution")):
            if self.stopping.wait(_POLL_S):
                return
        self.stopping.wait(_DISCOVERY_S)
        self.set_state(OK, f"playing {self._total} frames")
        with tqdm(total=self._total, unit=" frames", leave=False, disable=None) as bar:
            self._play(bar.update)
        if not self.stopping.wait(_DELIVERY_S):
            self.finished.set()

    def _play(self, advance: Callable[[], object]) -> None:
        sent_s = 0.0
        for _, frame in self._recording:
            if self.stopping.is_set():
                return
            if isinstance(frame, ImuMessage):
                self._play_imu(frame)
                continue
            advance()
            if isinstance(frame, InputError):
                self.counters["unreadable"] += 1
                self.complain(ERROR, str(frame))
                self.get_logger().error(str(frame))
                continue
            gap_s = min(abs(frame.stamp_ns - self._awaited_ns) / 1e9, _LONGEST_PAUSE_S)
            if self.stopping.wait(max(sent_s + gap_s / self._settings.speed - time.monotonic(), 0)):
                return
            self._awaited_ns, sent_s = frame.stamp_ns, time.monotonic()
            self._answered.clear()
            if resolution_s := frame.stamp_resolution_s:
                stamped = header(frame.stamp_ns, self._frames.frame_id)
                self._timing.publish(Timing(header=stamped, resolution_s=resolution_s))
            if frame.inter_coded:
                self._coding.publish(Bool(data=True))
            self._frames.publish(frame)
            while not self._answered.wait(_POLL_S) and not self.stopping.is_set():
                if time.monotonic() > sent_s + _RESULT_TIMEOUT_S:
                    self.counters["dropped"] += 1
                    break
            self.count_frame(time.monotonic() - sent_s)

    def _play_imu(self, message: ImuMessage) -> None:
        gap_s = min(abs(message.stamp_ns - self._last_imu_ns) / 1e9, _LONGEST_PAUSE_S)
        self._last_imu_ns, now_s = message.stamp_ns, time.monotonic()
        # Time spent waiting for a frame's result is made up, but only so much of it.
        self._imu_due_s = max(
            self._imu_due_s + gap_s / self._settings.speed, now_s - _LONGEST_PAUSE_S
        )
        self.stopping.wait(max(self._imu_due_s - now_s, _SHORTEST_IMU_PAUSE_S))
        self._imu.publish(message.serialized)


def main() -> int:
    return run_node(ReplayCamera)
