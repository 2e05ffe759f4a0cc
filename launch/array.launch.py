"""The tracker on two to four V4L2 cameras, stacked. The first is the reference."""

from launch import LaunchDescription

from star_tracker_ros.launching import DEVICE_ARGUMENTS, description


def generate_launch_description() -> LaunchDescription:
    arguments = {
        "device": "the devices, with commas between",
        "camera_file": "their calibrations, with commas between",
        "subdevice": "their sensors' sub-devices, if the sensors are alike",
        "alignment_file": "loaded if it exists, and saved as it is refined",
    }
    return description("device", arguments | DEVICE_ARGUMENTS, required="device")
