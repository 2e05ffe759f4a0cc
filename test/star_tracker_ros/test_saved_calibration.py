"""A graph saves what it learns, and the next starts from it."""

import numpy as np
import pytest

from helpers import run_json
from odd_spots import comet, glimpse
from ros_helpers import open_bench, xyzw
from star_tracker import InputError, load_camera, save_camera
from star_tracker.model.learned import Learned, with_learned
from star_tracker_ros.graph import describe
from worn_camera import BLEMISHES_PX, write_frames

pytest.importorskip("rclpy", reason="ROS 2 is not installed")


def test_a_replay_saves_and_the_next_graph_starts_as_track_does(ros, tmp_path, capsys):
    from star_tracker_msgs.msg import Solution
    from star_tracker_node.publishing import header, image_message

    sky, path = write_frames(tmp_path, range(6)) / "sky", tmp_path / "camera.yaml"
    with open_bench() as bench:
        bench.run("--replay", sky, "--fov", 19, "--period", 600, "--save-calibration", path)
        bench.wait(lambda: not bench.running("run"))
        assert bench.stop("run")[0] == 0
    lens, spot, defects = load_camera(path).learned
    offline, _ = tmp_path / "offline.yaml", capsys.readouterr()
    run_json(capsys, "track", sky, "--fov", 19, "--period", 600, "--save-calibration", offline)
    expected = load_camera(offline).learned
    assert lens.camera.fx == pytest.approx(expected.lens.camera.fx)
    assert lens.covariance_px2 == pytest.approx(expected.lens.covariance_px2, abs=1e-9)
    assert spot.tables == pytest.approx(expected.spot.tables, abs=1e-4)
    assert np.array_equal(defects, expected.defects)
    assert np.count_nonzero(defects[:, 2] > 1) >= len(BLEMISHES_PX)

    _, (record, *_), _ = run_json(capsys, "track", sky, "--camera", path, "--period", 600)
    with open_bench() as bench:
        solutions = bench.listen(Solution, "solution")
        for node in ("centroid_extractor", "star_identifier"):
            bench.start_node(node, camera_file=path)
        message = image_message(header(0, "eye"), np.load(record["file"]))
        images = bench.node.create_publisher(type(message), "image_raw", 1)
        bench.wait_for_diagnostic("no centroids", "star_identifier")
        bench.wait(images.get_subscription_count)
        images.publish(message)
        bench.wait(lambda: solutions)
    assert xyzw(solutions[0].icrs_from_camera) == pytest.approx(record["quaternion_xyzw"], abs=1e-9)


def test_what_was_learned_at_another_size_is_named_and_left_alone(ros, tmp_path):
    defects, path = np.array([[3, 4, 6, 1]]), tmp_path / "camera.yaml"
    save_camera(with_learned(glimpse(comet, 0)[0].camera, Learned(defects=defects)), path)
    text = path.read_text()
    with open_bench() as bench:
        bench.start_node("centroid_extractor", learned_file=path, save_calibration_file=path)
        bench.start_node("star_identifier", learned_file=path)
        bench.start_node("simulated_camera", scene="wide", period_s=0.6)
        bench.wait_for_diagnostic("not used, as they are for 640×480", "centroid_extractor")
        bench.wait_for_diagnostic("tracking", "star_identifier")
        assert "not saved, as it is for another size" in bench.stop("centroid_extractor")[1]
    assert path.read_text() == text


def test_a_device_s_calibration_reaches_the_estimators():
    specs = {each.executable: each.parameters for each in describe("device", {"camera_file": "a"})}
    for node in ("centroid_extractor", "star_identifier"):
        assert (specs[node]["learned_file"], specs[node].get("camera_file")) == ("a", None)
    with pytest.raises(InputError, match="calibrate each camera alone"):
        describe("device", {"device": "a,b", "save_calibration_file": "c"})
