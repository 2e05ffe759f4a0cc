"""`star-tracker track`: the whole pipeline on a recorded sequence, without ROS."""

import argparse
from contextlib import ExitStack, closing
from pathlib import Path

from star_tracker.cli import options as shared
from star_tracker.cli.output import Printer, make_record
from star_tracker.cli.track_files import CsvFile, Plot
from star_tracker.errors import InputError
from star_tracker.files.sequence import read_folder
from star_tracker.settings import Settings
from star_tracker.tracker import Tracker


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("sources", nargs="+", metavar="FOLDER", help="frames, in natural name order")
    add("--json", action="store_true", help="print one JSON object a line")
    add("--csv", nargs="?", const="track.csv", type=Path, metavar="FILE", help="write a table")
    add("--plot", nargs="?", const="track.png", type=Path, metavar="FILE",
        help="draw attitude, rate and star count against time")  # fmt: skip
    shared.add_camera(parser, sequence=True)
    shared.add_settings(parser)


def run(options: argparse.Namespace) -> int:
    if len(options.sources) > 1 or len(options.camera) > 1:
        raise InputError("track takes one folder and one --camera")
    total, frames = read_folder(options.sources[0], shared.camera_options(options), options.period)
    tracker = Tracker(Settings(**shared.chosen_settings(options)))
    with ExitStack() as stack:
        files = [
            stack.enter_context(closing(kind(path)))
            for kind, path in ((CsvFile, options.csv), (Plot, options.plot))
            if path
        ]
        printer = Printer(total, options.json, with_rate=True)
        for name, frame in frames:
            if isinstance(frame, InputError):
                printer.complain(frame)
            report = frame if isinstance(frame, InputError) else tracker.process(frame)
            record = make_record(name, report, with_rate=True)
            printer.show(record)
            for file in files:
                file.add(record)
    return printer.finish()
