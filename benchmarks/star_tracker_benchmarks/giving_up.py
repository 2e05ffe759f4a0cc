"""How long a frame that cannot be solved is searched."""

import json
import time
from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from star_tracker.io.images import read_image
from star_tracker.maths.geometry import Array
from star_tracker.simulation.scenes import SCENES, pinhole
from star_tracker.tracker import solve
from star_tracker_benchmarks.attitude import still_frame
from star_tracker_benchmarks.harness import Plan, Table

_SIZES = ((720, 288), (1024, 768), (1920, 1080))  # an interlaced field, 4:3 and 16:9
_ROUGH_FOV_DEG = 30.0
_TILES = 16  # along each side: so many that a tile holds too few stars to be solved alone


def without_a_calibration(plan: Plan) -> Table:
    table = Table(
        "Giving up without a calibration",
        "Processor time in s for `solve` on one frame of each kind, none of which shows the sky. "
        f"The rough field of view is {_ROUGH_FOV_DEG:g}°.",
        "Frame | Size | No field of view | A rough one | Attitudes",
    )
    solve(np.zeros((64, 64)))  # loads the catalogue and its index
    for rng in plan.trials("giving up", 1):
        for name, pixels in _hopeless_frames(plan, rng):
            times_s, attitudes = [], 0
            for fov_deg in (None, _ROUGH_FOV_DEG):
                start_s = time.process_time()
                attitudes += bool(solve(pixels, fov_deg=fov_deg))
                times_s.append(time.process_time() - start_s)
            table.add(name, f"{pixels.shape[1]}×{pixels.shape[0]}", *times_s, attitudes)
    return table


def _hopeless_frames(plan: Plan, rng: np.random.Generator) -> Iterator[tuple[str, Array]]:
    for width, height in _SIZES[:1] if plan.quick else _SIZES:
        for count in (30, 300):
            scene = replace(
                SCENES["array"], camera=pinhole(width, height, 2.0 * width), faintest_magnitude=-5,
                false_stars=count,
            )  # fmt: skip
            yield f"{count} false stars", still_frame(scene, rng)[0].pixels
        noise = rng.normal(size=(height, width))
        yield "Blobs of noise", cv2.GaussianBlur(noise**3, (0, 0), 1.5).astype(np.float32)
    if plan.frames:
        entries = json.loads((plan.frames / "manifest.json").read_text())
        # The first dark, and the first sky frame, in each folder.
        firsts = {(each["file"].split("/")[0], each["expect"]): each for each in entries[::-1]}
        for (folder, expected), entry in sorted(firsts.items()):
            pixels = read_image(plan.frames / entry["file"])
            if expected == "solve":
                yield f"`{folder}`, tiles shuffled", _shuffled(pixels, rng)
            else:
                yield f"`{folder}`, dark", pixels


def _shuffled(pixels: Array, rng: np.random.Generator) -> Array:
    height, width = (size // _TILES * _TILES for size in pixels.shape[:2])
    rows = np.split(pixels[:height, :width], _TILES)
    tiles = rng.permutation([tile for row in rows for tile in np.split(row, _TILES, axis=1)])
    return np.vstack([np.hstack(list(row)) for row in np.split(tiles, _TILES)])
