"""Lists in which most detections are false: the deep search, and the verification of its finds."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from star_tracker import Camera
from star_tracker.catalogue.apparent import Observer
from star_tracker.catalogue.stars import Catalogue
from star_tracker.identification import triangles
from star_tracker.identification.budget import CALIBRATED_CROWD_WORK, FRAME_WORK, Budget
from star_tracker.identification.hypothesis import Detections
from star_tracker.identification.matching import Matcher
from star_tracker.identification.verification import (
    LOST_IN_SPACE_LOG_PRIOR,
    false_match_probability,
    log_odds_with_lens,
)
from star_tracker.simulation.crowds import Crowd
from star_tracker.simulation.motion import random_attitude
from star_tracker.simulation.scenes import pinhole

CAMERA = pinhole(1024, 1024, 2900.0)


def verified_matches(centroids, budget):
    catalogue, detections = Catalogue.hipparcos(), Detections(centroids, centroids.camera, None)
    for hypothesis in triangles.search_deeply(detections, catalogue, budget):
        match = Matcher(hypothesis, catalogue, Observer.at(0)).run()
        if match and (
            false_match_probability(log_odds_with_lens(match), LOST_IN_SPACE_LOG_PRIOR) < 1e-6
        ):
            yield match


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_rough", [False, True])
@pytest.mark.parametrize(
    "crowd",
    [
        Crowd(15, among=135),
        Crowd(30, among=270),
        Crowd(30, among=270, width_share=0.5),
        Crowd(60, brighter=100),
        Crowd(15, brighter=100, fainter=185),
        Crowd(15, brighter=285),
    ],
)
def test_the_stars_of_a_crowd_are_found_and_next_to_nothing_else(crowd, is_rough, seed):
    rng = np.random.default_rng(seed)
    truth = random_attitude(rng)
    centroids = crowd.centroids(CAMERA, truth, rng)
    if is_rough:
        centroids = replace(centroids, camera=Camera.from_fov(1024, 1024, 1.04 * CAMERA.fov_deg))
    match = next(verified_matches(centroids, Budget()))
    error = Rotation.from_matrix(match.hypothesis.icrs_from_camera).inv() * truth
    assert np.linalg.norm(error.as_rotvec()[:2]) < 0.5 / CAMERA.fx
    assert 0.85 * crowd.stars <= len(match.stars) <= crowd.stars + 1


@pytest.mark.parametrize("width_share", [1.0, 0.1])
def test_a_crowd_with_no_stars_gives_nothing_within_a_limit_of_its_own(width_share):
    rng, budget = np.random.default_rng(0), Budget()
    crowd = Crowd(0, among=300, width_share=width_share)
    assert not list(verified_matches(crowd.centroids(CAMERA, random_attitude(rng), rng), budget))
    assert FRAME_WORK - budget.work_left == pytest.approx(CALIBRATED_CROWD_WORK, rel=0.06)


@pytest.mark.parametrize(("count", "work"), [(1, 1e6), (3, 1e6), (700, 1e9), (300, 0)])
def test_any_length_of_list_and_a_spent_budget_will_do(count, work):
    rng = np.random.default_rng(0)
    centroids = Crowd(0, among=count).centroids(CAMERA, random_attitude(rng), rng)
    assert not list(verified_matches(centroids, Budget(work)))
