"""The search's budget. Work is counted where it is done, at the kernel, and nothing is timed."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from helpers import draw_spots
from star_tracker import Camera, Settings, solve
from star_tracker.catalogue.stars import Catalogue
from star_tracker.identification import triangles, voting
from star_tracker.identification.budget import FRAME_WORK, Budget
from star_tracker.identification.hypothesis import Detections
from star_tracker.identification.identifier import Identifier
from star_tracker.model.results import Cause, Centroids
from star_tracker.native import kernels
from star_tracker.simulation.fields import simulate_centroids
from star_tracker.simulation.motion import random_attitude
from star_tracker.simulation.scoring import attitude_error_rad


@pytest.fixture
def searches(monkeypatch):
    """The number of detections and the work of each call of a kernel, which still runs."""
    calls = []

    def counted(name, *arguments):
        getattr(kernels, name)(*arguments)
        calls.append((len(arguments[5]), arguments[-1]["work"][0]))

    both = {name: partial(counted, name) for name in ("search_triangles", "search_crowd")}
    monkeypatch.setattr(triangles, "kernels", SimpleNamespace(**both))
    return calls


def false_stars(camera, count):
    positions = np.random.default_rng(0).uniform(0, (camera.width, camera.height), (count, 2))
    covariances = np.tile(0.1**2 * np.eye(2), (count, 1, 1))
    return Centroids(camera, positions, covariances, np.linspace(2, 1, count))


def test_a_hopeless_frame_and_its_retries_share_one_budget(searches):
    rng, shape = np.random.default_rng(0), (288, 720)  # this shape is tried with the most lenses
    spots = draw_spots(shape, rng.uniform(0, shape[::-1], (80, 2)), rng.uniform(2e3, 2e4, 80))
    assert solve(rng.poisson(spots + 100).astype(np.float32)).cause == Cause.NO_MATCH
    counts, work = np.transpose(searches)
    assert FRAME_WORK / 2 < work.sum() < FRAME_WORK
    assert work[counts < counts[0]].sum() > FRAME_WORK / 20  # the retries, with fewer spots


def test_a_search_stops_at_its_budget_and_repeats_exactly(searches):
    centroids, runs = false_stars(Camera.from_fov(640, 480, 20), 60), []
    for _ in range(2):
        budget = Budget(2e6)
        assert not Identifier(Settings()).identify(centroids, budget=budget)
        assert -5e5 < budget.work_left <= 0
        runs.append(searches.copy())
        searches.clear()
    assert runs[0] == runs[1]
    assert sum(work for _, work in runs[0]) < 2.1e6


def test_voting_stops_at_its_budget():
    centroids = false_stars(Camera.from_fov(640, 480, 20), 20)
    ample, small = Budget(), Budget(1e5)
    for budget in (ample, small):
        list(
            voting.search(
                Detections(centroids, centroids.camera, None), Catalogue.hipparcos(), budget
            )
        )
    assert 0 < 1e5 - small.work_left < (FRAME_WORK - ample.work_left) / 3


def test_what_one_search_leaves_goes_to_the_next():
    whole, offered = Budget(90), []
    for share, spent in zip(whole.shares(3), (10, 40, 5), strict=True):
        offered.append(share.work_left)
        share.spend(spent)
    assert offered == pytest.approx([30, 40, 40])
    assert whole.work_left == 35


@pytest.mark.parametrize(("fov_deg", "faintest"), [(6, 8.5), (25, 5.5), (80, 3.5)])
def test_as_many_false_stars_as_real_ones_with_no_field_of_view(fov_deg, faintest):
    rng, camera = np.random.default_rng(fov_deg), Camera.from_fov(1280, 720, fov_deg)
    truth = random_attitude(rng)
    stars = simulate_centroids(camera, truth, rng, faintest=faintest)
    mixed = false_stars(Camera.from_fov(1280, 720), 2 * len(stars))
    mixed.positions_px[1::2] = stars.positions_px
    attitude = Identifier(Settings()).identify(replace(mixed, spot_width_px=0.3))
    assert np.linalg.norm(attitude_error_rad(attitude, truth)[:2]) < 1 / camera.fx


def test_a_budget_ends_a_round_part_of_the_way_through(searches):
    centroids = false_stars(Camera.from_fov(640, 480, 20), 60)
    for work in (1e6, 1):
        Identifier(Settings()).identify(centroids, Budget(work))
    (_, whole_round), *_, (_, cut_short) = searches
    assert 0 < cut_short < whole_round / 2
