"""Two stars hold a lock that is already there."""

from dataclasses import replace

import numpy as np
import pytest

from flights import SMALL, all_sigmas_off, fly, sky, uncalibrated
from helpers import sigmas_off
from star_tracker.simulation.motion import pointing
from star_tracker.simulation.scoring import error_ratio

ORION = pointing(84, -1)
PAIR = 25930, 26727  # the ends of Orion's belt, 69 px apart
RED_AND_BLUE = 27989, 24436  # Betelgeuse and Rigel
LOCKING = 4


def clouded(shot, rng, stars=PAIR):
    """The frame with empty sky in place of all but these stars."""
    frame, truth = shot
    counts = rng.normal(SMALL.background_e, SMALL.noise_e, frame.pixels.shape) / SMALL.e_per_count
    pixels = counts.round().astype(frame.pixels.dtype)
    for x, y in truth.star_positions_px[np.isin(truth.star_ids, stars)].round().astype(int):
        pixels[y - 5 : y + 6, x - 5 : x + 6] = frame.pixels[y - 5 : y + 6, x - 5 : x + 6]
    return replace(frame, pixels=pixels), truth


@pytest.fixture(scope="module")
def shots():
    rng, clear = np.random.default_rng(0), list(sky(start=ORION).frames(LOCKING + 20))
    return clear[:LOCKING] + [clouded(shot, rng) for shot in clear[LOCKING:]]


@pytest.fixture(scope="module")
def held(shots):
    return fly(shots)[LOCKING:]


def test_two_stars_hold_a_lock_with_honest_errors(shots, held):
    sigmas = all_sigmas_off(held, shots[LOCKING:])
    for report in held:
        assert sorted(report.attitude.star_ids) == sorted(PAIR)
        assert report.attitude.tracked
        assert report.attitude.false_match_probability < 1e-6
    assert sigmas.max() < 5
    assert 0.6 < error_ratio(sigmas**2) < 1.4


def test_the_roll_is_as_unsure_as_the_line_between_the_stars(held):
    for report in held:
        pair = report.centroids.only(report.attitude.centroid_indices)
        first, second = pair.positions_px
        apart_px = np.linalg.norm(first - second)
        across = (first - second)[::-1] * (1, -1) / apart_px
        sigma_px = np.sqrt(across @ pair.covariances_px2.sum(axis=0) @ across)
        roll_sigma_rad = np.sqrt(report.attitude.covariance_rad2[2, 2])
        assert roll_sigma_rad == pytest.approx(sigma_px / apart_px, rel=0.05)


def test_two_stars_do_not_start_a_lock(shots):
    for report in fly(shots[LOCKING : LOCKING + 4]):
        assert len(report.centroids) == 2
        assert not report.attitude


def test_two_stars_hold_a_lock_through_a_learned_lens(shots):
    reports = fly([(uncalibrated(frame), truth) for frame, truth in shots])[LOCKING:]
    sigmas = all_sigmas_off(reports, shots[LOCKING:])
    assert all(sorted(report.attitude.star_ids) == sorted(PAIR) for report in reports)
    assert sigmas.max() < 5
    assert 0.5 < error_ratio(sigmas**2) < 1.4


def test_colour_decides_a_marginal_pair():
    camera = sky((0, 0, 0), start=ORION, sensor="rgb")
    clear = list(camera.frames(LOCKING))
    # After some seconds unseen, the prediction is too loose to prove a pair by its place alone.
    frame, truth = clouded(camera.render(7.0), np.random.default_rng(0), RED_AND_BLUE)
    grey = frame.pixels.mean(axis=2)
    right, without, wrong = (
        fly([*clear, (replace(frame, pixels=pixels), truth)])[-1]
        for pixels in (frame.pixels, grey, frame.pixels[..., ::-1].copy())
    )
    assert sigmas_off(right.attitude, truth) < 5
    assert min(len(wrong.centroids), len(without.centroids)) >= 2
    assert not wrong.attitude
    assert not without.attitude
