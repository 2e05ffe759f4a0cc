"""Time and memory."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice, product

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from star_tracker.io.calibration import save_camera
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.model.frame import Frame
from star_tracker.simulation.motion import Motion, pointing
from star_tracker.simulation.render import Simulator
from star_tracker.simulation.scenes import SCENES, pinhole
from star_tracker.simulation.scoring import error_ratio
from star_tracker.tracker import Tracker
from star_tracker_benchmarks.attitude import axis_from_centre, still_frames
from star_tracker_benchmarks.harness import Plan, Score, Table, percent
from star_tracker_benchmarks.rate import AXIS, Flight, simulator, steady

_DRIFT_DEG, _SETTLING_FRAMES, _RUN_FRAMES = 0.012, 10, 15
_RUNS_METHOD = (
    f"Each has one thread, and they take turns at runs of {_RUN_FRAMES} frames. The ratio is that "
    "of the median run."
)
# It solves pixels, and gives a way to get the attitude in our terms, which is not timed.
_Peer = Callable[[Array, bool], Callable[[], Rotation] | None]

# VmHWM, unlike ru_maxrss, does not inherit the parent's size.
_MEASURED_COMMAND = (
    "import sys; from star_tracker.cli import main; main(sys.argv[1:]); "
    "print(next(line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line))"
)


def per_frame(plan: Plan) -> Table:
    table = Table(
        "Time a frame, lost in space",
        "From pixels in memory to an attitude, with a known camera, in ms. The peer is tetra3rs "
        f"0.14.0 at its defaults, on the same 150 frames. {_RUNS_METHOD}",
        "Scene | Ours | 99th percentile | Peer | Ours / peer | Peer solved | Peer × bound",
    )
    tracker = Tracker()
    for name in ("wide", "array", "tumble", "rolling"):
        peer, score, runs = _peer(SCENES[name].camera), Score(), []
        pending = still_frames(plan, name, SCENES[name], 150)
        while batch := list(islice(pending, _RUN_FRAMES)):
            with _one_thread():
                ours = [tracker.solve(frame).timing_ms["total"] for frame, _ in batch]
                theirs, attitudes = _time_peer(peer, [frame for frame, _ in batch], fast=False)
            runs.append((ours, theirs))
            for found, (_, truth) in zip(attitudes, batch, strict=True):
                if found is not None:
                    error = (truth.icrs_from_camera.inv() * found).as_rotvec()
                    score.add(error, np.eye(3), truth.information_rad2)
        solved = percent(len(score.errors), sum(len(ours) for ours, _ in runs) * bool(peer))
        table.add(name, *_compare(runs), solved, error_ratio(score.by_bound))
    return table


def locked(plan: Plan) -> Table:
    table = Table(
        "Time a frame, locked",
        f"From pixels in memory to attitude and rate, in ms, drifting {_DRIFT_DEG}° in each "
        f"exposure and after {_SETTLING_FRAMES} frames. The peer is tetra3rs 0.14.0 with its fast "
        f"extractor, on the same frames of 20 flights. {_RUNS_METHOD}",
        "Scene | Ours | 99th percentile | Peer | Ours / peer | Attitude × bound | × stated | "
        "Rate × bound | × stated | Wrong",
    )
    for name in ("array", "tumble", "rolling"):
        scene, runs, scores = SCENES[name], [], Flight()
        peer = _peer(scene.camera)
        for rng in plan.trials(name, 20):
            camera = simulator(scene, steady(_DRIFT_DEG / scene.exposure_s * AXIS), rng)
            frames = list(camera.frames(_SETTLING_FRAMES + _RUN_FRAMES))
            with _one_thread():
                scores.fly(camera.motion, frames)
                timed = [frame for frame, _ in frames[_SETTLING_FRAMES:]]
                runs.append((scores.times_ms[-_RUN_FRAMES:], _time_peer(peer, timed, fast=True)[0]))
        ratios = *scores.attitude.cells()[1:3], *scores.rate.cells()[1:3]
        table.add(name, *_compare(runs), *ratios, scores.attitude.wrong + scores.rate.wrong)
    return table


def _compare(runs: list[tuple[list[float], list[float]]]) -> tuple[float, ...]:
    """Our median and 99th percentile, the peer's median, and the median run's ratio."""
    ours, theirs = (np.concatenate(side) for side in zip(*runs, strict=True))
    ratio = np.median([np.median(own) / np.median(peers) for own, peers in runs])
    return np.median(ours), np.percentile(ours, 99), np.median(theirs), ratio


@contextmanager
def _one_thread() -> Iterator[None]:
    threads = cv2.getNumThreads()
    cv2.setNumThreads(1)
    try:
        yield
    finally:
        cv2.setNumThreads(threads)


def _time_peer(
    peer: _Peer | None, frames: list[Frame], fast: bool
) -> tuple[list[float], list[Rotation | None]]:
    times_ms, attitudes = [], []
    for frame in frames:
        start_s = time.perf_counter()
        finish = peer(frame.pixels, fast) if peer else None
        times_ms.append(1000 * (time.perf_counter() - start_s) if peer else np.nan)
        attitudes.append(finish() if finish else None)
    return times_ms, attitudes


def _peer(camera: Camera) -> _Peer | None:
    if not importlib.util.find_spec("tetra3rs"):
        return None
    os.environ["RAYON_NUM_THREADS"] = "1"
    peer = importlib.import_module("tetra3rs")
    database = peer.SolverDatabase.generate_from_gaia(max_fov_deg=1.05 * camera.fov_deg)
    centre_from_axis = axis_from_centre(camera).inv()  # its attitude is of the image centre

    def solve(pixels: Array, fast: bool) -> Callable[[], Rotation] | None:
        stars = (peer.extract_centroids_fast if fast else peer.extract_centroids)(pixels).centroids
        found = database.solve_from_centroids(
            stars, fov_estimate_deg=camera.fov_deg, image_shape=pixels.shape
        )
        if not found:
            return None
        return lambda: (
            Rotation.from_matrix(found.rotation_matrix_icrs_to_camera).inv() * centre_from_axis
        )

    return solve


def hard_frames(plan: Plan) -> Table:
    table = Table(
        "Time for harder frames",
        "With a known camera, in ms over 60 frames. Those given up on hold no real star.",
        "Case | Median | Slowest",
    )
    tracker = Tracker()
    for name, count in product(("array", "tumble", "rolling"), (0, 30, 300)):
        scene = replace(SCENES[name], faintest_magnitude=-5, false_stars=count)
        times_ms = [
            tracker.solve(frame).timing_ms["total"]
            for frame, _ in still_frames(plan, name, scene, 60)
        ]
        table.add(f"Giving up: `{name}`, {count} false stars", np.median(times_ms), max(times_ms))
    flight = Flight()
    for rng in plan.trials("tumbling", 12):
        camera = simulator(SCENES["tumble"], steady(5 * AXIS), rng)
        flight.fly(camera.motion, camera.frames(6))
    table.add(
        "Rate and attitude: `tumble` at 5°/s", np.median(flight.times_ms), max(flight.times_ms)
    )
    return table


def _solve_in_new_process(image: str, camera: str) -> tuple[float, float, float]:
    start_s = time.perf_counter()
    command = [sys.executable, "-c", _MEASURED_COMMAND, "solve", image, "--camera", camera]
    record, peak_kb = subprocess.check_output([*command, "--json"], text=True).splitlines()
    whole_s = time.perf_counter() - start_s
    return whole_s, json.loads(record)["timing_ms"]["total"], int(peak_kb) / 1000


def cold_start(plan: Plan) -> Table:
    table = Table(
        "A cold process",
        "`star-tracker solve` on one frame with a calibration and a cached index; median of 5. "
        "The last frames are `rolling` with more pixels, as `.npy` files.",
        "Frame | Whole process, s | Solving, ms | Peak MB",
    )
    cases = {f"`{name}`, PNG": (SCENES[name], "png") for name in ("tumble", "rolling")}
    for width in (2592, 5184) if plan.quick else (2592, 5184, 8192):
        scene = replace(SCENES["rolling"], camera=pinhole(width, width * 3 // 4, 2.806 * width))
        cases[f"{0.75e-6 * width**2:.0f} MP"] = scene, "npy"
    for name, (scene, suffix) in cases.items():
        frame, _ = Simulator(scene, Motion.steady(pointing(40, 20)), plan.seed).render(0)
        with tempfile.TemporaryDirectory() as folder:
            image, camera = f"{folder}/frame.{suffix}", f"{folder}/camera.yaml"
            (np.save if suffix == "npy" else cv2.imwrite)(image, frame.pixels)
            save_camera(frame.camera, camera)
            runs = [_solve_in_new_process(image, camera) for _ in range(5)]
        table.add(name, *np.median(runs, axis=0))
    return table


def graph(plan: Plan) -> Table | None:
    if not importlib.util.find_spec("rclpy"):
        return None
    importlib.import_module("star_tracker_ros.messages_build").ensure_built()
    return importlib.import_module("star_tracker_benchmarks.graph").throughput(plan)
