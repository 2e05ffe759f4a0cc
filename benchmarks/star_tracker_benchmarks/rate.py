"""Rate and attitude in motion, simulated and on the turning Earth."""

import math
from collections.abc import Callable, Iterable

import numpy as np
from scipy.spatial.transform import Rotation

from star_tracker.io.sequence import CameraOptions, read_folder
from star_tracker.maths.geometry import ARCSEC_RAD, Array, unit
from star_tracker.model.frame import Frame
from star_tracker.settings import Settings
from star_tracker.simulation.motion import Motion, random_attitude, wandering_axis
from star_tracker.simulation.render import Simulator, Truth
from star_tracker.simulation.scenes import SCENES, Scene
from star_tracker.tracker import Tracker
from star_tracker_benchmarks.harness import Plan, Score, Table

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
                    if rate and rate.sign_known:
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
        "have no rate, and is not counted for it. The swing starts from rest at full acceleration.",
        f"Scene | Rates | {Score.RATIOS} | Attitudes | {Score.RATIOS}",
    )
    for name in CASES:
        flight = fly_case(plan, name)
        table.add(name, *flight.rate.cells(), *flight.attitude.cells())
    return table


def earth_rate(plan: Plan) -> Table | None:
    if not plan.sequences:
        return None
    table = Table(
        "The Earth's rate",
        f"Photographs from fixed cameras, timed by EXIF. "
        f"The truth is {_EARTH_RATE_ARCSEC_S}″/s about the pole.",
        "Sequence | Field given | Rates | Mean, ″/s | Axis off the pole, °",
    )
    for folder, fov_deg in plan.sequences:
        tracker, turns, spans_s = Tracker(), [], []
        for _, frame in read_folder(folder, CameraOptions(fov_deg=fov_deg), 0.0)[1]:
            if isinstance(frame, Frame):
                report = tracker.process(frame)
                if report.rate and report.attitude:
                    spans_s.append(2 * (frame.stamp_ns - report.rate.stamp_ns) / 1e9)
                    turns.append(
                        report.attitude.icrs_from_camera @ report.rate.rate_rad_s * spans_s[-1]
                    )
        mean = np.sum(turns or [np.full(3, np.nan)], axis=0) / (sum(spans_s) or 1)
        off_deg = math.degrees(math.acos(unit(mean)[2]))
        speed = f"{np.linalg.norm(mean) / ARCSEC_RAD:.2f}"
        table.add(folder.name, f"{fov_deg:g}°", len(turns), speed, off_deg)
    return table
