"""The model of frame times, on turns and stamps that are made here."""

import numpy as np
import pytest

from star_tracker import NoResult
from star_tracker.maths.correspondence import Turn
from star_tracker.rate.clock import FrameClock

FRAMES, NOISE_RAD = 30, 4e-4  # at 1 rad/s, so a turn tells the time to 0.4 ms
STEADY_S = 0.2 * np.arange(FRAMES)


def intervals(times_s, stamps_s, rng, resolution_s=0.0):
    angles = times_s[:, None] * (1, 0, 0) + rng.normal(0, NOISE_RAD / 2**0.5, (len(times_s), 3))
    clock, stamps_ns = FrameClock(), np.round(1e9 * (stamps_s + 100)).astype(int).tolist()
    return [
        clock.measure(*stamps_ns[n : n + 2], Turn(turn, NOISE_RAD**2 * np.eye(3)), resolution_s)
        for n, turn in enumerate(np.diff(angles, axis=0))
    ]


def sigmas_and_errors_s(times_s, found, skipped, refusals=1):
    pairs = list(zip(np.diff(times_s), found, strict=True))[skipped:]
    rows = [(each.sigma_s, each.length_s - true_s) for true_s, each in pairs if each]
    assert len(rows) >= len(pairs) - refusals
    sigmas_s, errors_s = np.array(rows).T
    return np.abs(errors_s) / np.hypot(sigmas_s, NOISE_RAD), errors_s


@pytest.mark.parametrize("gaps_s", [[0.2], [0.2, 0.2, 0.4, 0.2, 0.6], [0.2] * 15 + [0.13] * 15])
def test_exact_stamps_are_taken_as_they_are(gaps_s):
    times_s = np.resize(gaps_s, FRAMES).cumsum()
    found = intervals(times_s, times_s, np.random.default_rng(0))
    assert [each.length_s for each in found] == pytest.approx(np.diff(times_s), abs=1e-9)
    assert max(each.sigma_s for each in found) < NOISE_RAD / 5


def test_exact_stamps_of_an_unsteady_camera_are_not_smoothed():
    rng = np.random.default_rng(1)
    times_s = rng.uniform(0.17, 0.23, FRAMES).cumsum()
    _, errors_s = sigmas_and_errors_s(times_s, intervals(times_s, times_s, rng), 2)
    assert np.abs(errors_s).max() < 1e-8


@pytest.mark.parametrize("latest_s", [0.003, 0.02, 0.1])
@pytest.mark.parametrize("lost_share", [0, 0.15])
def test_stamps_on_arrival_give_way_to_the_cameras_steady_clock(latest_s, lost_share):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        times_s = np.append(
            0, 0.2 + 0.2 * (rng.random(FRAMES) < lost_share) * (STEADY_S > 1)
        ).cumsum()
        found = intervals(times_s, times_s + rng.uniform(0, latest_s, len(times_s)), rng)
        sigmas, errors_s = sigmas_and_errors_s(times_s, found, 3)
        assert sigmas.max() < 4.5
        assert abs(errors_s[-1]) < latest_s / 20
        assert found[-1].stamp_sigma_s == pytest.approx(latest_s / 12**0.5, rel=0.4)


@pytest.mark.parametrize("period_s", [1.03, 1.4, 2.5, 3.9])
def test_whole_seconds_give_honest_intervals_or_ask_for_the_period(period_s):
    times_s = 0.01 + period_s * np.arange(FRAMES)
    found = intervals(times_s, np.floor(times_s), np.random.default_rng(0), 1.0)
    assert all("--period" in each.reason for each in found if isinstance(each, NoResult))
    sigmas, errors_s = sigmas_and_errors_s(times_s, found, 0, refusals=3)
    assert sigmas.max() < 3
    assert abs(errors_s[-1]) < 1 / (FRAMES - 1) + 0.005


def test_whole_seconds_are_noticed_where_the_source_does_not_say_so():
    times_s = 1.4 * np.arange(FRAMES)
    found = intervals(times_s, np.floor(times_s + 1e-9), np.random.default_rng(0))
    assert sigmas_and_errors_s(times_s, found, 2)[0].max() < 3


def test_a_frame_that_is_lost_between_even_stamps_gives_no_double_rate():
    times_s = np.delete(STEADY_S, 6)
    found = intervals(times_s, STEADY_S[:-1], np.random.default_rng(0))
    assert "missing" in found.pop(5).reason
    assert [each.length_s for each in found] == pytest.approx([0.2] * len(found))


def test_a_pause_under_a_still_sky_is_no_jump_of_the_clock():
    stamps_s = np.array([0, 0.2, 0.4, 0.6, 7.0])
    for seed in range(20):
        found = intervals(0 * stamps_s, stamps_s, np.random.default_rng(seed))
        assert found[-1].length_s == pytest.approx(6.4)


def test_a_step_of_a_jittery_clock_costs_one_interval():
    rng = np.random.default_rng(0)
    stamps_s = STEADY_S + rng.uniform(0, 0.02, FRAMES) + 30 * (STEADY_S > 3.1)
    found = intervals(STEADY_S, stamps_s, rng)
    assert [n for n, each in enumerate(found) if not each] == [15]
    assert sigmas_and_errors_s(STEADY_S, found, 3)[0].max() < 4.5
