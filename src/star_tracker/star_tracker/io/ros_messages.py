"""Make frames of ROS messages, whether they come from rclpy or from a bag."""

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from star_tracker.io.calibration import camera_from_matrix
from star_tracker.io.images import RawImage
from star_tracker.io.ros_images import picture_of
from star_tracker.io.sequence import CameraOptions
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.model.frame import Frame
from star_tracker.model.response import Response


def stamp_ns(message: Any) -> int:
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


class ByStamp:
    """The recent messages of a topic that has one for each frame."""

    def __init__(self, depth: int) -> None:
        self._messages: deque[Any] = deque(maxlen=depth)
        self.latest: Any = None

    def add(self, message: Any) -> None:
        self._messages.append(message)
        self.latest = message

    def has(self, frame_ns: int) -> bool:
        return any(stamp_ns(message) == frame_ns for message in self._messages)

    def is_settled(self, frame_ns: int) -> bool:
        """Whether the frame's message has come, or a later frame's has come in its place."""
        return self.has(frame_ns) or bool(self._messages and stamp_ns(self.latest) > frame_ns)

    def take(self, frame_ns: int) -> Any:
        if not self.has(frame_ns):
            return None
        # Used and older messages go, so that a stamp that comes round again finds its own.
        while stamp_ns(message := self._messages.popleft()) != frame_ns:
            pass
        return message


def frame_from_messages(image: Any, calibration: Any, info: Any, options: CameraOptions) -> Frame:
    """From an Image or CompressedImage, and its CameraInfo and FrameInfo, which may be None."""
    raw = decode_image(image)
    if not raw.pixels.dtype.isnative:
        raw = replace(raw, pixels=raw.pixels.astype(raw.pixels.dtype.newbyteorder("=")))
    if info:
        raw = replace(
            raw,
            exposure_s=info.exposure_s,
            line_delay_s=info.line_delay_s,
            timed=info.timed,
            pointing_covariance_rad2=np.reshape(info.pointing_covariance_rad2, (3, 3)),
        )
    camera = None
    if calibration and not (options.camera_file or options.fov_deg):
        camera = decode_camera(calibration)
    if camera and info:
        camera = replace(camera, response=decode_response(info))
    return options.frame(raw, camera)


def decode_image(message: Any) -> RawImage:
    """A sensor_msgs/Image, as a view of its buffer, or a sensor_msgs/CompressedImage."""
    pixels, bayer = picture_of(message)
    return RawImage(pixels, stamp_ns(message), bayer=bayer)


def encoding_of(pixels: Array, bayer: str | None) -> str:
    """The encoding that describes uint8, uint16 or mono float32 pixels."""
    if pixels.dtype.kind == "f":
        return "32FC1"
    name = "rgb" if pixels.ndim == 3 else f"bayer_{bayer.lower()}" if bayer else "mono"
    return f"{name}{8 * pixels.itemsize}"


def decode_camera(message: Any) -> Camera | None:
    """The camera of a sensor_msgs/CameraInfo after its ROI and binning; None if uncalibrated."""
    if message.k[0] == 0:
        return None
    camera = camera_from_matrix(
        message.width,
        message.height,
        [float(value) for value in message.k],
        message.distortion_model,
        [float(value) for value in message.d],
    )
    roi = message.roi
    window = roi.x_offset, roi.y_offset, roi.width or camera.width, roi.height or camera.height
    return windowed(camera, window, (message.binning_x or 1, message.binning_y or 1))


def decode_response(message: Any) -> Response | None:
    """The colour response of a FrameInfo or Centroids message."""
    values = tuple(map(float, message.colour_response))
    return Response.from_flat(values) if values else None


def windowed(camera: Camera, window: tuple[int, ...], binning: tuple[int, int]) -> Camera:
    """The camera that sees `window` (left, top, width, height) of the sensor, binned."""
    left, top, width, height = window
    if (window, binning) == ((0, 0, camera.width, camera.height), (1, 1)):
        return camera
    return replace(
        camera,
        width=width // binning[0],
        height=height // binning[1],
        fx=camera.fx / binning[0],
        fy=camera.fy / binning[1],
        cx=(camera.cx - left + 0.5) / binning[0] - 0.5,
        cy=(camera.cy - top + 0.5) / binning[1] - 0.5,
    )


def camera_fields(camera: Camera) -> dict[str, Any]:
    """The fields of the sensor_msgs/CameraInfo that describes a camera."""
    return {
        "width": camera.width,
        "height": camera.height,
        "distortion_model": camera.model,
        "d": list(camera.distortion),
        "k": camera.matrix.ravel(),
        "r": np.eye(3).ravel(),
        "p": (camera.matrix @ np.eye(3, 4)).ravel(),
    }
