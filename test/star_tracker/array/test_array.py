"""Stacking, alignment and fixed patterns."""

from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from helpers import attitude_of, draw_spots, render, run_json, sigmas_off
from star_tracker import Frame, InputError, Settings, Tracker, save_camera
from star_tracker.array.combining import Layer, Resampling, combine
from star_tracker.array.grouping import Grouper
from star_tracker.array.saturation import restore_peaks
from star_tracker.array.stacker import Placement, Stacker
from star_tracker.calibration.alignment import Alignment, load_alignments
from star_tracker.calibration.camera_array import CameraArray
from star_tracker.imaging.background import flatten
from star_tracker.simulation.array import unlike_cameras
from star_tracker.simulation.motion import Motion, pointing
from star_tracker.simulation.scenes import SCENES, pinhole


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


def noise_of(frame):
    """Of a pixel, from the neighbours' differences away from the edges."""
    steps = np.diff(frame.pixels[100:-100, 100:-100].astype(float))
    return steps[np.abs(steps) < 4 * np.percentile(np.abs(steps), 68)].std()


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
    alone = Tracker().solve(frames[0]).centroids
    assert np.median(report.centroids.fluxes[:15] / alone.fluxes[:15]) == pytest.approx(1, abs=0.1)
    # Theory gives 1/2 for the mean of four Gaussian values, and 0.546 for their median.
    ratio = 0.546 if method in ("median", "min_max") else 0.5
    assert noise_of(stack.frame) / noise_of(frames[0]) == pytest.approx(ratio, rel=0.1)


@pytest.mark.parametrize(
    ("method", "usual", "with_outlier"),
    [
        ("mean", 0.75, 25.25),
        ("median", 0.5, 0.5),
        ("min_max", 0.5, 0.5),
        ("sigma_clip", 0.75, 1 / 3),
    ],
)
def test_each_method_combines_as_its_name_says(method, usual, with_outlier):
    cameras = np.array([[[0, 0]], [[0, 0]], [[1, 1]], [[2, 100]]], np.float32)
    layers = [Layer(pixels, np.ones_like(pixels), noise=1.0) for pixels in cameras]
    np.testing.assert_allclose(combine(layers, method), [[usual, with_outlier]], rtol=1e-5)


def test_a_noisier_camera_counts_for_less():
    ones = np.ones((1, 1), np.float32)
    layers = [Layer(0 * ones, ones, noise=1.0), Layer(10 * ones, ones, noise=2.0)]
    assert combine(layers, "mean")[0, 0] == pytest.approx(2)  # weights of 4 to 1


@pytest.mark.parametrize("method", ["sigma_clip", "mean"])
def test_each_cameras_hot_pixels_are_erased_before_resampling_blurs_them(method):
    cameras = array(hot_pixels=100)
    stack = CameraArray(4, Settings(stack_method=method)).stack(frames_at(cameras, 0))
    assert strays(Tracker().solve(stack.frame), cameras[0].render(0)[1]) <= 1


@pytest.mark.parametrize(
    ("method", "left"), [("sigma_clip", 0), ("median", 0), ("min_max", 0), ("mean", 1)]
)
def test_all_but_the_mean_remove_star_like_spots_that_one_camera_alone_sees(method, left):
    frames = frames_at(array(), 0)
    frames[0] = replace(frames[0], pixels=frames[0].pixels + PATTERN)
    stack = CameraArray(4, Settings(stack_method=method)).stack(frames)
    found_px = Tracker().solve(stack.frame).centroids.positions_px
    # Nearer the edges, fewer than three cameras may see, and then none can be outvoted.
    inner = BLEMISHES[((BLEMISHES > 70) & (BLEMISHES < (570, 410))).all(axis=1)]
    assert len(inner) >= 4
    assert np.count_nonzero(cKDTree(inner).query(found_px)[0] < 1) == left * len(inner)


def test_the_stack_states_its_alignments_error_which_falls_as_frames_come():
    cameras, stacker, variances = array(), CameraArray(4, Settings()), []
    for _ in range(4):
        frames = frames_at(cameras, 0)
        variances.append(stacker.stack(frames).frame.pointing_covariance_rad2.trace())
    # The stack moves by 3/4 of the reference's error and 1/4 of each of three others': 12/16.
    one = attitude_of(frames[0]).covariance_rad2.trace()
    np.testing.assert_allclose(variances, 0.75 * one / np.arange(1, 5), rtol=0.3)


def test_a_mirrored_array_is_stacked_while_it_turns():
    cameras = array((0.3, -0.2, 0.3), exposure_s=0.1, zero_magnitude_e_s=1e7)[:2]
    stacker = CameraArray(2, Settings())
    for second in range(3):
        frames = frames_at(cameras, second, (0, 0.4))
        for n, frame in frames.items():
            lens, (k1, k2, p1, p2, k3) = frame.camera, frame.camera.distortion
            lens = replace(lens, cx=lens.width - 1 - lens.cx, distortion=(k1, k2, p1, -p2, k3))
            frames[n] = replace(frame, pixels=frame.pixels[:, ::-1], camera=lens)
        stack = stacker.stack(frames)
    assert not stack.left_out
    mount = (
        cameras[0].render(0)[1].icrs_from_camera.inv() * cameras[1].render(0)[1].icrs_from_camera
    )
    flip = np.diag([-1, 1, 1])
    found = stacker.alignments[1].reference_from_camera
    np.testing.assert_allclose(flip @ found @ flip, mount.as_matrix(), atol=3e-4)


def test_a_camera_that_is_knocked_later_on_is_found_again():
    cameras, stacker = array()[:2], CameraArray(2, Settings())
    frames, truth = frames_at(cameras, 0), cameras[0].render(0)[1]
    for _ in range(41):
        stacker.stack(frames)
    cameras[1].motion = Motion.steady(pointing(40.3, 20))
    frames[1] = cameras[1].render(0)[0]
    assert strays(Tracker().solve(stacker.stack(frames).frame), truth) > 5
    for _ in range(10):
        stack = stacker.stack(frames)
    assert strays(Tracker().solve(stack.frame), truth) <= 1


def test_a_camera_that_is_out_of_step_is_left_out_while_the_rate_changes():
    motion = Motion(pointing(40, 20), lambda time_s: np.radians([0.1 * max(time_s - 1, 0), 0, 0]))
    scene = replace(SCENES["array"], exposure_s=0.1, zero_magnitude_e_s=1e7)
    cameras, stacker = unlike_cameras(scene, motion, 2, seed=1), CameraArray(2, Settings())
    left_out = [stacker.stack(frames_at(cameras, second, (0, 0.4))).left_out for second in range(4)]
    assert left_out[1] == {}
    assert left_out[3] == {1: "out of step while turning"}


def test_an_alignment_is_averaged_until_the_camera_is_moved():
    def at(angle_rad, sigma_rad, gain):
        matrix = Rotation.from_rotvec((angle_rad, 0, 0)).as_matrix()
        return Alignment(matrix, sigma_rad**2 * np.eye(3), gain)

    both = at(0, 1e-4, 1.0).refined(at(5e-4, 2e-4, 2.0))  # weights of 4 to 1
    np.testing.assert_allclose(both.reference_from_camera, at(1e-4, 1, 1).reference_from_camera)
    np.testing.assert_allclose(both.covariance_rad2, 0.8e-8 * np.eye(3))
    assert (both.gain, both.count) == (1.5, 2)
    moved = at(0.01, 2e-4, 2.0)
    assert both.refined(moved) is moved


def test_frames_are_grouped_within_half_a_period_of_the_reference():
    grouper = Grouper(3)
    for camera, stamps in enumerate([(100, 200, 300), (140, 340), (70, 170, 270)]):
        for stamp in stamps:
            grouper.add(camera, stamp, stamp)
    groups = [grouper.pop() for _ in range(3)]
    assert groups == [{0: 100, 1: 140, 2: 70}, {0: 200, 2: 170}, {0: 300, 1: 340, 2: 270}]


def test_the_stacker_refuses_a_frame_of_another_size_than_its_placement():
    frame = render()[0]
    small = cropped(frame)
    for lens, reference, named in ((small, frame, 1), (frame, small, 0)):
        placement = Placement(lens.camera, reference.camera, np.eye(3), np.eye(3), 1.0)
        with pytest.raises(InputError, match=f"camera {named} was aligned at another size"):
            Stacker("mean").stack({1: frame}, {1: placement}, frame.camera)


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


@pytest.mark.parametrize(
    ("good", "bad"),
    [("frames", "count"), ("frames: 12", "frames: -1"), ("frames: 12", "frames: .inf"),
     ("gain: 1.25", "gain: 0")],
)  # fmt: skip
def test_a_malformed_alignment_is_named(good, bad, tmp_path):
    text = Path(__file__).with_name("alignment-1.yaml").read_text()
    (tmp_path / "a.yaml").write_text(text.replace(good, bad))
    with pytest.raises(InputError, match=r"a\.yaml: malformed"):
        load_alignments(tmp_path / "a.yaml")


BLEMISHES = np.random.default_rng(0).integers(20, 460, (12, 2))
PATTERN = draw_spots((480, 640), BLEMISHES, [500] * 12, 0.8)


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


def test_saturated_stars_get_their_peaks_back_but_streaks_do_not():
    rng = np.random.default_rng(0)
    light = draw_spots((100, 120), [(30.3, 40.6), (80.8, 60.1)], [4000, 12000])
    image = flatten(np.minimum(rng.normal(light + 20, 2), 255).astype(np.uint8))
    assert restore_peaks(image)
    np.testing.assert_allclose(image.residual[light > 235], light[light > 235], rtol=0.1)

    light += draw_spots((100, 120), [(20 + n, 80) for n in range(60)], [2000] * 60)
    assert not restore_peaks(flatten(np.minimum(rng.normal(light + 20, 2), 255).astype(np.uint8)))


def test_a_stack_has_its_stars_peaks_restored_or_else_is_clipped_below_saturation():
    def brightest(light):
        pixels = np.minimum(np.random.default_rng(0).normal(light + 20, 2), 255).astype(np.uint8)
        frame = Frame(pixels, lens := pinhole(120, 100, 600.0))
        placements = {1: Placement(lens, lens, np.eye(3), np.eye(3), 1.0)}
        return Stacker("mean").stack({0: frame, 1: frame}, placements, lens).frame.pixels.max()

    star = draw_spots((100, 120), [(50.3, 40.6)], [8000])
    assert brightest(star) == pytest.approx(star.max(), rel=0.1)
    streak = draw_spots((100, 120), [(20 + n, 70) for n in range(60)], [2000] * 60)
    assert brightest(star + streak) < 200


def test_resampling_agrees_with_opencv():
    camera, turn = pinhole(200, 150, 600.0), Rotation.from_rotvec((0.02, -0.01, 0.03)).as_matrix()
    image = draw_spots((150, 200), [(60.3, 50.6), (120.8, 90.1)], [1000] * 2, 1.5).astype("f4")
    warp = camera.matrix @ turn @ np.linalg.inv(camera.matrix)
    expected = cv2.warpPerspective(image, warp, (200, 150), flags=cv2.INTER_LANCZOS4)
    found = Resampling(camera, camera, turn).apply(image)
    np.testing.assert_allclose(found, expected, atol=0.015 * image.max())
