"""A device's controls. Whatever is set is read back, because drivers clamp and round."""

import ctypes
from dataclasses import dataclass
from typing import Any

from camera_drivers.v4l2 import abi
from camera_drivers.v4l2.kernel import DeviceFile

# V4L2_CID_*, for use in profiles. The names that drivers give change between kernels.
CONTROL_IDS = {
    "auto_white_balance": 0x98090C,
    "exposure": 0x980911,
    "autogain": 0x980912,
    "gain": 0x980913,
    "hflip": 0x980914,
    "vflip": 0x980915,
    "power_line_frequency": 0x980918,
    "sharpness": 0x98091B,
    "backlight_compensation": 0x98091C,
    "exposure_auto": 0x9A0901,
    "exposure_absolute": 0x9A0902,
    "exposure_auto_priority": 0x9A0903,
    "focus_absolute": 0x9A090A,
    "focus_auto": 0x9A090C,
    "vblank": 0x9E0901,
    "hblank": 0x9E0902,
    "analogue_gain": 0x9E0903,
    "pixel_rate": 0x9F0902,
    "test_pattern": 0x9F0903,
}


@dataclass(frozen=True)
class Control:
    file: DeviceFile
    id: int
    name: str
    minimum: int
    maximum: int
    step: int
    default: int
    wide: bool

    def read(self) -> int:
        entry = self._exchange(abi.VIDIOC_G_EXT_CTRLS, 0)
        return entry.value64 if self.wide else entry.value

    def nearest(self, value: float) -> int:
        steps = round((min(value, self.maximum) - self.minimum) / self.step)
        return min(self.minimum + max(steps, 0) * self.step, self.maximum)

    def write(self, value: float) -> None:
        self._exchange(abi.VIDIOC_S_EXT_CTRLS, self.nearest(value))

    def _exchange(self, request: int, value: int) -> Any:
        entry = abi.ControlValue(id=self.id, **{"value64" if self.wide else "value": value})
        self.file.call(request, abi.ControlValues(count=1, controls=ctypes.addressof(entry)))
        return entry


def find_controls(file: DeviceFile) -> dict[int, Control]:
    """The integers, switches, menus and buttons, by id."""
    controls: dict[int, Control] = {}
    last = 0
    while True:
        query = abi.ControlQuery(id=last | abi.CTRL_FLAG_NEXT_CTRL)
        if not file.offers(abi.VIDIOC_QUERY_EXT_CTRL, query) or query.id <= last:
            return controls
        last = query.id
        if query.type < abi.CTRL_TYPE_CTRL_CLASS and not query.flags & abi.CTRL_FLAG_DISABLED:
            controls[last] = Control(
                file,
                last,
                query.name.decode(errors="replace"),
                query.minimum,
                query.maximum,
                max(query.step, 1),
                query.default_value,
                wide=query.type == abi.CTRL_TYPE_INTEGER64,
            )
