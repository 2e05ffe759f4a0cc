"""`star-tracker run`: choose the graph here, and leave ROS to star_tracker_ros."""

import argparse
import importlib
from dataclasses import asdict
from pathlib import Path

from star_tracker.cli import options as shared
from star_tracker.errors import InputError
from star_tracker.simulation.scenes import SCENES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group().add_argument
    source("--scene", choices=SCENES, help="simulate this camera (the default, with tumble)")
    source("--replay", metavar="FOLDER|BAG", help="play recorded frames, losing none")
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
    shared.add_camera(parser, sequence=True)
    shared.add_settings(parser)


def run(options: argparse.Namespace) -> int:
    count = len(options.device or [None])
    camera = asdict(shared.camera_options(options, 0, count))
    camera |= {"period_s": options.period, "profile": options.profile, "scene": options.scene}
    camera["subdevice"] = ",".join(options.subdevice or [])
    camera |= {
        "record": options.record,
        "topic": options.topic,
        "use_sim_time": options.use_sim_time,
    }
    camera["cameras"] = None if options.replay else options.cameras
    if count > 1 and options.dark:
        raise InputError("a live array takes no dark frames: stacking clips hot pixels out")
    parameters = {name: value for name, value in camera.items() if value}
    parameters |= shared.chosen_settings(options)
    if options.replay:
        source = "replay"
        parameters["path"] = options.replay
    elif options.device:
        source = "device"
        parameters["device"] = ",".join(options.device)
        parameters |= {"camera_file": ",".join(options.camera)} if options.camera else {}
    elif options.image_topic:
        source = "topic"
        parameters["image_topic"] = options.image_topic
    else:
        source = "simulator"
    if options.config and not Path(options.config).is_file():
        raise InputError(f"{options.config}: no such file")

    try:
        importlib.import_module("star_tracker_ros.messages_build").ensure_built()
        runner = importlib.import_module("star_tracker_ros.one_process")
    except ImportError as error:
        raise InputError(
            f"`run` needs ROS 2 ({error}): source a ROS 2 Jazzy workspace with this project built, "
            'or on x86-64 Linux with Python 3.10 to 3.13 run `pip install ".[ros]"`'
        ) from None
    return runner.run(source, parameters, options.namespace, options.config, options.duration)
