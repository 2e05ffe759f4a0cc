"""Streaks and rates."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from helpers import render, sigmas_off, simulator
from star_tracker import Camera, Cause, Frame, Rate, Settings, Tracker, read_image
from star_tracker.identification.identifier import Identifier
from star_tracker.maths.correspondence import FramePair, View
from star_tracker.rate.chords import chord_turn
from star_tracker.rate.gyro import StellarGyro
from star_tracker.simulation.fields import simulate_centroids
from star_tracker.simulation.motion import Motion, pointing
from star_tracker.simulation.render import Simulator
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
    if any(rate_deg_s):
        assert len(flight.chord.errors) == flight.chord.trials
        assert 0.6 < error_ratio(flight.chord.by_stated) < 1.4
        assert not flight.chord.wrong
    else:
        assert not flight.chord.errors


def test_a_rolling_shutter_skews_neither_rate_nor_attitude():
    tracker = Tracker()
    for frame, truth in simulator("tumble", 0, (4, 1, 3), ORION, line_delay_s=1e-4).frames(3):
        report = tracker.process(frame)
        assert sigmas_off(report.attitude, truth) < 4.5
        assert not report.attitude.calibration_error_px
    assert report.attitude.tracked
    assert sigmas_from(report.rate, (4, 1, 3)) < 4.5


def test_settling_after_a_slew():
    """One tracker, while streaks of 20 px shrink to spots in 2 s."""

    def rate_rad_s(time_s):
        return np.array([20 / 2888.9 / 0.2 * max(1 - time_s / 2, 0), 0, 0])

    tracker, reports = Tracker(), []
    for frame, truth in Simulator(SCENES["tumble"], Motion(ORION, rate_rad_s), 1).frames(14):
        reports.append(report := tracker.process(frame))
        assert sigmas_off(report.attitude, truth) < 4.5
        if truth.time_s:
            assert report.attitude.tracked
            # Where the braking ends in mid-exposure, a frame has no one rate to compare with.
            if abs((middle_s := report.rate.stamp_ns / 1e9) - 2) > 0.2:
                assert sigmas_from(report.rate, np.degrees(rate_rad_s(middle_s))) < 4.5
    assert reports[0].centroids.smear
    assert not reports[-1].centroids.smear


def test_streaks_of_any_length_solve_from_cold():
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


def among_hot_pixels_and_a_satellite():
    rng = np.random.default_rng(0)
    hot = rng.uniform(0, 1023, (40, 2))
    for second in range(2):
        sky = listed((0.3 * second, 0, 0), second, rng)
        yield keeping(sky, np.vstack([hot, (100 + 90 * second, 500), sky.positions_px[:8]]))


def test_many_hot_pixels_and_a_satellite_do_not_fool_a_guided_gyro():
    first, second = among_hot_pixels_and_a_satellite()
    gyro, identifier = StellarGyro(), Identifier(Settings())
    assert identifier.track(first, gyro.estimate(first)[0]).attitude
    rate, _ = gyro.estimate(second, guide=identifier.guide)
    assert sigmas_from(rate, (0.3, 0, 0)) < 4
    assert rate.verified


def test_with_no_guide_the_gyro_refuses_when_two_motions_compete():
    gyro = StellarGyro()
    _, (rate, relative) = map(gyro.estimate, among_hot_pixels_and_a_satellite())
    assert not rate
    assert not relative
    assert "two sets of spots move differently" in rate.reason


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
