"""The tracker on an array of simulated cameras, unlike and misaligned."""

from launch import LaunchDescription

from star_tracker_ros.launching import SIMULATOR_ARGUMENTS, description


def generate_launch_description() -> LaunchDescription:
    arguments = SIMULATOR_ARGUMENTS | {"cameras": "how many, from 2 to 4"}
    return description("simulator", arguments, cameras="4", scene="array", speed_deg_s="0.02")
