"""Lost in space, in lists of centroids of which most are false."""

import time
from dataclasses import replace

import numpy as np

from star_tracker.identification.identifier import Identifier
from star_tracker.model.camera import Camera
from star_tracker.settings import Settings
from star_tracker.simulation.crowds import Crowd
from star_tracker.simulation.motion import random_attitude
from star_tracker.simulation.scenes import SCENES
from star_tracker_benchmarks.harness import Plan, Score, Table, percent

_SCENES = ("tumble", "wide", "array")
_FOV_ERROR = 0.05  # at most, of a rough field of view


CROWDS = {
    "15 stars among 135 false": Crowd(15, among=135),
    "30 stars among 270 false": Crowd(30, among=270),
    "The same, the false in one half": Crowd(30, among=270, width_share=0.5),
    "100 false, then 15 stars": Crowd(15, brighter=100),
    "100 false, then 60 stars": Crowd(60, brighter=100),
    "100 false, 15 stars, 185 false": Crowd(15, brighter=100, fainter=185),
    "100 false, then 20 stars among 180": Crowd(20, brighter=100, among=180),
    "300 false": Crowd(0, among=300),
    "300 false in a tenth of the frame": Crowd(0, among=300, width_share=0.1),
}


def mostly_false(plan: Plan) -> Table:
    table = Table(
        "Crowded lists",
        f"Lost in space, on 10 lists of centroids for each of the cameras {', '.join(_SCENES)} "
        "(2 where the list is all false and the field of view rough). "
        f"The stars are the field's brightest, with errors of {Crowd(0).noise_px:g} px. "
        f"A rough field of view is up to {_FOV_ERROR:.0%} off, and of a pinhole. "
        "Times are of the processor.",
        "List | Camera | Solved | Wrong | Median, s | Slowest, s",
    )
    identifier = Identifier(Settings())
    for is_rough in (False, True):
        for name, crowd in CROWDS.items():
            score, times_s = Score(), []
            for rng in plan.trials(name, 2 if is_rough and not crowd.stars else 10):
                for scene in _SCENES:
                    camera, given = _lenses(SCENES[scene].camera, is_rough, rng)
                    truth = random_attitude(rng)
                    centroids = replace(crowd.centroids(camera, truth, rng), camera=given)
                    start_s = time.process_time()
                    score.add_attitude(identifier.identify(centroids), truth)
                    times_s.append(time.process_time() - start_s)
            table.add(
                name, "Rough" if is_rough else "Calibrated",
                percent(len(score.errors), score.trials), score.wrong, np.median(times_s),
                max(times_s),
            )  # fmt: skip
    return table


def _lenses(camera: Camera, is_rough: bool, rng: np.random.Generator) -> tuple[Camera, Camera]:
    """The true camera and the given one. Stars cannot tell a principal point from a turn."""
    if not is_rough:
        return camera, camera
    size, error = (camera.width, camera.height), rng.uniform(-_FOV_ERROR, _FOV_ERROR)
    pinhole = Camera.from_fov(*size, camera.fov_deg)
    return pinhole, Camera.from_fov(*size, (1 + error) * camera.fov_deg)
