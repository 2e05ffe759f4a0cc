"""Frames from ROS messages."""

import io
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from helpers import render
from star_tracker import Camera, InputError
from star_tracker.io.ros_messages import decode_camera, decode_image, frame_from_messages
from star_tracker.io.sequence import CameraOptions
from star_tracker.io.views import windowed

FRAME = render()[0]


def test_binning_and_window_by_hand():
    camera = windowed(replace(FRAME.camera, cx=104.5, cy=20.5), (100, 20, 400, 300), (2, 2))
    assert (camera.width, camera.height, camera.fx, camera.cx, camera.cy) == (200, 150, 1000, 2, 0)


@given(st.integers(0, 40), st.booleans())
def test_padded_rows_of_either_byte_order(padding, big):
    pixels = np.arange(641 * 20).reshape(20, 641).astype(">u2" if big else "<u2")
    message = SimpleNamespace(
        header=SimpleNamespace(stamp=SimpleNamespace(sec=1, nanosec=2)),
        width=641, height=20, step=1282 + padding, encoding="mono16", is_bigendian=big,
        data=b"".join(row.tobytes() + b"\xff" * padding for row in pixels),
    )  # fmt: skip
    np.testing.assert_array_equal(decode_image(message).pixels, pixels)
    message.data = message.data[:-1]
    with pytest.raises(InputError, match="too short"):
        decode_image(message)


HEADER = SimpleNamespace(stamp=SimpleNamespace(sec=1, nanosec=2))


@pytest.mark.parametrize(
    ("encoding", "pixel", "expected"),
    [
        ("rgb8", b"\1\2\3", [1, 2, 3]),
        ("bgra8", b"\1\2\3\4", [3, 2, 1]),
        ("uyvy", b"\1\2", 2),
        ("yuyv", b"\1\2", 1),
    ],
)
def test_the_right_channels_are_kept(encoding, pixel, expected):
    message = SimpleNamespace(
        header=HEADER, width=16, height=16, step=16 * len(pixel), encoding=encoding,
        is_bigendian=False, data=pixel * 256,
    )  # fmt: skip
    assert decode_image(message).pixels[5, 5].tolist() == expected


@pytest.mark.parametrize("data", [b"", b"no image", b"P5 60000 60000 255 "])
def test_a_compressed_image_that_cannot_be_decoded_is_named(data):
    message = SimpleNamespace(header=HEADER, format="pgm", data=data)
    with pytest.raises(InputError, match=r"compressed image \('pgm'\) is damaged"):
        frame_from_messages(message, None, None, CameraOptions())


def test_a_compressed_colour_image_comes_in_rgb_order():
    Image.new("RGB", (16, 16), (1, 2, 3)).save(png := io.BytesIO(), "png")
    message = SimpleNamespace(header=HEADER, format="png", data=png.getvalue())
    frame = frame_from_messages(message, None, None, CameraOptions())
    assert frame.pixels[5, 5].tolist() == [1, 2, 3]


def test_a_camera_info_s_window_and_binning_are_applied():
    message = SimpleNamespace(
        width=640, height=480, k=[800, 0, 300.5, 0, 900, 201.5, 0, 0, 1], d=[],
        distortion_model="", binning_x=2, binning_y=4,
        roi=SimpleNamespace(x_offset=100, y_offset=40, width=400, height=320),
    )  # fmt: skip
    assert decode_camera(message) == Camera(200, 80, 400, 225, 100, 40)
