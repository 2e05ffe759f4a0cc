"""Make frames of ROS messages, whether they come from rclpy or from a bag."""

from collections import deque
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from star_tracker.errors import InputError
from star_tracker.io.images import RawImage
from star_tracker.io.lens_models import camera_from_matrix
from star_tracker.io.ros_images import picture_of
from star_tracker.io.sequence import CameraOptions
from star_tracker.io.views import is_window_of, rectified, windowed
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


def frame_from_messages(
    image: Any, calibration: Any, info: Any, options: CameraOptions, is_rectified: bool = False
) -> Frame:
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
    size = raw.pixels.shape[1], raw.pixels.shape[0]
    camera = None
    if given := options.rectified_calibration if is_rectified else options.calibration:
        return options.frame(
            raw, _seen_through(given, calibration, size, is_rectified), is_file=False
        )
    if calibration and not options.fov_deg:
        camera = _published_camera(calibration, size, is_rectified)
    if camera and info:
        camera = replace(camera, response=decode_response(info))
    return options.frame(raw, camera, is_file=False)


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
    return _in_window(_raw_camera(message, (message.width, message.height)), message)


def _published_camera(message: Any, size: tuple[int, int], is_rectified: bool) -> Camera | None:
    """The same from any driver, for its images of this size."""
    size = message.width or size[0], message.height or size[1]
    # An uncalibrated driver sends zeros or the identity.
    if is_rectified and message.p[0] not in (0, 1):
        matrix = np.reshape(message.p, (3, 4))[:, :3].ravel().tolist()
        return _in_window(camera_from_matrix(*size, matrix, "", []), message)
    if message.k[0] in (0, 1):
        return None
    camera = _raw_camera(message, size)
    return _in_window(rectified(camera, []) if is_rectified else camera, message)


def _seen_through(given: Camera, message: Any, size: tuple[int, int], is_rectified: bool) -> Camera:
    """A file's camera for images of another size, if their CameraInfo tells how they were cut."""
    if not message or given.size == size:
        return given
    if (message.width, message.height) in (given.size, (0, 0)):
        return _in_window(given, message)
    with suppress(InputError):  # the file is there to overrule the message
        published = _published_camera(message, size, is_rectified)
        if published and published.size == size and is_window_of(published, given):
            return replace(published, response=given.response)
    return given


def _raw_camera(message: Any, size: tuple[int, int]) -> Camera:
    matrix, distortion = ([float(value) for value in each] for each in (message.k, message.d))
    return camera_from_matrix(*size, matrix, message.distortion_model, distortion)


def _in_window(camera: Camera, message: Any) -> Camera:
    roi = message.roi
    window = roi.x_offset, roi.y_offset, roi.width or camera.width, roi.height or camera.height
    return windowed(camera, window, (message.binning_x or 1, message.binning_y or 1))


def decode_response(message: Any) -> Response | None:
    """The colour response of a FrameInfo or Centroids message."""
    values = tuple(map(float, message.colour_response))
    return Response.from_flat(values) if values else None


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
