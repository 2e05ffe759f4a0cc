"""The tracker on one simulated camera."""

from launch import LaunchDescription

from star_tracker_ros.launching import SIMULATOR_ARGUMENTS, description


def generate_launch_description() -> LaunchDescription:
    return description("simulator", SIMULATOR_ARGUMENTS)
