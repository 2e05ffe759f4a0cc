"""The sky among the Earth, glare, debris and the sensor's own faults."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_filter

from flights import DRIFT_DEG_S, SMALL, TURN_DEG_S, all_sigmas_off, fly, sky
from helpers import attitude_of, sigmas_off, simulator
from star_tracker import Cause, Tracker
from star_tracker.extraction.smear import longest_px
from star_tracker.simulation import layers
from star_tracker.simulation.hard_scenes import HARD_SCENES, scene_named
from star_tracker.simulation.scoring import chi2

MOST_SIGMAS = 5
SEEDS = range(2)
each_hard_flight = pytest.mark.parametrize(
    ("name", "seed"), [(name, seed) for name in HARD_SCENES for seed in SEEDS]
)


def rate_sigmas_off(rate, rate_deg_s):
    assert rate, rate
    return np.sqrt(chi2(rate.rate_rad_s - np.radians(rate_deg_s), rate.covariance_rad2_s2))


@cache
def hard_flight(name, seed):
    scene = scene_named(name)
    shots = list(simulator("tumble", seed, scene.flown_rate_deg_s, **vars(scene)).frames(3))
    return shots, fly(shots)


@each_hard_flight
def test_a_hard_scene_is_solved_from_cold_and_its_rates_are_the_sky_s(name, seed):
    shots, reports = hard_flight(name, seed)
    assert all_sigmas_off(reports, shots).max() < MOST_SIGMAS
    for report in reports[1:]:
        assert rate_sigmas_off(report.rate, scene_named(name).flown_rate_deg_s) < MOST_SIGMAS
        assert report.rate.verified


@pytest.mark.parametrize("seed", range(3))
def test_a_spacecraft_s_glints_and_edges_set_neither_the_stars_shape_nor_their_noise(seed):
    shots, reports = hard_flight("spacecraft", seed)
    assert all_sigmas_off(reports, shots).max() < MOST_SIGMAS
    assert all(report.rate for report in reports[1:])


@pytest.mark.parametrize("name", HARD_SCENES)
def test_track_solves_what_solve_does_even_after_another_sky(name):
    (frame, truth), *_ = hard_flight(name, 0)[0]
    tracker = Tracker()
    assert fly(simulator("tumble", 9, TURN_DEG_S).frames(2), tracker)[-1].rate
    assert sigmas_off(attitude_of(frame), truth) < MOST_SIGMAS
    later = replace(frame, stamp_ns=frame.stamp_ns + 400_000_000)
    assert sigmas_off(tracker.process(later).attitude, truth) < MOST_SIGMAS


@pytest.mark.parametrize("seed", SEEDS)
def test_zeros_around_a_subframe(seed):
    frame, truth = simulator("tumble", seed).render(0.0)
    pixels, window = np.zeros_like(frame.pixels), np.s_[250:790, 170:730]
    pixels[window] = frame.pixels[window]
    report = Tracker().solve(replace(frame, pixels=pixels))
    assert sigmas_off(report.attitude, truth) < MOST_SIGMAS


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("step_px", [1, 2])
def test_wide_hot_pixels_do_not_slow_a_slow_drift(seed, step_px):
    scene = scene_named("wide-hot-pixels")
    rate_deg_s = np.degrees(step_px / scene.camera.fx / scene.period_s) * np.array([0.6, -0.8, 0])
    shots = list(simulator("tumble", seed, rate_deg_s, **vars(scene)).frames(4))
    reports = fly(shots)
    assert all_sigmas_off(reports, shots).max() < MOST_SIGMAS
    assert max(rate_sigmas_off(report.rate, rate_deg_s) for report in reports[1:]) < MOST_SIGMAS


def test_a_frame_full_of_town_lights_gives_no_rate_and_says_why():
    reports = fly(sky(layers=(layers.NightEarth(share=1.0),)).frames(3))
    for report in reports:
        assert len(report.centroids) > 50
        assert report.attitude.cause == Cause.NO_MATCH
        assert not report.rate
        assert not report.chord_rate or not report.chord_rate.verified
    assert all("town lights" in report.rate.reason for report in reports[1:])


@pytest.mark.parametrize("seed", SEEDS)
def test_the_sunlit_earth_over_the_whole_frame_blinds(seed):
    camera = simulator("tumble", seed, DRIFT_DEG_S, layers=(layers.DayEarth(share=1.0),))
    for report in fly(camera.frames(2)):
        assert report.attitude.cause == Cause.BLINDED
        assert report.centroids.masked_share > 0.5
        assert not report.rate


def with_a_trail(rate_deg_s, seed):
    return sky(rate_deg_s, seed, layers=(layers.SatelliteTrail(),)).render(0.0)


def with_text(rate_deg_s, seed):
    frame, truth = sky(rate_deg_s, seed).render(0.0)
    lettering, font = Image.new("L", SMALL.camera.size), ImageFont.load_default(14)
    for line, text in enumerate(["2026-03-20 21:30:00.125", "Exposure 0.2 s", "Gain 11, 1 C"]):
        ImageDraw.Draw(lettering).text((8, 8 + 18 * line), text, 200, font)
    light = gaussian_filter(200 * np.array(lettering, float), 0.7)
    return replace(frame, pixels=(frame.pixels + light).clip(0, 65535).astype(np.uint16)), truth


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("rate_deg_s", [DRIFT_DEG_S, TURN_DEG_S], ids=["spots", "streaks"])
@pytest.mark.parametrize("spoiled", [with_a_trail, with_text])
def test_a_trail_or_text_is_not_taken_for_the_smear(spoiled, rate_deg_s, seed):
    frame, truth = spoiled(rate_deg_s, seed)
    report = Tracker().solve(frame)
    assert sigmas_off(report.attitude, truth) < MOST_SIGMAS
    found_rad = report.centroids.smear.turn_rad if report.centroids.smear else np.zeros(3)
    true_rad = np.radians(rate_deg_s) * frame.exposure_s
    assert min(longest_px(frame.camera, found_rad - sign * true_rad) for sign in (1, -1)) < 2
