"""The tracker on the simulated sky."""

from launch import LaunchDescription

from star_tracker_ros.launching import description


def generate_launch_description() -> LaunchDescription:
    arguments = {
        "scene": "which camera to simulate",
        "motion": "detumble, wander or steady",
        "speed_deg_s": "starting speed",
        "seed": "of the attitude and the noise",
    }
    return description("simulator", arguments)
