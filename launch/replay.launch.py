"""The tracker on a bag, a video or a folder of frames. It ends when the recording does."""

from launch import LaunchDescription

from star_tracker_ros.launching import CAMERA_ARGUMENTS, description


def generate_launch_description() -> LaunchDescription:
    arguments = {
        "path": "a bag, a folder of frames, or a sequence in one file such as a video",
        "topic": "the images, if the bag holds several",
        "period_s": "time from frame to frame",
    }
    return description("replay", arguments | CAMERA_ARGUMENTS, required="path")
