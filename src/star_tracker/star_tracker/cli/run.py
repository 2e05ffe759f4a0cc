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
    source("--replay", metavar="FOLDER", help="play recorded frames, losing none")
    source("--image-topic", metavar="TOPIC", help="take images from another driver")
    add = parser.add_argument
    add("--duration", type=shared.number(0.001), metavar="S", help="stop after this long")
    add("--namespace", default="star_tracker")
    add("--config", metavar="YAML", help="ROS parameter file, like config/star_tracker.yaml")
    shared.add_camera(parser, sequence=True)
    shared.add_settings(parser)


def run(options: argparse.Namespace) -> int:
    camera = asdict(shared.camera_options(options))
    parameters = {name: value for name, value in camera.items() if value}
    parameters |= shared.chosen_settings(options)
    if options.replay:
        source = "replay"
        parameters |= {"path": options.replay, "period_s": options.period}
    elif options.image_topic:
        source = "topic"
        parameters["image_topic"] = options.image_topic
    else:
        source = "simulator"
        parameters |= {"scene": options.scene} if options.scene else {}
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
