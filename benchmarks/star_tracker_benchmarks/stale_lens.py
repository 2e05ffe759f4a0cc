"""Lenses that are not as their calibration says: how well, and how honestly, they are learned."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from star_tracker.model.camera import Camera
from star_tracker.simulation.motion import Motion, random_attitude
from star_tracker.simulation.render import Simulator
from star_tracker.simulation.scenes import FISHEYE, SCENES, Scene
from star_tracker.simulation.scoring import error_ratio
from star_tracker.tracker import Tracker
from star_tracker_benchmarks.attitude import still_frame
from star_tracker_benchmarks.harness import Plan, Score, Table, percent
from star_tracker_benchmarks.rate import AXIS

_GAP_NS = 600 * 10**9  # so long that a frame says nothing of where the next one points
_LEARNING_FRAMES, _LEARNED_FRAMES = 20, 20
_RUNS, _FIRST_FRAMES, _FLIGHTS = 3, 40, 10
_LONGER, _MORE_K1 = 0.003, 0.03
_WARMING_SHARE = 5e-5  # of the focal length in each ten minutes: 12 K an hour


class _Case(NamedTuple):
    scene: Scene  # with the camera as it was calibrated
    longer: float = 0.0
    more_k1: float = 0.0
    warming_share: float = 0.0
    is_calibrated: bool = True

    def at(self, time_ns: int) -> Scene:
        """With the lens as it really is."""
        camera, zoom = self.scene.camera, 1 + self.longer + self.warming_share * time_ns / _GAP_NS
        distortion = camera.distortion[0] + self.more_k1, *camera.distortion[1:]
        camera = replace(camera, fx=zoom * camera.fx, fy=zoom * camera.fy, distortion=distortion)
        return replace(self.scene, camera=camera)

    @property
    def given(self) -> Camera:
        camera = self.scene.camera
        return camera if self.is_calibrated else Camera.from_fov(*camera.size, camera.fov_deg + 1)


_CASES = {
    "`tumble`, as calibrated": _Case(SCENES["tumble"]),
    "`tumble`, stale": _Case(SCENES["tumble"], _LONGER, _MORE_K1),
    "`wide`, stale": _Case(SCENES["wide"], _LONGER, _MORE_K1),
    "`array`, stale": _Case(SCENES["array"], _LONGER, _MORE_K1),
    "fisheye, stale": _Case(FISHEYE, _LONGER, _MORE_K1 / 10),
    "`tumble`, warming": _Case(SCENES["tumble"], warming_share=_WARMING_SHARE),
    "`tumble`, no calibration": _Case(SCENES["tumble"], 0, _MORE_K1, is_calibrated=False),
}
_STALE = (
    f"A stale lens's focal length is {_LONGER:.1%} longer than calibrated, and its k1 is "
    f"{_MORE_K1} larger ({_MORE_K1 / 10} for the fisheye). A warming one grows by "
    f"{_WARMING_SHARE:.3%} in ten minutes. The bound is that of a lens that is known exactly."
)


def at_rest(plan: Plan) -> Table:
    table = Table(
        "A stale calibration: at rest",
        f"{_STALE} A tracker sees {_LEARNING_FRAMES + _LEARNED_FRAMES} random attitudes ten "
        f"minutes apart, {_RUNS} times a row. The first three figures are of the frames after the "
        f"first {_LEARNING_FRAMES}. {_FIRST_FRAMES} more frames are each solved alone.",
        "Lens | Solved | × bound | × stated | × stated, alone | "
        f"× stated, first {_LEARNING_FRAMES} | Wrong",
    )
    for name, case in _CASES.items():
        first, learning, learned = Score(), Score(), Score()
        for rng in plan.trials(f"{name}, first frames", _FIRST_FRAMES):
            frame, truth = still_frame(case.at(0), rng)
            attitude = Tracker().solve(replace(frame, camera=case.given)).attitude
            first.add_attitude(attitude, truth.icrs_from_camera)
        for rng in plan.trials(name, _RUNS):
            _glimpse(case, rng, [learning] * _LEARNING_FRAMES + [learned] * _LEARNED_FRAMES)
        scores = learned, first, learning
        table.add(
            name, percent(len(learned.errors), learned.trials), error_ratio(learned.by_bound),
            *(error_ratio(score.by_stated) for score in scores),
            sum(score.wrong for score in scores),
        )  # fmt: skip
    return table


def _glimpse(case: _Case, rng: np.random.Generator, scores: list[Score]) -> None:
    """One new tracker sees a frame at a random attitude for each score."""
    tracker, given = Tracker(), case.given
    for index, score in enumerate(scores):
        motion, seed = Motion.steady(random_attitude(rng)), int(rng.integers(2**31))
        frame, truth = Simulator(case.at(index * _GAP_NS), motion, seed, index * _GAP_NS).render(0)
        attitude = tracker.process(replace(frame, camera=given)).attitude
        score.add_attitude(attitude, truth.icrs_from_camera, truth.information_rad2)


def flown(plan: Plan) -> Table:
    table = Table(
        "A stale calibration: flown",
        f"{_STALE} {_FLIGHTS} flights of {_LEARNING_FRAMES + _LEARNED_FRAMES} frames from cold, at "
        f"a tenth of the scene's top speed. × bound is of the frames after the first "
        f"{_LEARNING_FRAMES}, and the rest is of all.",
        f"Lens | Attitudes | {Score.RATIOS} | Rates | {Score.RATIOS}",
    )
    for name, case in _CASES.items():
        if case.warming_share:  # a flight is too short to show it
            continue
        attitudes, rates = (Score(), Score()), (Score(), Score())
        for rng in plan.trials(name, _FLIGHTS):
            _fly(case, rng, attitudes, rates)
        table.add(name, *_cells(*attitudes), *_cells(*rates))
    return table


def _fly(
    case: _Case, rng: np.random.Generator, attitudes: tuple[Score, Score],
    rates: tuple[Score, Score],
) -> None:  # fmt: skip
    """Each pair of scores is of the frames while the lens is learned, and of those after."""
    rate_rad_s = np.radians(case.scene.top_speed_deg_s / 10) * AXIS
    motion = Motion.steady(random_attitude(rng), rate_rad_s)
    simulator = Simulator(case.at(0), motion, int(rng.integers(2**31)))
    tracker, given, last_bound = Tracker(), case.given, None
    for index, (frame, truth) in enumerate(simulator.frames(_LEARNING_FRAMES + _LEARNED_FRAMES)):
        report, stage = tracker.process(replace(frame, camera=given)), index >= _LEARNING_FRAMES
        information = truth.information_rad2
        attitudes[stage].add_attitude(report.attitude, truth.icrs_from_camera, information)
        bound = np.linalg.inv(information + np.eye(3))  # 1 rad⁻² gives a starless frame one
        if last_bound is not None and (rate := report.rate):
            information = np.linalg.inv(bound + last_bound) * case.scene.period_s**2
            rates[stage].add(rate.rate_rad_s - rate_rad_s, rate.covariance_rad2_s2, information)
        elif last_bound is not None:
            rates[stage].trials += 1
        last_bound = bound


def _cells(learning: Score, learned: Score) -> tuple[object, ...]:
    by_stated = learning.by_stated + learned.by_stated
    return (
        percent(len(by_stated), learning.trials + learned.trials), error_ratio(learned.by_bound),
        error_ratio(by_stated), learning.wrong + learned.wrong,
    )  # fmt: skip
