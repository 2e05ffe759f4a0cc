"""Runs in the guest that boot.py starts. /dev/video0 is single-planar, /dev/video1 multi-planar."""

import errno
import io
import os
import time
import traceback
from contextlib import closing, redirect_stdout

import numpy as np

from camera_drivers.v4l2.capture import Capture, Log
from camera_drivers.v4l2.controls import find_controls
from camera_drivers.v4l2.device import Device
from camera_drivers.v4l2.formats import FORMATS, Layout, decode
from camera_drivers.v4l2.kernel import CameraError, DeviceFile, Kernel
from camera_drivers.v4l2.profiles import Profile
from camera_drivers.v4l2.settings import CaptureSettings
from star_tracker.cli import main as command_line

KERNEL = Kernel()
DEVICES = ("/dev/video0", "/dev/video1")
GREY_RAMP, RED, NO_TEXT = 20, 7, 2
PERIOD_S = 0.1


def set_control(name, value, path=DEVICES[0]):
    with closing(DeviceFile(path, KERNEL)) as file:
        next(c for c in find_controls(file).values() if c.name == name).write(value)


def grab(path, layout):
    with closing(Device(path, KERNEL)) as device:
        layout = device.set_layout(layout)
        device.start()
        KERNEL.wait(device.descriptor, 10)
        return decode(device.take().data, layout), layout


def connect(log=None, **choices):
    settings = CaptureSettings(size_px=(320, 180), period_s=PERIOD_S, **choices)
    profile = Profile(exposure_unit_s=1e-4)
    return closing(Capture(settings, profile, None, KERNEL, time.time_ns, log or Log(print)))


def frames(capture, count):
    for _ in range(count):
        while (frame := capture.read()) is None:
            pass
        yield frame


def check_formats_and_padded_rows():
    report = []
    for path in DEVICES:
        set_control("OSD Text Mode", NO_TEXT, path)
        set_control("Test Pattern", GREY_RAMP, path)
        with closing(Device(path, KERNEL)) as device:
            assert device.planar == (path == DEVICES[1])
            names = [name for name in device.formats() if name in FORMATS]
        assert {"GREY", "Y10", "Y12", "Y16", "YUYV", "BA12", "GRBG"} <= set(names)
        assert ("NM12" in names) == device.planar
        for name in names:
            pixels, layout = grab(path, Layout(name, 320, 180))
            padded, wide = grab(path, Layout(name, 320, 180, layout.row_bytes + 96))
            assert (wide.name, wide.row_bytes) == (name, layout.row_bytes + 96), wide
            assert np.array_equal(pixels, padded) and (pixels == pixels[0]).all(), name
            level = pixels[0] / (2 ** FORMATS[name].bits - 1)
            assert np.corrcoef(level, np.arange(320))[0, 1] > 0.999, name
            assert level[0] < 0.08 and 0.9 < level[-1] <= 1, name
        report.append(f"{path}, {len(names)} formats: {' '.join(names)}")
    return "; ".join(report)


def check_bayer_order():
    set_control("Test Pattern", RED)
    names = [name for name, kind in FORMATS.items() if kind.bayer and kind.packing != "mipi"]
    for name in names:
        pixels, _ = grab(DEVICES[0], Layout(name, 320, 180))
        assert pixels[:2, :2].argmax() == FORMATS[name].bayer.index("R"), name
    return f"red is where {len(names)} formats say"


def check_stamps():
    report = []
    for path in DEVICES:
        set_control("Timestamp Source", 1, path)  # start of exposure, when vivid draws the frame
        with connect(device=path) as capture:
            times = [(frame.stamp_ns, time.time_ns()) for frame in frames(capture, 30)]
        stamps_s, arrivals_s = (np.array(times) - times[0][0]).T / 1e9
        steps_s, age_s = np.diff(stamps_s), np.median(arrivals_s - stamps_s)
        error_s = np.median(np.abs(steps_s - PERIOD_S))
        assert steps_s.min() > 0 and error_s < 0.005 and 0 < age_s < PERIOD_S, (steps_s, age_s)
        report.append(f"{path}: median step error {1e3 * error_s:.3f} ms, age {1e3 * age_s:.0f} ms")
    return "; ".join(report)


def check_stamps_follow_a_step_of_the_system_clock():
    warnings = []
    with connect(Log(warnings.append)) as capture:
        list(frames(capture, 2))
        time.clock_settime(time.CLOCK_REALTIME, time.time() + 30)
        ages_s = [time.time() - frame.stamp_ns / 1e9 for frame in frames(capture, 5)]
    assert 0 < min(ages_s) < PERIOD_S and any("jumped" in text for text in warnings), ages_s
    return next(text for text in warnings if "jumped" in text)


def check_lost_and_corrupt_frames():
    log = Log(lambda _: None)
    with connect(log) as capture:
        list(frames(capture, 2))
        set_control("Inject V4L2_BUF_FLAG_ERROR", 0)
        list(frames(capture, 6))
        set_control("Percentage of Dropped Buffers", 40)
        list(frames(capture, 20))
        set_control("Percentage of Dropped Buffers", 0)
    assert log.counters["corrupt"] == 1 and log.counters["lost"] > 0, log.counters
    return str(log.counters)


def check_a_stall():
    with connect() as capture:
        list(frames(capture, 1))
        set_control("Percentage of Dropped Buffers", 100)
        try:
            list(frames(capture, 10))
        except CameraError as error:
            return str(error)
        finally:
            set_control("Percentage of Dropped Buffers", 0)
    raise AssertionError("not noticed")


def check_the_listing():
    with redirect_stdout(io.StringIO()) as output:
        assert command_line(["cameras"]) == 0
    text = output.getvalue()
    assert all(word in text for word in (*DEVICES, "Y16", "640×360", "Brightness"))
    return f"{len(text.splitlines())} lines"


def check_an_unplug():
    files, cause = len(os.listdir("/proc/self/fd")), None
    with connect() as capture:
        list(frames(capture, 2))
        set_control("Disconnect", 0)
        try:
            list(frames(capture, 10))
        except OSError as error:
            cause = error.errno
    assert cause == errno.ENODEV and len(os.listdir("/proc/self/fd")) == files
    with connect() as capture:  # vivid comes back once its last file is closed
        assert len(list(frames(capture, 3))) == 3
    return "noticed, every file closed, and streaming again"


def main():
    print("Linux", os.uname().release)
    checks = [check for name, check in globals().items() if name.startswith("check_")]
    failed = 0
    for check in checks:
        try:
            print(f"ok {check.__name__}: {check()}")
        except Exception:
            print(f"FAILED {check.__name__}: {traceback.format_exc()}")
            failed += 1
    print(f"{len(checks) - failed} passed, {failed} failed")


if __name__ == "__main__":
    main()
