"""`star-tracker track`: the whole pipeline on a recorded sequence, without ROS."""

import argparse
import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from star_tracker.array.grouping import group_recordings
from star_tracker.calibration.camera_array import CameraArray
from star_tracker.cli import options as shared
from star_tracker.cli.guarding import check_outputs, check_saved_calibration
from star_tracker.cli.output import Printer, make_record
from star_tracker.cli.track_files import CsvFile, Plot
from star_tracker.errors import InputError
from star_tracker.io.bags.frames import BagCamera
from star_tracker.io.bags.reader import Bag, is_bag
from star_tracker.io.calibration import (
    ARRAY_NOT_SAVED,
    CalibrationTarget,
    check_target_of_rectified,
)
from star_tracker.io.sequence import CameraOptions, Recording, read_recording
from star_tracker.model.camera import Camera
from star_tracker.rate.stamps import LONG_EXPOSURE
from star_tracker.settings import Settings
from star_tracker.tracker import Tracker

_LONG_EXPOSURES = 2  # frames in a row; one alone may have had a late stamp before it


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "sources",
        nargs="+",
        metavar="FOLDER|FILE|BAG",
        help="a folder of frames, or a video, SER file, FITS cube or many-page TIFF, for each "
        "camera; or a ROS 2 bag",
    )
    add("--topic", action="append", default=[],
        help="the images to take, if a bag holds several; repeat for an array")  # fmt: skip
    add("--json", action="store_true", help="print one JSON object a line")
    add("--csv", nargs="?", const="track.csv", type=Path, metavar="FILE", help="write a table")
    add("--plot", nargs="?", const="track.png", type=Path, metavar="FILE",
        help="draw attitude, rate and star count against time")  # fmt: skip
    shared.add_save_calibration(parser)
    shared.add_camera(parser, sequence=True)
    shared.add_settings(parser)


def run(options: argparse.Namespace) -> int:
    settings = Settings(**shared.chosen_settings(options))
    count = max(len(options.sources), len(options.topic))
    cameras = [shared.camera_options(options, index, count) for index in range(count)]
    check_saved_calibration(options.sources, options)
    check_outputs([options.csv, options.plot], options.sources, options)
    target = None
    if options.save_calibration:
        if count > 1:
            raise InputError(ARRAY_NOT_SAVED)
        target = CalibrationTarget(options.save_calibration, cameras[0].camera_file)
    recordings = _open(options, cameras)
    total, frames = max(total for total, _ in recordings), recordings[0][1]
    if count > 1:
        frames = _stacked([frames for _, frames in recordings], settings, cameras[0].calibration)
    tracker = Tracker(settings)
    with ExitStack() as stack:
        files = [
            stack.enter_context(kind(path))
            for kind, path in ((CsvFile, options.csv), (Plot, options.plot))
            if path
        ]
        if settings.defects_file:
            stack.callback(tracker.save_defects)  # even if the run is interrupted
        if target:
            stack.callback(_save_calibration, tracker, target)
        printer = Printer(total, options.json, with_rate=True)
        long_exposures = 0
        for name, frame in frames:
            if isinstance(frame, InputError):
                printer.complain(frame)
            if not name:  # one camera's bad frame; the others still make a record
                continue
            report = frame if isinstance(frame, InputError) else tracker.process(frame)
            record = make_record(name, report, with_rate=True)
            is_long = (record["rate_reason"] or "").startswith(LONG_EXPOSURE)
            long_exposures = long_exposures + 1 if is_long else 0
            if options.exposure and long_exposures == _LONG_EXPOSURES:
                printer.complain(InputError(f"--exposure: {record['rate_reason']}"))
            printer.show(record)
            for file in files:
                file.add(record)
    return printer.finish()


def _save_calibration(tracker: Tracker, target: CalibrationTarget) -> None:
    if camera := tracker.camera:
        target.save(camera)
    else:
        tqdm.write("star-tracker: no calibration is saved, as no frame was solved", sys.stderr)


def _open(options: argparse.Namespace, cameras: list[CameraOptions]) -> list[tuple[int, Recording]]:
    """Each camera's number of frames, and the frames."""
    bags = [source for source in options.sources if is_bag(source)]
    if not bags:
        if options.topic:
            raise InputError(f"{options.sources[0]}: not a bag, so it has no topic to choose")
        return [
            read_recording(source, camera, options.period, shared.warn)
            for source, camera in zip(options.sources, cameras, strict=True)
        ]
    if len(options.sources) > 1:
        raise InputError(f"{bags[0]}: give one bag alone, with a --topic for each camera")
    bag = Bag(bags[0], lambda problem: tqdm.write(f"star-tracker: {problem}", sys.stderr))
    found = [
        BagCamera(bag, topic, camera, options.period)
        for topic, camera in zip(options.topic or [""], cameras, strict=True)
    ]
    if len({camera.topic for camera in found}) < len(found):
        raise InputError(f"{bag.path}: the same --topic is given twice")
    if options.save_calibration and found[0].is_rectified:
        check_target_of_rectified(options.save_calibration)
    return [(camera.total, camera.frames()) for camera in found]


def _stacked(
    recordings: list[Recording], settings: Settings, reference: Camera | None
) -> Recording:
    # The map of defects is the stack's, and fits no single camera.
    stacker = CameraArray(len(recordings), replace(settings, defects_file="", defects_dark_file=""))
    reported: dict[int, str] = {}
    for group in group_recordings(recordings):
        if isinstance(group, InputError):
            yield "", group
            continue
        name = next(iter(group.values()))[0]
        stack = stacker.stack({camera: frame for camera, (_, frame) in group.items()}, reference)
        for camera, why in sorted(stack.left_out.items() - reported.items()):
            tqdm.write(f"star-tracker: from {name}, camera {camera} is left out: {why}", sys.stderr)
        reported = stack.left_out
        yield name, stack.frame or InputError(f"{name}: no camera is aligned to the reference")
    stacker.save()
