"""A camera and an IMU, fused by our filter and by robot_localization.

With no `device`, both are simulated.
"""

from launch import LaunchDescription

from star_tracker_ros.launching import DEVICE_ARGUMENTS, SIMULATOR_ARGUMENTS, description


def generate_launch_description() -> LaunchDescription:
    arguments = {
        "device": "V4L2 camera, or several with commas between",
        "camera_file": "the calibration of each",
    }
    arguments |= DEVICE_ARGUMENTS | SIMULATOR_ARGUMENTS
    return description("flatsat", arguments, motion="wander", speed_deg_s="3.0")
