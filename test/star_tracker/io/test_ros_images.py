"""Every encoding of sensor_msgs, and the formats that image_transport's plugins publish."""

import gzip
import struct
import tracemalloc
import zlib
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace

import cv2
import lz4.frame
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import attitude_of, render, sigmas_off
from star_tracker import InputError
from star_tracker.io.bags.libraries import zstd
from star_tracker.io.ros_images import picture_of
from star_tracker.io.unpacking import unpack

GREY = np.random.default_rng(0).integers(0, 120, (18, 20), np.uint8)
RGB = np.dstack([GREY, GREY + 1, GREY + 2])
TYPES = {"8U": "u1", "8S": "i1", "16U": "u2", "16S": "i2", "32S": "i4", "32F": "f4", "64F": "f8"}
PACKERS = {"deflate": gzip.compress, "zstd": zstd().compress, "lz4": lz4.frame.compress}


def image(encoding, data, step, shape=GREY.shape):
    return SimpleNamespace(
        encoding=encoding, data=bytes(data), step=step, height=shape[0], width=shape[1],
        is_bigendian=False,
    )  # fmt: skip


def compressed(form, data):
    return SimpleNamespace(format=form, data=bytes(data))


def zstd_message(packed, encoding="mono8", shape=GREY.shape, step=20):
    head = struct.pack("<II?II", *shape, False, step, len(encoding))
    return compressed("zstd", head + encoding.encode() + packed)


@pytest.mark.parametrize("name", TYPES)
def test_opencv_s_types_are_mono_bgr_or_bgra(name):
    bgra = cv2.cvtColor(RGB, cv2.COLOR_RGB2BGRA)
    for count, stored, expected in (("", GREY, GREY), (1, GREY, GREY), (4, bgra, RGB)):
        stored = stored.astype(TYPES[name])
        message = image(f"{name}C{count}", stored.tobytes(), stored.strides[0])
        np.testing.assert_array_equal(picture_of(message)[0], expected)
    with pytest.raises(InputError, match="which of its two channels"):
        picture_of(image(f"{name}C2", bytes(9999), 320))


def test_signed_bytes_solve():
    frame, truth = render()
    signed = (np.minimum(frame.pixels // 4, 255).astype(int) - 128).astype("i1")
    pixels = picture_of(image("8SC1", signed.tobytes(), signed.shape[1], signed.shape))[0]
    assert sigmas_off(attitude_of(replace(frame, pixels=pixels)), truth) < 4.5


@pytest.mark.parametrize(
    ("encoding", "rows", "stride", "step"),
    [
        ("nv21", 27, 20, 20), ("NV12", 27, 32, 32), ("nv12", 27, 20, 30), ("nv24", 54, 20, 20),
        ("nv24", 54, 20, 40), ("nv24", 54, 20, 60), ("nv16", 36, 24, 24), ("i420", 27, 20, 20),
    ],
)  # fmt: skip
def test_planar_yuv_gives_its_brightness_however_step_is_counted(encoding, rows, stride, step):
    planes = np.full((rows, stride), 128, np.uint8)
    planes[:18, :20] = GREY
    np.testing.assert_array_equal(picture_of(image(encoding, planes, step))[0], GREY)
    with pytest.raises(InputError, match="too short"):
        picture_of(image(encoding, planes[:18], step))


@pytest.mark.parametrize(
    ("form", "bayer"),
    [
        ("bayer_rggb8; jpeg compressed mono8", None),
        ("bayer_grbg8; png compressed ", "GRBG"),
        ("bayer_bggr8; jpeg compressed ", "BGGR"),
        ("bayer_gbrg8; tiff compressed bayer_gbrg8", "GBRG"),
        ("png", None),
    ],
)
def test_a_mosaic_that_was_converted_is_none(form, bayer):
    assert picture_of(compressed(form, cv2.imencode(".png", GREY)[1]))[1] == bayer


@pytest.mark.parametrize(
    ("form", "stored"),
    [
        ("rgb8; png compressed bgr8", RGB[..., ::-1]),
        ("rgb8; tiff compressed ", RGB),
        ("bgr8; tiff compressed ", RGB[..., ::-1]),
        ("32FC1; tiff compressed ", GREY.astype("f4")),
    ],
)
def test_colours_are_in_the_order_in_which_they_were_stored(form, stored):
    data = cv2.imencode("." + form.split()[1], stored)[1]
    expected = RGB if stored.ndim == 3 else GREY
    np.testing.assert_array_equal(picture_of(compressed(form, data))[0], expected)


@pytest.mark.parametrize("pack", [gzip.compress, zlib.compress, zstd().compress])
def test_the_zstd_transport_of_any_release(pack):
    message = zstd_message(pack(GREY.astype("<u2").tobytes()), "bayer_rggb16", step=40)
    pixels, bayer = picture_of(message)
    assert (pixels.tolist(), bayer) == (GREY.tolist(), "RGGB")


def resized_header(suffix, side):
    data = bytearray(cv2.imencode(suffix, GREY)[1])
    if suffix == ".jpg":
        struct.pack_into(">HH", data, data.index(b"\xff\xc0") + 5, side, side)
    else:
        struct.pack_into(">II", data, 16, side, side)
        struct.pack_into(">I", data, 29, zlib.crc32(data[12:29]))
    return compressed(suffix, data)


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (image("mono8", GREY, 10_000, (10_000, 10_000)), "too short"),
        (zstd_message(gzip.compress(GREY.tobytes()), shape=(9000, 9000), step=9000), "only 360 of"),
        (zstd_message(gzip.compress(GREY.tobytes()), shape=(10**5, 10**5)), "200 MP"),
        (zstd_message(zstd().compress(bytes(2**20)) * 4000), "more than"),
        (resized_header(".jpg", 9000), "damaged"),
        (resized_header(".png", 30_000), "too large|200 MP"),
        (compressed("16UC1; compressedDepth png", bytes(99)), "depth map"),
        (compressed("h264", bytes(99)), "'h264'.*no still picture"),
    ],
)
def test_a_false_claim_is_refused_in_little_memory(message, cause):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            picture_of(message)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@given(st.integers(0, 60), st.binary(max_size=4), st.integers(0, 400))
def test_a_damaged_zstd_message_is_refused_or_lies_within_its_data(place, junk, kept):
    data = zstd_message(gzip.compress(GREY.tobytes(), mtime=0)).data
    data = (data[:place] + junk + data[place + len(junk) :])[:kept]
    with suppress(InputError):
        assert picture_of(compressed("zstd", data))[0].nbytes <= GREY.nbytes


@given(st.sampled_from(sorted(PACKERS)), st.lists(st.binary(min_size=1), min_size=1, max_size=3))
def test_streams_unpack_to_exactly_their_size(method, parts):
    packed, whole = b"".join(map(PACKERS[method], parts)), b"".join(parts)
    assert unpack(packed, method, len(whole), len(whole)) == whole
    for size in (len(whole) - 1, len(whole) + 1):
        with pytest.raises(InputError, match="unpacks to"):
            unpack(packed, method, size, size)


@pytest.mark.parametrize("method", PACKERS)
def test_large_contents_come_whole(method, monkeypatch):
    monkeypatch.setattr("star_tracker.io.unpacking._BLOCK_BYTES", 100)
    monkeypatch.setattr("star_tracker.io.unpacking._UNCOUNTED_BYTES", 250)
    assert unpack(PACKERS[method](RGB.tobytes()), method, 0, 10**6) == RGB.tobytes()
