"""Every choice a user can make about the methods. The defaults are meant to need no tuning."""

import inspect
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, TypeVar

from star_tracker.errors import InputError
from star_tracker.model.site import Site

T = TypeVar("T")


def setting(default: Any, description: str, **limits: Any) -> Any:
    """A dataclass field that flags and ROS parameters are made from.

    `limits` is `choices=(...)` or `range=(low, high)`.
    """
    return field(default=default, metadata={"description": description, **limits})


def documented(kind: type[T]) -> type[T]:
    """Add each `setting` of a dataclass to its docstring, where `help()` shows it."""
    lines = [inspect.cleandoc(kind.__doc__ or ""), "", "Attributes:"]
    for item in fields(kind):  # type: ignore[arg-type]
        description = item.metadata["description"]
        first = description[0].upper() if description[0].isascii() else description[0]  # not σ
        text = f"{item.name}: {first}{description[1:]}."
        if "choices" in item.metadata:
            text += f" One of {', '.join(f'`{each!r}`' for each in item.metadata['choices'])}."
        if "range" in item.metadata:
            text += " From {:g} to {:g}.".format(*item.metadata["range"])
        text += f" Default `{item.default!r}`."
        lines += textwrap.wrap(
            text, 96, initial_indent=" " * 4, subsequent_indent=" " * 8, break_on_hyphens=False
        )
    kind.__doc__ = "\n".join(lines)
    return kind


def check_limits(settings: Any) -> None:
    for item in fields(settings):
        value = getattr(settings, item.name)
        if value not in item.metadata.get("choices", [value]):
            choices = ", ".join(map(repr, item.metadata["choices"]))
            raise InputError(f"{item.name} must be one of {choices}, not {value!r}")
        if "range" in item.metadata:
            low, high = item.metadata["range"]
            parts = value if type(value) is tuple else [value]
            if not all(isinstance(part, Real) and low <= float(part) <= high for part in parts):
                raise InputError(f"{item.name} must be from {low:g} to {high:g}, not {value}")


@documented
@dataclass(frozen=True, kw_only=True)
class Settings:
    """The choice of methods, and where the camera is. Each is also a flag and a ROS parameter."""

    centroid_method: str = setting(
        "psf",
        "how spots are placed: profile fit, or plain or weighted centre of gravity",
        choices=("psf", "cog", "weighted_cog"),
    )
    colour_method: str = setting(
        "gaussian",
        "how colour spots are measured: a fit of this profile, or McVittie's sums",
        choices=("gaussian", "lorentzian", "moffat", "arithmetic"),
    )
    threshold_snr: float = setting(
        5.0, "matched-filter signal-to-noise ratio that makes a detection", range=(3.0, 100.0)
    )
    max_stars: int = setting(300, "the brightest detections that are kept", range=(4, 5000))
    defects_file: str = setting("", "map of the sensor's defects: loaded if it exists, and saved")
    defects_dark_file: str = setting(
        "", "dark frame whose hot pixels start that map; it is not subtracted"
    )
    stack_method: str = setting(
        "sigma_clip",
        "how an array's cameras are combined",
        choices=("sigma_clip", "mean", "median", "min_max"),
    )
    alignment_file: str = setting("", "an array's alignment: loaded if it exists, and saved")
    chord_method: str = setting(
        "plain", "how the chord method averages its intersections", choices=("plain", "weighted")
    )
    identification_method: str = setting(
        "triangles",
        "lost-in-space search: the triangle index, Zhao's voting, or none for unverified rates",
        choices=("triangles", "voting", "none"),
    )
    tracking: bool = setting(True, "start from the last attitude before searching the whole sky")
    catalogue: str = setting("", "CSV star catalogue to use in place of Hipparcos")
    observer_velocity_km_s: tuple[float, ...] = setting(
        (0.0, 0.0, 0.0),
        "velocity relative to the Earth's centre along the ICRS axes, for aberration",
        range=(-300.0, 300.0),
    )
    site: tuple[float, ...] = setting(
        (0.0, 0.0, 0.0),
        "for a ground test: latitude and longitude in degrees, and height in m; zeros in space",
        range=(-500.0, 50000.0),
    )
    ut1_minus_utc_s: float = setting(
        0.0, "from the IERS; each second is 15″ of the Earth's rotation", range=(-60.0, 60.0)
    )

    def ground_site(self) -> Site | None:
        """The place on the ground, or None in space."""
        return (
            Site(self.site[0], self.site[1], self.site[2], self.ut1_minus_utc_s)
            if any(self.site)
            else None
        )

    def __post_init__(self) -> None:
        for name in ("observer_velocity_km_s", "site"):
            given = getattr(self, name)
            object.__setattr__(self, name, tuple(given) if isinstance(given, Iterable) else ())
            if len(getattr(self, name)) != 3:
                raise InputError(f"{name} needs three numbers")
        check_limits(self)
        self.ground_site()
