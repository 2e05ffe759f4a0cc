"""Publish frames as every camera here does: `frame_info`, `camera_info`, then `image_raw`."""

import array
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Quaternion, Vector3
from rclpy.node import Node
from rclpy.serialization import serialize_message
from sensor_msgs.msg import CameraInfo, Image
from std_msgs.msg import Header

from star_tracker.imaging.background import to_mono
from star_tracker.io.ros_messages import camera_fields, encoding_of
from star_tracker.maths.geometry import Array
from star_tracker.model.frame import Frame
from star_tracker.settings import setting
from star_tracker_msgs.msg import FrameInfo

IMAGE_QUEUE = 2  # chosen: images are large, and an old one is of little use
_INFO_QUEUE = 10  # ROS's customary depth for small messages


@dataclass(frozen=True, kw_only=True)
class FrameName:
    frame_id: str = setting("camera_optical_frame", "name of the camera's optical frame")


def time_message(stamp_ns: int) -> Time:
    return Time(sec=stamp_ns // 10**9, nanosec=stamp_ns % 10**9)


def nanoseconds(time: Time) -> int:
    return time.sec * 10**9 + time.nanosec


def header(stamp_ns: int, frame_id: str) -> Header:
    return Header(stamp=time_message(stamp_ns), frame_id=frame_id)


def quaternion(xyzw: Array) -> Quaternion:
    return Quaternion(**dict(zip("xyzw", xyzw.tolist(), strict=True)))


def vector(xyz: Array) -> Vector3:
    return Vector3(**dict(zip("xyz", xyz.tolist(), strict=True)))


def flat_or_zeros(covariance: Array | None) -> Array:
    return np.zeros(9) if covariance is None else covariance.ravel()


def packed(values: Any, code: str = "d") -> "array.array[Any]":
    """The form in which rclpy takes a sequence without checking each element."""
    result = array.array(code)
    result.frombytes(np.ascontiguousarray(values, dtype=code).reshape(-1).view(np.uint8).data)
    return result


def image_message(stamped: Header, pixels: Array, bayer: str | None = None) -> Image:
    message, data = _image_without_data(stamped, pixels, bayer)
    message.data.frombytes(data)  # assigning would copy twice
    return message


def serialized_image(stamped: Header, pixels: Array, bayer: str | None = None) -> bytes:
    """The same message as DDS carries it. rclpy would copy the pixels twice more to get there."""
    message, data = _image_without_data(stamped, pixels, bayer)
    # `data` is the last field: its length in four bytes, which is 0 so far, and then its bytes.
    head = serialize_message(message)[:-4]
    return b"".join([head, len(data).to_bytes(4, sys.byteorder), data])


def _image_without_data(
    stamped: Header, pixels: Array, bayer: str | None
) -> tuple[Image, memoryview]:
    if pixels.dtype not in (np.uint8, np.uint16):
        pixels = to_mono(pixels)
    pixels = np.ascontiguousarray(pixels)
    message = Image(
        header=stamped,
        height=pixels.shape[0],
        width=pixels.shape[1],
        encoding=encoding_of(pixels, bayer),
        step=pixels.strides[0],
    )
    return message, pixels.reshape(-1).view(np.uint8).data


class FramePublisher:
    def __init__(self, node: Node, frame_id: str, prefix: str = "") -> None:
        self.frame_id = frame_id
        self._frame_info = node.create_publisher(FrameInfo, prefix + "frame_info", _INFO_QUEUE)
        self._camera_info = node.create_publisher(CameraInfo, prefix + "camera_info", _INFO_QUEUE)
        self._image = node.create_publisher(Image, prefix + "image_raw", IMAGE_QUEUE)

    def is_heard(self) -> bool:
        publishers = self._frame_info, self._camera_info, self._image
        return all(publisher.get_subscription_count() for publisher in publishers)

    def publish(self, frame: Frame) -> None:
        stamped, camera = header(frame.stamp_ns, self.frame_id), frame.camera
        self._frame_info.publish(
            FrameInfo(
                header=stamped,
                exposure_s=float(frame.exposure_s),
                line_delay_s=float(frame.line_delay_s),
                timed=frame.timed,
                colour_response=packed(camera.response.flat if camera.response else ()),
                pointing_covariance_rad2=flat_or_zeros(frame.pointing_covariance_rad2),
            )
        )
        size = {"width": camera.width, "height": camera.height}
        self._camera_info.publish(
            CameraInfo(header=stamped, **(camera_fields(camera) if camera.calibrated else size))
        )
        self._image.publish(serialized_image(stamped, frame.pixels, frame.bayer))
