"""Streaks and rates."""

import csv
from dataclasses import replace

import cv2
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from helpers import draw_spots, render, run_json, sigmas_off, simulator
from star_tracker import Camera, Cause, Frame, Rate, Settings, Tracker, read_image, save_camera
from star_tracker.extraction.extractor import Extractor
from star_tracker.io.images import read_image_file
from star_tracker.maths.correspondence import FramePair, View
from star_tracker.rate.chords import chord_turn
from star_tracker.rate.gyro import StellarGyro
from star_tracker.simulation.fields import simulate_centroids
from star_tracker.simulation.motion import pointing
from star_tracker.simulation.scenes import SCENES
from star_tracker.simulation.scoring import chi2, error_ratio
from star_tracker_benchmarks.rate import Flight

TUMBLE = SCENES["tumble"].camera
ORION = pointing(85, -2)


def sigmas_from(rate, rate_deg_s):
    assert isinstance(rate, Rate), rate
    return np.sqrt(chi2(rate.rate_rad_s - np.radians(rate_deg_s), rate.covariance_rad2_s2))


def listed(turn_deg, second, rng, **options):
    truth = ORION * Rotation.from_rotvec(turn_deg, degrees=True)
    centroids = simulate_centroids(TUMBLE, truth, rng, **options)
    return replace(centroids, stamp_ns=second * 10**9, spot_width_px=1.0)


def keeping(centroids, positions_px):
    count = len(positions_px)
    covariances = np.tile(centroids.covariances_px2[0], (count, 1, 1))
    return replace(
        centroids, positions_px=positions_px, covariances_px2=covariances, fluxes=np.ones(count)
    )


def test_streaks_drawn_by_hand_cut_ones_included():
    """A roll of 4° about the image centre, drawn as a chain of spots."""
    rng, centre = np.random.default_rng(0), np.array([249.5, 199.5])
    middles = np.vstack([rng.uniform(25, (475, 375), (25, 2)), [(3, 30), (496, 360), (440, 2)]])
    image = np.full((400, 500), 300.0)
    for angle in np.radians(np.linspace(-2, 2, 61)[1::2]):
        turned = (middles - centre) @ [
            [np.cos(angle), np.sin(angle)],
            [-np.sin(angle), np.cos(angle)],
        ]
        image += draw_spots(image.shape, centre + turned, [300] * len(middles))
    found = Extractor(Settings()).extract(
        Frame(rng.poisson(image), Camera(500, 400, 900.0, 900.0, *centre))
    )
    np.testing.assert_allclose(np.abs(np.degrees(found.smear.turn_rad)), (0, 0, 4), atol=0.05)
    distances, _ = cKDTree(found.positions_px).query(middles)
    assert np.median(distances) < 0.15
    assert distances[-3:].max() < 0.5


@pytest.mark.parametrize(
    ("scene", "rate_deg_s"),
    [
        ("tumble", (0, 0, 0)),
        ("tumble", (-3, 4, 1)),
        ("tumble", (0, 0, 30)),
        ("wide", (0.2, 0.4, -0.3)),
    ],
)
def test_rates_and_attitudes_are_near_the_bound_and_as_stated(scene, rate_deg_s):
    flight = Flight()
    for seed in range(8):
        camera = simulator(scene, seed, rate_deg_s)
        flight.fly(camera.motion, camera.frames(4))
    for score in (flight.rate, flight.attitude):
        assert len(score.errors) == score.trials
        assert error_ratio(score.by_bound) < 2
        assert 0.7 < error_ratio(score.by_stated) < 1.4
        assert not score.wrong
    assert not flight.chord.wrong


def test_a_rolling_shutter_skews_neither_rate_nor_attitude():
    tracker = Tracker()
    for frame, truth in simulator("tumble", 0, (4, 1, 3), ORION, line_delay_s=1e-4).frames(3):
        report = tracker.process(frame)
        assert sigmas_off(report.attitude, truth) < 4.5
        assert not report.attitude.calibration_error_px
    assert report.attitude.tracked
    assert sigmas_from(report.rate, (4, 1, 3)) < 4.5


def test_settling_after_a_slew():
    for streak_px in (20, 8, 3, 0):
        frame, truth = render("tumble", 1, (np.degrees(streak_px / 2888.9 / 0.2), 0, 0))
        assert sigmas_off(Tracker().process(frame).attitude, truth) < 4.5


def test_one_frames_arcs_give_the_rate_but_not_its_sign():
    frame, _ = render("tumble", 0, (0, 0, 420), exposure_s=0.05, zero_magnitude_e_s=2e8)
    report = Tracker().process(frame)
    assert not report.rate
    assert (report.chord_rate.method, report.chord_rate.sign_known) == ("arc", False)
    np.testing.assert_allclose(
        np.abs(np.degrees(report.chord_rate.rate_rad_s)), (0, 0, 420), atol=3
    )


@pytest.mark.parametrize("weighted", [False, True])
@given(st.floats(0, 180), st.floats(0, 360))
def test_chords_find_any_axis(weighted, polar_deg, azimuth_deg):
    turn_deg = Rotation.from_euler("ZY", [azimuth_deg, polar_deg], degrees=True).apply((0, 0, 1.5))
    rng = np.random.default_rng(0)
    views = [
        View.of(listed(turn, 0, rng, noise_px=1e-6), TUMBLE) for turn in (np.zeros(3), turn_deg)
    ]
    pair = FramePair(*views, 1.0)
    turn = chord_turn(pair, pair.match([]), weighted)
    np.testing.assert_allclose(np.degrees(turn.vector_rad), turn_deg, atol=1e-4)


@pytest.mark.parametrize("turn_deg", [(0, 11, 1), (3, -2, 120)])
def test_large_turns_from_cold_have_no_bias(turn_deg):
    rng, gyro = np.random.default_rng(0), StellarGyro()
    gyro.estimate(listed((0, 0, 0), 0, rng, noise_px=0.02))
    assert sigmas_from(gyro.estimate(listed(turn_deg, 1, rng, noise_px=0.02))[0], turn_deg) < 4


def test_two_stars_are_enough():
    rng, gyro = np.random.default_rng(0), StellarGyro()
    for second in range(2):
        every = listed((0.1 * second, 0, 0), second, rng)
        rate, _ = gyro.estimate(keeping(every, every.positions_px[:2]))
    assert sigmas_from(rate, (0.1, 0, 0)) < 4


def test_many_hot_pixels_and_a_satellite_do_not_fool_the_gyro():
    rng, gyro = np.random.default_rng(0), StellarGyro()
    hot = rng.uniform(0, 1023, (40, 2))
    for second in range(2):
        sky = listed((0.3 * second, 0, 0), second, rng)
        rate, _ = gyro.estimate(
            keeping(sky, np.vstack([hot, (100 + 90 * second, 500), sky.positions_px[:8]]))
        )
    assert sigmas_from(rate, (0.3, 0, 0)) < 4


@pytest.mark.parametrize("lens", [np.ones((1, 1)), np.eye(5) / 5], ids=["sharp", "astigmatic"])
def test_a_camera_at_rest_reads_zero_whatever_its_spots_look_like(lens):
    tracker = Tracker()
    for frame, _ in simulator(start=ORION, spot_sigma_px=0.45).frames(2):
        pixels = cv2.filter2D(frame.pixels.astype(np.float32), -1, lens)
        pixels += np.random.default_rng(frame.stamp_ns).normal(0, 2, pixels.shape)
        report = tracker.process(replace(frame, pixels=pixels))
    assert report.centroids.smear or report.centroids.spot_width_px < 0.65
    assert sigmas_from(report.rate, (0, 0, 0)) < 4


def test_real_darks_are_not_zero_rate(real_frames):
    for path in sorted(real_frames.glob("creusot/dark*.png")):
        tracker, frame = (
            Tracker(),
            Frame(read_image(path), Camera(808, 608, 3200.0, 3200.0, 403.5, 303.5)),
        )
        assert not any(tracker.process(replace(frame, stamp_ns=n * 10**9)).rate for n in range(2))


def test_unrelated_fields_give_no_rate():
    rng, gyro = np.random.default_rng(0), StellarGyro()
    assert not any(
        gyro.estimate(listed((0, 0, 0), n, rng, missing_share=1, false_stars=2 + n % 30))[0]
        for n in range(300)
    )


def test_relative_attitude_does_not_drift():
    rng, gyro = np.random.default_rng(0), StellarGyro()
    for second in range(200):
        _, relative = gyro.estimate(listed((0, 0, 0.4 * second), second, rng, missing_share=0.2))
        if second == 1:
            first_variance = relative.covariance_rad2[2, 2]
    error = Rotation.from_euler("z", -0.4 * 199, degrees=True) * Rotation.from_matrix(
        relative.reference_from_camera
    )
    assert relative.reference_stamp_ns == 0
    assert chi2(error.as_rotvec(), relative.covariance_rad2) < 16
    assert relative.covariance_rad2[2, 2] < 3 * first_variance


def test_repeated_stamps_loops_and_clock_jumps_give_no_false_rate():
    rng, gyro = np.random.default_rng(0), StellarGyro()
    steps_and_stamps = [(0, 0), (1, 1), (2, 1), (3, 3), (4, 4), (5, 35), (6, 36), (0, 0), (1, 1)]
    rates = [gyro.estimate(listed((0.2 * step, 0, 0), s, rng))[0] for step, s in steps_and_stamps]
    assert [bool(rate) for rate in rates] == [
        False,
        True,
        False,
        True,
        True,
        False,
        True,
        False,
        True,
    ]
    assert {rates[n].cause for n in (2, 5, 7)} == {Cause.CLOCK}
    assert max(sigmas_from(rate, (0.2, 0, 0)) for rate in rates if rate) < 4.5


def test_a_mirrored_cameras_rate_is_in_the_frame_of_its_attitude():
    tracker = Tracker()
    for frame, _ in simulator("tumble", 0, (1, 2, 3)).frames(2):
        report = tracker.process(replace(frame, pixels=frame.pixels[:, ::-1]))
    assert report.attitude.mirrored
    assert sigmas_from(report.rate, (1, 2, 3)) < 4.5


def test_track_with_header_times_a_rough_lens_and_a_bad_file(tmp_path, capsys):
    folder, camera = tmp_path / "frames", simulator("tumble", 0, (1, -2, 1))
    folder.mkdir()
    for number, time_s in ((1, 0), (2, 0.2), (9, 0.75), (11, 0.95)):
        header = fits.Header({"DATE-OBS": f"2026-01-01T00:00:{time_s:06.3f}", "EXPTIME": 0.2})
        fits.writeto(folder / f"={number}.fits", camera.render(time_s)[0].pixels, header)
    (folder / "=10.fits").write_text("broken")
    outputs = "--csv", tmp_path / "out.csv", "--plot", tmp_path / "out.png"
    status, records, _ = run_json(capsys, "track", folder, "--fov", 21.5, *outputs)

    assert status == 2
    assert [record["rate_method"] for record in records] == [None, "gyro", "gyro", None, "gyro"]
    assert records[2]["rate_time"] == pytest.approx(1767225600.575, abs=1e-5)
    np.testing.assert_allclose(np.degrees(records[2]["rate_rad_s"]), (1, -2, 1), atol=0.02)
    with open(tmp_path / "out.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert float(rows[1]["rate_y_rad_s"]) == records[1]["rate_rad_s"][1]
    assert read_image(tmp_path / "out.png").std() > 0


def test_track_without_times_gives_attitudes_only(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_camera(TUMBLE, "camera.yaml")
    for number, (frame, _) in enumerate(simulator("tumble").frames(2)):
        cv2.imwrite(f"=1+{number}.png", frame.pixels)
    status, records, _ = run_json(capsys, "track", ".", "--camera", "camera.yaml", "--csv")
    assert (status, records[1]["solved"], records[1]["rate_rad_s"]) == (0, True, None)
    assert "period" in records[1]["rate_reason"]
    assert "\n'=1+0.png," in (tmp_path / "track.csv").read_text()


def test_exif_time_is_mid_exposure(tmp_path):
    exif = Image.Exif()
    exif.get_ifd(34665).update(
        {36867: "2020:01:01 02:00:00", 37521: "25", 36881: "+02:00", 33434: 4.0}
    )
    Image.new("L", (32, 32)).save(tmp_path / "a.jpg", exif=exif)
    assert read_image_file(tmp_path / "a.jpg").stamp_ns == 1577836802_250_000_000
