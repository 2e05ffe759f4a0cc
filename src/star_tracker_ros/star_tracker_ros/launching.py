"""Start the graph under `ros2 launch`, one process for each node."""

from pathlib import Path
from typing import Any

import yaml
from ament_index_python.packages import get_package_share_directory
from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch_ros.actions import Node

from star_tracker_ros import graph

CAMERA_ARGUMENTS = {
    "camera_file": "ROS camera calibration YAML",
    "fov_deg": "field of view across the width, to within 10%, if there is no calibration",
    "exposure_s": "exposure, if the source does not give it",
    "line_delay_s": "rolling shutter's time from row to row, if the source does not give it",
}
DEVICE_ARGUMENTS = {
    "profile": "sensor profile: a name in config/cameras, or a file",
    "fov_deg": CAMERA_ARGUMENTS["fov_deg"],
    "exposure_s": "exposure to ask for",
    "gain": "gain to ask for",
    "auto_exposure": "true to keep the background unsaturated",
}
SIMULATOR_ARGUMENTS = {
    "scene": "which camera to simulate",
    "motion": "detumble, wander or steady",
    "speed_deg_s": "starting speed",
    "seed": "of the attitude and the noise",
}
_TEXT_ARGUMENTS = ("camera_file", "path", "image_topic", "device", "alignment_file", "dark_file")


def description(
    source: str, arguments: dict[str, str], required: str = "", **defaults: str
) -> LaunchDescription:
    """`arguments` names and describes the parameters that can be set on the command line.

    One that is left empty keeps its value from the configuration file.
    """
    config = Path(get_package_share_directory("star_tracker_ros")) / "config" / "star_tracker.yaml"
    common = [
        DeclareLaunchArgument(
            "namespace", default_value="star_tracker", description="of all nodes"
        ),
        DeclareLaunchArgument("config", default_value=str(config), description="parameter file"),
    ]
    declared = [
        DeclareLaunchArgument(
            name,
            default_value=None if name == required else defaults.get(name, ""),
            description=text,
        )
        for name, text in arguments.items()
    ]
    start = OpaqueFunction(function=_nodes, args=[source, list(arguments)])
    return LaunchDescription([*common, *declared, start])


def _nodes(context: LaunchContext, source: str, names: list[str]) -> list[Node]:
    given = context.launch_configurations
    parameters: dict[str, Any] = {
        name: given[name] if name in _TEXT_ARGUMENTS else yaml.safe_load(given[name])
        for name in names
        if given[name]
    }
    nodes = []
    for spec in graph.describe(source, parameters):
        ends_the_run = spec.executable == "replay_camera"
        nodes.append(
            Node(
                package=spec.package,
                executable=spec.executable,
                name=spec.executable,
                namespace=f"{given['namespace']}/{spec.namespace}".rstrip("/"),
                parameters=[given["config"], spec.parameters],
                remappings=list(spec.remappings.items()),
                output="screen",
                respawn=not ends_the_run,
                respawn_delay=0.2,
                on_exit=[Shutdown(reason="the replay ended")] if ends_the_run else None,
            )
        )
    return nodes
