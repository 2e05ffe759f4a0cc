"""The `star-tracker` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import importlib
import io
import os
import sys

from star_tracker.errors import InputError

_COMMANDS = {
    "solve": "find the attitude of single images, lost in space",
    "track": "follow attitude and rate through recorded frames",
    "calibrate": "fit the lens from frames of the sky",
    "cameras": "list V4L2 devices, with their formats and controls",
    "run": "start the ROS 2 graph in one process",
    "simulate": "write simulated frames with their truth",
    "coverage": "plan a camera: how much of the sky it solves, and how well",
    "benchmark": "measure the figures in the documentation",
}


def main(arguments: list[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a serial console may have no ° or σ
    parser = argparse.ArgumentParser(
        prog="star-tracker", description="Star tracker and stellar gyro."
    )
    if not set(arguments[:1]) & set(_COMMANDS):  # the version is slow to look up
        version = importlib.import_module("importlib.metadata").version("star-tracker")
        parser.add_argument("--version", action="version", version=version)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if arguments[:1] == [name]:  # the others' imports would slow every start
            module = importlib.import_module(f"{__name__}.{name}")
            module.add_arguments(command)
    options = parser.parse_args(arguments)
    try:
        return module.run(options)
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except InputError as error:
        print(f"star-tracker: {error}", file=sys.stderr)
    except OSError as error:
        print(
            f"star-tracker: {error.filename or 'error'}: {error.strerror or error}", file=sys.stderr
        )
    except KeyboardInterrupt:
        return 130
    return 2
