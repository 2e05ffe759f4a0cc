"""Stacking, alignment, fixed patterns and calibration."""

from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from helpers import attitude_of, draw_spots, render, run_json, sigmas_off, simulator
from star_tracker import InputError, Settings, Tracker, load_camera, save_camera
from star_tracker.array.combining import Resampling
from star_tracker.array.saturation import restore_peaks
from star_tracker.calibration.alignment import load_alignments
from star_tracker.calibration.camera_array import CameraArray
from star_tracker.cli import main
from star_tracker.imaging.background import flatten
from star_tracker.simulation.array import unlike_cameras
from star_tracker.simulation.motion import Motion, pointing
from star_tracker.simulation.scenes import SCENES, pinhole
from star_tracker_benchmarks.cameras import DISTORTED, calibrate_simulated


def array(rate_deg_s=(0, 0, 0), **changes):
    motion = Motion.steady(pointing(40, 20), np.radians(rate_deg_s))
    return unlike_cameras(replace(SCENES["array"], **changes), motion, 4, seed=1)


def frames_at(cameras, time_s, offsets_s=(0, 0, 0, 0)):
    return {n: camera.render(time_s + offsets_s[n])[0] for n, camera in enumerate(cameras)}


def strays(report, truth):
    """Detections where no star is."""
    return np.count_nonzero(
        cKDTree(truth.star_positions_px).query(report.centroids.positions_px)[0] > 2
    )


@pytest.mark.parametrize("method", ["sigma_clip", "mean", "median", "min_max"])
def test_four_cameras_see_more_stars_and_no_false_ones(method):
    cameras, stacker = array(), CameraArray(4, Settings(stack_method=method))
    frames = frames_at(cameras, 0)
    frames[2] = replace(frames[2], pixels=frames[2].pixels * 3.0 + 500)  # another gain and sky
    stack, truth = stacker.stack(frames), cameras[0].render(0)[1]
    report = Tracker().solve(stack.frame)
    assert not stack.left_out
    assert stacker.alignments[2].gain == pytest.approx(1 / 3, rel=0.1)
    assert len(report.attitude.star_ids) > 1.4 * len(attitude_of(frames[0]).star_ids)
    assert strays(report, truth) <= 1
    assert sigmas_off(report.attitude, truth) < 4


def test_clipping_removes_each_cameras_hot_pixels():
    cameras = array(hot_pixels=100)
    stack = CameraArray(4, Settings()).stack(frames_at(cameras, 0))
    assert strays(Tracker().solve(stack.frame), cameras[0].render(0)[1]) <= 2


def test_free_running_cameras_make_no_ghosts_while_turning():
    cameras = array((0.3, -0.2, 0.3), exposure_s=0.1, zero_magnitude_e_s=1e7)
    stacker, used = CameraArray(4, Settings()), []
    for second in range(4):
        stack = stacker.stack(frames_at(cameras, second, (0, 0.4, -0.3, 0.1)))
        report, truth = Tracker().solve(stack.frame), cameras[0].render(second)[1]
        assert strays(report, truth) <= 1
        assert sigmas_off(report.attitude, truth) < 4.5
        used.append(4 - len(stack.left_out))
    assert used == [1, 4, 4, 4]


def test_track_keeps_the_reference_frame_when_the_reference_is_lost(tmp_path, capsys):
    cameras, arguments = array(), ["--period", 1, "--alignment-file", tmp_path / "alignment.yaml"]
    for n, camera in enumerate(cameras):
        (folder := tmp_path / f"cam{n}").mkdir()
        for second in range(5 if n else 3):
            pixels = camera.render(second)[0].pixels
            cv2.imwrite(str(folder / f"{second}.png"), pixels * ((n, second) != (1, 2)))
        save_camera(camera.scene.camera, tmp_path / f"{n}.yaml")
        arguments = [*arguments[:n], folder, *arguments[n:], "--camera", tmp_path / f"{n}.yaml"]
    status, records, errors = run_json(capsys, "track", *arguments)

    assert (status, len(records)) == (0, 5)
    assert "camera 1 is left out: black" in errors
    assert "camera 0 is left out: no frame" in errors
    found = Rotation.from_quat([record["quaternion_xyzw"] for record in records])
    assert np.degrees((pointing(40, 20).inv() * found).magnitude()).max() < 40 / 3600
    saved = load_alignments(tmp_path / "alignment.yaml")
    true_mount = pointing(40, 20).inv() * cameras[3].render(0)[1].icrs_from_camera
    np.testing.assert_allclose(saved[3].reference_from_camera, true_mount.as_matrix(), atol=2e-4)

    stacker = CameraArray(4, Settings(alignment_file=str(tmp_path / "alignment.yaml")))
    stack = stacker.stack({3: cameras[3].render(9)[0]}, cameras[0].scene.camera)
    assert sigmas_off(attitude_of(stack.frame), cameras[0].render(9)[1]) < 4.5


def cropped(frame):
    """Without a border of 40 pixels."""
    lens = frame.camera
    size = {"width": lens.width - 80, "height": lens.height - 80}
    lens = replace(lens, **size, cx=lens.cx - 40, cy=lens.cy - 40)
    return replace(frame, pixels=frame.pixels[40:-40, 40:-40], camera=lens)


@pytest.mark.parametrize("calibrated", [True, False])
@pytest.mark.parametrize("changed", [0, 1])
def test_a_camera_that_changes_size_is_aligned_again(changed, calibrated):
    cameras, stacker = array()[:2], CameraArray(2, Settings())
    whole, truth = frames_at(cameras, 0), cameras[0].render(0)[1]
    if not calibrated:
        whole = {
            n: replace(frame, camera=replace(frame.camera, focal_tolerance=0.1))
            for n, frame in whole.items()
        }
    for _ in range(41):  # until the alignment is no longer measured on every frame
        assert not stacker.stack(whole).left_out

    small = whole | {changed: cropped(whole[changed])}
    noise = np.random.default_rng(0).normal(100, 5, small[changed].pixels.shape)
    stack = stacker.stack(small | {changed: replace(small[changed], pixels=noise)})
    assert stack.left_out == {1: f"not aligned since camera {changed} changed size"}
    for frames in (small, whole):
        stack = stacker.stack(frames)
        assert not stack.left_out
        assert stack.frame.camera == frames[0].camera
        assert sigmas_off(attitude_of(stack.frame), truth) < 4.5


def test_an_alignment_of_format_version_1_opens():
    saved = load_alignments(Path(__file__).with_name("alignment-1.yaml"))[1]
    np.testing.assert_allclose(saved.reference_from_camera[:, 0], (0.28, 0.96, 0), atol=1e-12)
    assert (saved.gain, saved.count, saved.covariance_rad2[2, 2]) == (1.25, 12, 4e-10)


def test_a_malformed_alignment_is_named(tmp_path):
    (tmp_path / "a.yaml").write_text("format_version: 1\ncameras: {1: {gain: 2}}")
    with pytest.raises(InputError, match=r"a\.yaml: malformed"):
        load_alignments(tmp_path / "a.yaml")


BLEMISHES = np.random.default_rng(0).integers(20, 460, (12, 2))
PATTERN = draw_spots((480, 640), BLEMISHES, [500] * 12, 0.8)


@pytest.mark.parametrize(("speed_deg_s", "left"), [(0.2, 0), (0, 12)])
def test_star_like_hot_pixels_are_learned_only_while_the_sky_moves(speed_deg_s, left):
    tracker = Tracker(Settings(tracking=False))  # windows would pass over them in either case
    camera = simulator(
        "array", 0, (speed_deg_s, 0, 0), exposure_s=0.1, zero_magnitude_e_s=1e7, false_stars=8
    )
    for frame, truth in camera.frames(4):
        report = tracker.process(replace(frame, pixels=frame.pixels + PATTERN))
        assert sigmas_off(report.attitude, truth) < 4.5
    assert np.count_nonzero(cKDTree(BLEMISHES).query(report.centroids.positions_px)[0] < 1) == left


def test_a_dark_frame_takes_the_pattern_out(tmp_path, capsys):
    frame, _ = render()
    for name, pixels in {
        "clean": frame.pixels,
        "sky": frame.pixels + PATTERN,
        "dark": PATTERN,
    }.items():
        np.save(tmp_path / name, pixels)
    counts = [
        run_json(capsys, "solve", tmp_path / name, "--fov", 18, *dark)[1][0]["detections"]
        for name, dark in (
            ("clean.npy", []),
            ("sky.npy", ["--dark", tmp_path / "dark.npy"]),
            ("sky.npy", []),
        )
    ]
    assert counts[0] == counts[1] < counts[2] - 9


@pytest.mark.parametrize("lens", [DISTORTED, pinhole(1024, 768, 800.0, -0.33, 0.12, 0, 0, -0.015)])
def test_calibration_reproduces_a_distorted_lens(lens):
    assert calibrate_simulated(lens, np.random.default_rng(0))[1] < 0.1


def test_calibrate_fits_no_term_that_a_perfect_lens_lacks(tmp_path, capsys):
    for seed in range(3):
        cv2.imwrite(str(tmp_path / f"{seed}.png"), render("tumble", seed)[0].pixels)
    assert main(["calibrate", str(tmp_path), "--output", str(tmp_path / "out" / "lens.yaml")]) == 0
    camera = load_camera(tmp_path / "out" / "lens.yaml")
    assert (camera.fx, camera.cx) == pytest.approx((2888.9, 511.5), abs=0.1)
    assert not any(camera.distortion)
    assert (tmp_path / "out" / "lens.residuals.png").exists()
    assert "px before" in capsys.readouterr().out


def test_saturated_stars_get_their_peaks_back_but_streaks_do_not():
    rng = np.random.default_rng(0)
    light = draw_spots((100, 120), [(30.3, 40.6), (80.8, 60.1)], [4000, 12000])
    image = flatten(np.minimum(rng.normal(light + 20, 2), 255).astype(np.uint8))
    assert restore_peaks(image)
    np.testing.assert_allclose(image.residual[light > 235], light[light > 235], rtol=0.1)

    light += draw_spots((100, 120), [(20 + n, 80) for n in range(60)], [2000] * 60)
    assert not restore_peaks(flatten(np.minimum(rng.normal(light + 20, 2), 255).astype(np.uint8)))


def test_resampling_agrees_with_opencv():
    camera, turn = pinhole(200, 150, 600.0), Rotation.from_rotvec((0.02, -0.01, 0.03)).as_matrix()
    image = draw_spots((150, 200), [(60.3, 50.6), (120.8, 90.1)], [1000] * 2, 1.5).astype("f4")
    warp = camera.matrix @ turn @ np.linalg.inv(camera.matrix)
    expected = cv2.warpPerspective(image, warp, (200, 150), flags=cv2.INTER_LANCZOS4)
    found = Resampling(camera, camera, turn).apply(image)
    np.testing.assert_allclose(found, expected, atol=0.015 * image.max())
