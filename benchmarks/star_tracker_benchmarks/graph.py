"""Feed the real graph from another process, and count what comes out and how late."""

import os
import signal
import subprocess
import sys
import time
from dataclasses import dataclass, replace

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.executors import SingleThreadedExecutor

from star_tracker.calibration.camera_array import CameraArray
from star_tracker.errors import InputError
from star_tracker.io.ros_messages import stamp_ns
from star_tracker.model.frame import Frame
from star_tracker.settings import Settings
from star_tracker.simulation.array import unlike_cameras
from star_tracker.simulation.motion import Motion, pointing
from star_tracker.simulation.scenes import SCENES, Scene, pinhole
from star_tracker.tracker import Tracker
from star_tracker_benchmarks.harness import Plan, Table, memory_mb
from star_tracker_node.process import start_ros
from star_tracker_node.publishing import FramePublisher

_DISTINCT_FRAMES = 8
_WARM_FRAMES = 45  # by when an array is aligned
_MT9V022 = replace(SCENES["array"], camera=pinhole(752, 480, 2000.0))


@dataclass(frozen=True)
class _Load:
    scene: Scene
    rate_hz: float
    frames: int
    cameras: int = 1


_LOADS = {
    "`rolling` at 5 Hz": _Load(SCENES["rolling"], 5, 150),
    "`array` at 30 Hz": _Load(SCENES["array"], 30, 900),
    "Four 752×480 cameras at 10 Hz": _Load(_MT9V022, 10, 300, cameras=4),
    "`tumble` at 400 Hz, far too fast": _Load(SCENES["tumble"], 400, 8000),
}


def throughput(plan: Plan) -> Table:
    table = Table(
        "Through the node graph",
        "`star-tracker run --image-topic`, fed over DDS by a second process on the same two "
        "cores, at rest. Latency runs from building the image message to receiving `pose`. "
        "Offline is the same frames with no ROS, back to back, and then paced at the load's rate, "
        "which lets the processor's caches go cold. Times are medians in ms.",
        "Load | Frames | Poses | Drops reported | Offline | Offline, paced | Latency | "
        "99th percentile | Peak MB",
    )
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ.setdefault("ROS_DOMAIN_ID", "74")
    start_ros([])
    try:
        for name, load in _LOADS.items():
            table.add(
                name, *_measure(replace(load, frames=load.frames // (10 if plan.quick else 1)))
            )
    finally:
        rclpy.try_shutdown()
    return table


def _offline_ms(groups: list[list[Frame]], period_s: float) -> float:
    tracker, stacker, times_ms = Tracker(), CameraArray(4, Settings()), []
    for number in range(_WARM_FRAMES + 30):
        start_s = time.perf_counter()
        frames = [
            replace(frame, stamp_ns=number * 2 * 10**8) for frame in groups[number % len(groups)]
        ]
        stacked = stacker.stack(dict(enumerate(frames))).frame if len(frames) > 1 else None
        tracker.process(stacked or frames[0])
        if number >= _WARM_FRAMES:
            times_ms.append(1000 * (time.perf_counter() - start_s))
            time.sleep(max(start_s + period_s - time.perf_counter(), 0))
    return float(np.median(times_ms))


def _measure(load: _Load) -> tuple[object, ...]:
    simulators = unlike_cameras(load.scene, Motion.steady(pointing(40, 20)), load.cameras, seed=0)
    exposure_s = min(load.scene.exposure_s, 1 / load.rate_hz)  # as stated; a longer one is refused
    groups = [
        [replace(simulator.render(0)[0], exposure_s=exposure_s) for simulator in simulators]
        for _ in range(_DISTINCT_FRAMES)
    ]
    offline_ms = [_offline_ms(groups, period_s) for period_s in (0, 1 / load.rate_hz)]

    node, executor = rclpy.create_node("load", namespace="benchmark"), SingleThreadedExecutor()
    executor.add_node(node)
    outputs = [
        FramePublisher(node, "eye", f"camera{n}/" * (load.cameras > 1)) for n in range(load.cameras)
    ]
    sent_s: dict[int, float] = {}
    latencies_s: list[float] = []
    drops: dict[str, int] = {}

    def on_pose(pose: PoseWithCovarianceStamped) -> None:
        latencies_s.append(time.monotonic() - sent_s[stamp_ns(pose)])

    def on_diagnostics(array: DiagnosticArray) -> None:
        for status in array.status:
            drops[status.name] = sum(
                int(item.value) for item in status.values if item.key == "dropped"
            )

    def serve_until(end_s: float) -> None:
        executor.spin_once(timeout_sec=0)
        while (left_s := end_s - time.monotonic()) > 0:
            executor.spin_once(timeout_sec=left_s)

    node.create_subscription(PoseWithCovarianceStamped, "pose", on_pose, 100)
    node.create_subscription(DiagnosticArray, "/diagnostics", on_diagnostics, 100)
    command = [
        sys.executable, "-m", "star_tracker", "run", "--namespace", "benchmark",
        "--image-topic", "image_raw", "--cameras", str(load.cameras),
    ]  # fmt: skip
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as graph:
        try:
            while graph.poll() is None and not all(output.is_heard() for output in outputs):
                serve_until(time.monotonic() + 0.1)
            serve_until(time.monotonic() + 2)
            start_s = time.monotonic()
            for number in range(load.frames):
                frame_ns = round(number / load.rate_hz * 1e9)
                serve_until(start_s + number / load.rate_hz)
                sent_s[frame_ns] = time.monotonic()
                for output, frame in zip(outputs, groups[number % len(groups)], strict=True):
                    output.publish(replace(frame, stamp_ns=frame_ns))
            serve_until(time.monotonic() + 2)
            if graph.poll() is not None:
                raise InputError(f"`star-tracker run` ended early, with status {graph.returncode}")
            peak_mb = memory_mb(graph.pid, "VmHWM")
        finally:
            graph.send_signal(signal.SIGINT)
    node.destroy_node()
    drops.pop("/benchmark/monitor", None)
    latencies_ms = 1000 * np.percentile(latencies_s or [np.nan], [50, 99])
    return load.frames, len(latencies_s), sum(drops.values()), *offline_ms, *latencies_ms, peak_mb
