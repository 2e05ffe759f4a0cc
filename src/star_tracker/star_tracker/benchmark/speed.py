"""Time and memory."""

import importlib.util
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cv2
import numpy as np

from star_tracker.benchmark.attitude import still_frames
from star_tracker.benchmark.harness import Plan, Table
from star_tracker.files.calibration import save_camera
from star_tracker.simulation.scenes import SCENES
from star_tracker.tracker import Tracker

# VmHWM, unlike ru_maxrss, does not inherit the parent's size.
_MEASURED_COMMAND = (
    "import sys; from star_tracker.cli import main; main(sys.argv[1:]); "
    "print(next(line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line))"
)


def per_frame(plan: Plan) -> Table:
    table = Table(
        "Time a frame",
        "From pixels in memory to an attitude, lost in space, over 200 frames, in ms.",
        ("Scene", "Median", "99th percentile"),
    )
    tracker = Tracker()
    for name, scene in SCENES.items():
        times_ms = []
        for frame, _ in still_frames(plan, name, scene, 200):
            times_ms.append(tracker.solve(frame).timing_ms["total"])
        table.add(name, *np.percentile(times_ms, [50, 99]))
    return table


def run_command(*arguments: object) -> tuple[float, float]:
    """Seconds and peak megabytes of `star-tracker ARGUMENTS` in a new process."""
    start_s = time.perf_counter()
    command = [sys.executable, "-c", _MEASURED_COMMAND, *map(str, arguments)]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return time.perf_counter() - start_s, int(output.split()[-1]) / 1000


def cold_start(plan: Plan) -> Table:
    table = Table(
        "A cold process",
        "`star-tracker solve` on one frame with a calibration and a cached index; median of 5.",
        ("Scene", "Seconds", "Peak MB"),
    )
    for name in ("tumble", "rolling"):
        frame, _ = next(still_frames(plan, name, SCENES[name], 1))
        with tempfile.TemporaryDirectory() as folder:
            image, camera = Path(folder) / "frame.png", Path(folder) / "camera.yaml"
            cv2.imwrite(str(image), frame.pixels)
            save_camera(frame.camera, camera)
            runs = [run_command("solve", image, "--camera", camera) for _ in range(5)]
        table.add(name, *np.median(runs, axis=0))
    return table


def graph(plan: Plan) -> Table | None:
    if not importlib.util.find_spec("rclpy"):
        return None
    importlib.import_module("star_tracker_ros.messages_build").ensure_built()
    return importlib.import_module("star_tracker_ros.benchmark").throughput(plan)
