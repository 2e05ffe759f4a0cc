"""The ioctl layouts against the kernel's headers, and pixel formats against known bytes."""

import ctypes
import platform
import runpy
import shutil
import subprocess
from pathlib import Path

import cv2
import numpy as np
import pytest

from camera_drivers.v4l2 import abi
from camera_drivers.v4l2.controls import CONTROL_IDS
from camera_drivers.v4l2.formats import FORMATS, Layout, code_of, decode, name_of


@pytest.mark.parametrize("bits", [32, 64])
def test_layouts_and_numbers_are_those_of_the_kernel_headers(bits, monkeypatch, tmp_path):
    headers = Path("/usr/include/linux/videodev2.h").exists() and shutil.which("gcc")
    if not headers or platform.machine() != "x86_64":
        pytest.skip("needs gcc and the Linux headers, on x86-64")
    with monkeypatch.context() as patch:
        for name in ("c_long", "c_ulong", "c_void_p"):
            patch.setattr(ctypes, name, getattr(ctypes, f"c_int{bits}"))
        ours = runpy.run_path(abi.__file__)
    facts = {f"V4L2_CID_{name.upper()}": number for name, number in CONTROL_IDS.items()}
    for name, value in ours.items():
        if name.isupper() and name[0] != "_":
            prefix = {"VIDIOC": "", "MAX": "VIDEO_"}.get(name.split("_")[0], "V4L2_")
            facts[prefix + name] = value
        elif isinstance(value, type) and issubclass(value, ctypes.Structure):
            struct = f"struct {value.__name__}"
            facts[f"sizeof({struct})"] = ctypes.sizeof(value)
            for member, _ in value._fields_:
                path = {"either": "value64"}.get(member, member)
                facts[f"__builtin_offsetof({struct}, {path})"] = getattr(value, member).offset
    for name, kind in FORMATS.items():
        if kind.bayer:
            suffix = "P" if kind.packing == "mipi" else ""
            facts[f"V4L2_PIX_FMT_S{kind.bayer}{kind.bits}{suffix}"] = code_of(name)
    facts |= {"V4L2_PIX_FMT_Y16_BE": code_of("Y16-BE"), "V4L2_PIX_FMT_Y10BPACK": code_of("Y10B")}
    assert len(facts) > 200
    lines = ["#include <linux/videodev2.h>", "#include <linux/v4l2-subdev.h>"]
    lines += [f'_Static_assert({c} == {value}u, "{c}");' for c, value in facts.items()]
    (tmp_path / "gnu").mkdir()
    (tmp_path / "gnu" / "stubs-32.h").touch()  # all that is wanted of a 32-bit C library
    command = ["gcc", f"-m{bits}", "-fsyntax-only", "-xc", "-", "-idirafter", tmp_path]
    command += ["-idirafter", "/usr/include/x86_64-linux-gnu"]
    for alignment in ([], ["-malign-double"]):  # the second aligns as 32-bit ARM does
        done = subprocess.run(
            command + alignment, input="\n".join(lines).encode(), stderr=subprocess.PIPE
        )
        assert done.returncode == 0, done.stderr.decode()


@pytest.mark.parametrize(
    ("name", "row", "expected"),
    [
        ("GREY", "00 7f ff", [0, 127, 255]),
        ("Y10", "ff03 0100", [1023, 1]),
        ("Y16", "3412 ffff", [0x1234, 65535]),
        ("Y16-BE", "1234 0001", [0x1234, 1]),
        ("Y10P", "ff 00 80 01 1b", [1023, 2, 513, 4]),
        ("pgAA", "ff 00 80 01 1b 10 20 00 00 09", [1023, 2, 513, 4, 65, 130]),
        ("Y12P", "ab 12 3c ff 00 1f", [0xABC, 0x123, 4095, 1]),
        ("Y10B", "ff c0 28 04 04 80 00", [1023, 2, 513, 4, 512]),
        ("YUYV", "10 80 20 81", [16, 32]),
        ("UYVY", "80 10 81 20", [16, 32]),
    ],
)
@pytest.mark.parametrize("padding", [0, 3])
def test_every_bit_is_kept_and_a_short_buffer_refused(name, row, expected, padding):
    row = bytes.fromhex(row)
    data, layout = row + b"\xee" * padding + row, Layout(name, len(expected), 2, len(row) + padding)
    assert decode(data, layout).tolist() == [expected, expected]
    assert decode(data, layout).dtype == (np.uint8 if FORMATS[name].bits == 8 else np.uint16)
    assert decode(data[:-1], layout) is None
    assert name_of(code_of(name)) == name


def test_mjpeg_is_decoded_unless_damaged():
    image = cv2.GaussianBlur(np.random.default_rng(0).integers(0, 255, (48, 64), "u1"), None, 2)
    data, layout = cv2.imencode(".jpg", image)[1].tobytes(), Layout("MJPG", 64, 48)
    assert np.abs(decode(data + bytes(9), layout) - image.astype(int)).max() < 6
    for damaged in (b"", b"\xff\xd8", data[:-40], data[5:]):
        assert decode(damaged, layout) is None
    assert decode(data, Layout("MJPG", 32, 48)) is None
