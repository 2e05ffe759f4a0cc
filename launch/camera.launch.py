"""The tracker on one V4L2 camera."""

from launch import LaunchDescription

from star_tracker_ros.launching import DEVICE_ARGUMENTS, description


def generate_launch_description() -> LaunchDescription:
    arguments = {"device": "such as /dev/video0", "camera_file": "ROS camera calibration YAML"}
    return description("device", arguments | DEVICE_ARGUMENTS)
