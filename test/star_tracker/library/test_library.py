"""Simulating, calibrating, reading a bag and filtering, through the public names alone."""

import contextlib
import json
import pydoc
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import star_tracker
from helpers import astropy_sky
from star_tracker import (
    AttitudeFilter,
    Camera,
    Cause,
    Frame,
    GyroSettings,
    InputError,
    NoResult,
    Settings,
    Tracker,
    calibrate,
    read_bag,
    read_image,
    simulate,
)
from star_tracker.cli import main


def test_importing_the_package_leaves_the_slow_parts_for_later():
    code = "import sys, star_tracker; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"scipy", "astropy", "rosbags", "matplotlib", "star_tracker.library"}


def test_dir_and_help_show_every_public_name():
    assert set(star_tracker.__all__) <= set(dir(star_tracker))
    text = pydoc.plain(pydoc.render_doc(star_tracker))
    for name in star_tracker.__all__:
        assert f"class {name}(" in text or f"\n    {name}(" in text
    assert "max_stars: The brightest detections that are kept. From 4 to 5000." in text
    assert not hasattr(star_tracker, "solve_centroid")


@pytest.mark.parametrize("given", [{"max_stars": "9"}, {"threshold_snr": None}, {"site": 48.0}])
def test_a_setting_of_the_wrong_type_is_named(given):
    with pytest.raises(InputError, match=next(iter(given))):
        Settings(**given)


def test_simulate_gives_the_commands_frames_and_truth(tmp_path):
    options = "--scene array --frames 2 --rate 0.1 0 0.2 --seed 3 --hot-pixels 5 --false-stars 2"
    main(["simulate", "-o", str(tmp_path), *options.split(), "--time", "2026-03-20T00:00"])
    _, second = simulate(
        "array", frames=2, rate_deg_s=(0.1, 0, 0.2), seed=3, hot_pixels=5, false_stars=2,
        time="2026-03-20T00:00",
    )  # fmt: skip
    truth = json.loads((tmp_path / "truth.jsonl").read_text().splitlines()[1])
    np.testing.assert_array_equal(second.frame.pixels, read_image(tmp_path / "frame00001.png"))
    attitude = Rotation.from_quat(truth["quaternion_xyzw"]).as_matrix()
    np.testing.assert_allclose(second.icrs_from_camera, attitude, atol=1e-12)
    np.testing.assert_allclose(second.rate_rad_s, truth["rate_rad_s"], atol=1e-9)
    assert second.star_ids.tolist() == [star["hip"] for star in truth["stars"]]


def test_simulate_takes_your_own_camera_and_pointing():
    camera = Camera(400, 300, 900.0, 900.0, 199.5, 149.5)
    _, second = simulate(
        frames=2,
        camera=camera,
        pointing_deg=(84, -1, 30),
        exposure_s=0.1,
        period_s=3,
        sensor="GRBG",
    )
    frame = second.frame
    assert (frame.exposure_s, frame.stamp_ns, frame.bayer) == (0.1, 3 * 10**9, "GRBG")
    found = Tracker().solve(frame).attitude
    assert (found.ra_deg, found.dec_deg, found.north_angle_deg) == pytest.approx(
        (84, -1, 30), abs=0.05
    )


@pytest.mark.parametrize(
    "given",
    [{"scene": "mars"}, {"frames": 2.5}, {"rate_deg_s": (1, 2)}, {"rate_deg_s": (0, 0, np.nan)},
     {"pointing_deg": "Vega"}, {"seed": -1}, {"exposure_s": 0}, {"period_s": -1},
     {"sensor": "rgbw"}, {"hot_pixels": -1}, {"camera": "camera.yaml"}],
    ids=str,
)  # fmt: skip
def test_simulate_refuses_bad_input_before_the_first_frame_is_asked_for(given):
    with pytest.raises(InputError, match=next(iter(given))):
        simulate(**given)


NOISE = np.random.default_rng(0).normal(400, 20, (480, 640))


@pytest.mark.parametrize("as_frames", [False, True])
def test_calibrate_finds_the_focal_length_of_astropys_frames(as_frames):
    images = [astropy_sky((480, 640), ra, 10, ra, 20)[0] for ra in (30, 84)] + [NOISE]
    if as_frames:  # with a wrong calibration, which the field of view replaces
        images = [Frame(image, Camera(640, 480, 900.0, 900.0, 320, 240)) for image in images]
    result = calibrate(iter(images), fov_deg=21)
    assert result.camera.calibrated
    assert result.camera.fx == pytest.approx(320 / np.tan(np.radians(10)), abs=0.2)
    assert result.terms == ("focal length",)
    assert min(result.star_counts[:2]) > 10
    assert result.star_counts[2] == 0


def test_calibrate_reports_the_residuals_before_and_after():
    lens = Camera(640, 480, 900.0, 900.0, 319.5, 239.5, (-0.1,))
    result = calibrate([each.frame for each in simulate(camera=lens)], fov_deg=40)
    assert result.camera.distortion[0] == pytest.approx(-0.1, abs=0.005)
    assert result.residual_px < 0.4 * result.pinhole_residual_px


def test_calibrate_says_when_nothing_matches():
    assert calibrate([NOISE], fov_deg=20).cause == Cause.NO_MATCH


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        ([], "no frames"),
        (NOISE, "a list of images"),
        (["sky.png"], "frame 0: a str is neither"),
        ([NOISE, NOISE[:100]], "frame 1: its size"),
        ([NOISE > 400], "frame 0: pixels must be"),
    ],
)
def test_calibrate_names_bad_input(frames, message):
    with pytest.raises(InputError, match=message):
        calibrate(frames, fov_deg=20)


def test_a_frame_of_extreme_shape_raises_no_error_of_opencvs():
    thin = np.random.default_rng(0).integers(0, 99, (16, 200_000), np.uint8)
    with contextlib.suppress(InputError):
        assert not calibrate([thin], fov_deg=20)


@pytest.fixture
def bag(tmp_path):
    main(["simulate", "-o", str(tmp_path / "sky.mcap"), "--scene", "array", "--frames", "4"])
    return tmp_path / "sky.mcap"


def test_a_bag_gives_back_the_frames_that_were_recorded(bag):
    for frame, made in zip(read_bag(bag), simulate("array", frames=4), strict=True):
        np.testing.assert_array_equal(frame.pixels, made.frame.pixels)
        for name in ("camera", "stamp_ns", "exposure_s"):
            assert getattr(frame, name) == getattr(made.frame, name)
    other = replace(frame.camera, fx=2100.0)
    assert next(read_bag(str(bag), "/star_tracker/image_raw", camera=other)).camera == other
    assert next(read_bag(bag, fov_deg=25)).camera.fov_deg == pytest.approx(25)


def test_a_cut_bag_is_read_up_to_the_cut_with_a_warning(bag):
    bag.write_bytes(bag.read_bytes()[: bag.stat().st_size * 5 // 8])
    with pytest.warns(UserWarning, match=r"sky\.mcap"):
        assert 1 <= len(list(read_bag(bag))) <= 2


def test_read_bag_names_bad_input(bag):
    with pytest.raises(InputError, match="no such bag"):
        read_bag(bag.with_name("other.mcap"))
    with pytest.raises(InputError, match="/nothing"):
        read_bag(bag, "/nothing")
    with pytest.raises(InputError, match="the calibration is for 100×100"):
        next(read_bag(bag, camera=Camera.from_fov(100, 100, 20)))


MOUNT = Rotation.from_euler("xyz", (20, -50, 110), degrees=True)
BIAS_RAD_S = np.radians([0.2, -0.3, 0.1])


@pytest.fixture(scope="module")
def flight():
    tracker = Tracker()
    frames = simulate("tumble", frames=10, rate_deg_s=(0.5, 0, 1))
    return [(each, tracker.process(each.frame)) for each in frames]


def run_filter(flight, choose):
    """Ends a second after the last frame."""
    fusion = AttitudeFilter(GyroSettings(gyro_noise_deg_s=0.01), mount_rpy_deg=[20, -50, 110])
    assert fusion.estimate is None
    reports = {each.frame.stamp_ns + 10**8: report for each, report in flight}  # they come late
    for stamp_ns in np.arange(-1, 281) * 10**7:
        fusion.add_gyro(stamp_ns, MOUNT.apply(flight[0][0].rate_rad_s) + BIAS_RAD_S)
        if stamp_ns in reports:
            fusion.add_stars(choose(reports[stamp_ns]))
    assert not fusion.take_notices()
    return fusion.estimate


@pytest.mark.parametrize("choose", [lambda report: report, lambda report: report.attitude])
def test_the_filter_learns_the_bias_and_coasts(flight, choose):
    estimate, first = run_filter(flight, choose), flight[0][0]
    turn = Rotation.from_rotvec(2.8 * first.rate_rad_s)
    truth = Rotation.from_matrix(first.icrs_from_camera) * turn * MOUNT.inv()
    assert (truth.inv() * Rotation.from_quat(estimate.quaternion_xyzw)).magnitude() < 1e-4
    np.testing.assert_allclose(estimate.bias_rad_s, BIAS_RAD_S, atol=5e-5)
    assert 1e-5 < np.sqrt(estimate.covariance_rad2.trace()) < 1e-4


def test_rates_alone_give_the_bias_and_no_attitude(flight):
    unsolved = NoResult(Cause.NO_MATCH, "")
    estimate = run_filter(flight, lambda report: replace(report, attitude=unsolved))
    assert estimate.icrs_from_body is estimate.quaternion_xyzw is estimate.covariance_rad2 is None
    np.testing.assert_allclose(estimate.bias_rad_s, BIAS_RAD_S, atol=5e-5)


def test_the_filter_names_bad_input_and_tells_of_clock_trouble():
    fusion = AttitudeFilter()
    for arguments, message in [
        ((0.01, (0, 0, 0)), "stamp_ns must be an integer"),
        ((0, (0, np.nan, 0)), "rate_rad_s holds"),
        ((0, (0, 1e200, 0)), "over 1000 rad/s"),
        ((0, (0, 0, 0), -np.eye(3)), "negative variance"),
    ]:
        with pytest.raises(InputError, match=message):
            fusion.add_gyro(*arguments)
    with pytest.raises(InputError, match="a Report or an Attitude"):
        fusion.add_stars(np.eye(3))
    fusion.add_stars(NoResult(Cause.BLINDED, ""))
    fusion.add_gyro(5, [0, 0, 0])
    fusion.add_gyro(5, [0, 0, 0])
    assert "out of order" in fusion.take_notices()[0]
    assert not fusion.take_notices()
