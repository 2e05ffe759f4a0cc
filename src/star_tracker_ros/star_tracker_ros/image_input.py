"""Receive frames from any camera driver."""

from collections.abc import Callable
from dataclasses import replace

from sensor_msgs.msg import CameraInfo, Image

from camera_drivers.node import TrackerNode
from camera_drivers.publishing import IMAGE_QUEUE
from star_tracker.files.encodings import decode_camera, decode_image, stamp_ns
from star_tracker.files.sequence import CameraOptions
from star_tracker.frame import Frame
from star_tracker_msgs.msg import FrameInfo
from star_tracker_ros.conversions import read_response
from star_tracker_ros.stage import Companion, FollowingSubscription

_INFO_WAIT_S = 0.2


class ImageInput:
    """An image topic, joined with the `camera_info` and `frame_info` beside it."""

    def __init__(self, node: TrackerNode, topic: str, on_image: Callable[[Image], None]) -> None:
        def receive(image: Image) -> None:
            node.counters["dropped"] += self._images.lost
            self._images.lost = 0
            on_image(image)

        self._images: FollowingSubscription = FollowingSubscription(
            node, Image, topic, receive, 2 * IMAGE_QUEUE
        )
        self.topic = self._images.topic
        folder = self.topic.rpartition("/")[0]
        self._camera_info = Companion(node, CameraInfo, f"{folder}/camera_info")
        self._frame_info = Companion(node, FrameInfo, f"{folder}/frame_info")
        self._stamps_agree = True

    def frame(self, message: Image, options: CameraOptions) -> Frame:
        image = decode_image(message)
        if info := self._frame_info.take(stamp_ns(message), _INFO_WAIT_S):
            image = replace(
                image,
                exposure_s=info.exposure_s,
                line_delay_s=info.line_delay_s,
                timed=info.timed,
                pointing_covariance_rad2=info.pointing_covariance_rad2.reshape(3, 3),
            )
        # Some drivers stamp their calibration differently, or send it once.
        own = self._camera_info.take(stamp_ns(message), _INFO_WAIT_S * self._stamps_agree)
        self._stamps_agree = own is not None or self._camera_info.latest is None
        calibration = own or self._camera_info.latest
        camera = None
        if calibration and not (options.camera_file or options.fov_deg):
            camera = decode_camera(calibration)
        if camera and info:
            camera = replace(camera, response=read_response(info))
        return options.frame(image, camera)
