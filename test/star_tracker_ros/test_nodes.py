"""The nodes, through real DDS."""

import json
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from flights import TURN_DEG_S, sky
from helpers import attitude_of, render, run_json, simulator
from recordings import sky_pictures, tracked, write_video
from ros_helpers import CONFIG, declared_parameters, xyzw
from star_tracker.io.bags.writer import BagWriter

pytest.importorskip("rclpy", reason="ROS 2 is not installed")

from geometry_msgs.msg import (
    PoseWithCovarianceStamped,
    QuaternionStamped,
    TwistWithCovarianceStamped,
)
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import CameraInfo, Image

from star_tracker import Frame, Settings, Tracker, load_camera, read_image
from star_tracker.cli import main
from star_tracker.extraction.extractor import Extractor
from star_tracker.io.ros_messages import ByStamp, camera_fields, decode_image, stamp_ns
from star_tracker.model.response import TYPICAL
from star_tracker.simulation.array import unlike_cameras
from star_tracker.simulation.motion import Motion, pointing
from star_tracker.simulation.scenes import SCENES


def test_config_holds_every_parameter_at_its_default(ros):
    config = yaml.safe_load(CONFIG.read_text())
    for name, parameters in declared_parameters().items():
        assert config[f"/**/{name}"]["ros__parameters"] == {
            k: v for k, (v, _) in parameters.items()
        }
        for value, descriptor in parameters.values():
            assert descriptor.description
            if type(value) in (int, float):
                assert descriptor.floating_point_range or descriptor.integer_range


def test_separate_processes_track_the_simulated_sky_and_exit_cleanly(bench):
    attitudes = bench.listen(QuaternionStamped, "attitude")
    truths = bench.listen(QuaternionStamped, "truth/attitude")
    twists = bench.listen(TwistWithCovarianceStamped, "twist")
    poses = bench.listen(PoseWithCovarianceStamped, "pose")
    pictures = bench.listen(Image, "annotated_image")
    from star_tracker_ros.graph import describe

    for spec in describe("simulator", {}):
        bench.start_node(
            spec.executable, remappings=spec.remappings, motion="steady", speed_deg_s=2
        )
    bench.wait(lambda: len(attitudes) > 8 and len(truths) > 8 and poses and twists and pictures)
    bench.wait_for_diagnostic("tracking", "star_identifier")

    by_stamp = {stamp_ns(truth): Rotation.from_quat(xyzw(truth.quaternion)) for truth in truths}
    compared = [attitude for attitude in attitudes if stamp_ns(attitude) in by_stamp]
    assert len(compared) >= 4
    for attitude in compared:
        error = by_stamp[stamp_ns(attitude)].inv() * Rotation.from_quat(xyzw(attitude.quaternion))
        assert np.degrees(error.magnitude()) * 3600 < 120
    turning = twists[-1].twist.twist.angular
    assert np.degrees(np.linalg.norm([turning.x, turning.y, turning.z])) == pytest.approx(
        2, abs=0.05
    )
    assert np.linalg.eigvalsh(poses[0].pose.covariance.reshape(6, 6)[3:, 3:]).min() > 0
    assert decode_image(pictures[0]).pixels.shape == (1024, 1024, 3)
    assert all(status.hardware_id for status in bench.statuses())
    for name in list(bench.processes):
        assert bench.stop(name)[0] == 0


def test_replay_publishes_every_real_attitude(bench, real_frames):
    attitudes = bench.listen(QuaternionStamped, "attitude")
    bench.run("--replay", real_frames / "tetra3", "--fov", 11.4)
    bench.wait(lambda: not bench.running("run"))
    assert bench.stop("run")[0] == 0

    found = Rotation.from_quat([xyzw(a.quaternion) for a in attitudes]).apply((0, 0, 1))
    entries = json.loads((real_frames / "manifest.json").read_text())
    places = np.radians([(e["ra_deg"], e["dec_deg"]) for e in entries if "tetra3/" in e["file"]])
    expected = Rotation.from_euler("ZY", places * (1, -1)).apply((1, 0, 0))
    assert len(found) == 8
    assert np.linalg.norm(expected[:, None] - found, axis=2).min(axis=1).max() < np.radians(
        80 / 3600
    )


def test_a_best_effort_driver_with_bad_frames_gives_the_offline_answer(bench):
    from star_tracker_msgs.msg import Solution
    from star_tracker_node.publishing import header, image_message

    frame, _ = render()
    solutions = bench.listen(Solution, "solution")
    images = bench.node.create_publisher(Image, "/other/image", qos_profile_sensor_data)
    infos = bench.node.create_publisher(CameraInfo, "/other/camera_info", qos_profile_sensor_data)
    bench.run("--image-topic", "/other/image")
    bench.wait(lambda: images.get_subscription_count() and infos.get_subscription_count())

    def answer(second, **changes):
        image = image_message(header(second * 10**9, "eye"), frame.pixels)
        for name, value in changes.items():
            setattr(image, name, value)
        for _ in range(20):  # best effort may lose some
            infos.publish(CameraInfo(header=image.header, **camera_fields(frame.camera)))
            images.publish(image)
            bench.idle(0.4)
            for solution in solutions:  # the first, as a picture sent again is refused
                if solution.header.stamp.sec == second:
                    return solution
        raise AssertionError("no answer")

    assert "unknown image encoding 'sonar'" in answer(1, encoding="sonar").reason
    assert "too short" in answer(2, height=500).reason
    assert "calibration is for 640×480" in answer(3, height=400).reason
    expected = attitude_of(frame).quaternion_xyzw
    np.testing.assert_allclose(xyzw(answer(4).icrs_from_camera), expected, atol=1e-9)


@pytest.mark.parametrize("calibrated", [True, False])
def test_replay_gives_the_offline_numbers(bench, tmp_path, capsys, calibrated):
    main(["simulate", "--output", str(tmp_path), "--frames", "7", "--rate", "2", "-3", "4"])
    capsys.readouterr()
    lens = ("--camera", tmp_path / "camera.yaml") if calibrated else ("--fov", 21)
    options = *lens, "--period", 0.2, "--exposure", 0.2
    _, records, _ = run_json(capsys, "track", tmp_path, *options)
    assert all(record["windows"] for record in records[3:])
    assert_replay_gives(records, bench, tmp_path, options)


def test_replay_gives_the_offline_numbers_after_a_further_reading(bench, tmp_path, capsys):
    main(["simulate", "--output", str(tmp_path), "--frames", "4", "--scene", "flakes"])
    capsys.readouterr()
    options = "--camera", tmp_path / "camera.yaml", "--period", 0.2, "--exposure", 0.2
    _, records, _ = run_json(capsys, "track", tmp_path, *options)
    first = Frame(read_image(records[0]["file"]), load_camera(tmp_path / "camera.yaml"))
    assert Extractor(Settings()).extract(first).smear  # the flakes', in the first reading
    assert not Tracker().solve(first).centroids.smear
    assert_replay_gives(records, bench, tmp_path, options)


def test_replay_of_a_video_gives_the_offline_numbers(bench, tmp_path, capsys):
    path = write_video(tmp_path / "sky.mkv", sky_pictures(), "libx264")
    records, _ = tracked(capsys, path)
    assert_replay_gives(records, bench, path, ("--camera", tmp_path / "camera.yaml"))


def assert_replay_gives(records, bench, folder, options):
    from star_tracker_msgs.msg import Extraction, Rate, Solution
    from star_tracker_node.conversions import read_rate

    results = bench.listen(Rate, "rate")
    attitudes = bench.listen(QuaternionStamped, "attitude")
    twists = bench.listen(TwistWithCovarianceStamped, "twist")
    solutions = bench.listen(Solution, "solution")
    extractions = bench.listen(Extraction, "extraction")
    bench.run("--replay", folder, *options)
    bench.wait(lambda: not bench.running("run"))

    def compare(live, key, first=0, **tolerance):
        offline = np.array([record[key] for record in records[first:]])
        assert len(live) == len(offline)
        np.testing.assert_allclose(np.reshape(live, offline.shape), offline, **tolerance)

    compare([extraction.window_count for extraction in extractions], "windows")
    compare([xyzw(attitude.quaternion) for attitude in attitudes], "quaternion_xyzw", atol=1e-10)
    compare([solution.covariance_rad2 for solution in solutions], "attitude_covariance")
    compare([solution.false_match_probability for solution in solutions], "false_match_probability")
    compare([stamp_ns(twist) / 1e9 for twist in twists], "rate_time", 1)
    rates = [twist.twist.twist.angular for twist in twists]
    compare([(rate.x, rate.y, rate.z) for rate in rates], "rate_rad_s", 1)
    covariances = [twist.twist.covariance.reshape(6, 6)[3:, 3:] for twist in twists]
    compare(covariances, "rate_covariance", 1)
    assert all(read_rate(result).verified for result in results[1:])


def test_replay_gives_the_offline_numbers_for_late_and_uneven_stamps(bench, tmp_path, capsys):
    from star_tracker_msgs.msg import Timing

    camera = sky(TURN_DEG_S, exposure_s=0.1)
    with closing(BagWriter(tmp_path / "bag")) as bag:
        for number, late_ms in enumerate([7, 2, 9, 4, 0, 6]):
            frame = camera.render(10 + 0.2 * number)[0]
            bag.write_frame("", replace(frame, stamp_ns=frame.stamp_ns + late_ms * 10**6), "eye")
    options = "--stamp-at", "end", "--stamp-offset", "0.01"
    _, records, _ = run_json(capsys, "track", tmp_path / "bag", *options)
    timings = bench.listen(Timing, "timing")
    assert_replay_gives(records, bench, tmp_path / "bag", options)
    assert timings[-1].sigma_s == pytest.approx(records[-1]["time_sigma_s"])
    assert timings[-1].sigma_s > 0.002


def test_live_images_are_restamped_and_those_of_no_use_are_named(bench):
    from star_tracker_msgs.msg import Centroids
    from star_tracker_node.publishing import FramePublisher

    camera, results = FramePublisher(bench.node, "eye"), bench.listen(Centroids, "centroids")
    bench.start_node("centroid_extractor", stamp_at="start", stamp_offset_s=-1, exposure_s=0.2)
    bench.wait(lambda: camera.is_heard() and bench.messages())
    first, second = (frame for frame, _ in sky().frames(2))
    shown = [("eye", first), ("eye", first), ("other", second), ("eye", second)]
    for count, (camera.frame_id, frame) in enumerate(shown, 1):
        camera.publish(replace(frame, stamp_ns=10 * count * 10**9))
        bench.wait(lambda count=count: len(results) == count)
    assert [stamp_ns(results[n]) / 1e9 for n in (0, 1, 3)] == [9.1, 19.1, 39.1]
    assert [bool(result.fluxes) for result in results] == [True, False, False, True]
    assert "repeated picture" in results[1].error
    assert "frame_id 'other'" in results[2].error


def test_with_identification_off_rates_are_unverified(bench, tmp_path):
    from star_tracker_msgs.msg import Rate, Solution
    from star_tracker_node.conversions import read_rate

    main(["simulate", "--output", str(tmp_path), "--frames", "4", "--rate", "2", "-3", "4"])
    rates, solutions = bench.listen(Rate, "rate"), bench.listen(Solution, "solution")
    options = "--camera", tmp_path / "camera.yaml", "--period", 0.2, "--exposure", 0.2
    bench.run("--replay", tmp_path, *options, "--identification-method", "none")
    bench.wait(lambda: not bench.running("run"))

    assert len(rates) == len(solutions) == 4
    assert all("switched off" in solution.reason for solution in solutions)
    for rate in map(read_rate, rates[1:]):
        np.testing.assert_allclose(np.degrees(rate.rate_rad_s), (2, -3, 4), atol=0.2)
        assert not rate.verified


def test_each_stage_gives_one_result_for_a_frame_on_which_it_raises(bench):
    from star_tracker_msgs.msg import Centroids, Guide, Rate, Solution
    from star_tracker_node.conversions import centroids_message
    from star_tracker_node.publishing import header

    kinds = {"chord_rate": Rate, "rate": Rate, "solution": Solution, "guide": Guide}
    heard = {topic: bench.listen(kind, topic) for topic, kind in kinds.items()}
    output = bench.node.create_publisher(Centroids, "centroids", 10)
    for name in ("chord_estimator", "stellar_gyro", "star_identifier"):
        bench.start_node(name)
    bench.wait(lambda: output.get_subscription_count() == 3)
    bench.wait(lambda: all(map(bench.messages, bench.processes)))
    centroids = Tracker().solve(render()[0]).centroids
    for second in (1, 2, 3):
        message = centroids_message(header(second * 10**9, "eye"), centroids)
        if second == 2:
            message.positions_px.pop()  # an x with no y
        output.publish(message)
        bench.wait(lambda count=second: min(map(len, heard.values())) >= count)

    for messages in heard.values():
        assert [message.header.stamp.sec for message in messages] == [1, 2, 3]
    for topic in ("chord_rate", "rate", "solution"):
        assert "could not process" in heard[topic][1].reason
    assert heard["solution"][2].tracked
    assert heard["rate"][2].method == "gyro"


def test_the_extractor_alone_searches_each_frame_and_waits_for_no_guide(bench):
    from star_tracker_msgs.msg import Centroids, Extraction
    from star_tracker_node.publishing import FramePublisher

    camera, results = FramePublisher(bench.node, "eye"), bench.listen(Centroids, "centroids")
    extractions = bench.listen(Extraction, "extraction")
    bench.start_node("centroid_extractor", guide_wait_s=600.0)  # longer than the bench waits
    bench.wait(lambda: camera.is_heard() and bench.messages())
    sky = simulator()
    for count in range(1, 6):
        camera.publish(sky.render(count)[0])
        bench.wait(lambda count=count: len(results) == len(extractions) == count)
    assert all(len(result.fluxes) > 10 for result in results)
    assert not any(extraction.window_count for extraction in extractions)


def test_the_array_goes_on_without_its_reference_camera(bench):
    from star_tracker_msgs.msg import Solution
    from star_tracker_node.publishing import FramePublisher

    cameras = unlike_cameras(SCENES["array"], Motion.steady(pointing(40, 20)), 3, seed=0)
    outputs = [FramePublisher(bench.node, f"eye{n}", f"camera{n}/") for n in range(3)]
    solutions = bench.listen(Solution, "solution")
    bench.run("--image-topic", "image_raw", "--cameras", 3)
    bench.wait(lambda: all(output.is_heard() for output in outputs))
    for step in range(12):
        for n in range(step >= 6, 3):
            outputs[n].publish(cameras[n].render(0.3 * step)[0])
        bench.idle(0.3)
    bench.wait(lambda: solutions and stamp_ns(solutions[-1]) == 3_300_000_000)
    bench.wait_for_diagnostic("camera0: no frame", "image_stacker")
    assert solutions[-1].header.frame_id == "eye0"
    found = Rotation.from_quat(xyzw(solutions[-1].icrs_from_camera))
    assert np.degrees((pointing(40, 20).inv() * found).magnitude()) < 40 / 3600


def test_colours_and_the_response_travel_from_camera_to_centroids(bench):
    from star_tracker_msgs.msg import Centroids
    from star_tracker_node.conversions import read_centroids
    from star_tracker_node.publishing import FramePublisher

    frame, _ = render(sensor="GBRG", spot_sigma_px=1.5)
    frame = replace(frame, camera=replace(frame.camera, response=TYPICAL))
    output, heard = FramePublisher(bench.node, "eye"), bench.listen(Centroids, "centroids")
    bench.start_node("centroid_extractor")
    bench.wait(lambda: output.is_heard() and bench.messages())
    output.publish(frame)
    bench.wait(lambda: heard)
    live, offline = read_centroids(heard[0]), Tracker().solve(frame).centroids
    np.testing.assert_array_equal(live.colours, offline.colours)
    assert live.camera == frame.camera


def test_a_bad_parameter_is_refused_with_its_name(bench):
    bench.start_node("centroid_extractor", threshold_snr=0.5)
    bench.wait(lambda: not bench.running("centroid_extractor"))
    status, output = bench.stop("centroid_extractor")
    assert status == 2
    assert "threshold_snr" in output
    assert "Traceback" not in output


def test_a_burst_is_thinned_and_every_frame_is_accounted_for(bench):
    from star_tracker_msgs.msg import Centroids
    from star_tracker_node.publishing import FramePublisher

    camera, results = FramePublisher(bench.node, "eye"), bench.listen(Centroids, "centroids")
    bench.start_node("centroid_extractor")
    bench.wait(lambda: camera.is_heard() and bench.node.count_publishers("centroids"))
    frame, _ = render("tumble", rate_deg_s=(5, 0, 0))

    def counts():
        values = [status.values for status in bench.statuses("centroid_extractor")][-1:]
        return [int(v.value) for each in values for v in each if v.key in ("frames", "dropped")]

    for number in range(101):
        camera.publish(replace(frame, stamp_ns=number * 10**8))
        if not number:  # losses are counted from the first message that comes
            bench.wait(lambda: sum(counts()))
    bench.wait(lambda: sum(counts()) == 101 and results and stamp_ns(results[-1]) == 10**10)
    assert min(counts()) > 0


def test_no_one_waits_for_the_hint_of_a_dropped_frame():
    from star_tracker_msgs.msg import Rate
    from star_tracker_node.publishing import header

    hints = ByStamp(5)
    hints.add(Rate(header=header(30, "")))
    assert [hints.is_settled(frame_ns) for frame_ns in (20, 30, 40)] == [True, True, False]
    assert hints.take(30)
    assert not hints.is_settled(10)  # a looped bag starts again
