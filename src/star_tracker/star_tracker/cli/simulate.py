"""`star-tracker simulate`: frames, their calibration and their truth."""

import argparse
import json
import math
from collections.abc import Iterable
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
from scipy.spatial.transform import Rotation
from tqdm import tqdm

from star_tracker.cli.options import number
from star_tracker.errors import InputError
from star_tracker.io.bags.types import build, build_header
from star_tracker.io.bags.writer import STORAGE_OF_SUFFIX, BagWriter
from star_tracker.io.calibration import save_camera
from star_tracker.io.images import parse_time
from star_tracker.io.outputs import whole_file, write_whole
from star_tracker.model.frame import BAYER_PATTERNS, Frame
from star_tracker.simulation.hard_scenes import SCENE_HELP, scene_named
from star_tracker.simulation.motion import Motion, pointing, random_attitude
from star_tracker.simulation.render import Simulator, Truth
from star_tracker.simulation.scenes import SENSORS

TRUTH_FORMAT_VERSION = 1
_NAMESPACE = "/star_tracker"
_FAULTS = {
    "hot_pixels": "number of hot pixels",
    "particle_hits": "particle hits a frame",
    "false_stars": "false stars a frame",
    "stray_light_e": "stray light at its brightest, in electrons",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--output", "-o", default="simulated", metavar="FOLDER", help="must be new or empty")
    add("--bag", nargs="?", const="mcap", choices=STORAGE_OF_SUFFIX.values(),
        help="write a ROS 2 bag, as an output named .mcap or .db3 also does")  # fmt: skip
    add("--scene", default="tumble", help=f"{SCENE_HELP} (default: tumble)")
    add("--frames", type=number(1, 10**6, int), default=10)
    add("--rate", type=number(-500, 500), nargs=3, metavar=("X", "Y", "Z"),
        help="in °/s, about the optical frame's axes (default: the scene's)")  # fmt: skip
    add("--pointing", type=number(-360, 360), nargs=3, metavar=("RA", "DEC", "NORTH"),
        help="of the first frame, in degrees (default: random)")  # fmt: skip
    add("--time", metavar="ISO8601", help="date of the first frame (default: none, no aberration)")
    add("--sensor", choices=SENSORS, help="a mosaic, or three detectors")
    add("--seed", type=number(0, kind=int), default=0)
    for name, description in _FAULTS.items():
        limit = 10**7 if name == "stray_light_e" else 10**4
        flag = "--" + name.replace("_", "-")
        add(flag, type=number(0, limit, int), metavar="N", help=description)


def run(options: argparse.Namespace) -> int:
    faults = {
        name: getattr(options, name)
        for name in (*_FAULTS, "sensor")
        if getattr(options, name) is not None
    }
    scene = replace(scene_named(options.scene), **faults)
    rng = np.random.default_rng(options.seed)
    start: Rotation = pointing(*options.pointing) if options.pointing else random_attitude(rng)
    motion = Motion.steady(start, np.radians(options.rate or scene.flown_rate_deg_s))
    start_ns = parse_time(options.time) if options.time else 0
    simulator = Simulator(scene, motion, options.seed, start_ns)

    folder = Path(options.output)
    if folder.is_dir() and any(folder.iterdir()):
        raise InputError(f"{folder}: the folder is not empty")
    frames = tqdm(simulator.frames(options.frames), total=options.frames, leave=False, disable=None)
    if options.bag or folder.suffix in STORAGE_OF_SUFFIX:
        build_header(start_ns, "")  # a date that ROS cannot stamp is refused before any writing
        _write_bag(folder, options.bag or "mcap", frames, simulator)
        print(f"Wrote {options.frames} frames, their calibration and their truth to {folder}")
        return 0
    folder.mkdir(parents=True, exist_ok=True)
    save_camera(scene.camera, folder / "camera.yaml")
    with whole_file(folder / "truth.jsonl", "the truth") as truths:
        for index, (frame, truth) in enumerate(frames):
            name = f"frame{index:05}.png"
            pixels = frame.pixels[..., ::-1] if scene.sensor == "rgb" else frame.pixels
            write_whole(folder / name, cv2.imencode(".png", pixels)[1].tobytes(), "the frame")
            record = {"file": name, "time": frame.stamp_ns / 1e9} | _describe(truth, simulator)
            truths.write(f"{json.dumps(record)}\n".encode())
    print(f"Wrote {options.frames} frames, camera.yaml and truth.jsonl to {folder}")
    bayer = f" --bayer {scene.sensor}" if scene.sensor in BAYER_PATTERNS else ""
    shutter = f"--exposure {scene.exposure_s:g} --line-delay {scene.line_delay_s:g}"
    print(f"--period {scene.period_s:g} {shutter}{bayer}")
    return 0


def _write_bag(
    path: Path, storage: str, frames: Iterable[tuple[Frame, Truth]], simulator: Simulator
) -> None:
    """A bag folder also gets the calibration and the truth as files."""
    if path.is_dir():
        path.rmdir()  # it is empty, and the writer makes its own
    with ExitStack() as stack:
        bag, truths = stack.enter_context(closing(BagWriter(path, storage))), None
        if path.is_dir():
            save_camera(simulator.scene.camera, path / "camera.yaml")
            truths = stack.enter_context(whole_file(path / "truth.jsonl", "the truth"))
        for index, (frame, truth) in enumerate(frames):
            bag.write_frame(_NAMESPACE, frame, "camera_optical_frame")
            xyzw = zip("xyzw", truth.icrs_from_camera.as_quat(canonical=True), strict=True)
            attitude = build(
                "geometry_msgs/msg/QuaternionStamped",
                header=build_header(frame.stamp_ns, "icrs"),
                quaternion=build("geometry_msgs/msg/Quaternion", **dict(xyzw)),
            )
            bag.write_message(f"{_NAMESPACE}/truth/attitude", frame.stamp_ns, attitude)
            if truths:
                record = {"file": f"{_NAMESPACE}/image_raw#{index}", "time": frame.stamp_ns / 1e9}
                truths.write(f"{json.dumps(record | _describe(truth, simulator))}\n".encode())


def _describe(truth: Truth, simulator: Simulator) -> dict[str, object]:
    x, y, z = truth.icrs_from_camera.apply((0, 0, 1))
    earlier_s = truth.time_s - simulator.scene.period_s
    stars = zip(truth.star_positions_px.tolist(), truth.star_ids.tolist(), strict=True)
    return {
        "format_version": TRUTH_FORMAT_VERSION,
        "quaternion_xyzw": truth.icrs_from_camera.as_quat(canonical=True).tolist(),
        "boresight_ra_deg": math.degrees(math.atan2(y, x)) % 360,
        "boresight_dec_deg": math.degrees(math.atan2(z, math.hypot(x, y))),
        "rate_rad_s": simulator.mean_rate_rad_s(earlier_s, truth.time_s).tolist(),
        "stars": [{"x": x, "y": y, "hip": hip} for (x, y), hip in stars],
    }
