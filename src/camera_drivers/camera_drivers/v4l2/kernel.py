"""Every call that reaches the kernel, so that tests can put a fake camera behind them."""

import errno
import fcntl
import mmap
import os
import select
import time
from pathlib import Path
from typing import Any

_ADVICE = {
    errno.ENOENT: "no such device; `star-tracker cameras` lists those present",
    errno.ENODEV: "unplugged",
    errno.EACCES: "permission denied; add the user to the group `video`",
    errno.EBUSY: "in use by another program",
    errno.ENOSPC: "not enough USB bandwidth; use another USB controller, or fewer pixels a second",
    errno.ENOTTY: "not a V4L2 camera",
    errno.EPIPE: "the formats along the media pipeline disagree; set them with media-ctl",
}


class CameraError(Exception):
    """A device is not giving frames, for a reason that may pass. The message omits its path."""


def explain(error: Exception) -> str:
    if isinstance(error, OSError):
        return _ADVICE.get(error.errno or 0, error.strerror or str(error))
    return str(error)


class Kernel:
    def open(self, path: str) -> int:
        return os.open(path, os.O_RDWR | os.O_NONBLOCK | os.O_NOCTTY)

    def close(self, descriptor: int) -> None:
        os.close(descriptor)

    def ioctl(self, descriptor: int, request: int, argument: Any) -> None:
        fcntl.ioctl(descriptor, request, argument)

    def map(self, descriptor: int, length: int, offset: int) -> mmap.mmap:
        return mmap.mmap(descriptor, length, offset=offset)

    def wait(self, descriptor: int, timeout_s: float) -> None:
        """Until there is a buffer or an error."""
        poll = select.poll()
        poll.register(descriptor, select.POLLIN)
        poll.poll(1000 * timeout_s)

    def now_ns(self, clock: int = time.CLOCK_MONOTONIC) -> int:
        return time.clock_gettime_ns(clock)

    def names(self) -> dict[str, str]:
        """What the driver calls each video device and sub-device, by path."""
        files = Path("/sys/class/video4linux").glob("*/name")
        return {
            f"/dev/{file.parent.name}": file.read_text(errors="replace").strip()
            for file in sorted(files, key=lambda file: (len(str(file)), file))
            if file.parent.name.startswith(("video", "v4l-subdev"))
        }


class DeviceFile:
    """An open video device or sub-device."""

    def __init__(self, path: str, kernel: Kernel) -> None:
        self.path, self.kernel = path, kernel
        self.descriptor = kernel.open(path)

    def call(self, request: int, argument: Any) -> Any:
        self.kernel.ioctl(self.descriptor, request, argument)
        return argument

    def offers(self, request: int, argument: Any) -> bool:
        """Make a call that a driver need not support, or that runs off the end of a list."""
        try:
            self.call(request, argument)
        except OSError as error:
            if error.errno in (errno.EINVAL, errno.ENOTTY):
                return False
            raise
        return True

    def close(self) -> None:
        self.kernel.close(self.descriptor)
