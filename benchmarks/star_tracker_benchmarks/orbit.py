"""The hard scenes of orbit: the Earth, glare, debris, protons and an aged sensor."""

from dataclasses import replace

import numpy as np

from star_tracker.simulation.hard_scenes import EXTRA_SCENES, HARD_SCENES, scene_named
from star_tracker.simulation.layers import DayEarth, NightEarth
from star_tracker.simulation.scenes import Scene
from star_tracker.tracker import Tracker
from star_tracker_benchmarks.flights import FLIGHT_COLUMNS, Flights, steady_flight
from star_tracker_benchmarks.harness import Plan, Score, Table

_GOOD_SNR = 6  # a star that is left: one that counts towards the bound
_MIXTURES = (
    "day-earth+protons", "night-earth+flakes", "glare+aged", "flakes+protons+aged",
    "array+protons+flakes", "wide+night-earth",
)  # fmt: skip
_OTHER_SPEEDS_DEG_S = (
    ("day-earth", 0.1), ("night-earth", 1.0), ("flakes", 3.0), ("glare", 0.1), ("protons", 5.0),
    ("aged", 0.1),
)  # fmt: skip
_OTHER_CAMERAS_DEG_S = 0.1  # well within every camera's top speed


def single_frames(plan: Plan) -> Table:
    table = Table(
        "In orbit: single frames",
        "40 random attitudes a scene, each lost in space at the scene's speed. Stars left is the "
        f"median count at an SNR of {_GOOD_SNR} or more, and the bound is theirs.",
        f"Scene | °/s | Stars left | {Score.COLUMNS} | Slowest, ms",
    )
    for name in HARD_SCENES:
        scene, score, stars, times_ms = scene_named(name), Score(), [], []
        for rng in plan.trials(f"{name}, single", 40):
            frame, truth = steady_flight(scene, rng).render(0.0)
            report = Tracker().solve(frame)
            score.add_attitude(report.attitude, truth.icrs_from_camera, truth.information_rad2)
            stars.append(np.count_nonzero(truth.star_snrs >= _GOOD_SNR))
            times_ms.append(report.timing_ms["total"])
        table.add(name, scene.flown_deg_s, np.median(stars), *score.cells(), max(times_ms))
    return table


def flown(plan: Plan) -> Table:
    table = Table(
        "In orbit: flown",
        "5 flights of 20 frames a scene, each from cold. A flight's first frame is not counted "
        "for the rate. Locked is the median time of a frame that keeps the attitude, and clean is "
        "the same for those flights without the layer. A cold frame follows no attitude.",
        f"Scene | °/s | {FLIGHT_COLUMNS} | Locked, ms | × clean | Slowest cold, ms",
    )
    for name in HARD_SCENES:
        scene = scene_named(name)
        hard = Flights(plan, name, scene, flights=5, frames=20)
        clean = Flights(plan, name, replace(scene, layers=()), flights=5, frames=20)
        times = hard.median_locked_ms, hard.median_locked_ms / clean.median_locked_ms
        table.add(name, scene.flown_deg_s, *hard.cells(), *times, max(hard.cold_ms))
    return table


def _mixed_scenes() -> list[tuple[str, Scene]]:
    scenes = []
    for name in (*_MIXTURES, *EXTRA_SCENES):
        scene = scene_named(name)
        scenes.append((name, replace(scene, flown_deg_s=scene.flown_deg_s or _OTHER_CAMERAS_DEG_S)))
    for name, speed_deg_s in _OTHER_SPEEDS_DEG_S:
        scenes.append((name, replace(scene_named(name), flown_deg_s=speed_deg_s)))
    for name, earth in (("day-earth", DayEarth), ("night-earth", NightEarth)):
        for words, share in (("two thirds", 2 / 3), ("all", 1.0)):
            scene = replace(scene_named(name), layers=(earth(share=share),))
            scenes.append((f"{name} over {words}", scene))
    return scenes


def mixtures(plan: Plan) -> Table:
    table = Table(
        "In orbit: mixtures",
        "2 flights of 10 frames a scene, each from cold. With the Earth over all of the frame, "
        "the right result is no attitude and no rate. Under vibration, the truth is the mean "
        "attitude of each exposure.",
        f"Scene | °/s | {FLIGHT_COLUMNS} | Slowest cold, ms",
    )
    for name, scene in _mixed_scenes():
        flights = Flights(plan, f"{name}, {scene.flown_deg_s:g}°/s", scene, flights=2, frames=10)
        table.add(name, scene.flown_deg_s, *flights.cells(), max(flights.cold_ms))
    return table
