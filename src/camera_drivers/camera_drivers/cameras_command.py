"""`star-tracker cameras`: the V4L2 devices present, with their formats and controls."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from star_tracker.errors import InputError

SUMMARY = "list V4L2 devices, with their formats and controls"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("devices", nargs="*", metavar="DEVICE", help="by default, all of them")


def run(options: argparse.Namespace) -> int:
    try:
        from camera_drivers.v4l2.kernel import CameraError, Kernel, explain
    except ImportError:
        raise InputError("listing cameras needs Linux") from None

    kernel, described = Kernel(), 0
    names = kernel.names()
    if not (options.devices or names):
        print("no V4L2 device found", file=sys.stderr)
    for path in options.devices or names:
        try:
            lines = list(_describe(path, names.get(path, "sub-device"), kernel))
        except (OSError, CameraError) as error:
            print(f"{path}: {explain(error)}", file=sys.stderr)
        else:
            print(*lines, sep="\n")
            described += 1
    return 0 if described else 2 if options.devices else 1


def _describe(path: str, name: str, kernel: Any) -> Iterator[str]:
    from camera_drivers.v4l2.device import Device
    from camera_drivers.v4l2.formats import FORMATS
    from camera_drivers.v4l2.kernel import DeviceFile

    if "subdev" in path:
        with closing(DeviceFile(path, kernel)) as sensor:
            yield f"{path}: {name}"
            yield from _controls(sensor)
        return
    with closing(Device(path, kernel)) as device:
        yield f"{path}: {device.card} (driver {device.driver}, on {device.bus})"
        offered = device.formats()
        for code in (code for code in FORMATS if code in offered):
            sizes = " ".join(f"{width}×{height}" for width, height in device.sizes(code))
            yield f"  format  {code:<7} {FORMATS[code].bits:>2} bits  {sizes or 'a range of sizes'}"
        if others := [code for code in offered if code not in FORMATS]:
            yield f"  formats that cannot be read: {' '.join(others)}"
        yield from _controls(device)


def _controls(file: Any) -> Iterator[str]:
    from camera_drivers.v4l2.controls import find_controls

    for control in find_controls(file).values():
        try:
            value = str(control.read())
        except OSError:  # a button, or a control that is not in use
            value = "-"
        yield (
            f"  control {control.id:#08x} {control.name:<32} {value:>9}"
            f"  ({control.minimum} to {control.maximum}, default {control.default})"
        )
