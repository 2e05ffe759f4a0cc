"""The tracker on another driver's images."""

from launch import LaunchDescription

from star_tracker_ros.launching import CAMERA_ARGUMENTS, description


def generate_launch_description() -> LaunchDescription:
    arguments = {"image_topic": "sensor_msgs/Image topic, with camera_info beside it"}
    return description("topic", arguments | CAMERA_ARGUMENTS, required="image_topic")
