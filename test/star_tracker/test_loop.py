"""The loop: a locked camera's frames are read in windows, which must not be fooled."""

from dataclasses import replace

import numpy as np
import pytest

from flights import (
    AXIS,
    DRIFT_DEG_S,
    SMALL,
    TURN_DEG_S,
    all_sigmas_off,
    fly,
    mirrored,
    sky,
    uncalibrated,
)
from helpers import sigmas_off
from star_tracker import Settings, Tracker
from star_tracker.rate.gyro import StellarGyro
from star_tracker.simulation.motion import Motion, pointing, wandering_axis
from star_tracker.simulation.render import Simulator
from star_tracker.simulation.scenes import SCENES, pinhole
from star_tracker.simulation.scoring import WRONG_SIGMAS, attitude_error_rad, chi2, error_ratio

PERIOD_NS = 200_000_000
MOST_SIGMAS = 5  # χ² with three degrees of freedom passes 25 once in 65,000


@pytest.fixture(scope="module")
def drift():
    return list(sky().frames(6))


def locked_on(shots):
    tracker = Tracker()
    assert fly(shots, tracker)[-1].centroids.window_count
    return tracker


def rate_chi2(rate, rate_deg_s):
    assert rate, rate
    return chi2(rate.rate_rad_s - np.radians(rate_deg_s), rate.covariance_rad2_s2)


def test_two_frames_are_searched_and_then_windows_are_read(drift):
    reports = fly(drift)
    assert [bool(report.centroids.window_count) for report in reports] == [0, 0, 1, 1, 1, 1]
    assert [report.attitude.tracked for report in reports] == [0, 1, 1, 1, 1, 1]
    assert all(0 <= report.centroids.false_match_probability < 1e-6 for report in reports)


def test_with_tracking_off_every_frame_is_searched(drift):
    reports = fly(drift, Tracker(Settings(tracking=False)))
    assert not any(report.centroids.window_count or report.attitude.tracked for report in reports)


@pytest.mark.parametrize("rate_deg_s", [DRIFT_DEG_S, TURN_DEG_S], ids=["spots", "streaks"])
def test_garbage_outside_the_windows_changes_nothing(rate_deg_s):
    *before, (frame, truth) = sky(rate_deg_s).frames(6)
    pixels = np.random.default_rng(0).integers(2**16, size=frame.pixels.shape, dtype=np.uint16)
    near = np.zeros(pixels.shape, bool)
    near[:24] = near[-24:] = near[:, :24] = near[:, -24:] = True  # for stars just outside
    for x, y in truth.star_positions_px.astype(int):
        near[max(y - 26, 0) : y + 27, max(x - 26, 0) : x + 27] = True
    pixels[near] = frame.pixels[near]
    assert near.mean() < 0.8

    clean = locked_on(before).process(frame)
    dirty = locked_on(before).process(replace(frame, pixels=pixels))
    np.testing.assert_array_equal(dirty.centroids.positions_px, clean.centroids.positions_px)
    np.testing.assert_array_equal(dirty.attitude.icrs_from_camera, clean.attitude.icrs_from_camera)
    np.testing.assert_array_equal(dirty.rate.rate_rad_s, clean.rate.rate_rad_s)


def test_the_whole_frame_is_searched_now_and_then():
    still, tracker = [frame for frame, _ in sky((0, 0, 0)).frames(4)], Tracker()
    reports = [tracker.process(replace(still[n % 4], stamp_ns=n * PERIOD_NS)) for n in range(100)]
    assert all(report.attitude.tracked and report.rate for report in reports[1:])
    searches = [n for n, report in enumerate(reports) if not report.centroids.window_count]
    gaps = np.diff([*searches[1:], len(reports)])
    assert gaps[:-1].min(initial=100) >= 10
    assert gaps.max() <= 50


def as_floats(frame):
    return replace(frame, pixels=frame.pixels.astype(np.float32) / 65535)


def without_exposure(frame):
    return replace(frame, exposure_s=0.0)


# name: the rate, changes to the scene, a change to each frame, most error over the bound
KINDS = {
    "spots": (DRIFT_DEG_S, {}, None, 1.5),
    "streaks": (TURN_DEG_S, {}, None, 1.5),
    "mosaic": (DRIFT_DEG_S, {"sensor": "GRBG", "spot_sigma_px": 1.5}, None, 1.5),
    "rgb": (DRIFT_DEG_S, {"sensor": "rgb"}, None, 1.5),
    "floats": (DRIFT_DEG_S, {}, as_floats, 1.5),
    "rolling shutter": (TURN_DEG_S, {"line_delay_s": 2e-4, "exposure_s": 0.05}, None, 1.5),
    "mirrored spots": (DRIFT_DEG_S, {}, mirrored, 1.5),
    "mirrored streaks": (TURN_DEG_S, {}, mirrored, 1.5),
    # The bound is for a known lens, and this one is fitted as well.
    "uncalibrated": (DRIFT_DEG_S, {}, uncalibrated, 3.0),
    "unknown exposure": (TURN_DEG_S, {"exposure_s": 0.15}, without_exposure, 1.5),
    "saturated": (DRIFT_DEG_S, {"bits": 12, "zero_magnitude_e_s": 3e8}, None, 1.5),
}


@pytest.mark.parametrize("kind", KINDS)
def test_locked_errors_are_near_the_bound_and_as_stated(kind):
    rate_deg_s, changes, alter, most_over_bound = KINDS[kind]
    by_bound, by_stated, rates = [], [], []
    for seed in (1, 2):
        shots = [((alter or replace)(f), t) for f, t in sky(rate_deg_s, seed, **changes).frames(14)]
        for report, (_, truth) in zip(fly(shots)[3:], shots[3:], strict=True):
            assert report.centroids.window_count
            assert report.attitude.mirrored == (alter is mirrored)
            error = attitude_error_rad(report.attitude, truth.icrs_from_camera)
            by_bound.append(error @ truth.information_rad2 @ error)
            by_stated.append(chi2(error, report.attitude.covariance_rad2))
            rates.append(rate_chi2(report.rate, rate_deg_s))
    assert error_ratio(by_bound) < most_over_bound
    assert 0.6 < error_ratio(by_stated) < 1.4
    assert 0.6 < error_ratio(rates) < 1.4
    assert max(by_stated + rates) < WRONG_SIGMAS**2  # streaks that overlap make the tail long


def test_windows_place_large_saturated_stars_by_their_wings():
    orion = sky(start=pointing(84, -1), bits=12, spot_sigma_px=1.5, zero_magnitude_e_s=1e10)
    shots, misses_px = list(orion.frames(8)), []
    for report, (frame, truth) in zip(fly(shots)[2:], shots[2:], strict=True):
        assert report.centroids.window_count
        giants = np.isin(truth.star_ids, (27989, 24436, 25336))  # Betelgeuse, Rigel and Bellatrix
        for position_px in truth.star_positions_px[giants]:
            x, y = position_px.astype(int)
            assert (frame.pixels[y - 9 : y + 10, x - 9 : x + 10] == 4095).sum() > 100
            offsets_px = report.centroids.positions_px - position_px
            misses_px.append(np.linalg.norm(offsets_px, axis=1).min())
    assert np.median(misses_px) < 0.04


@pytest.mark.parametrize("after_deg_s", [(-3, 1, 2), (0, 0, 0)], ids=["turn", "stop"])
def test_a_jump_of_the_rate_loses_no_frame(after_deg_s):
    def rate_rad_s(time_s):
        return np.radians(TURN_DEG_S if time_s < 0.9 else after_deg_s)  # between two exposures

    shots = list(Simulator(SMALL, Motion(pointing(40, 20), rate_rad_s)).frames(11))
    reports = fly(shots)
    assert all_sigmas_off(reports, shots).max() < MOST_SIGMAS
    assert [bool(reports[n].centroids.window_count) for n in (4, 5, 10)] == [1, 0, 1]
    assert max(rate_chi2(report.rate, after_deg_s) for report in reports[6:]) < MOST_SIGMAS**2


def test_the_first_frame_of_another_sky_is_solved(drift):
    shots = drift + list(sky(seed=5).frames(11))[6:]
    reports = fly(shots)
    assert all_sigmas_off(reports, shots).max() < MOST_SIGMAS
    assert not reports[6].attitude.tracked
    assert not reports[6].rate
    assert [bool(reports[n].centroids.window_count) for n in (5, 6, 10)] == [1, 0, 1]


@pytest.mark.parametrize("rate_deg_s", [DRIFT_DEG_S, TURN_DEG_S], ids=["spots", "streaks"])
def test_false_stars_in_the_windows_give_no_attitude_and_no_rate(rate_deg_s):
    real, false = sky(rate_deg_s), sky(rate_deg_s, faintest_magnitude=-5, false_stars=300)
    tracker = locked_on(real.frames(4))
    for number in range(4, 16, 2):
        report = tracker.process(false.render(0.2 * number)[0])
        assert not report.centroids.window_count
        assert not report.attitude
        assert not report.rate or report.rate.method == "arc"  # they are truly smeared
        frame, truth = real.render(0.2 * (number + 1))
        report = tracker.process(frame)
        assert report.centroids.window_count
        assert sigmas_off(report.attitude, truth) < MOST_SIGMAS


def test_a_changed_camera_drops_the_guide(drift):
    tracker, (frame, truth) = locked_on(drift[:5]), drift[5]
    refined = replace(frame.camera, fx=frame.camera.fx + 0.01)  # the old windows would still do
    report = tracker.process(replace(frame, camera=refined))
    assert report.centroids.camera == refined
    assert not report.centroids.window_count
    assert not report.attitude.tracked
    assert sigmas_off(report.attitude, truth) < MOST_SIGMAS


def test_a_frame_of_another_size_starts_a_new_lock(drift):
    shots = drift + list(sky(camera=pinhole(400, 300, 1444.4)).frames(10))[6:]
    reports = fly(shots)
    assert all_sigmas_off(reports, shots).max() < MOST_SIGMAS
    assert [bool(report.centroids.window_count) for report in reports[5:]] == [1, 0, 0, 1, 1]


def test_time_going_back_drops_the_guide(drift):
    shots = [(uncalibrated(mirrored(frame)), truth) for frame, truth in drift[:4]]
    again = [(uncalibrated(frame), truth) for frame, truth in drift[:4]]
    for report, fresh in zip(fly(again, locked_on(shots)), fly(again), strict=True):
        assert report.centroids.camera == fresh.centroids.camera
        assert report.centroids.window_count == fresh.centroids.window_count
        assert report.attitude.tracked == fresh.attitude.tracked
        np.testing.assert_allclose(report.attitude.quaternion_xyzw, fresh.attitude.quaternion_xyzw)


def test_a_spin_up_is_followed():
    motion = Motion(pointing(100, -30), lambda time_s: np.radians(5 + 5 * time_s) * AXIS)
    shots = list(Simulator(SMALL, motion).frames(16))
    reports = fly(shots)
    assert all_sigmas_off(reports, shots).max() < MOST_SIGMAS
    assert all(report.attitude.tracked and report.rate for report in reports[1:])
    assert all(report.centroids.window_count for report in reports[2:])


def test_the_first_frame_of_a_swing_is_honest():
    def rate_rad_s(time_s):  # it turns about in the middle of the first exposure
        return np.radians(8) * np.sin(2 * np.pi * time_s / 30) * wandering_axis(time_s)

    for seed in range(3):
        motion = Motion(pointing(80 * seed, 20), rate_rad_s)
        shots = list(Simulator(SCENES["tumble"], motion, seed).frames(2))
        assert all_sigmas_off(fly(shots), shots).max() < MOST_SIGMAS


def test_the_gyro_works_with_no_guide():
    gyro = StellarGyro()
    searched = [Tracker().solve(frame).centroids for frame, _ in sky(TURN_DEG_S).frames(4)]
    for rate, relative in [gyro.estimate(centroids) for centroids in searched][1:]:
        assert rate_chi2(rate, TURN_DEG_S) < MOST_SIGMAS**2
        assert rate.method == "gyro"
        assert not rate.verified
        assert relative.reference_stamp_ns == 0


def test_sharp_spots_at_rest_give_a_rate_only_once_they_are_identified():
    reports, gyro = fly(sky((0, 0, 0), spot_sigma_px=0.55).frames(4)), StellarGyro()
    alone = [gyro.estimate(report.centroids)[0] for report in reports]
    for report, refusal in zip(reports[1:], alone[1:], strict=True):
        assert rate_chi2(report.rate, (0, 0, 0)) < MOST_SIGMAS**2
        assert not refusal
        assert "hot pixels" in refusal.reason
