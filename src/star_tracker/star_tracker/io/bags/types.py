"""Message definitions, ROS 2 Jazzy's and ours, with no ROS installed."""

from functools import cache
from pathlib import Path
from typing import Any

from star_tracker.errors import InputError
from star_tracker.io.bags.libraries import require

IMAGE, COMPRESSED_IMAGE = "sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"
CAMERA_INFO, IMU = "sensor_msgs/msg/CameraInfo", "sensor_msgs/msg/Imu"
OURS = "star_tracker_msgs/msg/"
FRAME_INFO = OURS + "FrameInfo"


@cache
def typestore() -> Any:
    typesys = require("rosbags.typesys", "bags")
    store = typesys.get_typestore(typesys.Stores.ROS2_JAZZY)
    for path in sorted(Path(__file__).with_name("definitions").glob("*.msg")):
        store.register(typesys.get_types_from_msg(path.read_text("utf-8"), OURS + path.stem))
    return store


def build(kind: str, **fields: Any) -> Any:
    return typestore().types[kind](**fields)


def build_header(stamp_ns: int, frame_id: str) -> Any:
    seconds, nanoseconds = divmod(stamp_ns, 10**9)
    if not 0 <= seconds < 2**31:
        raise InputError("a ROS stamp holds only dates from 1970 to January 2038")
    stamp = build("builtin_interfaces/msg/Time", sec=seconds, nanosec=nanoseconds)
    return build("std_msgs/msg/Header", stamp=stamp, frame_id=frame_id)


def deserialize(data: bytes, kind: str) -> Any:
    store = typestore()
    try:
        return store.deserialize_cdr(data, kind)
    except Exception:  # the decoder raises every kind of error on damaged bytes
        raise InputError(f"a damaged {kind.rpartition('/')[2]} message") from None
