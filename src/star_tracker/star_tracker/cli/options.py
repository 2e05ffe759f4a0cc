"""Command-line options that several subcommands share."""

import argparse
import math
import sys
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

from tqdm import tqdm

from star_tracker.errors import InputError
from star_tracker.io.images import parse_time
from star_tracker.io.listing import list_images, without_own_outputs
from star_tracker.io.sequence import UNKNOWN_ZONE, CameraOptions
from star_tracker.io.stamping import INSTANTS, check_exposure
from star_tracker.model.camera import MAX_FOV_DEG, MIN_FOV_DEG
from star_tracker.model.frame import BAYER_PATTERNS, is_real_date
from star_tracker.settings import Settings


def number(low: float, high: float = math.inf, kind: type = float) -> Callable[[str], Any]:
    """An argparse type for a finite number within limits."""

    def parse(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high or value in (math.inf, -math.inf):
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
    add("--dark", action="append", default=[], metavar="IMAGE", help="dark frame to subtract")
    add("--fov", type=number(MIN_FOV_DEG, MAX_FOV_DEG), metavar="DEG",
        help="across the width, or a fisheye's circle, to within 10%%")  # fmt: skip
    add("--bayer", type=str.upper, choices=(*BAYER_PATTERNS, "MONO"),
        help="colour mosaic of raw images")  # fmt: skip
    add("--time-zone", metavar="ZONE",
        help="of files' times that name none: +02:00, UTC-5, Europe/Paris or local")  # fmt: skip
    parser.set_defaults(period=0.0, exposure=0.0, line_delay=0.0, stamp_at=None, stamp_offset=0.0)
    if sequence:
        add("--period", type=number(1e-6, 1e6), metavar="S", help="time from frame to frame")
        add("--exposure", type=number(0, 3600), metavar="S")
        add("--line-delay", type=number(-0.01, 0.01), metavar="S", help="rolling shutter, a row")
        add("--stamp-at", choices=INSTANTS,
            help="the instant of the exposure that the stamps mark (default: middle)")  # fmt: skip
        add("--stamp-offset", type=number(-1e10, 1e10), metavar="S",
            help="added to the stamps; negative if they are late")  # fmt: skip


def add_save_calibration(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--save-calibration",
        metavar="YAML",
        help="save the lens, spot and defects as learned; it may be the --camera file",
    )


def camera_options(options: argparse.Namespace, index: int = 0, count: int = 1) -> CameraOptions:
    """For one of `count` cameras."""
    for flag, files in (("--camera", options.camera), ("--dark", options.dark)):
        if len(files) not in (0, count):
            raise InputError(f"give {flag} once for each camera: {count}, not {len(files)}")
    check_exposure(options.exposure, options.period)
    return CameraOptions(
        camera_file=options.camera[index] if options.camera else "",
        dark_file=options.dark[index] if options.dark else "",
        fov_deg=options.fov or 0.0,
        exposure_s=options.exposure,
        line_delay_s=options.line_delay,
        bayer=options.bayer or "",
        time_zone=options.time_zone or (UNKNOWN_ZONE if _needs_utc(options) else "local"),
        stamp_at=options.stamp_at or "middle",
        stamp_offset_s=options.stamp_offset,
    )


def _needs_utc(options: argparse.Namespace) -> bool:
    """A wrong zone moves aberration by 0.2″ at most, but refraction at a site by arcminutes."""
    given = vars(options)
    return any(given.get("site") or ()) and not (given.get("time") or given.get("period"))


def add_images(
    parser: argparse.ArgumentParser, what: str = "image files, or folders of them"
) -> None:
    add = parser.add_argument
    add("images", nargs="+", metavar="IMAGE", help=what)
    add("--time", metavar="ISO8601", help="date of the images, in place of their own")


def images(options: argparse.Namespace) -> tuple[list[str], int]:
    """The files' names, and their stamp, which is 0 if there is no date."""
    stamp_ns = parse_time(options.time) if options.time else 0
    if options.time and not is_real_date(stamp_ns):
        raise InputError(f"--time {options.time} is outside 1990 to 2099")
    groups = (list_images(name, warn) if Path(name).is_dir() else [name] for name in options.images)
    names = [str(path) for group in groups for path in group]
    given = [Path(name) for name in options.images if Path(name).is_file()]
    # A pattern such as *.png also finds the plots of an earlier run.
    if len(given) > 1 and (frames := without_own_outputs(given)):
        for own in sorted(set(given) - set(frames)):
            warn(f"{own}: passed over, as it is our own output")
            names = [name for name in names if Path(name) != own]
    return names, stamp_ns


def warn(problem: str) -> None:
    tqdm.write(f"star-tracker: {problem}", file=sys.stderr)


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
