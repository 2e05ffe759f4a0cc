"""Calibration files."""

import pytest

from helpers import render
from star_tracker import Camera, InputError, load_camera, save_camera

FRAME = render()[0]


@pytest.fixture
def camera_file(tmp_path):
    save_camera(FRAME.camera, tmp_path / "camera.yaml")
    return tmp_path / "camera.yaml"


def test_a_calibration_survives_windows(camera_file):
    camera_file.write_bytes(camera_file.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert load_camera(camera_file) == FRAME.camera


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("camera_matrix", "other", "no camera_matrix"),
        ("plumb_bob", "barrel", "unknown distortion model"),
        ("2000.0", ".nan", "not finite"),
        ("2000.0", "far", "not a number"),
        ("2000.0", "0", "not calibrated"),
        ("rows: 3", "rows: [", "not valid YAML"),
    ],
)
def test_a_malformed_calibration_is_named(camera_file, old, new, cause):
    camera_file.write_text(camera_file.read_text().replace(old, new))
    with pytest.raises(InputError, match=rf"camera\.yaml: .*{cause}"):
        load_camera(camera_file)


def test_each_number_of_another_tool_s_file_has_its_place(tmp_path):
    (path := tmp_path / "camera.yaml").write_text(
        "image_width: 640\nimage_height: 480\ndistortion_model: plumb_bob\n"
        "camera_matrix: {rows: 3, cols: 3, data: [800, 0, 300, 0, 900, 200, 0, 0, 1]}\n"
        "distortion_coefficients: {rows: 1, cols: 5, data: [0.1, 0, 0.003, 0.004, 0]}\n"
    )
    expected = Camera(640, 480, fx=800, fy=900, cx=300, cy=200, distortion=(0.1, 0, 0.003, 0.004))
    assert load_camera(path) == expected
    save_camera(expected, path)
    assert load_camera(path) == expected
