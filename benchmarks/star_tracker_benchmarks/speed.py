"""Time and memory."""

import importlib.util
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import product

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from star_tracker.io.calibration import save_camera
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.simulation.motion import Motion, pointing
from star_tracker.simulation.render import Simulator
from star_tracker.simulation.scenes import SCENES, pinhole
from star_tracker.simulation.scoring import error_ratio
from star_tracker.tracker import Tracker
from star_tracker_benchmarks.attitude import axis_from_centre, still_frames
from star_tracker_benchmarks.harness import Plan, Score, Table, percent
from star_tracker_benchmarks.rate import AXIS, Flight, simulator, steady

# VmHWM, unlike ru_maxrss, does not inherit the parent's size.
_MEASURED_COMMAND = (
    "import sys; from star_tracker.cli import main; main(sys.argv[1:]); "
    "print(next(line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line))"
)


def per_frame(plan: Plan) -> Table:
    table = Table(
        "Time a frame",
        "From pixels in memory to an attitude, lost in space with a known camera: the median and "
        "99th percentile in ms over 150 frames. The peer is tetra3rs 0.14.0 at its defaults, in "
        "the same run on the same frames, and then with its fast extractor.",
        "Scene | Ours | 99th | Peer | Ours / peer | Peer, fast | Ours / fast | Peer solved | "
        "Peer × bound",
    )
    tracker = Tracker()
    for name in ("wide", "array", "tumble", "rolling"):
        peer, score, rows = _peer(SCENES[name].camera), Score(), []
        for frame, truth in still_frames(plan, name, SCENES[name], 150):
            row = [tracker.solve(frame).timing_ms["total"]]
            for fast in (False, True):
                start_s = time.perf_counter()
                found = peer(frame.pixels, fast) if peer else None
                row.append(1000 * (time.perf_counter() - start_s) if peer else np.nan)
                if found is not None and not fast:
                    error = (truth.icrs_from_camera.inv() * found).as_rotvec()
                    score.add(error, np.eye(3), truth.information_rad2)
            rows.append(row)
        ours, theirs, fast_ms = np.median(rows, axis=0)
        solved = percent(len(score.errors), len(rows) * bool(peer))
        slowest = np.percentile(np.array(rows)[:, 0], 99)
        peers = theirs, ours / theirs, fast_ms, ours / fast_ms
        table.add(name, ours, slowest, *peers, solved, error_ratio(score.by_bound))
    return table


def _peer(camera: Camera) -> Callable[[Array, bool], Rotation | None] | None:
    if not importlib.util.find_spec("tetra3rs"):
        return None
    peer = importlib.import_module("tetra3rs")
    database = peer.SolverDatabase.generate_from_gaia(max_fov_deg=1.05 * camera.fov_deg)
    centre_from_axis = axis_from_centre(camera).inv()  # its attitude is of the image centre

    def solve(pixels: Array, fast: bool) -> Rotation | None:
        stars = (peer.extract_centroids_fast if fast else peer.extract_centroids)(pixels).centroids
        found = database.solve_from_centroids(
            stars, fov_estimate_deg=camera.fov_deg, image_shape=pixels.shape
        )
        if not found:
            return None
        return Rotation.from_matrix(found.rotation_matrix_icrs_to_camera).inv() * centre_from_axis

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
