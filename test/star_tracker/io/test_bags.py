"""Bags: ours and other drivers', whole and damaged, offline and through real DDS."""

import json
import shutil
from contextlib import closing

import cv2
import numpy as np
import pytest
from rosbags.highlevel import AnyReader
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer

from helpers import run_json, simulator
from ros_helpers import xyzw
from star_tracker.cli import main
from star_tracker.io.bags.frames import BagCamera
from star_tracker.io.bags.reader import Bag
from star_tracker.io.bags.types import COMPRESSED_IMAGE, IMU, build, build_header, typestore
from star_tracker.io.bags.writer import BagWriter
from star_tracker.io.ros_messages import camera_fields, stamp_ns
from star_tracker.io.sequence import CameraOptions

RATE_DEG_S = 0.02, -0.04, 0.3


@pytest.fixture(scope="module")
def frames():
    return [frame for frame, _ in simulator(rate_deg_s=RATE_DEG_S).frames(6)]


@pytest.fixture(scope="module")
def ours(frames, tmp_path_factory):
    return write(tmp_path_factory.mktemp("bags") / "ours", frames)


def write(path, frames, namespaces=("/eye",)):
    with closing(BagWriter(path)) as bag:
        for frame in frames:
            for namespace in namespaces:
                bag.write_frame(namespace, frame, "eye")
    return path


def read(path):
    """As the library alone reads it, from the definitions inside."""
    with AnyReader([path]) as reader:
        return [(c.topic, reader.deserialize(data, c.msgtype)) for c, _, data in reader.messages()]


def rewrite(path, messages, storage="MCAP", compression="NONE"):
    """As another recorder would."""
    writer, connections = Writer(path, version=9, storage_plugin=StoragePlugin[storage]), {}
    writer.set_compression(CompressionMode[compression], CompressionFormat.ZSTD)
    with writer:
        for time_ns, (topic, message) in enumerate(messages):
            kind = message.__msgtype__
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=typestore())
            writer.write(connections[topic], time_ns, typestore().serialize_cdr(message, kind))
    return path


def png(frame):
    return cv2.imencode(".png", frame.pixels)[1].ravel()


def numbers(records):
    return [(r["time"], r["quaternion_xyzw"], r["rate_rad_s"]) for r in records]


@pytest.mark.parametrize("output", [("a", "--bag"), ("a", "--bag", "sqlite3"), ("a.db3",)])
def test_a_simulated_bag_tracks_to_its_truth(output, tmp_path, capsys):
    path = tmp_path / output[0]
    command = ["simulate", "--scene", "array", "--frames", "2", "-o", str(path), *output[1:]]
    assert main(command) == 0
    assert main(command) == 2
    capsys.readouterr()
    status, records, errors = run_json(capsys, "track", path)
    assert (status, errors) == (0, "")
    truths = [xyzw(m.quaternion) for topic, m in read(path) if topic.endswith("truth/attitude")]
    np.testing.assert_allclose([r["quaternion_xyzw"] for r in records], truths, atol=1e-3)
    if path.is_dir():
        assert json.loads((path / "truth.jsonl").read_text().splitlines()[1])["time"] > 0


@pytest.mark.parametrize("compression", ["FILE", "MESSAGE"])
def test_compressed_images_with_late_infos_give_the_same(
    compression, ours, frames, tmp_path, capsys
):
    messages, theirs = read(ours), []
    for n, frame in enumerate(frames):
        header = build_header(frame.stamp_ns, "eye")
        image = build(COMPRESSED_IMAGE, header=header, format="png", data=png(frame))
        theirs += [("/eye/image_raw/compressed", image), messages[3 * n]]
    theirs.append(messages[1])  # the calibration comes once, and last
    path = rewrite(tmp_path / "theirs", theirs, "SQLITE3", compression)
    expected = run_json(capsys, "track", ours)[1]
    assert all(record["solved"] for record in expected)
    assert numbers(run_json(capsys, "track", path)[1]) == numbers(expected)


def test_several_cameras_are_listed_chosen_or_stacked(frames, tmp_path, capsys):
    path = write(tmp_path / "two.mcap", frames[:2], ("/left", "/right"))
    for choice in ((), ("--topic", "/up")):
        status, records, errors = run_json(capsys, "track", path, *choice)
        assert (status, records) == (2, [])
        assert "/left/image_raw (2 frames)\n  /right/image_raw" in errors
    right = "--topic", "right/image_raw"
    for choice in (right, ("--topic", "/left/image_raw", *right)):
        assert [r["solved"] for r in run_json(capsys, "track", path, *choice)[1]] == [True] * 2


@pytest.mark.parametrize("suffix", ["mcap", "db3"])
def test_a_split_bag_is_read_by_file_number_and_then_by_time(suffix, tmp_path):
    for name, times_ns in (("part_10", (4, 3)), ("part_2", (2, 1))):
        with closing(BagWriter(tmp_path / f"{name}.{suffix}")) as bag:
            for time_ns in times_ns:
                bag.write("/gyro", IMU, time_ns, bytes([time_ns]))
    found = Bag(tmp_path, print).messages(["/gyro"])
    assert [data[0] for _, data in found] == [1, 2, 3, 4]


def test_each_frame_gets_the_calibration_with_its_own_stamp(ours, tmp_path):
    messages = read(ours)[:6]
    messages[4][1].k = messages[4][1].k + np.eye(9)[0]  # the second frame's focal length
    calibrations_first = sorted(messages, key=lambda each: each[0])
    bag = Bag(rewrite(tmp_path / "zoom", calibrations_first), print)
    played = BagCamera(bag, "", CameraOptions(), 0).frames()
    assert [frame.camera.fx for _, frame in played] == [2000, 2001]


def test_options_override_a_wrong_calibration_and_the_stamps(ours, frames, tmp_path, capsys):
    messages = read(ours)[:6]
    messages[1][1].width = messages[4][1].width = 100
    path = rewrite(tmp_path / "wrong", messages)
    assert "calibration is for 100×480" in run_json(capsys, "track", path)[2]
    options = "--fov", frames[0].camera.fov_deg, "--period", 7
    records = run_json(capsys, "track", path, *options)[1]
    assert [(r["time"], r["solved"]) for r in records] == [(0, True), (7, True)]


@pytest.mark.parametrize("metadata", [True, False])
@pytest.mark.parametrize("form", [("MCAP", "NONE"), ("MCAP", "STORAGE"), ("SQLITE3", "NONE")])
def test_a_bag_cut_short_gives_what_is_there(form, metadata, ours, tmp_path, capsys):
    path = rewrite(tmp_path / "cut", read(ours) * 3, *form)
    file = next(path.glob("cut.*"))
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 3 // 5])
    if not metadata:
        (path / "metadata.yaml").unlink()
    status, records, errors = run_json(capsys, "track", path)
    assert status == 0
    # An SQLite page holds the starts of several messages, and may lie beyond the cut.
    assert len(records) in (range(5, 11) if "SQLITE3" in form else [10])
    assert numbers(records) == numbers(run_json(capsys, "track", ours)[1] * 3)[: len(records)]
    assert "cut short" in errors
    lost = f"{18 - len(records)} of 18 messages on /eye/image_raw"
    assert (lost if metadata else "no metadata.yaml") in errors


def test_a_damaged_chunk_costs_only_its_own_frames(ours, tmp_path):
    path = rewrite(tmp_path / "hit", read(ours) * 2, "MCAP", "STORAGE")
    data = bytearray((path / "hit.mcap").read_bytes())
    second = data.index(b"\x28\xb5\x2f\xfd", data.index(b"\x28\xb5\x2f\xfd") + 1)
    data[second] = 0
    (path / "hit.mcap").write_bytes(data)
    warnings, topics = [], ["/eye/image_raw"]
    found = list(Bag(path, warnings.append).messages(topics))
    whole = list(Bag(ours, warnings.append).messages(topics))
    assert 8 <= len(found) < 12
    assert (found[0], found[-1]) == (whole[0], whole[-1])
    assert "damaged chunk" in warnings[-1]


@pytest.mark.parametrize("name", ["a.mcap", "a.db3"])
@pytest.mark.parametrize("content", [None, b"", b"text" * 99, b"\x89MCAP0\r\n\x06" + b"\xff" * 50])
def test_what_is_no_bag_is_refused_by_name(name, content, tmp_path, capsys):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    status, records, errors = run_json(capsys, "track", tmp_path / name)
    assert (status, records) == (2, [])
    assert name in errors


def imu(time_ns):
    still = build("geometry_msgs/msg/Vector3", x=0.0, y=0.0, z=0.0)
    parts = "orientation", "angular_velocity", "linear_acceleration"
    return build(
        IMU,
        header=build_header(time_ns, "imu"),
        orientation=build("geometry_msgs/msg/Quaternion", x=0.0, y=0.0, z=0.0, w=1.0),
        angular_velocity=still,
        linear_acceleration=still,
        **{f"{part}_covariance": np.zeros(9) for part in parts},
    )


def test_replay_gives_the_offline_numbers_and_records_them(bench, ours, frames, tmp_path, capsys):
    messages, played, gyro_ns = read(ours), [], []
    for n in (0, 1, 1, 2, 0, 1, 2):  # a stamp repeats, then they go back
        gyro_ns += [frames[n].stamp_ns + step for step in range(3)]
        played += [("/gyro/data", imu(time_ns)) for time_ns in gyro_ns[-3:]]
        played += [("/eye/imu", imu(5)), *messages[3 * n : 3 * n + 3]]
    path, copy = rewrite(tmp_path / "odd", played), tmp_path / "copy"
    offline = run_json(capsys, "track", path)[1]
    bench.run("--replay", path, "--record", copy)
    bench.wait(lambda: not bench.running("run"))
    assert bench.stop("run")[0] == 0

    recorded = read(copy)

    def on(name):
        return [message for topic, message in recorded if topic == f"{bench.namespace}/{name}"]

    assert len(on("solution")) == 7
    live = [xyzw(each.icrs_from_camera) for each in on("solution") if each.solved]
    expected = [record["quaternion_xyzw"] for record in offline if record["solved"]]
    assert len(expected) >= 6
    np.testing.assert_allclose(live, expected, atol=1e-10)
    assert [stamp_ns(message) for message in on("imu/data_raw")] == gyro_ns
    assert "/diagnostics" in dict(recorded)
    assert numbers(run_json(capsys, "track", copy)[1]) == numbers(offline)


def test_ctrl_c_leaves_a_whole_bag_that_is_never_overwritten(bench, frames, tmp_path):
    from star_tracker_node.publishing import FramePublisher

    camera, path = FramePublisher(bench.node, "eye"), tmp_path / "kept.db3"
    bench.start_node("bag_recorder", record=path)
    bench.wait(camera.is_heard)
    bench.wait_for_diagnostic("recording")
    camera.publish(frames[0])
    bench.idle(1)
    assert bench.stop("bag_recorder")[0] == 0
    assert (
        bytes(dict(read(path))[f"{bench.namespace}/image_raw"].data) == frames[0].pixels.tobytes()
    )

    before = shutil.copy(path, tmp_path / "before")
    bench.start_node("bag_recorder", record=path)
    bench.wait(lambda: not bench.running("bag_recorder"))
    status, output = bench.stop("bag_recorder")
    assert (status, "never overwritten" in output) == (2, True)
    assert path.read_bytes() == before.read_bytes()


@pytest.mark.parametrize("name", ["image_raw/compressed", "pictures"])
def test_the_nodes_follow_a_player_that_pauses_and_loops(name, bench, frames):
    from geometry_msgs.msg import TwistWithCovarianceStamped
    from rclpy.qos import qos_profile_sensor_data as best_effort
    from rosgraph_msgs.msg import Clock
    from sensor_msgs.msg import CameraInfo, CompressedImage

    from star_tracker_msgs.msg import Solution
    from star_tracker_node.publishing import header, packed

    solutions = bench.listen(Solution, "solution")
    twists = bench.listen(TwistWithCovarianceStamped, "twist")
    topic = f"{bench.namespace}/eye/{name}"
    bench.run("--image-topic", topic, "--use-sim-time", "--exposure", frames[0].exposure_s)
    bench.wait(lambda: bench.messages("centroid_extractor"))  # the player starts second
    clock = bench.node.create_publisher(Clock, "/clock", best_effort)
    infos = bench.node.create_publisher(CameraInfo, "eye/camera_info", best_effort)
    images = bench.node.create_publisher(CompressedImage, topic, best_effort)
    bench.wait(lambda: all(each.get_subscription_count() for each in (clock, infos, images)))
    bench.idle(0.5)
    for step, frame in enumerate(frames[:3] * 2):
        stamped = header(frame.stamp_ns + 10**9, "eye")
        clock.publish(Clock(clock=stamped.stamp))
        infos.publish(CameraInfo(header=stamped, **camera_fields(frame.camera)))
        images.publish(CompressedImage(header=stamped, format="png", data=packed(png(frame), "B")))
        bench.wait(lambda step=step: len(solutions) > step)
        if step == 1:  # paused: diagnostics go on, and nothing stale comes
            heard = len(bench.statuses("stellar_gyro"))
            bench.wait(lambda heard=heard: len(bench.statuses("stellar_gyro")) > heard + 1)
            assert len(solutions) == 2
    bench.wait(lambda: len(twists) >= 4)

    assert all(solution.solved for solution in solutions)
    attitudes = [xyzw(solution.icrs_from_camera) for solution in solutions]
    np.testing.assert_allclose(attitudes[3:], attitudes[:3], atol=1e-9)
    rates = np.degrees([[getattr(t.twist.twist.angular, axis) for axis in "xyz"] for t in twists])
    np.testing.assert_allclose(rates, [RATE_DEG_S] * 4, atol=0.02)
    np.testing.assert_allclose(rates[2:], rates[:2], atol=1e-7)
