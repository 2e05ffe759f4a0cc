"""A capture device: its formats, and memory-mapped streaming from one plane or several."""

import ctypes
import itertools
import mmap
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from camera_drivers.v4l2 import abi
from camera_drivers.v4l2.formats import Layout, code_of, name_of
from camera_drivers.v4l2.kernel import CameraError, DeviceFile, Kernel

BUFFERS = 4  # more would outlast a longer hold-up, at a frame of memory each
_PERIOD_STEPS = 10_000  # in a second: V4L2 takes a period as a fraction


@dataclass(frozen=True)
class Filled:
    """A copy of a buffer's first plane, with what the kernel said of it."""

    data: bytes
    sequence: int
    stamp_ns: int
    flags: int


class Device(DeviceFile):
    def __init__(self, path: str, kernel: Kernel) -> None:
        super().__init__(path, kernel)
        self._maps: list[mmap.mmap] = []
        self._planes = (abi.Plane * abi.MAX_PLANES)()
        try:
            about = self.call(abi.VIDIOC_QUERYCAP, abi.Capability())
            own = about.capabilities & abi.CAP_DEVICE_CAPS
            can = about.device_caps if own else about.capabilities
            captures = can & (abi.CAP_VIDEO_CAPTURE | abi.CAP_VIDEO_CAPTURE_MPLANE)
            if not (captures and can & abi.CAP_STREAMING):
                raise CameraError("does not capture video (a webcam's second device is metadata)")
        except (OSError, CameraError):
            super().close()
            raise
        self.card, self.driver, self.bus = (
            text.decode(errors="replace") for text in (about.card, about.driver, about.bus_info)
        )
        self.planar = not can & abi.CAP_VIDEO_CAPTURE
        self._type = (
            abi.BUF_TYPE_VIDEO_CAPTURE_MPLANE if self.planar else abi.BUF_TYPE_VIDEO_CAPTURE
        )

    def formats(self, bus_code: int = 0) -> list[str]:
        """Those offered; where the driver can tell, only those that suit a sensor's `bus_code`."""
        names: list[str] = []
        while True:
            entry = abi.FormatDescription(index=len(names), type=self._type, mbus_code=bus_code)
            if not self.offers(abi.VIDIOC_ENUM_FMT, entry):
                return names
            names.append(name_of(entry.pixelformat))

    def sizes(self, name: str) -> list[tuple[int, int]]:
        """Width and height of each size offered. A device that takes a range has none."""
        sizes = []
        for index in itertools.count():
            entry = abi.FrameSize(index=index, pixel_format=code_of(name))
            listed = self.offers(abi.VIDIOC_ENUM_FRAMESIZES, entry)
            if not listed or entry.type != abi.FRMSIZE_TYPE_DISCRETE:
                break
            sizes.append((entry.stepwise[0], entry.stepwise[1]))
        return sizes

    def layout(self) -> Layout:
        return self._layout(self.call(abi.VIDIOC_G_FMT, abi.Format(type=self._type)))

    def set_layout(self, wanted: Layout) -> Layout:
        """The device may answer with any other."""
        request = abi.Format(type=self._type)
        image, plane = self._members(request)
        image.width, image.height, plane.bytesperline = (
            wanted.width,
            wanted.height,
            wanted.row_bytes,
        )
        image.pixelformat, image.field = code_of(wanted.name), abi.FIELD_NONE
        return self._layout(self.call(abi.VIDIOC_S_FMT, request))

    def set_period(self, period_s: float) -> None:
        """The device takes the nearest that it has, if it has a choice."""
        steps = round(period_s * _PERIOD_STEPS)
        request = abi.StreamParameters(type=self._type)
        request.parm.capture.timeperframe = abi.Fraction(steps, _PERIOD_STEPS)
        self.offers(abi.VIDIOC_S_PARM, request)

    def start(self) -> None:
        request = abi.RequestBuffers(count=BUFFERS, type=self._type, memory=abi.MEMORY_MMAP)
        for index in range(self.call(abi.VIDIOC_REQBUFS, request).count):
            buffer, plane = self.call(abi.VIDIOC_QUERYBUF, self._buffer(index)), self._planes[0]
            if self.planar:
                self._maps.append(
                    self.kernel.map(self.descriptor, plane.length, plane.m.mem_offset)
                )
            else:
                self._maps.append(self.kernel.map(self.descriptor, buffer.length, buffer.m.offset))
            self.call(abi.VIDIOC_QBUF, buffer)
        self.call(abi.VIDIOC_STREAMON, ctypes.c_int32(self._type))

    def take(self) -> Filled | None:
        """The oldest filled buffer, if there is one."""
        try:
            buffer, plane = self.call(abi.VIDIOC_DQBUF, self._buffer()), self._planes[0]
        except BlockingIOError:
            return None
        start, end = (plane.data_offset, plane.bytesused) if self.planar else (0, buffer.bytesused)
        stamp_ns = buffer.timestamp.tv_sec * 10**9 + buffer.timestamp.tv_usec * 1000
        filled = Filled(
            self._maps[buffer.index][start:end], buffer.sequence, stamp_ns, buffer.flags
        )
        self.call(abi.VIDIOC_QBUF, self._buffer(buffer.index))
        return filled

    def close(self) -> None:
        if self._maps:
            with suppress(OSError):  # it may be unplugged
                self.call(abi.VIDIOC_STREAMOFF, ctypes.c_int32(self._type))
        while self._maps:
            self._maps.pop().close()
        super().close()

    def _buffer(self, index: int = 0) -> Any:
        buffer = abi.Buffer(index=index, type=self._type, memory=abi.MEMORY_MMAP)
        if self.planar:
            buffer.m.planes, buffer.length = ctypes.addressof(self._planes), abi.MAX_PLANES
        return buffer

    def _members(self, request: Any) -> tuple[Any, Any]:
        if self.planar:
            return request.fmt.pix_mp, request.fmt.pix_mp.plane_fmt[0]
        return request.fmt.pix, request.fmt.pix

    def _layout(self, answer: Any) -> Layout:
        image, plane = self._members(answer)
        return Layout(name_of(image.pixelformat), image.width, image.height, plane.bytesperline)
