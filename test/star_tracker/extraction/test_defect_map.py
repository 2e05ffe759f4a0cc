"""The map of the sensor's defects: learned, started from a dark frame, saved and loaded."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from helpers import draw_spots, render, run_json, sigmas_off, simulator
from star_tracker import InputError, Settings, Tracker, save_camera
from star_tracker.extraction.defect_map import DefectMap, SolvedFrame
from star_tracker.simulation.scenes import pinhole

BLEMISHES = np.random.default_rng(0).integers(20, 460, (12, 2))
PATTERN = draw_spots((480, 640), BLEMISHES, [500] * 12, 0.8)
CAMERA = pinhole(640, 480, 2000)
STARS_PX = np.random.default_rng(1).uniform(20, 460, (15, 2))


def blemishes_in(report):
    return np.count_nonzero(cKDTree(BLEMISHES).query(report.centroids.positions_px)[0] < 1)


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


def watch(defects, step_rad, fixed_px, *, unlisted_px=(), sharp_px=(), has_attitudes=True, count=3):
    """Frames of a turning camera. `unlisted_px` are stars that the catalogue does not hold."""
    for number in range(count):
        attitude = Rotation.from_rotvec(number * np.array(step_rad)).as_matrix()
        stars, unlisted = (
            CAMERA.project(CAMERA.unproject(np.reshape(each, (-1, 2))) @ attitude)
            for each in (STARS_PX, unlisted_px)
        )
        fixed = np.reshape(fixed_px(number) if callable(fixed_px) else fixed_px, (-1, 2))
        stars = np.random.default_rng(number).permutation(stars[:10])
        defects.learn(
            SolvedFrame(
                CAMERA,
                attitude if has_attitudes else None,
                stars,
                np.concatenate([fixed, unlisted]),
                np.reshape(sharp_px, (-1, 2)),
            )
        )
    return defects.rows.tolist()


@pytest.mark.parametrize("has_attitudes", [True, False])
@pytest.mark.parametrize("axis_px", [(319.5, 239.5), (500.0, 100.0)])
def test_a_star_on_the_axis_of_a_roll_is_no_defect(axis_px, has_attitudes):
    step_rad = 0.1 * CAMERA.unproject(np.array([axis_px]))[0]
    rows = watch(
        DefectMap(), step_rad, [50, 60], unlisted_px=np.add(axis_px, 2), sharp_px=[70, 400],
        has_attitudes=has_attitudes,
    )  # fmt: skip
    assert rows == [[50, 60, 2, 1], [70, 400, 2, 0]]


def test_a_defect_between_two_pixels_keeps_its_votes_together():
    rows = watch(DefectMap(), (0.01, 0, 0), lambda number: (50.4 + 0.2 * (number % 2), 60), count=4)
    assert rows == [[51, 60, 3, 1]]


def test_a_defect_that_has_gone_is_forgotten_except_where_the_sky_stays():
    defects = DefectMap((640, 480), np.array([[50, 60, 2, 1], [320, 240, 2, 1]], np.int32))
    assert watch(defects, (0, 0, 0.1), []) == [[320, 240, 2, 1]]


@pytest.fixture
def dark(tmp_path):
    pixels = np.random.default_rng(2).normal(100 + PATTERN, 2)
    pixels[[10, 470], [600, 500]] += 80
    np.save(tmp_path / "dark.npy", pixels)
    return str(tmp_path / "dark.npy")


def test_a_dark_frame_shows_both_kinds(dark):
    rows = DefectMap.from_dark(np.load(dark)).rows
    assert rows[rows[:, 3] == 0, :2].tolist() == [[600, 10], [500, 470]]
    assert sorted(rows[rows[:, 3] == 1, :2].tolist()) == sorted(BLEMISHES.tolist())


def test_a_map_from_a_dark_frame_serves_at_once_and_after_saving(dark, tmp_path):
    frame, _ = render()
    frame, path = replace(frame, pixels=frame.pixels + PATTERN), str(tmp_path / "map.json")
    assert blemishes_in(Tracker(Settings(defects_file=path)).solve(frame)) == 12
    tracker = Tracker(Settings(defects_file=path, defects_dark_file=dark))
    assert blemishes_in(tracker.solve(frame)) == 0
    tracker.save_defects()
    assert blemishes_in(Tracker(Settings(defects_file=path)).solve(frame)) == 0


def test_a_dark_frame_adds_to_a_saved_map(dark, tmp_path):
    saved = {"x_px": [5, 600], "y_px": [6, 10], "votes": [3, 2], "starlike": [0, 0]}
    path = tmp_path / "map.json"
    path.write_text(json.dumps({"format_version": 1, "size_px": [640, 480]} | saved))
    Tracker(Settings(defects_file=str(path), defects_dark_file=dark)).save_defects()
    assert sorted(json.loads(path.read_text())["votes"]) == [3] + [6] * 14

    path.write_text(json.dumps({"format_version": 1, "size_px": [800, 600]} | saved))
    with pytest.raises(InputError, match=r"800×600 pixels, but the dark frame .* has 640×480"):
        Tracker(Settings(defects_file=str(path), defects_dark_file=dark))


def test_track_saves_what_it_learns_and_keeps_it_from_another_sensor(tmp_path, capsys):
    sky, path = tmp_path / "sky", tmp_path / "map.json"
    sky.mkdir()
    shots = simulator("array", 0, (0.2, 0, 0), exposure_s=0.1, zero_magnitude_e_s=1e7).frames(4)
    for number, (frame, _) in enumerate(shots):
        np.save(sky / f"{number}.npy", frame.pixels + PATTERN)
    save_camera(frame.camera, tmp_path / "camera.yaml")
    options = "--camera", tmp_path / "camera.yaml", "--no-tracking", "--defects-file", path
    _, first, _ = run_json(capsys, "track", sky, *options)
    _, second, _ = run_json(capsys, "track", sky, *options)
    assert first[0]["false_candidates"] - second[0]["false_candidates"] == 12

    saved = path.read_text()
    np.save(sky / "0.npy", frame.pixels[:400])
    for command in ("track", "solve"):
        status, _, errors = run_json(capsys, command, sky, "--fov", 18, "--defects-file", path)
        assert status == 2 and "sensor of 640×480 pixels, but the frame has 640×400" in errors
        assert path.read_text() == saved
