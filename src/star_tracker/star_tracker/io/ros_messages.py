"""Make frames of ROS messages, whether they come from rclpy or from a bag."""

from collections import deque
from dataclasses import replace
from typing import Any

import cv2
import numpy as np

from star_tracker.errors import InputError
from star_tracker.io.calibration import camera_from_matrix
from star_tracker.io.images import RawImage
from star_tracker.io.sequence import CameraOptions
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.model.frame import BAYER_PATTERNS, Frame, check_size
from star_tracker.model.response import Response

_RGB, _BGR = slice(0, 3), slice(2, None, -1)
_OPENCV_TYPES = {"8U": "u1", "16U": "u2", "16S": "i2", "32S": "i4", "32F": "f4", "64F": "f8"}
# encoding: (type, channels, the channels to keep)
_ENCODINGS: dict[str, tuple[str, int, int | slice]] = {
    "yuv422": ("u1", 2, 1),
    "uyvy": ("u1", 2, 1),
    "yuv422_yuy2": ("u1", 2, 0),
    "yuyv": ("u1", 2, 0),
}
for _name, _type in _OPENCV_TYPES.items():
    _ENCODINGS |= {f"{_name}C1": (_type, 1, 0), f"{_name}C3": (_type, 3, _BGR)}
for _bits, _type in ((8, "u1"), (16, "u2")):
    for _name in ("mono", *(f"bayer_{pattern.lower()}" for pattern in BAYER_PATTERNS)):
        _ENCODINGS[f"{_name}{_bits}"] = (_type, 1, 0)
    for _name, _order in (("rgb", _RGB), ("bgr", _BGR), ("rgba", _RGB), ("bgra", _BGR)):
        _ENCODINGS[f"{_name}{_bits}"] = (_type, len(_name), _order)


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
    raw = decode_image(image) if hasattr(image, "encoding") else _decode_compressed_image(image)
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
    """A sensor_msgs/Image, as a view of its buffer."""
    if message.encoding not in _ENCODINGS:
        raise InputError(f"unknown image encoding {message.encoding!r}")
    check_size(message.width, message.height)
    code, channels, kept = _ENCODINGS[message.encoding]
    dtype = np.dtype((">" if message.is_bigendian else "<") + code)
    row_bytes = message.width * channels * dtype.itemsize
    if message.step < row_bytes:
        raise InputError(f"the image's step is {message.step} bytes, but a row needs {row_bytes}")
    if len(message.data) < (needed := message.step * message.height):
        raise InputError(f"the image buffer is too short: {len(message.data)} of {needed} bytes")
    pixels: Array = np.ndarray(
        (message.height, message.width, channels),
        dtype,
        message.data,
        strides=(message.step, channels * dtype.itemsize, dtype.itemsize),
    )
    return RawImage(pixels[..., kept], stamp_ns(message), bayer=_bayer(message.encoding))


def _decode_compressed_image(message: Any) -> RawImage:
    """A sensor_msgs/CompressedImage."""
    data = np.frombuffer(message.data, np.uint8)
    try:
        pixels = cv2.imdecode(data, cv2.IMREAD_UNCHANGED)
    except cv2.error:  # no data at all, or a header that claims a vast image
        pixels = None
    if pixels is None:
        raise InputError(f"the compressed image ({message.format!r}) is damaged")
    if pixels.ndim == 3:
        return RawImage(pixels[..., _BGR], stamp_ns(message))
    return RawImage(pixels, stamp_ns(message), bayer=_bayer(message.format))


def encoding_of(pixels: Array, bayer: str | None) -> str:
    """The encoding that describes uint8, uint16 or mono float32 pixels."""
    if pixels.dtype.kind == "f":
        return "32FC1"
    name = "rgb" if pixels.ndim == 3 else f"bayer_{bayer.lower()}" if bayer else "mono"
    return f"{name}{8 * pixels.itemsize}"


def _bayer(encoding: str) -> str | None:
    return encoding[6:10].upper() if encoding.startswith("bayer_") else None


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
