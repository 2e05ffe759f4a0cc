"""The rate experiments of Spiller and Curti, Calitz, Rawashdeh and Liebe."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation
from tqdm import tqdm

from star_tracker.maths.correspondence import FramePair, View
from star_tracker.maths.geometry import Array, unit
from star_tracker.rate.chords import chord_turn
from star_tracker.settings import Settings
from star_tracker.simulation.fields import simulate_centroids
from star_tracker.simulation.motion import pointing
from star_tracker.simulation.scenes import SCENES
from star_tracker.tracker import Tracker
from star_tracker_benchmarks.harness import Plan, Table, percent
from star_tracker_benchmarks.rate import Flight, simulator, steady


def _triple(values: Array) -> str:
    return ", ".join(f"{value:.2g}" for value in values)


def papers(plan: Plan) -> Table:
    table = Table(
        "The papers' rate experiments",
        "Axes are x, y and the boresight. Calitz's are on `wide` with no smear and a black sky. "
        "Liebe's rates are on `tumble` with a 50 ms exposure and 30 times the light.",
        "Experiment | The paper | Ours",
    )
    for rows in (_spiller, _noise_free_chords, _calitz, _rawashdeh, _liebe):
        table.rows += rows(plan)
    return table


def _spiller(plan: Plan) -> list[tuple[object, ...]]:
    def profile(time_s: float) -> Array:  # their boresight is x
        direction = -0.5345, -0.4795 * math.sin(0.005 * time_s), 0.8452 * math.cos(0.01 * time_s)
        return (5 - 4 * time_s / 1000) * unit(np.array(direction))

    flight = Flight()
    camera = simulator(SCENES["tumble"], profile, np.random.default_rng(plan.seed))
    for start_s in tqdm(
        range(0, 1000, 100 if plan.quick else 10), "Spiller", leave=False, disable=None
    ):
        flight.fly(camera.motion, (camera.render(start_s + 0.2 * n) for n in range(5)))
    name = "Spiller and Curti, 5 → 1°/s over 1000 s (1 s in every 10)"
    paper = "σ 0.152, 0.116, 1.445°/s"
    return [
        (
            f"{name}: {method}",
            paper,
            f"RMS {_triple(np.degrees(score.rms))}°/s, {score.cells()[0]} of frames",
        )
        for method, score in (("`twist`", flight.rate), ("plain chords", flight.chord))
    ]


def _noise_free_chords(plan: Plan) -> list[tuple[object, ...]]:
    worst_deg = 0.0
    for off_deg in (22.5, 45, 67.5, 85):
        axis = Rotation.from_euler("y", off_deg, degrees=True).apply((0, 0, 1))
        rng, start = np.random.default_rng(plan.seed), pointing(85, 0)
        camera = SCENES["tumble"].camera
        views = [
            View.of(simulate_centroids(camera, attitude, rng, noise_px=1e-7), camera)
            for attitude in (start, start * Rotation.from_rotvec(0.01 * axis))
        ]
        pair = FramePair(views[0], views[1], 1.0)
        found = pair.match([])
        assert found
        direction = unit(chord_turn(pair, found, weighted=False).vector_rad)
        worst_deg = max(worst_deg, math.degrees(np.linalg.norm(direction - axis)))
    name = "Spiller and Curti, noise-free chords, axis 22.5°–85° off"
    return [(name, "0.08°–0.56°", f"at most {worst_deg:.0e}°")]


def _calitz(plan: Plan) -> list[tuple[object, ...]]:
    wide, rng = SCENES["wide"], np.random.default_rng(plan.seed)
    # The same light in an instant, so that nothing smears.
    scene = replace(
        wide, exposure_s=1e-4, zero_magnitude_e_s=wide.zero_magnitude_e_s * wide.exposure_s / 1e-4,
        background_e=0,
    )  # fmt: skip
    rows: list[tuple[object, ...]] = []
    for sky, noise_e in (("black sky", 0.0), ("with `wide`'s read noise too", wide.read_noise_e)):
        flight, lit = Flight(), replace(scene, read_noise_e=noise_e)
        camera = simulator(lit, steady((0.2, 0.4, -0.3)), rng, pointing(187, -60))
        flight.fly(camera.motion, camera.frames(21 if plan.quick else 201))
        ours = f"3σ {_triple(3 * np.degrees(flight.rate.rms))}°/s"
        paper = "–" if noise_e else "3σ 0.00374, 0.00235, 0.01295°/s"
        rows.append((f"Calitz, (0.2, 0.4, −0.3)°/s for 200 s, {sky}", paper, ours))
    cold = Flight()
    for rng in plan.trials("Calitz", 100):
        camera = simulator(scene, steady(unit(rng.normal(size=3)) * rng.uniform(0.7, 1.7)), rng)
        cold.fly(camera.motion, camera.frames(2))
    ours = f"{cold.rate.cells()[0]} of frame pairs"
    return [*rows, ("Calitz, no earlier rate, 0.7–1.7°/s", "14.2% matched", ours)]


def _rawashdeh(plan: Plan) -> list[tuple[object, ...]]:
    scene = replace(
        SCENES["rolling"], exposure_s=1e-4, zero_magnitude_e_s=6e8, line_delay_s=0, period_s=1
    )
    flights = {
        "no catalogue": Flight(Settings(identification_method="none")),
        "with the catalogue": Flight(),
    }
    for rng in plan.trials("Rawashdeh", 40):
        camera = simulator(scene, steady((0.16, 16.07, 0.99)), rng)
        frames = list(camera.frames(2))
        for flight in flights.values():
            flight.fly(camera.motion, frames)
    rows: list[tuple[object, ...]] = []
    for name, flight in flights.items():
        worst_deg = np.degrees(np.abs(flight.rate.errors or [np.full(3, np.nan)]).max(axis=1))
        ours = (
            f"median {np.median(worst_deg):.2g}°, at most {worst_deg.max():.2g}°; "
            f"{flight.rate.cells()[0]} of fields keep enough stars in view"
        )
        paper = "0.0486°" if name == "no catalogue" else "–"
        rows.append((f"Rawashdeh, a 16° turn from two frames, {name}: worst angle", paper, ours))
    return rows


def _liebe(plan: Plan) -> list[tuple[object, ...]]:
    scene = replace(SCENES["tumble"], exposure_s=0.05, zero_magnitude_e_s=30 * 7.3e6)
    rows: list[tuple[object, ...]] = []
    for name, rate_deg_s in (
        ("28°/s across", (28.0, 0, 0)),
        ("420°/s about the boresight", (0, 0, 420.0)),
    ):
        misses, trials = [], 0
        for rng in plan.trials(name, 30):
            trials += 1
            frame, _ = simulator(scene, steady(rate_deg_s), rng).render(0)
            if arc := Tracker().process(frame).chord_rate:
                found = np.degrees(arc.rate_rad_s)
                cosine = abs(float(unit(found) @ unit(np.array(rate_deg_s))))
                speed = np.linalg.norm(found) / np.linalg.norm(rate_deg_s)
                misses.append((100 * abs(speed - 1), math.degrees(math.acos(min(cosine, 1)))))
        speed, axis = np.max(misses or [(np.nan, np.nan)], axis=0)
        ours = (
            f"{percent(len(misses), trials)} of frames; worst speed {speed:.1g}%, axis {axis:.2g}°"
        )
        rows.append((f"Liebe, arcs in one frame, {name}", "seen", ours))
    return rows
