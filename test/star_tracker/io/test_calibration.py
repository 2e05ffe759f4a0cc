"""Calibration files."""

import pytest

from helpers import render
from star_tracker import InputError, load_camera, save_camera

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
