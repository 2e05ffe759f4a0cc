"""All-sky cameras: a fisheye's circle of any size and projection, anywhere near the middle."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from star_tracker.maths.geometry import ARCSEC_RAD, Array
from star_tracker.model.camera import Camera
from star_tracker.model.results import Attitude
from star_tracker.simulation.layers import ImageCircle
from star_tracker.simulation.render import Truth
from star_tracker.simulation.scenes import FISHEYE, Scene
from star_tracker.simulation.scoring import error_ratio
from star_tracker.tracker import solve
from star_tracker_benchmarks.attitude import still_frame
from star_tracker_benchmarks.flights import FLIGHT_COLUMNS, Flights
from star_tracker_benchmarks.harness import Plan, Score, Table, percent


class Law(NamedTuple):
    """A projection, as the series ρ = θ (1 + k1 θ² + … + k4 θ⁸), and the circles drawn with it."""

    series: tuple[float, ...]
    diameters_deg: tuple[float, float] = (140.0, 185.0)


LAWS = {
    "equidistant": Law(()),
    "equisolid": Law((-1 / 24, 1 / 1920, -1 / 322_560)),
    "stereographic": Law((1 / 12, 1 / 120, 17 / 20_160, 31 / 362_880)),
    # At 90° from the axis it has no resolution left.
    "orthographic": Law((-1 / 6, 1 / 120, -1 / 5040, 1 / 362_880), (140.0, 165.0)),
}
_SIZES = (1280, 960), (1024, 1024), (1600, 900)
_SMALLEST_CIRCLE, _LARGEST_CIRCLE = 0.6, 1.3  # of the frame's height, and of its width
_OFF_CENTRE = 0.1  # of the shorter side, at most, along each axis
_FRAMES, _FALSE_STARS = 30, 30
_FLOWN_DEG_S, _FLIGHTS, _FLIGHT_FRAMES = (0.2, 2.0, 5.0), 3, 10


def random_circle(law: Law, rng: np.random.Generator) -> tuple[Scene, float]:
    """A scene, and its field of view as a user would guess it: the circle's, to within 10%."""
    width, height = _SIZES[rng.integers(len(_SIZES))]
    diameter_deg = rng.uniform(*law.diameters_deg)
    edge_rad = math.radians(diameter_deg) / 2
    radius = edge_rad * np.polynomial.polynomial.polyval(edge_rad**2, (1, *law.series))
    focal_px = rng.uniform(_SMALLEST_CIRCLE * height, _LARGEST_CIRCLE * width) / 2 / radius
    cx, cy = np.array([width, height]) / 2 + height * rng.uniform(-_OFF_CENTRE, _OFF_CENTRE, 2)
    scene = replace(
        FISHEYE,
        camera=Camera(width, height, focal_px, focal_px, cx, cy, law.series, "equidistant"),
        layers=(ImageCircle(diameter_deg=diameter_deg),),
        faintest_magnitude=rng.uniform(3.5, 5.5),  # from a town's sky to a dark one
        false_stars=int(rng.integers(_FALSE_STARS + 1)),
    )
    return scene, diameter_deg * rng.uniform(0.9, 1.1)


def _misses_rad(attitude: Attitude, camera: Camera, truth: Truth) -> Array:
    """How far from their true directions the solution puts the image's centre and its stars."""
    pixels = np.vstack([camera.centre_px, attitude.star_positions_px])
    true_icrs = truth.icrs_from_camera.apply(camera.unproject(pixels))
    return np.linalg.norm(attitude.directions_icrs(pixels) - true_icrs, axis=1)


def circles(plan: Plan) -> Table:
    table = Table(
        "All-sky circles",
        f"{_FRAMES} cameras a row, one frame each. A circle is 140° to 185° across (165° if "
        f"orthographic), from {_SMALLEST_CIRCLE} of the frame's height to {_LARGEST_CIRCLE} of its "
        f"width, and up to {_OFF_CENTRE} of the height off centre each way. "
        "Stars end at magnitude 3.5 to 5.5, "
        f"among up to {_FALSE_STARS} false ones. A rough field is the circle's, up to 10% off. "
        "Errors and processor times are medians. Hopeless frames have no stars, and 10 to 300 "
        "false ones in the circle.",
        "Projection | Given | Answered | × stated | Wrong | Error at the centre (″) | "
        "at the worst star (″) | Time (s)",
    )
    solve(np.zeros((64, 64)))  # loads the catalogue and its index
    rows = [(name, "a rough field") for name in LAWS]
    for name, given in [*rows, ("any", "nothing"), ("any", "the calibration")]:
        score, centres_rad, worsts_rad, times_s = Score(), [], [], []
        for rng in plan.trials(f"{name}, {given}", _FRAMES):
            scene, fov_deg = random_circle(LAWS.get(name) or _any_law(rng), rng)
            frame, truth = still_frame(scene, rng)
            start_s = time.process_time()
            attitude = solve(
                frame.pixels,
                camera=scene.camera if given == "the calibration" else None,
                fov_deg=fov_deg if given == "a rough field" else None,
            )
            times_s.append(time.process_time() - start_s)
            score.add_attitude(attitude, truth.icrs_from_camera)
            if attitude:
                misses_rad = _misses_rad(attitude, scene.camera, truth)
                centres_rad.append(misses_rad[0])
                worsts_rad.append(misses_rad.max())
        table.add(
            name, given, percent(len(score.errors), score.trials), error_ratio(score.by_stated),
            score.wrong, _median(centres_rad) / ARCSEC_RAD, _median(worsts_rad) / ARCSEC_RAD,
            _median(times_s),
        )  # fmt: skip

    answers, times_s = 0, []
    for pixels, fov_deg in _hopeless_frames(plan):
        start_s = time.process_time()
        answers += bool(solve(pixels, fov_deg=fov_deg))
        times_s.append(time.process_time() - start_s)
    answered = percent(answers, len(times_s))
    table.add("hopeless", "a rough field", answered, "–", answers, "–", "–", _median(times_s))
    return table


def flown(plan: Plan) -> Table:
    table = Table(
        "All-sky: flown",
        f"The `fisheye` scene with its calibration: {_FLIGHTS} flights of {_FLIGHT_FRAMES} frames, "
        "each from cold. A flight's first frame is not counted for the rate.",
        f"°/s | {FLIGHT_COLUMNS}",
    )
    for speed_deg_s in _FLOWN_DEG_S:
        scene = replace(FISHEYE, flown_deg_s=speed_deg_s)
        flights = Flights(plan, f"fisheye, {speed_deg_s:g}°/s", scene, _FLIGHTS, _FLIGHT_FRAMES)
        table.add(speed_deg_s, *flights.cells())
    return table


def _any_law(rng: np.random.Generator) -> Law:
    return list(LAWS.values())[rng.integers(len(LAWS))]


def _median(values: list[float]) -> float:
    return float(np.median(values)) if values else math.nan


def _hopeless_frames(plan: Plan) -> Iterator[tuple[Array, float]]:
    for rng in plan.trials("hopeless circles", _FRAMES):
        scene, fov_deg = random_circle(_any_law(rng), rng)
        count = round(math.exp(rng.uniform(math.log(10), math.log(300))))
        scene = replace(scene, faintest_magnitude=-5, false_stars=count)
        yield still_frame(scene, rng)[0].pixels, fov_deg
