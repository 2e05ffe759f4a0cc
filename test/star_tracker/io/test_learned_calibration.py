"""The lens, spot and defects in a calibration file, and what saving does to a user's own file."""

import base64
import os
import re
import zlib
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
import yaml

from star_tracker import Camera, InputError, LensEstimate, load_camera, save_camera
from star_tracker.io.calibration import CalibrationTarget
from star_tracker.maths.warp import TERM_COUNT
from star_tracker.model.learned import Learned, with_learned
from star_tracker.model.spot import Spot

PLAIN = Camera(640, 480, 2000, 2001, 320.5, 241.5, (-0.1,))
RNG = np.random.default_rng(4)
ROOT = RNG.normal(0, 0.01, (TERM_COUNT, TERM_COUNT))
LENS = LensEstimate(PLAIN, RNG.normal(0, 0.1, TERM_COUNT), ROOT @ ROOT.T)
TABLES = RNG.uniform(0, 0.1, (3, 9, 9)).astype(np.float32)
SPOT = Spot(PLAIN.size, TABLES, RNG.normal(0, 0.1, (3, 2)), np.eye(2) / 100, 0.4, 1.1, 4.0, 70)
DEFECTS = np.array([[5, 0, 6, 0], [2, 7, 1, 1], [639, 479, 3, 0]], np.int32)
CAMERA = with_learned(PLAIN, Learned(LENS, SPOT, DEFECTS))
USERS = """\
# Left camera, serial 0042
image_width: 640
image_height: 480
camera_name: left  # as in the URDF
camera_matrix:
  rows: 3
  cols: 3
  data: [1990, 0, 320.5,
         0, 1990, 241.5,
         0, 0, 1]
# From the chessboard
distortion_model: plumb_bob
distortion_coefficients: {rows: 1, cols: 5, data: [-0.1, 0, 0, 0, 0]}
rectification_matrix: {rows: 3, cols: 3, data: [0, 1, 0, -1, 0, 0, 0, 0, 1]}
projection_matrix: {rows: 3, cols: 4, data: [1900, 0, 300, -95, 0, 1900, 240, 0, 0, 0, 1, 0]}
lenses_tried:
- 16 mm
- 25 mm
"""


@pytest.fixture
def path(tmp_path):
    save_camera(CAMERA, tmp_path / "camera.yaml")
    return tmp_path / "camera.yaml"


def assert_is_the_camera(camera):
    lens, spot, defects = camera.learned
    assert camera == lens.camera == PLAIN
    assert np.array_equal(lens.terms_px, LENS.terms_px)
    assert lens.covariance_px2 == pytest.approx(LENS.covariance_px2, rel=1e-12)
    assert np.abs(spot.tables - TABLES).max() < 1e-4 * TABLES.max()
    for name in vars(SPOT).keys() - {"tables"}:
        assert np.array_equal(getattr(spot, name), getattr(SPOT, name))
    assert np.array_equal(defects, DEFECTS)


def test_all_comes_back_and_a_second_save_changes_nothing(path):
    text = path.read_text()
    assert_is_the_camera(load_camera(path))
    save_camera(load_camera(path), path)
    assert path.read_text() == text


def test_a_calibration_of_format_version_2_opens():
    assert_is_the_camera(load_camera(Path(__file__).with_name("calibration-2.yaml")))


def test_one_of_version_1_keeps_its_colour_response_when_more_is_learned(path):
    path.write_text(Path(__file__).with_name("calibration-1.yaml").read_text())
    old = load_camera(path)
    assert old.learned is None
    save_camera(with_learned(old, Learned(spot=SPOT)), path)
    new = load_camera(path)
    assert new == old
    assert new.response.scatter == (0.01, 0.02, 0.05)
    assert new.learned.spot.star_count == 70


def test_the_arrays_are_packed_as_the_manual_says(path):
    steps = yaml.safe_load(path.read_text())["star_tracker"]["defects"]["steps"]
    places = np.frombuffer(zlib.decompress(base64.b64decode(steps["data"][0])), "<u4").cumsum()
    assert places.tolist() == [5, 7 * 640 + 2, 640 * 480 - 1]


def test_what_is_learned_holds_for_no_other_camera():
    assert replace(CAMERA, width=320).learned is None
    assert with_learned(replace(PLAIN, width=320), Learned(spot=SPOT)).learned is None


def test_a_user_s_keys_and_comments_stay_and_the_old_numbers_are_kept(path):
    path.write_text(USERS)
    for camera in (replace(PLAIN, fx=1995), CAMERA):
        save_camera(camera, path)
    assert_is_the_camera(load_camera(path))
    before, after = yaml.safe_load(USERS), yaml.safe_load(path.read_text())
    assert after["star_tracker"]["original"]["camera_matrix"] == before.pop("camera_matrix")
    assert {key: after[key] for key in before} == before
    assert re.findall("#.*", path.read_text()) == re.findall("#.*", USERS)


@pytest.mark.parametrize(
    "text",
    [
        yaml.safe_dump(yaml.safe_load(USERS), default_flow_style=True),
        f"---\n{USERS}...\n",
        USERS.replace("camera_matrix", '"camera_matrix"').replace("\n", "\r\n"),
        USERS + "star_tracker:\n  format_version: [\n",
    ],
    ids=["braces", "markers", "quoted", "damaged section"],
)
def test_any_layout_keeps_its_keys(path, text):
    path.write_text(text)
    for _ in range(2):
        save_camera(CAMERA, path)
    assert_is_the_camera(load_camera(path))
    assert yaml.safe_load(path.read_text())["lenses_tried"] == ["16 mm", "25 mm"]


def test_a_link_stays_one_and_the_file_keeps_its_mode(path):
    path.chmod(0o640)
    (link := path.with_name("link.yaml")).symlink_to(path)
    save_camera(replace(PLAIN, fx=1995), link)
    assert (load_camera(path).fx, path.stat().st_mode & 0o777) == (1995, 0o640)


def test_a_failed_save_leaves_the_last_good_file_and_nothing_else(path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    text = path.read_text()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(InputError, match=r"camera\.yaml: cannot save .* No space"):
        save_camera(PLAIN, path)
    assert [each.read_text() for each in path.parent.iterdir()] == [text]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format_version: 2", "format_version: 3", "format version 3, .* upgrade"),
        ("format_version: 2", "format_version: two", "no valid format_version"),
        ("image_width: 640", "image_width: 320", r"learned on .*640, 480.* is for 320×480"),
        ("step_px: 0.4", "", "spot is malformed: it has no step_px"),
        ("width_px: 1.1", "width_px: .nan", "spot is malformed: .*width_px must be"),
        (r"shape: \[3, 9, 9\]", "shape: [3, 9, 99999999]", "tables cannot have the shape"),
        (r"(9, 9\]\s+data: .{40}).{4}", r"\1AAAA", "spot .* tables is damaged"),
        (r"(9, 9\]\s+data: .*\n).*\n", r"\1", "spot .* tables is damaged"),
        (r"terms_px: \[", "terms_px: [1, ", "lens is malformed: .* needs"),
        (r"(?s)    starlike:.*", "", "defects is malformed: it has no starlike"),
        (r"(?s)  lens:.*", "  lens: 4", "lens is malformed: it holds no keys"),
    ],
)
def test_a_section_that_cannot_be_used_is_refused_with_the_cause(path, old, new, cause):
    path.write_text(re.sub(old, new, path.read_text()))
    with pytest.raises(InputError, match=rf"camera\.yaml: .*{cause}"):
        load_camera(path)


def test_a_newer_version_is_never_overwritten(path):
    path.write_text(text := path.read_text().replace("format_version: 2", "format_version: 3"))
    with pytest.raises(InputError, match="format version 3"):
        save_camera(PLAIN, path)
    assert path.read_text() == text


def test_a_run_never_saves_over_the_calibration_of_another_size(path):
    with pytest.raises(InputError, match=r"another size than the frames' 320×480"):
        CalibrationTarget(str(path), "").save(replace(PLAIN, width=320))
    assert_is_the_camera(load_camera(path))


def test_the_worst_sensor_and_the_largest_spot_make_a_file_that_opens(path):
    camera, rng = Camera(6000, 4000, 9000, 9000, 3000, 2000), np.random.default_rng(1)
    y_px, x_px = np.divmod(rng.choice(24_000_000, 400_000, replace=False), 6000)
    rows = np.column_stack([x_px, y_px, rng.integers(1, 7, len(x_px)), x_px % 2])
    tables = rng.normal(0, 0.1, (28, 49, 49)).astype(np.float32)
    spot = replace(SPOT, size_px=camera.size, tables=tables)
    save_camera(with_learned(camera, Learned(None, spot, rows)), path)
    votes = load_camera(path).learned.defects[:, 2]
    assert np.count_nonzero(votes > 4) == np.count_nonzero(rows[:, 2] > 4)


def test_opencv_s_file_stays_one_that_it_reads(path):
    file = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
    for key, value in {"image_width": 640, "image_height": 480, "camera_matrix": np.eye(3)}.items():
        file.write(key, value)
    file.release()
    save_camera(CAMERA, path)
    assert_is_the_camera(load_camera(path))
    file = cv2.FileStorage(str(path), cv2.FILE_STORAGE_READ)
    assert np.array_equal(file.getNode("camera_matrix").mat(), PLAIN.matrix)
