from pathlib import Path

from star_tracker import load_camera


def test_a_calibration_of_format_version_1_opens():
    camera = load_camera(Path(__file__).with_name("calibration-1.yaml"))
    assert (camera.fx, camera.cy, camera.distortion[0]) == (2000, 241.5, -0.1)
    assert camera.response.flat[::6] == (-0.2, 0.2, 0.01)
