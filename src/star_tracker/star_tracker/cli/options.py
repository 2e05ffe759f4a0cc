"""Command-line options that several subcommands share."""

import argparse
import math
from collections.abc import Callable
from dataclasses import fields
from typing import Any

from star_tracker.files.sequence import CameraOptions
from star_tracker.frame import BAYER_PATTERNS
from star_tracker.settings import Settings


def number(low: float, high: float = math.inf, kind: type = float) -> Callable[[str], Any]:
    """An argparse type for a finite number within limits."""

    def parse(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not (low <= value <= high and math.isfinite(value)):
            what = "a whole number" if kind is int else "a number"
            limits = f"of at least {low:g}" if math.isinf(high) else f"from {low:g} to {high:g}"
            raise argparse.ArgumentTypeError(f"{text!r} is not {what} {limits}")
        return value

    return parse


def add_camera(parser: argparse.ArgumentParser, sequence: bool) -> None:
    """`sequence` adds the options that only matter from one frame to the next."""
    group = parser.add_argument_group("camera")
    add = group.add_argument
    add("--camera", action="append", default=[], metavar="YAML", help="ROS camera calibration")
    add("--fov", type=number(1, 150), metavar="DEG", help="across the width, to within 10%%")
    add("--bayer", type=str.upper, choices=BAYER_PATTERNS, help="colour mosaic of raw images")
    parser.set_defaults(period=0.0, exposure=0.0, line_delay=0.0)
    if sequence:
        add("--period", type=number(1e-6, 1e6), metavar="S", help="time from frame to frame")
        add("--exposure", type=number(0, 3600), metavar="S")
        add("--line-delay", type=number(-0.01, 0.01), metavar="S", help="rolling shutter, a row")


def camera_options(options: argparse.Namespace, index: int = 0) -> CameraOptions:
    return CameraOptions(
        camera_file=options.camera[index] if options.camera else "",
        fov_deg=options.fov or 0.0,
        exposure_s=options.exposure,
        line_delay_s=options.line_delay,
        bayer=options.bayer or "",
    )


def add_settings(parser: argparse.ArgumentParser) -> None:
    """A flag for each field of Settings."""
    group = parser.add_argument_group("methods")
    for item in fields(Settings):
        form: dict[str, Any] = {"type": type(item.default), "choices": item.metadata.get("choices")}
        if isinstance(item.default, bool):
            form = {"action": argparse.BooleanOptionalAction}
        elif isinstance(item.default, tuple):
            form = {"type": float, "nargs": 3, "metavar": ("X", "Y", "Z")}
        description = item.metadata["description"].replace("%", "%%")
        group.add_argument("--" + item.name.replace("_", "-"), help=description, **form)


def chosen_settings(options: argparse.Namespace) -> dict[str, Any]:
    """The fields of Settings that were given on the command line."""
    values = {item.name: getattr(options, item.name) for item in fields(Settings)}
    return {name: value for name, value in values.items() if value is not None}
