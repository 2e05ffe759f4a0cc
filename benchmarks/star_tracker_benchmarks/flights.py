"""Fly a scene from cold, and score its attitudes and rates."""

import math

import numpy as np

from star_tracker.model.results import NoResult, Rate
from star_tracker.simulation.motion import Motion, random_attitude
from star_tracker.simulation.render import Simulator, Truth
from star_tracker.simulation.scenes import Scene
from star_tracker.tracker import Tracker
from star_tracker_benchmarks.harness import Plan, Score

_WRONG_RATE_SIGMAS = 5  # an honest covariance leaves 1 rate in 65,000 further out
FLIGHT_COLUMNS = (
    f"Attitudes | {Score.RATIOS} | Rates | × bound | × stated | Over {_WRONG_RATE_SIGMAS}σ"
)


class Flights:
    """Scores and times of flights through one scene, each from a cold start.

    A frame is timed as cold if the one before it gave no attitude, and as locked if both gave one.
    """

    def __init__(self, plan: Plan, name: str, scene: Scene, flights: int, frames: int) -> None:
        self.attitude, self.rate = Score(), Score()
        self.cold_ms: list[float] = []
        self.locked_ms: list[float] = []
        for rng in plan.trials(name, flights):
            self._fly(steady_flight(scene, rng), frames)

    @property
    def median_locked_ms(self) -> float:
        return float(np.median(self.locked_ms)) if self.locked_ms else math.nan

    def cells(self) -> tuple[object, ...]:
        wrong_rates = sum(value > _WRONG_RATE_SIGMAS**2 for value in self.rate.by_stated)
        return *self.attitude.cells(), *self.rate.cells()[:-1], wrong_rates

    def _fly(self, simulator: Simulator, frames: int) -> None:
        tracker, before, had_attitude = Tracker(), None, False
        for frame, truth in simulator.frames(frames):
            report = tracker.process(frame)
            self.attitude.add_attitude(
                report.attitude, truth.icrs_from_camera, truth.information_rad2
            )
            if before:
                self._add_rate(report.rate, simulator, before, truth)
            if not had_attitude:
                self.cold_ms.append(report.timing_ms["total"])
            elif report.attitude:
                self.locked_ms.append(report.timing_ms["total"])
            before, had_attitude = truth, bool(report.attitude)

    def _add_rate(
        self, rate: Rate | NoResult, simulator: Simulator, before: Truth, truth: Truth
    ) -> None:
        if not rate or not rate.sign_known:
            self.rate.trials += 1
            return
        # A rate is stamped at the middle of the span that it was measured over.
        start_s = 2 * rate.stamp_ns / 1e9 - truth.time_s
        error_rad_s = rate.rate_rad_s - simulator.mean_rate_rad_s(start_s, truth.time_s)
        # 1 rad⁻² is negligible, but gives a frame with no stars a bound.
        bounds = [np.linalg.inv(each.information_rad2 + np.eye(3)) for each in (before, truth)]
        information = np.linalg.inv(sum(bounds)) * (truth.time_s - before.time_s) ** 2
        self.rate.add(error_rad_s, rate.covariance_rad2_s2, information)


def steady_flight(scene: Scene, rng: np.random.Generator) -> Simulator:
    motion = Motion.steady(random_attitude(rng), np.radians(scene.flown_rate_deg_s))
    return Simulator(scene, motion, int(rng.integers(2**31)))
