"""Exposure in seconds and gain as a factor, whatever a device counts in."""

import errno

from camera_drivers.v4l2.controls import Control
from camera_drivers.v4l2.profiles import Profile

_REFUSALS = (errno.EACCES, errno.EBUSY, errno.EINVAL, errno.EIO, errno.EPIPE, errno.ERANGE)
_ROUNDING_SHARE = 0.02  # a value this near the one asked for is not worth a warning


class Exposure:
    """`exposure_s` and `gain` are as read back; 0 if unknown."""

    def __init__(self, controls: dict[int, Control], profile: Profile, row_s: float) -> None:
        self._profile, self._unit_s = profile, profile.exposure_unit_s or row_s
        self._exposure = controls.get(profile.exposure_control)
        self._gain = controls.get(profile.gain_control)
        self.exposure_s = self.gain = 0.0
        self.problems: dict[str, str] = {}
        for number, value in profile.controls.items():
            if control := controls.get(number):
                found = _settle(control, value)
                if found != control.nearest(value):
                    self.problems[control.name] = f"{control.name} would not be set to {value}"

    def would_change(self, exposure_s: float) -> bool:
        control = self._exposure
        counts = round(self.exposure_s / self._unit_s)
        return control is not None and control.nearest(exposure_s / self._unit_s) != counts

    def set(self, exposure_s: float, gain: float) -> None:
        self.exposure_s = self._set("exposure_s", self._exposure, exposure_s, self._unit_s)
        if not gain and self._gain:
            gain = self._gain.default * self._profile.gain_unit
        self.gain = self._set("gain", self._gain, gain, self._profile.gain_unit)

    def _set(self, name: str, control: Control | None, wanted: float, unit: float) -> float:
        self.problems.pop(name, None)
        found = _settle(control, wanted / unit) if control else None
        if found is None:
            if wanted:
                self.problems[name] = f"it has no control for {name}: check the profile"
            return 0.0
        if abs(found * unit - wanted) > max(unit, _ROUNDING_SHARE * wanted):
            self.problems[name] = f"{name} is {found * unit:.4g}, not the {wanted:.4g} asked for"
        return found * unit


def _settle(control: Control, value: float) -> int | None:
    """The value that a control has after an attempt to set it; None if it cannot be read."""
    try:
        try:
            control.write(value)
        except OSError as error:
            if error.errno not in _REFUSALS:
                raise
        return control.read()
    except OSError as error:
        if error.errno not in _REFUSALS:
            raise
        return None
