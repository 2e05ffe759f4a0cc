"""`star-tracker run`: choose the graph. ROS may be absent, so it is imported only to start."""

import argparse
import importlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

from star_tracker.cli import options as shared
from star_tracker.cli.guarding import check_saved_calibration
from star_tracker.errors import InputError
from star_tracker.simulation.hard_scenes import SCENE_HELP, scene_named

SUMMARY = "start the ROS 2 graph in one process"
# Options that are node parameters of the same name.
_PARAMETERS = ("scene", "image_topic", "profile", "cameras", "record", "topic", "use_sim_time")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group().add_argument
    source("--scene", help=f"simulate {SCENE_HELP} (the default, with tumble)")
    source("--replay", metavar="FOLDER|FILE|BAG", help="play recorded frames, losing none")
    source("--image-topic", metavar="TOPIC", help="take images from another driver")
    source("--device", action="append", metavar="PATH", help="V4L2 camera; repeat for an array")
    add = parser.add_argument
    add("--duration", type=shared.number(0.001), metavar="S", help="stop after this long")
    add("--profile", help="of the V4L2 sensor: a name in config/cameras, or a file")
    add("--subdevice", action="append", metavar="PATH", help="the sensor of each --device")
    add(
        "--cameras",
        type=shared.number(1, 4, int),
        help="stack this many: simulated, or on camera0/image_raw and so on",
    )
    add("--record", metavar="BAG", help="write the inputs and outputs to a new bag")
    add("--topic", help="the images to replay, if a bag holds several")
    add("--use-sim-time", action="store_true", help="follow an outside player's /clock")
    add("--namespace", default="star_tracker")
    add("--config", metavar="YAML", help="ROS parameter file, like config/star_tracker.yaml")
    shared.add_save_calibration(parser)
    shared.add_camera(parser, sequence=True)
    shared.add_settings(parser)


def _graph(options: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    """The source of images, and the node parameters that the options set."""
    given = asdict(shared.camera_options(options, 0, len(options.device or [None])))
    given |= {name: getattr(options, name) for name in _PARAMETERS}
    given |= {"period_s": options.period, "save_calibration_file": options.save_calibration}
    given["stamp_at"] = options.stamp_at  # if it is not given, a parameter file's holds
    source = "topic" if options.image_topic else "simulator"
    if options.replay:
        source, given["path"], given["cameras"] = "replay", options.replay, None
    elif options.device:
        if len(options.device) > 1 and options.dark:
            raise InputError("a live array takes no dark frames: stacking clips hot pixels out")
        lists = {
            "device": options.device,
            "subdevice": options.subdevice,
            "camera_file": options.camera,
        }
        source = "device"
        given |= {name: ",".join(each or []) for name, each in lists.items()}
    chosen = {name: value for name, value in given.items() if value}
    return source, chosen | shared.chosen_settings(options)


def run(options: argparse.Namespace) -> int:
    if options.scene is not None:
        scene_named(options.scene)  # a wrong name is refused before ROS starts
    source, parameters = _graph(options)
    if options.config and not Path(options.config).is_file():
        raise InputError(f"{options.config}: no such file")
    check_saved_calibration([options.replay] if options.replay else [], options)

    try:
        importlib.import_module("star_tracker_ros.messages_build").ensure_built()
        runner = importlib.import_module("star_tracker_ros.one_process")
    except ImportError as error:
        raise InputError(
            f"`run` needs ROS 2 ({error}): source a ROS 2 Jazzy workspace with this project built, "
            'or on x86-64 Linux with Python 3.10 to 3.13 run `pip install ".[ros]"`'
        ) from None
    return runner.run(source, parameters, options.namespace, options.config, options.duration)
