"""Window and binning: on the sensor where it has a sub-device, otherwise in software."""

from dataclasses import dataclass

import numpy as np

from camera_drivers.v4l2 import abi
from camera_drivers.v4l2.kernel import CameraError, DeviceFile, Kernel
from camera_drivers.v4l2.profiles import Profile
from camera_drivers.v4l2.settings import CaptureSettings
from star_tracker.errors import InputError
from star_tracker.io.views import windowed
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera


@dataclass(frozen=True)
class View:
    """The `window` (left, top, width, height) of a full frame of `size`, binned."""

    size: tuple[int, ...]
    window: tuple[int, ...]
    binning: int

    @property
    def output(self) -> tuple[int, int]:
        return self.window[2] // self.binning, self.window[3] // self.binning

    def camera(self, calibration: Camera | None) -> Camera:
        """A calibration is of the full frame, or was made through this very view."""
        if calibration is None:
            return Camera.from_fov(*self.output)
        size = calibration.width, calibration.height
        if size == self.size:
            return windowed(calibration, self.window, (self.binning, self.binning))
        if size != self.output:
            raise InputError(
                f"the calibration is for {size[0]}×{size[1]}, "
                f"but the camera's frame is {self.size[0]}×{self.size[1]}"
            )
        return calibration

    def cut(self, pixels: Array, full_scale: int) -> tuple[Array, int]:
        """This view of a full frame, and its full scale. Bins are summed where 16 bits allow."""
        left, top, width, height = self.window
        pixels, side = pixels[top : top + height, left : left + width], self.binning
        if side == 1:
            return pixels, full_scale
        total = np.zeros(self.output[::-1], np.uint32)
        for row, column in np.ndindex(side, side):
            total += pixels[row::side, column::side]
        shift = max((full_scale * side**2).bit_length() - 16, 0)
        return (total >> shift).astype(np.uint16), full_scale * side**2 >> shift


def open_sensor(settings: CaptureSettings, profile: Profile, kernel: Kernel) -> DeviceFile | None:
    """The sensor's sub-device, if it has one."""
    paths = [settings.subdevice] if settings.subdevice else []
    if profile.sensor and not paths:
        names = kernel.names().items()
        paths = [
            path for path, name in names if "subdev" in path and name.startswith(profile.sensor)
        ]
    if len(paths) > 1:
        raise CameraError(f"its sensor may be {' or '.join(paths)}: name it in `subdevice`")
    try:
        return DeviceFile(paths[0], kernel) if paths else None
    except OSError as error:
        raise CameraError(f"its sub-device {paths[0]}: {error.strerror}") from None


def set_sensor_view(sensor: DeviceFile, profile: Profile, wanted: View) -> tuple[View, int]:
    """The view that the sensor settles on, and its media bus code."""
    (left, top, width, height), (x0, y0) = wanted.window, profile.origin_px
    selection = abi.SensorSelection(
        which=abi.SUBDEV_FORMAT_ACTIVE, r=abi.Rectangle(x0 + left, y0 + top, width, height)
    )
    crop = sensor.call(abi.VIDIOC_SUBDEV_S_SELECTION, selection).r
    request = sensor.call(abi.VIDIOC_SUBDEV_G_FMT, abi.SensorFormat(which=abi.SUBDEV_FORMAT_ACTIVE))
    request.format.width = crop.width // wanted.binning
    request.format.height = crop.height // wanted.binning
    sent = sensor.call(abi.VIDIOC_SUBDEV_S_FMT, request).format
    window = crop.left - x0, crop.top - y0, crop.width, crop.height
    view = View(wanted.size, window, wanted.binning)
    if view.output != (sent.width, sent.height):
        raise CameraError(f"the sensor cannot bin {crop.width}×{crop.height} by {wanted.binning}")
    return view, sent.code
