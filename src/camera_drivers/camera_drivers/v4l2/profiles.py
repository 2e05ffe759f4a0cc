"""What V4L2 does not say about a kind of camera: its units, its timing, what to switch off."""

import math
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import camera_drivers
from camera_drivers.v4l2.controls import CONTROL_IDS
from camera_drivers.v4l2.formats import FORMATS
from camera_drivers.v4l2.settings import BINNINGS
from star_tracker.errors import InputError
from star_tracker.io.text import in_lower_case, parse_yaml, read_text
from star_tracker.settings import check_limits, setting

FOLDER = Path(camera_drivers.__file__).parent / "profiles"
_MAX_BYTES = 100_000  # far above any profile: a larger file is something else


@dataclass(frozen=True)
class RowTiming:
    """A row lasts its width plus `blank_clocks`, and at least `least_clocks`."""

    pixel_rate_hz: float  # unless the sensor reports its own
    blank_clocks: float
    least_clocks: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Profile:
    sensor: str = setting("", "how the name of the sensor's sub-device starts")
    formats: tuple[str, ...] = setting((), "those to ask for first")
    mono: bool = setting(False, "there is no colour filter, whatever the format says")
    size_px: tuple[int, ...] = setting((0, 0), "of the full frame", range=(0, 16384))
    origin_px: tuple[int, ...] = setting((0, 0), "of that frame on the sensor", range=(0, 16384))
    rolling_shutter: bool = setting(False, "rows are exposed one after another")
    stamp: str = setting(
        "flagged",
        "the instant that the kernel's stamp denotes",
        choices=("flagged", "start_of_exposure", "start_of_frame", "end_of_frame"),
    )
    exposure_control: int = setting(CONTROL_IDS["exposure"], "name or id")
    exposure_unit_s: float = setting(0.0, "0 if the control counts rows", range=(0.0, 1.0))
    gain_control: int = setting(CONTROL_IDS["gain"], "name or id")
    gain_unit: float = setting(1.0, "the gain that one count stands for", range=(1e-6, 1e6))
    exposure_s: float = setting(0.1, "the default", range=(1e-6, 60.0))
    gain: float = setting(0.0, "the default; 0 for the device's", range=(0.0, 65535.0))
    period_s: float = setting(0.1, "the default", range=(1e-3, 60.0))
    settle_frames: int = setting(2, "until new controls are sure to apply", range=(0, 100))
    rows: dict[int, RowTiming] = field(default_factory=dict)  # by binning
    controls: dict[int, int] = field(default_factory=dict)  # set in order, where they exist

    def __post_init__(self) -> None:
        check_limits(self)
        if unknown := [name for name in self.formats if name not in FORMATS]:
            raise InputError(f"unknown pixel format {unknown[0]!r}")
        if len(self.size_px) != 2 or len(self.origin_px) != 2:
            raise InputError("size_px and origin_px need two numbers each")
        if self.sensor and not all(self.size_px):
            raise InputError("a profile with a sensor needs size_px")
        if (self.rows or not self.exposure_unit_s) and 1 not in self.rows:
            raise InputError("needs exposure_unit_s, or rows with an entry for a binning of 1")


def load_profile(name: str) -> Profile:
    """One of ours by name, or the user's by path."""
    ours = {file.stem: file for file in sorted(FOLDER.glob("*.yaml"))}
    if name not in ours and not name.lower().endswith((".yaml", ".yml")):
        raise InputError(f"profile must be one of {', '.join(ours)} or a YAML file, not {name!r}")
    text = read_text(ours.get(name, name), _MAX_BYTES)
    try:
        document = in_lower_case(parse_yaml(text))
        return Profile(**{key: _parse(key, value) for key, value in document.items()})
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _parse(key: str, value: Any) -> Any:
    defaults: dict[str, Any] = {item.name: item.default for item in fields(Profile)}
    if key not in defaults:
        raise InputError(f"unknown key {key!r}; use {', '.join(defaults)}")
    try:
        if key == "rows":
            return {_one_of(BINNINGS, binning): _row(row) for binning, row in value.items()}
        if key == "controls":
            return {_control(name): int(number) for name, number in value.items()}
        if key.endswith("_control"):
            return _control(value)
        if isinstance(defaults[key], float):
            return float(value)  # YAML takes 1e-4 for a string
        if isinstance(defaults[key], tuple):
            _one_of([list], type(value))
            return tuple(map(str if key == "formats" else int, value))
        _one_of([type(defaults[key])], type(value))
        return value
    except (AttributeError, OverflowError, TypeError, ValueError):
        raise InputError(f"{key} cannot be {value!r}") from None


def _one_of(allowed: Any, value: Any) -> Any:
    if value not in allowed:
        raise ValueError(value)
    return value


def _control(name: Any) -> int:
    return name if type(name) is int else CONTROL_IDS[_one_of(CONTROL_IDS, str(name).lower())]


def _row(document: Any) -> RowTiming:
    numbers = {key: float(value) for key, value in document.items()}
    row = RowTiming(**numbers)
    if not (row.pixel_rate_hz and all(0 <= number < math.inf for number in numbers.values())):
        raise ValueError(row)
    return row
