"""Start the graph under `ros2 launch`, one process for each node."""

import atexit
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import yaml
from ament_index_python.packages import get_package_share_directory
from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch_ros.actions import Node

from star_tracker_ros import graph
from star_tracker_ros.parameter_files import for_ros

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
    "scene": "a camera, layers, or both, as in wide, glare or array+protons",
    "motion": "detumble, wander or steady",
    "speed_deg_s": "starting speed",
    "blind_s": "[start, end] of an outage",
    "seed": "of the attitude and the noise",
}
_COMMON_ARGUMENTS = {
    "mount_rpy_deg": "[roll, pitch, yaw] of the optical frame on the body",
    "body_frame": "name of the body's frame",
    "frame_id": "name of the optical frame",
    "reference": "icrs, or enu for a ground test",
    "site": "[latitude, longitude, height] of a ground test, in degrees and metres",
    "imu_topic": "sensor_msgs/Imu of the MEMS gyro",
    "imu_rpy_deg": "[roll, pitch, yaw] of the IMU on the body",
    "save_calibration_file": "calibration YAML to save the lens, spot and defects in",
    "record": "a new bag to write everything to",
    "use_sim_time": "true to follow an outside player's /clock",
}
_TEXT_ENDINGS = ("_file", "path", "topic", "device", "record", "_frame", "frame_id")


def description(
    source: str, arguments: dict[str, str], required: str = "", **defaults: str
) -> LaunchDescription:
    """`arguments` names and describes the parameters that can be set on the command line.

    One that is left empty keeps its value from the configuration file. The source `flatsat` is
    a device if one is given and the simulator otherwise, with robot_localization added.
    """
    config = Path(get_package_share_directory("star_tracker_ros")) / "config"
    arguments = arguments | _COMMON_ARGUMENTS
    others = {"namespace": "of all the nodes", "config": "parameter file"}
    defaults |= {"namespace": "star_tracker", "config": str(config / "star_tracker.yaml")}
    if source == "flatsat":
        others["ekf_config"] = "robot_localization's parameter file"
        defaults["ekf_config"] = str(config / "ekf.yaml")
    declared = [
        DeclareLaunchArgument(
            name,
            default_value=None if name == required else defaults.get(name, ""),
            description=text,
        )
        for name, text in (arguments | others).items()
    ]
    return LaunchDescription(
        [*declared, OpaqueFunction(function=_nodes, args=[source, list(arguments)])]
    )


def _value(name: str, text: str) -> Any:
    if name.endswith(_TEXT_ENDINGS):
        return text
    value = yaml.safe_load(text)
    with suppress(ValueError):  # YAML takes 1e-3 for a word
        value = float(value) if isinstance(value, str) else value
    return [float(part) for part in value] if isinstance(value, list) else value


def _nodes(context: LaunchContext, source: str, names: list[str]) -> list[Node]:
    given, nodes = context.launch_configurations, []
    parameters = {name: _value(name, given[name]) for name in names if given[name]}
    files = ExitStack()
    atexit.register(files.close)  # a node that is started again reads the copy again
    config = files.enter_context(for_ros(given["config"]))
    if source == "flatsat":
        nodes.append(_ekf_node(given, parameters))
        source = "device" if given["device"] else "simulator"
        parameters["gyro_hz"] = 100.0
    for spec in graph.describe(source, parameters):
        ends_the_run = spec.executable == "replay_camera"
        nodes.append(
            Node(
                package=spec.package,
                executable=spec.executable,
                name=spec.executable,
                namespace=f"{given['namespace']}/{spec.namespace}".rstrip("/"),
                parameters=[config, spec.parameters],
                remappings=list(spec.remappings.items()),
                output="screen",
                # A recorder started again would only refuse to overwrite its own bag.
                respawn=not ends_the_run and spec.executable != "bag_recorder",
                respawn_delay=0.1,
                on_exit=[Shutdown(reason="the replay ended")] if ends_the_run else None,
            )
        )
    return nodes


def _ekf_node(given: dict[str, str], parameters: dict[str, Any]) -> Node:
    ours = {"odom_frame": "reference", "world_frame": "reference", "base_link_frame": "body_frame"}
    ours["use_sim_time"] = "use_sim_time"
    followed = {theirs: parameters[name] for theirs, name in ours.items() if name in parameters}
    return Node(
        package="robot_localization",
        executable="ekf_node",
        name="ekf_node",
        namespace=given["namespace"],
        parameters=[given["ekf_config"], followed],
        output="screen",
        respawn=True,
    )
