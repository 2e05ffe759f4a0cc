"""Bags that other recorders wrote: ROS 1 messages, unknown schemas and write-ahead logs."""

import shutil
import sqlite3
import struct
import tracemalloc
from contextlib import closing

import numpy as np
import pytest
from mcap.writer import CompressionType, Writer

from star_tracker import Camera, InputError
from star_tracker.io.bags.frames import BagCamera
from star_tracker.io.bags.reader import Bag
from star_tracker.io.bags.topics import beside, image_topic
from star_tracker.io.bags.types import COMPRESSED_IMAGE, IMAGE
from star_tracker.io.bags.writer import BagWriter
from star_tracker.io.sequence import CameraOptions

PIXELS = np.arange(320, dtype="<u2").reshape(16, 20)


def sized(data):
    return struct.pack("<I", len(data)) + data


def ros1_header(second):
    return struct.pack("<III", 7, second, 5) + sized(b"eye")


def ros1_image(second):
    layout = struct.pack("<II", 16, 20) + sized(b"mono16") + struct.pack("<BI", 0, 40)
    return ros1_header(second) + layout + sized(PIXELS.tobytes())


def ros1_camera_info():
    lens = struct.pack("<I5d9d", 5, -0.1, 0, 0, 0, 0, 90, 0, 9, 0, 91, 8, 0, 0, 1)
    rest = bytes(21 * 8 + 6 * 4 + 1)  # R, P, the binning and the window
    return ros1_header(1) + struct.pack("<II", 16, 20) + sized(b"plumb_bob") + lens + rest


def write_mcap(path, profile, channels, **options):
    with open(path, "wb") as file:
        writer = Writer(file, **options)
        writer.start(profile)
        for topic, name, encoding, messages in channels:
            language = {"ros1": "ros1msg", "cdr": "ros2msg"}.get(encoding, "jsonschema")
            schema = writer.register_schema(name, language, b"")
            channel = writer.register_channel(topic, encoding, schema)
            for time_ns, data in enumerate(messages):
                writer.add_message(channel, time_ns, data, time_ns)
        writer.finish()
    return path


@pytest.mark.parametrize("profile", ["ros1", "ros2", ""])
@pytest.mark.parametrize("chunked", [True, False])
def test_ros_1_messages_are_read_among_others(profile, chunked, tmp_path):
    too_long = ros1_image(2).replace(struct.pack("<I", 640), struct.pack("<I", 2**31 - 1))
    channels = [
        ("/eye/camera_info", "sensor_msgs/CameraInfo", "ros1", [ros1_camera_info()]),
        ("/eye/image", "sensor_msgs/Image", "ros1", [ros1_image(1), too_long, ros1_image(3)]),
        ("/notes", "sensor_msgs/Image", "json", [b"{}"]),
    ]
    warnings = []
    path = write_mcap(tmp_path / "a.MCAP", profile, channels, use_chunking=chunked)
    played = BagCamera(Bag(path, warnings.append), "", CameraOptions(), 0).frames()
    first, damaged, last = (frame for _, frame in played)
    assert (first.stamp_ns, last.stamp_ns, warnings) == (10**9 + 5, 3 * 10**9 + 5, [])
    assert "damaged Image" in str(damaged)
    assert last.camera == Camera(20, 16, 90, 91, 9, 8, (-0.1,))
    np.testing.assert_array_equal(last.pixels, PIXELS)


@pytest.mark.parametrize(
    ("name", "channels", "held"),
    [
        ("a.mcap", [("/eye", "foxglove.RawImage", "protobuf", [b"1"])], "RawImage in protobuf"),
        ("a.mcap", [], "no messages"),
        ("a.db3", None, "no messages"),
    ],
)
def test_a_whole_bag_without_images_is_not_called_cut(name, channels, held, tmp_path):
    if channels is None:
        BagWriter(tmp_path / name).close()
    else:
        write_mcap(tmp_path / name, "", channels)
    warnings = []
    with pytest.raises(InputError, match=f"no images.*{held}"):
        image_topic(Bag(tmp_path / name, warnings.append), "")
    assert not warnings
    (tmp_path / name).write_bytes(b"")
    with pytest.raises(InputError, match="the file is empty"):
        Bag(tmp_path / name, print)


def test_a_closed_file_with_a_broken_record_is_called_damaged(tmp_path):
    channels = [("/eye", "sensor_msgs/Image", "ros1", [ros1_image(1), ros1_image(2)])]
    path, warnings = write_mcap(tmp_path / "a.mcap", "ros1", channels, use_chunking=False), []
    data = bytearray(path.read_bytes())
    struct.pack_into("<Q", data, data.index(ros1_image(2)) - 30, 2**60)  # the record's length
    path.write_bytes(data)
    assert Bag(path, warnings.append).counts == {"/eye": 1}
    assert warnings == [f"{path}: damaged part-way: later messages are missing"]


@pytest.mark.parametrize("claimed", [1000, 2**40])
def test_a_chunk_of_a_false_size_is_left_out_in_little_memory(claimed, tmp_path):
    channels = [("/eye", IMAGE, "cdr", [bytes(60_000_000)])]
    path = write_mcap(tmp_path / "a.mcap", "ros2", channels, compression=CompressionType.ZSTD)
    data, warnings = path.read_bytes(), []
    size_at = data.index(sized(b"zstd")) - 12
    path.write_bytes(data.replace(data[size_at : size_at + 8], struct.pack("<Q", claimed)))
    bag = Bag(path, warnings.append)
    tracemalloc.start()
    found, peak_bytes = list(bag.messages(["/eye"])), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not found
    assert peak_bytes < 50e6
    assert "damaged chunk" in warnings[-1]


@pytest.mark.parametrize("endings", [("", "-wal"), ("", "-wal", "-shm")])
def test_a_write_ahead_log_is_read_and_nothing_is_written_beside_it(endings, tmp_path):
    with closing(BagWriter(tmp_path / "a.db3")) as bag:
        bag.write("/eye", IMAGE, 0, b"in the file")
    (left := tmp_path / "left").mkdir()
    with closing(sqlite3.connect(tmp_path / "a.db3", isolation_level=None)) as database:
        database.execute("PRAGMA journal_mode = WAL")
        insert = "INSERT INTO messages (topic_id, timestamp, data) VALUES (1, 1, ?)"
        database.execute(insert, (b"in the log",))
        for ending in endings:
            shutil.copy(tmp_path / f"a.db3{ending}", left)

    def state():
        return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in left.iterdir()}

    before, warnings = state(), []
    found = [data for _, data in Bag(left / "a.db3", warnings.append).messages(["/eye"])]
    assert (found, warnings) == ([b"in the file", b"in the log"], [])
    assert state() == before


def test_no_transport_s_copy_is_another_camera(tmp_path):
    with closing(BagWriter(tmp_path / "a.mcap")) as bag:
        bag.write("/eye/image", IMAGE, 0, b"")
        for transport in ("compressed", "compressedDepth", "zstd"):
            bag.write(f"/eye/image/{transport}", COMPRESSED_IMAGE, 0, b"")
    assert image_topic(Bag(tmp_path / "a.mcap", print), "") == "/eye/image"
    assert beside("/eye/image/zstd", "camera_info") == "/eye/camera_info"
