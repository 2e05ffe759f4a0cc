"""Pictures and stamps that go wrong: each gives a right answer, or none and the reason."""

from contextlib import closing
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from flights import AXIS, sky
from helpers import run_json, sigmas_off
from star_tracker import Camera, Cause, InputError, Tracker
from star_tracker.fusion.filter import GyroSettings, KalmanFilter
from star_tracker.fusion.measurements import GyroSample, star_measurement
from star_tracker.io.bags.writer import BagWriter
from star_tracker.io.images import RawImage
from star_tracker.io.sequence import CameraOptions
from star_tracker.model.results import Rate
from star_tracker.rate.gyro import StellarGyro
from star_tracker.simulation.fields import simulate_centroids
from star_tracker.simulation.motion import pointing
from star_tracker.simulation.scenes import pinhole
from star_tracker.simulation.scoring import chi2

PERIOD_S, EXPOSURE_S = 0.2, 0.05
CAMERA = pinhole(400, 300, 1100.0)
SLOW, FAST, ROLL = tuple(0.4 * AXIS), tuple(3 * AXIS), (0, 0, 5)


@cache
def shots(rate_deg_s=SLOW):
    camera = sky(
        rate_deg_s, 0, pointing(85, -2), camera=CAMERA, exposure_s=EXPOSURE_S,
        zero_magnitude_e_s=1e7, hot_pixels=0,
    )  # fmt: skip
    return [camera.render(PERIOD_S * number) for number in range(7)]


def rate_sigmas(rate, rate_deg_s):
    return np.sqrt(chi2(rate.rate_rad_s - np.radians(rate_deg_s), rate.covariance_rad2_s2))


def flown(pixels, rate_deg_s=SLOW):
    """The reports, with these frames' pixels replaced. Every answer must be right."""
    tracker, reports = Tracker(), []
    for number, (frame, truth) in enumerate(shots(rate_deg_s)):
        report = tracker.process(replace(frame, pixels=pixels.get(number, frame.pixels)))
        assert not report.attitude or sigmas_off(report.attitude, truth) < 5, number
        assert not report.rate or rate_sigmas(report.rate, rate_deg_s) < 5, number
        reports.append(report)
    return reports


def refused(reports):
    return {n: each.rate.cause for n, each in enumerate(reports) if n and not each.rate}


def picture(number, rate_deg_s=SLOW):
    return shots(rate_deg_s)[number][0].pixels


@pytest.mark.parametrize("sent", [{3: 2}, {4: 1}, {3: 2, 4: 2, 5: 2, 6: 2}])
def test_a_picture_that_is_sent_again_gives_no_measurement(sent):
    reports = flown({new: picture(old).copy() for new, old in sent.items()})
    assert refused(reports) == dict.fromkeys(sent, Cause.REPEATED)
    assert all("repeated picture" in reports[number].attitude.reason for number in sent)


def test_a_picture_that_is_encoded_again_is_known_by_its_stars():
    dither = np.random.default_rng(0).integers(0, 2, picture(2).shape, dtype=picture(2).dtype)
    assert refused(flown({3: picture(2) ^ dither})) == {3: Cause.REPEATED}


def test_a_sky_that_is_clipped_to_black_is_no_repeated_picture():
    floor = np.percentile(picture(0), 99)
    clipped = {n: np.maximum(picture(n), floor).astype(np.uint16) for n in range(7)}
    for pixels in clipped.values():
        pixels[140:160] = floor
    assert not refused(flown(clipped))


def test_a_rig_may_cycle_pictures_of_a_sky_that_stands_still():
    assert not refused(flown({n: picture(n % 3, (0, 0, 0)) for n in range(7)}, (0, 0, 0)))


@pytest.mark.parametrize("rate_deg_s", [SLOW, FAST, ROLL])
@pytest.mark.parametrize(("other", "row"), [(4, 100), (2, 70), (2, 200)])
def test_a_torn_frame_is_refused_or_measured_honestly(rate_deg_s, other, row):
    torn = np.vstack([picture(3, rate_deg_s)[:row], picture(other, rate_deg_s)[row:]])
    assert refused(flown({3: torn}, rate_deg_s)) in ({3: Cause.TORN}, {})


def test_a_torn_first_frame_gives_no_false_rate():
    tracker, frames = Tracker(), [frame for frame, _ in shots(FAST)[:4]]
    frames[0] = replace(frames[0], pixels=np.vstack([picture(0, FAST)[:60], picture(1, FAST)[60:]]))
    found = [tracker.process(frame).rate for frame in frames]
    assert found[-1]
    assert all(rate_sigmas(rate, FAST) < 5 for rate in found if rate)


def rates(times_s, stamps_s=None, rate_deg_s=(0, 0, 10), exposure_s=0.0):
    """From lists of centroids."""
    rng, gyro, found = np.random.default_rng(0), StellarGyro(), []
    for time_s, stamp_s in zip(times_s, stamps_s or times_s, strict=True):
        turn = Rotation.from_rotvec(np.multiply(rate_deg_s, time_s), degrees=True)
        stars = simulate_centroids(CAMERA, pointing(85, -2) * turn, rng)
        stars = replace(stars, stamp_ns=round(stamp_s * 1e9), exposure_s=exposure_s)
        found.append(gyro.estimate(stars)[0])
    return found[1:]


@pytest.mark.parametrize(("gap_s", "is_ambiguous"), [(10, False), (20, True), (36.2, True)])
def test_no_rate_is_given_across_a_gap_that_may_hide_a_revolution(gap_s, is_ambiguous):
    found = rates([0, 0.2, 0.4, 0.4 + gap_s, 0.6 + gap_s])
    if is_ambiguous:
        assert "ambiguous" in found.pop(2).reason
    assert max(rate_sigmas(rate, (0, 0, 10)) for rate in found) < 4.5


@pytest.mark.parametrize(
    ("period_s", "stamp_s", "named"),
    [
        (0.2, lambda t: 10 + t // 1 + t % 1 / 1e3, "microseconds"),
        (1.4, lambda t: 10 + t // 1 + t % 1 / 1e3, "microseconds"),
        (0.2, lambda t: 10 + t // 1 + t % 1 / 1e6, "milliseconds"),
        (0.2, lambda t: 1_800_000.5 + t / 1e3, "wrong unit"),
        (0.2, lambda t: 1.8e12 + t * 1e3, "overflowed"),
        (0.2, lambda t: t - 2**31, "overflowed"),
    ],
)
def test_stamps_in_the_wrong_unit_give_no_rate(period_s, stamp_s, named):
    times_s = [period_s * number for number in range(7)]
    found = rates(times_s, [stamp_s(time_s) for time_s in times_s])
    assert all(not rate and named in rate.reason and "stamps" in rate.reason for rate in found)


def test_a_clock_that_gives_several_frames_one_second_gives_no_false_rate():
    times_s = [0.5 + 0.3 * number for number in range(40)]
    found = [rate for rate in rates(times_s, [t // 1 for t in times_s]) if rate]
    assert all(rate_sigmas(rate, (0, 0, 10)) < 4.5 for rate in found)


def test_an_exposure_longer_than_the_stamps_allow_gives_no_rate():
    assert all("exposure of 200 s" in rate.reason for rate in rates([0, 0.2, 0.4], exposure_s=200))
    assert all(rates([0, 0.2, 0.4], exposure_s=0.2))


@pytest.mark.parametrize(
    ("stamp_at", "middle_s"),
    [("start", 10.11), ("middle", 10.0), ("readout", 9.91), ("end", 9.89)],
)
def test_a_stamp_is_moved_to_the_middle_of_the_centre_rows_exposure(stamp_at, middle_s):
    image = RawImage(np.zeros((21, 16)), 10**10, exposure_s=0.2, line_delay_s=0.001)
    options = CameraOptions(stamp_at=stamp_at, stamp_offset_s=-0.5)
    frame = options.frame(image, Camera.from_fov(16, 21, 10), is_file=False)
    assert frame.stamp_ns == round(1e9 * (middle_s - 0.5))


def test_a_files_time_is_not_moved_twice():
    image = RawImage(np.zeros((16, 16)), 10_100_000_000, exposure_s=0.2)  # the header said 10 s
    assert CameraOptions(stamp_at="end").frame(image).stamp_ns == 9_900_000_000
    with pytest.raises(InputError, match="--exposure"):
        CameraOptions(stamp_at="end").frame(replace(image, exposure_s=0))


def bag_of(path, frames, frame_ids=("eye",)):
    with closing(BagWriter(path)) as bag:
        for number, frame in enumerate(frames):
            bag.write_frame("/camera", frame, frame_ids[number % len(frame_ids)])
    return path


def stamped(frame, time_s):
    return replace(frame, stamp_ns=round(time_s * 1e9))


def test_track_corrects_the_stamps(tmp_path, capsys):
    late = [stamped(frame, 10.03 + truth.time_s + EXPOSURE_S / 2) for frame, truth in shots()[:2]]
    bag = bag_of(tmp_path / "bag", late)
    _, records, _ = run_json(capsys, "track", bag, "--stamp-at", "end", "--stamp-offset", "-0.03")
    assert [record["time"] for record in records] == pytest.approx([10, 10.2], abs=1e-8)


def test_track_learns_the_jitter_of_stamps_taken_on_arrival(tmp_path, capsys):
    delays_s = [0.016, 0.002, 0.011, 0.019, 0.005, 0.013, 0.0]
    late = [stamped(f, 10 + t.time_s + s) for (f, t), s in zip(shots(FAST), delays_s, strict=True)]
    _, records, _ = run_json(capsys, "track", bag_of(tmp_path / "bag", late))
    for record in records[3:]:
        assert (
            chi2(record["rate_rad_s"] - np.radians(FAST), np.array(record["rate_covariance"])) < 20
        )
    assert records[-1]["time_sigma_s"] == pytest.approx(np.std(delays_s), rel=0.3)


@pytest.mark.parametrize("period", [(), ("--period", 0.2)])
def test_track_refuses_an_exposure_in_milliseconds(tmp_path, capsys, period):
    bag = bag_of(tmp_path / "bag", [frame for frame, _ in shots()[:3]])
    status, records, error = run_json(capsys, "track", bag, "--exposure", 200, *period)
    assert status == 2
    assert "exposure of 200 s" in error
    assert not any(record["rate_method"] for record in records)


def test_a_second_camera_on_the_topic_is_left_out_by_name(tmp_path, capsys):
    frames = []
    for (frame, truth), (other, _) in zip(shots()[:3], shots(FAST)[1:4], strict=True):
        frames += [frame, stamped(other, truth.time_s + 0.1)]
    bag = bag_of(tmp_path / "bag", frames, ("port", "starboard"))
    status, records, error = run_json(capsys, "track", bag)
    assert status == 2
    assert "frame_id 'starboard'" in error
    assert [record["solved"] for record in records] == [True, False] * 3
    for record in records[2::2]:
        assert np.degrees(record["rate_rad_s"]) == pytest.approx(SLOW, abs=0.05)


def test_the_filter_allows_for_the_stamps_jitter():
    rng, rate_rad_s, jitter_s = np.random.default_rng(0), np.radians(FAST), 0.006
    kalman, chi2s = KalmanFilter(GyroSettings()), []
    for tick in range(400):
        time_s, stamp_ns = tick / 50, tick * 20_000_000
        reading = rate_rad_s + 0.002 + rng.normal(0, 1e-3, 3)
        state = kalman.add_gyro(GyroSample(stamp_ns, reading, 1e-6 * np.eye(3)))
        if tick > 60:
            truth = Rotation.from_rotvec(rate_rad_s * time_s)
            error = (Rotation.from_matrix(state.icrs_from_body).inv() * truth).as_rotvec()
            chi2s.append(chi2(error, state.covariance[:3, :3]))
        if tick % 10 == 5:
            seen = Rotation.from_rotvec(rate_rad_s * (time_s + rng.normal(0, jitter_s)))
            rate = Rate(rate_rad_s, np.eye(3), 0, "gyro", 9, stamp_sigma_s=jitter_s * (tick > 20))
            attitude = seen.as_matrix(), 1e-10 * np.eye(3)
            kalman.add_stars(star_measurement(stamp_ns, attitude, rate, np.eye(3)))
    assert np.mean(chi2s) < 5
    assert not kalman.notices
