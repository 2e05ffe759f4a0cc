"""The `star-tracker` command.

Each subcommand is a module with `add_arguments` and `run`. Other packages add theirs as entry
points in the group `star_tracker.commands`, and describe them in a `SUMMARY`.
"""

import argparse
import importlib
import io
import logging
import os
import sys
from types import ModuleType

from star_tracker.errors import InputError

_COMMANDS = {
    "solve": "find the attitude of single images, lost in space",
    "track": "follow attitude and rate through recorded frames",
    "calibrate": "fit the lens from frames of the sky",
    "simulate": "write simulated frames with their truth",
    "coverage": "plan a camera: how much of the sky it solves, and how well",
}


class _Warnings(logging.Handler):
    """Prints the package's warnings as its errors are printed, clear of any progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        tqdm.write(f"star-tracker: {record.getMessage()}", file=sys.stderr)


def _parser(chosen: str) -> tuple[argparse.ArgumentParser, ModuleType | None]:
    """The parser, and the chosen command's module. The others' imports would slow every start."""
    parser = argparse.ArgumentParser(
        prog="star-tracker", description="Star tracker and stellar gyro."
    )
    summaries, module = dict(_COMMANDS), None
    if chosen in _COMMANDS:
        module = importlib.import_module(f"{__name__}.{chosen}")
    else:
        from importlib import metadata  # slow, as it reads every installed package's list

        parser.add_argument("--version", action="version", version=metadata.version("star-tracker"))
        entries = metadata.entry_points(group="star_tracker.commands")
        added = {entry.name: entry.load() for entry in entries.select(name=chosen) or entries}
        summaries |= {name: command.SUMMARY for name, command in added.items()}
        module = added.get(chosen)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in summaries.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if module and name == chosen:
            module.add_arguments(command)
    return parser, module


def main(arguments: list[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a serial console may have no ° or σ
    parser, module = _parser(arguments[0] if arguments else "")
    options = parser.parse_args(arguments)
    assert module  # or parsing would have ended the program
    logger, handler = logging.getLogger("star_tracker"), _Warnings()
    logger.addHandler(handler)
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
    finally:
        logger.removeHandler(handler)
    return 2
