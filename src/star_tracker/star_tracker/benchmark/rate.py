"""Rate and attitude in motion, and the papers' experiments on them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation
from tqdm import tqdm

from star_tracker.benchmark.harness import Plan, Score, Table, percent
from star_tracker.files.sequence import CameraOptions, read_folder
from star_tracker.frame import Frame
from star_tracker.geometry import ARCSEC_RAD, Array, unit
from star_tracker.rate.chords import chord_turn
from star_tracker.rate.correspondence import FramePair, View
from star_tracker.results import Attitude, Rate
from star_tracker.settings import Settings
from star_tracker.simulation.fields import simulate_centroids
from star_tracker.simulation.motion import Motion, pointing, random_attitude, wandering_axis
from star_tracker.simulation.render import Simulator, Truth
from star_tracker.simulation.scenes import SCENES, Scene
from star_tracker.tracker import Tracker

AXIS = np.array([-0.5345, 0.8018, 0.2673])
_EARTH_RATE_ARCSEC_S = 15.041
Profile = Callable[[float], Array]  # °/s at each time


def steady(rate_deg_s: Array | tuple[float, ...]) -> Profile:
    return lambda _: np.asarray(rate_deg_s, dtype=float)


def _swing(time_s: float) -> Array:
    return 8 * math.sin(2 * math.pi * time_s / 30) * wandering_axis(time_s)


# name: scene, rate, runs, frames a run
CASES: dict[str, tuple[str, Profile, int, int]] = {
    "wide, (0.2, 0.4, −0.3)°/s": ("wide", steady((0.2, 0.4, -0.3)), 40, 6),
    "wide, (1, −1, 1)°/s": ("wide", steady((1, -1, 1)), 40, 6),
    "rolling, 1°/s": ("rolling", steady(AXIS), 30, 6),
    **{f"tumble, {n}°/s": ("tumble", steady(n * AXIS), 40, 6) for n in (0, 1, 3, 5, 10, 20)},
    "tumble, 30°/s about the boresight": ("tumble", steady((0, 0, 30)), 40, 6),
    "tumble, to ±8°/s and back in 30 s": ("tumble", _swing, 3, 151),
}


class Flight:
    """Scores of the frames of one or more runs, each from a cold start."""

    def __init__(self, settings: Settings | None = None) -> None:
        self._tracker = Tracker(settings)
        self.rate, self.chord, self.attitude = Score(), Score(), Score()
        self.times_ms: list[float] = []

    def fly(self, motion: Motion, frames: Iterable[tuple[Frame, Truth]]) -> None:
        self._tracker.reset()
        before = None
        for frame, truth in frames:
            report = self._tracker.process(frame)
            self.attitude.add_attitude(
                report.attitude, truth.icrs_from_camera, truth.information_rad2
            )
            if before:
                self.times_ms.append(report.timing_ms["total"])
                bounds = [np.linalg.inv(t.information_rad2 + np.eye(3)) for t in (before, truth)]
                information = np.linalg.inv(sum(bounds)) * (truth.time_s - before.time_s) ** 2
                for score, rate in ((self.rate, report.rate), (self.chord, report.chord_rate)):
                    if isinstance(rate, Rate) and rate.sign_known:
                        half_s = max(truth.time_s - rate.stamp_ns / 1e9, frame.exposure_s / 2)
                        middle_s = rate.stamp_ns / 1e9
                        true_rate = motion.mean_rate_rad_s(middle_s - half_s, middle_s + half_s)
                        score.add(rate.rate_rad_s - true_rate, rate.covariance_rad2_s2, information)
                    else:
                        score.trials += 1
            before = truth


def simulator(
    scene: Scene, profile: Profile, rng: np.random.Generator, start: Rotation | None = None
) -> Simulator:
    start = random_attitude(rng) if start is None else start
    motion = Motion(start, lambda time_s: np.radians(profile(time_s)))
    return Simulator(scene, motion, int(rng.integers(2**31)))


def fly_case(plan: Plan, name: str) -> Flight:
    scene, profile, runs, frames = CASES[name]
    flight = Flight()
    for rng in plan.trials(name, runs):
        camera = simulator(SCENES[scene], profile, rng)
        flight.fly(camera.motion, camera.frames(frames))
    return flight


def in_motion(plan: Plan) -> Table:
    table = Table(
        "In motion",
        "Cold starts at random attitudes: 40 runs of 6 frames (30 for `rolling`), and 3 whole "
        "swings. The axis is (−0.5345, 0.8018, 0.2673) unless stated. A run's first frame can "
        "have no rate, and is not counted for it. The swing starts at full acceleration, which "
        "its first frame cannot know of: that attitude is a few arcseconds off, but many σ.",
        ("Scene", "Rates", *Score.COLUMNS[1:], "Attitudes", *Score.COLUMNS[1:]),
    )
    for name in CASES:
        flight = fly_case(plan, name)
        table.add(name, *flight.rate.cells(), *flight.attitude.cells())
    return table


def _triple(values: Array) -> str:
    return ", ".join(f"{value:.2g}" for value in values)


def papers(plan: Plan) -> Table:
    table = Table(
        "The papers' rate experiments",
        "Axes are x, y and the boresight. Calitz's are on `wide` with no smear and a black sky. "
        "Liebe's rates are on `tumble` with a 50 ms exposure and 30 times the light.",
        ("Experiment", "The paper", "Ours"),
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
    name, paper = (
        "Spiller and Curti, 5 → 1°/s over 1000 s (1 s in every 10)",
        "σ 0.152, 0.116, 1.445°/s",
    )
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
            View.of(
                simulate_centroids(
                    camera, start * Rotation.from_rotvec(turn * axis), rng, noise_px=1e-7
                ),
                camera,
            )
            for turn in (0, 0.01)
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
    flight = Flight()
    for rng in plan.trials("Rawashdeh", 40):
        camera = simulator(scene, steady((0.16, 16.07, 0.99)), rng)
        flight.fly(camera.motion, camera.frames(2))
    worst_deg = np.degrees(np.abs(flight.rate.errors).max(initial=0))
    ours = f"{worst_deg:.2g}°; {flight.rate.cells()[0]} of fields keep enough stars in view"
    return [("Rawashdeh, a 16° turn from two frames: worst angle", "0.0486°", ours)]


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
            arc = (
                Tracker().process(simulator(scene, steady(rate_deg_s), rng).render(0)[0]).chord_rate
            )
            if isinstance(arc, Rate):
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


def earth_rate(plan: Plan) -> Table | None:
    if not plan.sequences:
        return None
    table = Table(
        "The Earth's rate",
        f"Photographs from fixed cameras, timed by EXIF. "
        f"The truth is {_EARTH_RATE_ARCSEC_S}″/s about the pole.",
        ("Sequence", "Field given", "Rates", "Mean, ″/s", "Axis off the pole, °"),
    )
    for folder, fov_deg in plan.sequences:
        tracker, turns, spans_s = Tracker(), [], []
        for _, frame in read_folder(folder, CameraOptions(fov_deg=fov_deg), 0.0)[1]:
            if isinstance(frame, Frame):
                report = tracker.process(frame)
                if isinstance(report.rate, Rate) and isinstance(report.attitude, Attitude):
                    spans_s.append(2 * (frame.stamp_ns - report.rate.stamp_ns) / 1e9)
                    turns.append(
                        report.attitude.icrs_from_camera @ report.rate.rate_rad_s * spans_s[-1]
                    )
        mean = np.sum(turns or [np.full(3, np.nan)], axis=0) / (sum(spans_s) or 1)
        off_deg = math.degrees(math.acos(unit(mean)[2]))
        table.add(
            folder.name,
            f"{fov_deg:g}°",
            len(turns),
            f"{np.linalg.norm(mean) / ARCSEC_RAD:.2f}",
            off_deg,
        )
    return table
