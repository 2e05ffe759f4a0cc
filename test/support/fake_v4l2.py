"""Cameras behind the ioctl boundary, behaving as the Linux drivers' sources say.

Time is simulated unless `real_time` is set. `truth` holds each frame's real mid-exposure.
"""

import ctypes
import errno
import os
import time
from collections import deque

import numpy as np

from camera_drivers.v4l2 import abi
from camera_drivers.v4l2.formats import code_of, name_of
from camera_drivers.v4l2.kernel import Kernel

EXPOSURE, AUTOGAIN, GAIN = 0x980911, 0x980912, 0x980913
EXPOSURE_AUTO, EXPOSURE_ABSOLUTE = 0x9A0901, 0x9A0902
HBLANK, PIXEL_RATE = 0x9E0902, 0x9F0902
EPOCH_NS = 1_800_000_000_730_000_000
_REQUESTS = {value: name[7:] for name, value in vars(abi).items() if name.startswith("VIDIOC_")}


def fail(number):
    raise OSError(number, os.strerror(number))


class Memory(bytearray):
    def close(self):
        self.clear()


class Webcam:
    """Limits are (least, most, default)."""

    sensor, rolling, planar, row_s, full_scale = None, False, False, 0.0, 255

    def __init__(self):
        self.formats, self.size, self.period_s = ["GREY"], (64, 48), 0.05
        self.limits = {GAIN: (0, 100, 7), EXPOSURE_AUTO: (0, 3, 3), EXPOSURE_ABSOLUTE: (3, 2047, 9)}
        self.values, self.failures = {}, {}
        self.clock_error_s = self.delay_s = self.light_per_s = 0.0
        self.answer = None  # the format given whatever is asked for
        self.faults = deque()  # one for each coming frame
        self.truth = []

    def value(self, number):
        return self.values.get(number, self.limits[number][2])

    def exposure_s(self):
        return min(self.value(EXPOSURE_ABSOLUTE) * 1e-4, self.period_s)

    def stamp(self, first_row_end_s):
        return first_row_end_s, abi.BUF_FLAG_TSTAMP_SRC_SOE  # as uvcvideo mislabels it

    def pixels(self, exposure_s):
        level = min(2 + self.light_per_s * exposure_s * self.full_scale, self.full_scale)
        return np.full(self.size[::-1], level, "u1" if self.full_scale == 255 else "<u2")


class Mt9v022(Webcam):
    sensor, full_scale = "mt9v032 1-0048", 1023

    def __init__(self):
        super().__init__()
        self.formats, self.size, self.period_s = ["GREY", "Y10"], (752, 480), 0.0
        self.crop, self.clock_hz = (1, 5, 752, 480), 26_600_000
        self.limits = {EXPOSURE: (1, 32767, 480), AUTOGAIN: (0, 1, 1), GAIN: (16, 64, 16)}
        self.limits |= {EXPOSURE_AUTO: (0, 1, 0), HBLANK: (43, 1023, 94), PIXEL_RATE: (1, 2**31, 1)}

    def value(self, number):
        if number == PIXEL_RATE:
            return self.clock_hz * self.size[0] // self.crop[2]
        return super().value(number)

    @property
    def row_s(self):
        return max(self.crop[2] + self.value(HBLANK), 660) / self.clock_hz

    def exposure_s(self):
        return self.value(EXPOSURE) * self.row_s

    def stamp(self, first_row_end_s):
        return first_row_end_s + self.size[1] * self.row_s, 0


class Mt9p031(Mt9v022):
    sensor, rolling, planar, full_scale = "mt9p031 1-005d", True, True, 4095

    def __init__(self):
        super().__init__()
        self.formats, self.size = ["GREY", "BA12"], (2592, 1944)
        self.crop, self.clock_hz = (16, 54, 2592, 1944), 96_000_000
        self.limits = {EXPOSURE: (1, 1048575, 1943), GAIN: (8, 1024, 8), PIXEL_RATE: (1, 2**31, 1)}

    def value(self, number):
        return self.clock_hz if number == PIXEL_RATE else super().value(number)

    @property
    def row_s(self):
        binning = self.crop[2] // self.size[0]
        blank = 346 * binning + 64 + (80 >> min(binning, 3))
        return 2 * (self.size[0] / 2 + blank) / self.clock_hz


class FakeKernel(Kernel):
    """Camera n is /dev/video{n}, and its sensor /dev/v4l-subdev{n}."""

    def __init__(self, *cameras, real_time=False):
        self.cameras, self.real_time = cameras, real_time
        self.time_s, self.epoch_ns = 1000.0, EPOCH_NS
        self.files, self.unplugged = {}, set()

    def now_ns(self, clock=time.CLOCK_MONOTONIC):
        if self.real_time:
            return super().now_ns(clock)
        return round(self.time_s * 1e9) + (self.epoch_ns if clock == time.CLOCK_REALTIME else 0)

    def names(self):
        present = [(n, c) for n, c in enumerate(self.cameras) if c not in self.unplugged]
        videos = {f"/dev/video{n}": "Fake" for n, _ in present}
        return videos | {f"/dev/v4l-subdev{n}": c.sensor for n, c in present if c.sensor}

    def open(self, path):
        if path not in self.names():
            fail(errno.ENOENT)
        file = File(self, self.cameras[int(path[-1])], "subdev" in path)
        self.files[id(file)] = file
        return id(file)

    def close(self, descriptor):
        del self.files[descriptor]

    def ioctl(self, descriptor, request, argument):
        file, name = self.files[descriptor], _REQUESTS[request]
        assert ctypes.sizeof(argument) == request >> 16 & 0x3FFF
        if file.camera in self.unplugged:
            fail(errno.ENODEV)
        if name in file.camera.failures:
            fail(file.camera.failures[name])
        getattr(file, name.lower(), lambda _: fail(errno.ENOTTY))(argument)

    def map(self, descriptor, length, offset):
        return self.files[descriptor].memory[offset // 4096]

    def wait(self, descriptor, timeout_s):
        wait_s = min(max(self.files[descriptor].due_s - self.now_ns() / 1e9, 0) + 1e-6, timeout_s)
        self.time_s += wait_s
        if self.real_time:
            time.sleep(wait_s)


class File:
    """Each public method is the ioctl of that name."""

    def __init__(self, kernel, camera, is_sensor):
        self.kernel, self.camera = kernel, camera
        self.limits = camera.limits if is_sensor == bool(camera.sensor) else {}
        self.queued, self.sequence = deque(), 2**32 - 5
        self.offset = 64 if camera.planar else 0

    def querycap(self, about):
        about.driver, about.card, about.bus_info = b"fake", b"Fake", b"usb-1"
        about.capabilities = 0x04000000 | (0x1000 if self.camera.planar else 1)

    def enum_fmt(self, entry):
        if entry.index >= len(self.camera.formats):
            fail(errno.EINVAL)
        entry.pixelformat = code_of(self.camera.formats[entry.index])

    def enum_framesizes(self, entry):
        if entry.index:
            fail(errno.EINVAL)
        entry.type, entry.stepwise[:2] = 1, self.camera.size

    def g_fmt(self, request):
        image = request.fmt.pix_mp if self.camera.planar else request.fmt.pix
        image.width, image.height = self.camera.size
        plane = image.plane_fmt[0] if self.camera.planar else image
        plane.bytesperline = self.camera.pixels(0).strides[0] + 32
        return image

    def s_fmt(self, request):
        image = self.g_fmt(request)
        image.pixelformat = code_of(self.camera.answer or name_of(image.pixelformat))

    def subdev_s_selection(self, selection):
        crop = selection.r
        self.camera.crop = crop.left, crop.top, crop.width, crop.height

    def subdev_g_fmt(self, request):
        request.format.width, request.format.height = self.camera.size

    def subdev_s_fmt(self, request):
        self.camera.size = request.format.width, request.format.height

    def query_ext_ctrl(self, query):
        later = [number for number in self.limits if number > query.id & 0xFFFFFFF]
        query.id = min(later) if later else fail(errno.EINVAL)
        query.type, query.step = 5 if query.id == PIXEL_RATE else 1, 1
        query.name = b"Control %x" % query.id
        query.minimum, query.maximum, query.default_value = self.limits[query.id]

    def g_ext_ctrls(self, request):
        entry = abi.ControlValue.from_address(request.controls)
        entry.value64 = self.camera.value(entry.id)

    def s_ext_ctrls(self, request):
        entry, camera = abi.ControlValue.from_address(request.controls), self.camera
        if entry.id == EXPOSURE_ABSOLUTE and camera.value(EXPOSURE_AUTO) != 1:
            fail(errno.EACCES)
        camera.values[entry.id] = int(np.clip(entry.value, *self.limits[entry.id][:2]))

    def reqbufs(self, request):
        self.memory = [Memory() for _ in range(request.count)]

    def querybuf(self, buffer):
        if self.camera.planar:
            abi.Plane.from_address(buffer.m.planes).m.mem_offset = 4096 * buffer.index
        else:
            buffer.m.offset = 4096 * buffer.index

    def qbuf(self, buffer):
        self.queued.append(buffer.index)

    def streamon(self, _):
        self.first_row_end_s, self.latched_s = self.kernel.now_ns() / 1e9, self.camera.exposure_s()
        self._plan()

    def dqbuf(self, buffer):
        camera = self.camera
        if self.kernel.now_ns() / 1e9 < self.due_s:
            fail(errno.EAGAIN)
        fault = camera.faults.popleft() if camera.faults else None
        self.sequence += 1
        if fault == "lose":
            self._plan()
            fail(errno.EAGAIN)
        rows = np.pad(camera.pixels(self.exposure_s).view("u1"), ((0, 0), (0, 32)), "maximum")
        data = bytes(self.offset) + rows.tobytes()[: 100 if fault == "short" else None]
        buffer.index, buffer.sequence = self.queued.popleft(), self.sequence % 2**32
        self.memory[buffer.index][:] = data
        plane = abi.Plane.from_address(buffer.m.planes) if camera.planar else buffer
        plane.bytesused, plane.data_offset = len(data), self.offset
        stamp_s, flags = camera.stamp(self.first_row_end_s)
        if fault != "repeat":
            self.stamp_us = (
                0 if fault == "unstamped" else round(1e6 * (stamp_s + camera.clock_error_s))
            )
        buffer.timestamp = abi.Timeval(*divmod(self.stamp_us, 10**6))
        buffer.flags = flags | (abi.BUF_FLAG_ERROR if fault == "error" else 0)
        centre_s = camera.row_s * (camera.size[1] - 1) / 2 if camera.rolling else 0
        camera.truth.append(
            (self.first_row_end_s + centre_s - self.exposure_s / 2, self.exposure_s)
        )
        self._plan()

    def _plan(self):
        """The next frame. A new exposure reaches the one after it."""
        camera = self.camera
        readout_s = camera.size[1] * camera.row_s
        self.exposure_s, self.latched_s = self.latched_s, camera.exposure_s()
        self.first_row_end_s += max(camera.period_s, self.exposure_s, readout_s)
        self.due_s = self.first_row_end_s + readout_s + camera.delay_s
