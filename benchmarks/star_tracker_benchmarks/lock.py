"""The lock: what can fool its windows, and how hard a manoeuvre it follows."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from star_tracker.extraction.extractor import Extractor
from star_tracker.identification.budget import Budget
from star_tracker.identification.identifier import Identifier
from star_tracker.maths.geometry import Array
from star_tracker.model.frame import Frame
from star_tracker.model.results import Attitude, Centroids, NoResult, Rate
from star_tracker.rate.gyro import StellarGyro
from star_tracker.settings import Settings
from star_tracker.simulation.motion import Motion, random_attitude
from star_tracker.simulation.render import Simulator
from star_tracker.simulation.scenes import SCENES, Scene
from star_tracker.tracker import Tracker
from star_tracker_benchmarks.harness import Plan, Score, Table, percent
from star_tracker_benchmarks.rate import AXIS, simulator

_FALSE_STARS = 300
_LOCKING_FRAMES = 4
_FALSE_FRAMES = 50  # for each sky
# name: scene, speed in °/s, skies, and whether starless frames are searched for lost in space too
_DECOYS = {
    "`array` at rest, the lock alone": ("array", 0.0, 400, False),
    "`tumble` at 3°/s, the lock alone": ("tumble", 3.0, 10, False),
    "`array` at rest, the whole loop": ("array", 0.0, 6, True),
}


class _Loop:
    """The stages as `Tracker` calls them, with a way to leave the search of the sky out."""

    def __init__(self) -> None:
        self._extractor, self._identifier = Extractor(Settings()), Identifier(Settings())
        self._gyro = StellarGyro()

    def process(
        self, frame: Frame, search_sky: bool
    ) -> tuple[Centroids, Attitude | NoResult, Rate | NoResult]:
        guide = self._identifier.guide
        centroids = self._extractor.extract(frame, guide)
        rate, _ = self._gyro.estimate(centroids, None, guide)
        others = self._extractor.other_readings() if search_sky else ()
        found = self._identifier.track(centroids, rate, others, None if search_sky else Budget(0))
        return centroids, found.attitude, rate


@dataclass
class _Tally:
    locked: int = 0  # starless frames that followed a frame read in windows
    attitudes: int = 0
    rates: int = 0
    new_skies: Score = field(default_factory=Score)


def locked_false_matches(plan: Plan) -> Table:
    table = Table(
        "False matches in windows",
        f"A locked tracker is given true frames in turn with starless ones of {_FALSE_STARS} false "
        "stars, which have the true stars' shape. A starless frame counts as locked if the frame "
        f"before it was read in windows. After {_FALSE_FRAMES} of them the sky changes, with no "
        "reset. A search lost in space does not depend on the lock and takes most of the time, so "
        "two rows leave it out for the starless frames.",
        "Scene | Locked frames | Attitudes | Rates | First frames of a new sky solved | Wrong",
    )
    for name, (scene, speed_deg_s, skies, search_sky) in _DECOYS.items():
        loop, tally, start_s = _Loop(), _Tally(), 0.0
        for rng in plan.trials(name, skies):
            start_s = _decoy(loop, search_sky, SCENES[scene], speed_deg_s, rng, start_s, tally)
        solved = percent(len(tally.new_skies.errors), tally.new_skies.trials)
        table.add(name, tally.locked, tally.attitudes, tally.rates, solved, tally.new_skies.wrong)
    return table


def _decoy(
    loop: _Loop, search_sky: bool, scene: Scene, speed_deg_s: float, rng: np.random.Generator,
    start_s: float, tally: _Tally,
) -> float:  # fmt: skip
    """Fly one sky. Returns the time at which the next may start."""
    motion = Motion.steady(random_attitude(rng), np.radians(speed_deg_s) * AXIS)
    sky = Simulator(scene, motion, int(rng.integers(2**31)))
    starless = replace(scene, faintest_magnitude=-5, false_stars=_FALSE_STARS)
    false_frames = _shifted(Simulator(starless, motion, int(rng.integers(2**31))).render(0)[0], rng)
    still = [sky.render(0) for _ in range(0 if speed_deg_s else _LOCKING_FRAMES)]
    was_locked, number, false_count = False, 0, 0
    while false_count < _FALSE_FRAMES and number < 4 * _FALSE_FRAMES:
        time_s = number * scene.period_s
        stamp_ns = round((start_s + time_s) * 1e9)
        if was_locked and number >= _LOCKING_FRAMES:
            _, attitude, rate = loop.process(
                replace(next(false_frames), stamp_ns=stamp_ns), search_sky
            )
            tally.locked += 1
            tally.attitudes += bool(attitude)
            tally.rates += bool(rate)
            was_locked, false_count = False, false_count + 1
        else:
            frame, truth = still[number % len(still)] if still else sky.render(time_s)
            centroids, attitude, _ = loop.process(replace(frame, stamp_ns=stamp_ns), True)
            was_locked = bool(centroids.window_count)
            if not number:
                tally.new_skies.add_attitude(attitude, truth.icrs_from_camera)
        number += 1
    return start_s + number * scene.period_s


def _shifted(frame: Frame, rng: np.random.Generator) -> Iterator[Frame]:
    """Rolled by a random shift, its false stars fall anew among the windows, with no rendering."""
    while True:
        shift = rng.integers(frame.pixels.shape)
        yield replace(frame, pixels=np.roll(frame.pixels, shift, axis=(0, 1)))


def _spin_up(time_s: float) -> Array:
    return (5 + 5 * time_s) * AXIS


def spin_up(plan: Plan) -> Table:
    table = Table(
        "A spin-up",
        "`tumble` from cold at 5°/s, gaining 5°/s each second: 10 flights from random attitudes.",
        "Speed, °/s | Attitudes | × stated | Worst, σ | Wrong | Rates",
    )
    bands = 5, 20, 35, 45, 50, 60
    scores = [Score() for _ in bands[1:]]
    rates = np.zeros(len(scores), dtype=int)
    for rng in plan.trials("spin-up", 10):
        tracker = Tracker()
        for frame, truth in simulator(SCENES["tumble"], _spin_up, rng).frames(bands[-1] - bands[0]):
            report = tracker.process(frame)
            band = np.searchsorted(bands, np.linalg.norm(_spin_up(truth.time_s)) + 0.01) - 1
            scores[band].add_attitude(report.attitude, truth.icrs_from_camera)
            rates[band] += bool(report.rate)
    for low, high, score, count in zip(bands, bands[1:], scores, rates, strict=False):
        answered, _, stated, wrong = score.cells()
        worst = float(np.sqrt(max(score.by_stated, default=np.nan)))
        table.add(f"{low} to {high}", answered, stated, worst, wrong, percent(count, score.trials))
    return table
