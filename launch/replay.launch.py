"""The tracker on recorded frames. It ends when they do."""

from launch import LaunchDescription

from star_tracker_ros.launching import CAMERA_ARGUMENTS, description


def generate_launch_description() -> LaunchDescription:
    arguments = {"path": "folder of frames", "period_s": "time from frame to frame"}
    return description("replay", arguments | CAMERA_ARGUMENTS, required="path")
