"""Lenses whose spots are not Gaussian: how near the bound the tracker comes, and how honestly."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from star_tracker.model.results import Attitude, NoResult
from star_tracker.simulation.hard_scenes import scene_named
from star_tracker.simulation.motion import Motion, random_attitude
from star_tracker.simulation.optics import LENSES
from star_tracker.simulation.render import Simulator, Truth
from star_tracker.simulation.scenes import Scene
from star_tracker.simulation.scoring import error_ratio
from star_tracker.tracker import Tracker
from star_tracker_benchmarks.flights import FLIGHT_COLUMNS, Flights
from star_tracker_benchmarks.harness import Plan, Score, Table, percent

_GAP_NS = 600 * 10**9  # so long that a frame says nothing of where the next one points
_LEARNING_FRAMES, _LEARNED_FRAMES = 20, 30
_RUNS, _FIRST_FRAMES = 3, 40  # a median of 40 gives a ratio to about 8%
_FLOWN_DEG_S = ("coma", 0.2), ("coma", 5.0), ("defocus", 5.0)
_FLIGHTS, _FLIGHT_FRAMES = 5, 40


def _glimpses(
    scene: Scene, rng: np.random.Generator, frames: int
) -> Iterator[tuple[Attitude | NoResult, Truth]]:
    """What one new tracker makes of frames at rest, each at a random attitude."""
    tracker = Tracker()
    for index in range(frames):
        motion, seed = Motion.steady(random_attitude(rng)), int(rng.integers(2**31))
        frame, truth = Simulator(scene, motion, seed, index * _GAP_NS).render(0.0)
        yield tracker.process(frame).attitude, truth


def at_rest(plan: Plan) -> Table:
    table = Table(
        "Lenses: at rest",
        f"On the `tumble` camera. A tracker sees {_LEARNING_FRAMES + _LEARNED_FRAMES} random "
        f"attitudes ten minutes apart, {_RUNS} times a lens. The first three figures are of the "
        f"frames after the first {_LEARNING_FRAMES}. First frames come from {_FIRST_FRAMES} more "
        "trackers. Wrong counts every frame. The bound is that of the true spot.",
        "Lens | Solved | × bound | × stated | × stated, first frame | "
        f"× stated, first {_LEARNING_FRAMES} | Wrong",
    )
    for name in LENSES:
        scene, first, learning, learned = scene_named(name), Score(), Score(), Score()
        for rng in plan.trials(f"{name}, first frames", _FIRST_FRAMES):
            attitude, truth = next(_glimpses(scene, rng, 1))
            first.add_attitude(attitude, truth.icrs_from_camera)
        for rng in plan.trials(name, _RUNS):
            glimpses = _glimpses(scene, rng, _LEARNING_FRAMES + _LEARNED_FRAMES)
            for index, (attitude, truth) in enumerate(glimpses):
                score = learning if index < _LEARNING_FRAMES else learned
                score.add_attitude(attitude, truth.icrs_from_camera, truth.information_rad2)
        scores = learned, first, learning
        table.add(
            name, percent(len(learned.errors), learned.trials), error_ratio(learned.by_bound),
            *(error_ratio(score.by_stated) for score in scores),
            sum(score.wrong for score in scores),
        )  # fmt: skip
    return table


def flown(plan: Plan) -> Table:
    table = Table(
        "Lenses: flown",
        f"On the `tumble` camera: {_FLIGHTS} flights of {_FLIGHT_FRAMES} frames, each from cold. "
        "A flight's first frame is not counted for the rate.",
        f"Lens | °/s | {FLIGHT_COLUMNS}",
    )
    for name, speed_deg_s in _FLOWN_DEG_S:
        scene = replace(scene_named(name), flown_deg_s=speed_deg_s)
        flights = Flights(plan, f"{name}, {speed_deg_s:g}°/s", scene, _FLIGHTS, _FLIGHT_FRAMES)
        table.add(name, speed_deg_s, *flights.cells())
    return table
