"""Attitudes from simulated frames, through the faults that real cameras have."""

import json
from dataclasses import replace

import cv2
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy.spatial.transform import Rotation

from helpers import astropy_sky, attitude_of, draw_spots, render, sigmas_off, simulator
from star_tracker import Camera, Cause, Centroids, Settings, Tracker, read_image, solve
from star_tracker.identification import triangles
from star_tracker.identification.identifier import Identifier
from star_tracker.simulation.fields import simulate_centroids
from star_tracker.simulation.motion import pointing, random_attitude
from star_tracker.simulation.scenes import SCENES, pinhole
from star_tracker.simulation.scoring import attitude_error_rad, error_ratio
from star_tracker_benchmarks.attitude import agrees_with_reference
from star_tracker_benchmarks.harness import Score

ARRAY = SCENES["array"].camera


@pytest.mark.parametrize("shape", [(480, 640), (481, 641)])
@pytest.mark.parametrize("mirrored", [False, True])
def test_stars_placed_by_astropy(shape, mirrored):
    image, _ = astropy_sky(shape, 83.0, -4.0, 25.0, 20.0)
    attitude = solve(image[:, ::-1] if mirrored else image, fov_deg=21)
    centre = SkyCoord(attitude.ra_deg, attitude.dec_deg, unit="deg")
    assert centre.separation(SkyCoord(83, -4, unit="deg")).deg < 0.01 * 20 / 640
    assert attitude.north_angle_deg == pytest.approx(335 if mirrored else 25, abs=0.005)
    assert attitude.fov_deg == pytest.approx(20, abs=0.005)
    assert attitude.mirrored == mirrored
    assert np.linalg.norm(attitude_error_rad(attitude, pointing(83, -4, 25))) < 1e-4


@pytest.mark.parametrize(("fov_deg", "faintest"), [(5, 8.7), (14, 7), (45, 5), (90, 4)])
def test_any_field_of_view_is_found(fov_deg, faintest):
    attitude = solve(astropy_sky((450, 600), 200.0, 30.0, 100.0, fov_deg, faintest)[0])
    assert attitude.fov_deg == pytest.approx(fov_deg, rel=1e-3)
    assert (attitude.ra_deg, attitude.dec_deg) == pytest.approx((200, 30), abs=fov_deg / 3000)


@pytest.mark.parametrize("scene", ["wide", "array", "tumble"])
def test_errors_are_near_the_bound_and_as_stated(scene):
    score = Score()
    for seed in range(30):
        frame, truth = render(scene, seed)
        score.add_attitude(attitude_of(frame), truth.icrs_from_camera, truth.information_rad2)
    assert len(score.errors) == 30
    assert error_ratio(score.by_bound) < 1.6
    assert 0.7 < error_ratio(score.by_stated) < 1.4


@pytest.mark.parametrize("place", [(0, 90), (0, -90), (0, 10), (359.99, -30), (56.75, 24.12)])
def test_awkward_places_with_the_brightness_order_off(place):
    truth = pointing(*place, 77)
    centroids = simulate_centroids(ARRAY, truth, np.random.default_rng(0), magnitude_noise=0.5)
    attitude = Identifier(Settings()).identify(centroids)
    assert np.linalg.norm(attitude_error_rad(attitude, truth)) < 1e-3


def test_five_noisy_stars_near_half_a_turn_give_the_optimal_attitude():
    rng, score, identifier = np.random.default_rng(0), Score(), Identifier(Settings(tracking=False))
    for _ in range(150):
        truth = Rotation.from_rotvec(random_attitude(rng).apply((np.pi - 1e-4, 0, 0)))
        every = simulate_centroids(SCENES["tumble"].camera, truth, rng, noise_px=0.15)
        names = "positions_px", "covariances_px2", "fluxes"
        five = replace(every, **{name: getattr(every, name)[:5] for name in names})
        score.add_attitude(identifier.identify(five), truth)
    assert len(score.errors) > 120
    assert 0.8 < error_ratio(score.by_stated) < 1.2
    assert not score.wrong


def test_false_stars_alone_give_nothing():
    rng, identifier = np.random.default_rng(0), Identifier(Settings())
    for count in range(4, 64):
        centroids = simulate_centroids(
            ARRAY, pointing(0, 0), rng, missing_share=1, false_stars=count
        )
        assert identifier.identify(centroids).cause == Cause.NO_MATCH


def test_thirty_bright_false_stars_hot_pixels_and_stray_light():
    for seed in range(5):
        frame, truth = render(seed=seed, false_stars=30, hot_pixels=200, stray_light_e=4000)
        assert sigmas_off(attitude_of(frame), truth) < 4.5


def test_bright_stars_that_are_saturated_blobs_are_identified():
    frame, truth = render(start=pointing(85, -3), spot_sigma_px=2.6, zero_magnitude_e_s=4e7)
    attitude = attitude_of(frame)
    assert sigmas_off(attitude, truth) < 4.5
    assert set(truth.star_ids[:4]) <= set(attitude.star_ids)


@pytest.mark.parametrize("fov_deg", [None, 19.0])
def test_geometric_voting(fov_deg, monkeypatch):
    monkeypatch.setattr(triangles, "search", lambda *_: pytest.fail("triangles were searched"))
    frame, truth = render("tumble")
    given = {"fov_deg": fov_deg} if fov_deg else {"camera": frame.camera}
    attitude = solve(frame.pixels, settings=Settings(identification_method="voting"), **given)
    assert sigmas_off(attitude, truth) < 4.5


def test_voting_that_matches_nothing_gives_a_reason_and_no_error():
    places = np.random.default_rng(0).uniform(10, 440, (20, 2))
    pixels = np.random.default_rng(1).normal(100, 1, (450, 600))
    pixels += draw_spots(pixels.shape, places, [500] * 20)
    result = solve(pixels, fov_deg=18, settings=Settings(identification_method="voting"))
    assert "did not match" in result.reason


def test_the_wrong_field_of_view_is_named():
    result = solve(astropy_sky((450, 600), 10.0, 40.0, 0.0, 10.0, 7.5)[0], fov_deg=14)
    assert (result.refuted_fov_deg, result.fov_deg) == pytest.approx((14, 10), abs=0.01)
    places = np.random.default_rng(0).uniform(10, 440, (40, 2))
    noise = np.random.default_rng(1).normal(100, 1, (450, 600))
    result = solve(noise + draw_spots(noise.shape, places, [500] * 40), fov_deg=14)
    assert "stars found, but they did not match" in result.reason
    assert "14.0°" in result.reason


@pytest.mark.parametrize("calibrated", [True, False])
def test_a_distorted_wide_lens_lost_in_space_tracking_and_after_a_jump(calibrated):
    lens, tracker = pinhole(1024, 768, 950.0, -0.2, 0.04), Tracker()
    for seed, time_s, tracked in [(0, 0, False), (0, 1, True), (0, 2, True), (1, 3, False)]:
        frame, truth = simulator("wide", seed, (0.02, 0, 0.02), camera=lens).render(time_s)
        if not calibrated:
            frame = replace(frame, camera=Camera.from_fov(1024, 768, 60))
        attitude = tracker.process(frame).attitude
        assert sigmas_off(attitude, truth) < 4
        assert attitude.tracked == tracked


@pytest.mark.parametrize(("fx", "fy"), [(1.03, 1.03), (0.97, 1.0), (1.001, 1.001)])
def test_a_calibration_that_is_off_is_measured(fx, fy):
    frame, truth = render()
    attitude = attitude_of(replace(frame, camera=replace(ARRAY, fx=2000 * fx, fy=2000 * fy)))
    assert sigmas_off(attitude, truth) < 4
    corner_px = np.hypot(320 * (fx - 1), 240 * (fy - 1))
    assert attitude.calibration_error_px == pytest.approx(corner_px, rel=0.25)
    assert attitude.fov_deg == pytest.approx(ARRAY.fov_deg, rel=3e-4)


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_a_fisheye_whose_field_is_a_tenth_off(factor):
    lens, rng = (
        Camera(1280, 960, 833, 833, 639.5, 479.5, (), "equidistant"),
        np.random.default_rng(1),
    )
    rough = Camera.from_fov(1280, 960, factor * lens.fov_deg)
    for truth in (random_attitude(rng) for _ in range(3)):
        centroids = simulate_centroids(lens, truth, rng, faintest=4.5, false_stars=5)
        attitude = Identifier(Settings()).identify(replace(centroids, camera=rough))
        assert np.linalg.norm(attitude_error_rad(attitude, truth)) < 1 / lens.fx


def test_faint_false_spots_by_the_hundred_are_not_identified():
    rng, rough, chance_pairs = np.random.default_rng(2), Camera.from_fov(640, 480, 19), 0
    for truth in (random_attitude(rng) for _ in range(5)):
        stars = simulate_centroids(ARRAY, truth, rng, faintest=5.5, noise_px=0.5)
        positions = np.vstack([stars.positions_px, rng.uniform(0, (639, 479), (280, 2))])
        count = len(positions)
        covariances = np.tile(0.3**2 * np.eye(2), (count, 1, 1))
        centroids = Centroids(rough, positions, covariances, np.linspace(2, 1, count))
        attitude = Identifier(Settings()).identify(centroids)
        chance_pairs += np.count_nonzero(attitude.centroid_indices >= len(stars))
    assert chance_pairs <= 5


def test_one_field_of_an_interlaced_camera():
    frame, truth = render(camera=Camera(752, 290, 2300.0, 1190.0, 375.5, 144.5))
    assert sigmas_off(attitude_of(frame), truth) < 4
    assert sigmas_off(solve(frame.pixels, fov_deg=18), truth) < 4


def test_half_a_frame_of_clutter_with_row_noise_in_a_jpeg():
    frame, truth = render(seed=3)
    rng = np.random.default_rng(0)
    image = frame.pixels + rng.normal(0, 4, (480, 1))
    image[240:] = cv2.resize(
        rng.uniform(0, 300, (40, 107)), (640, 240), interpolation=cv2.INTER_CUBIC
    )
    jpeg = cv2.imencode(
        ".jpg", np.clip(image, 0, 255).astype(np.uint8), [cv2.IMWRITE_JPEG_QUALITY, 70]
    )
    assert sigmas_off(solve(cv2.imdecode(jpeg[1], -1), camera=ARRAY), truth) < 5


@pytest.mark.parametrize(
    ("pixels", "cause"),
    [
        (np.zeros((480, 640), np.uint8), Cause.TOO_FEW_STARS),
        (np.full((480, 640), 255, np.uint8), Cause.BLINDED),
        (np.full((480, 640), np.nan), Cause.TOO_FEW_STARS),
        (np.random.default_rng(0).normal(size=(480, 640)), Cause.TOO_FEW_STARS),
        (np.random.default_rng(0).integers(0, 255, (16, 16)), Cause.TOO_FEW_STARS),
    ],
)
def test_empty_frames_get_a_reason(pixels, cause):
    assert solve(pixels).cause == cause


def test_real_frames_solve_and_darks_do_not(real_frames):
    for entry in json.loads((real_frames / "manifest.json").read_text()):
        result = solve(read_image(real_frames / entry["file"]), fov_deg=1.07 * entry["fov_deg"])
        if entry["expect"] == "solve":
            assert result, entry["file"]
            assert agrees_with_reference(result, entry), entry["file"]
        else:
            assert not result, entry["file"]
