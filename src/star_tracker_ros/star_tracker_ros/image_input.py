"""Receive frames from any camera driver."""

from collections.abc import Callable
from typing import Any

from sensor_msgs.msg import CameraInfo, CompressedImage, Image

from star_tracker.io.bags.topics import beside, is_rectified, without_transport
from star_tracker.io.bags.types import COMPRESSED_IMAGE
from star_tracker.io.ros_messages import frame_from_messages, stamp_ns
from star_tracker.io.sequence import CameraOptions
from star_tracker.io.stamping import OneCamera
from star_tracker.model.frame import Frame
from star_tracker_msgs.msg import FrameInfo
from star_tracker_node.node import TrackerNode
from star_tracker_node.subscriptions import Companion, FollowingSubscription

_INFO_WAIT_S = 0.2  # chosen: how late a frame's information may come, against a stall if it is lost
_KIND_PERIOD_S = 0.5  # longer than a FollowingSubscription takes to lapse
_DEPTH = 6  # images that DDS holds while the node is held up


class ImageInput:
    """A raw or compressed image topic, joined with the `camera_info` and `frame_info` beside it."""

    def __init__(self, node: TrackerNode, topic: str, on_image: Callable[[Any], None]) -> None:
        def receive(image: Image | CompressedImage) -> None:
            for subscription in subscriptions:
                node.counters["dropped"] += subscription.lost
                subscription.lost = 0
            on_image(image)

        def follow(kind: type) -> FollowingSubscription:
            return FollowingSubscription(
                node, kind, topic, receive, _DEPTH, lambda: self._kind is kind
            )

        self._node, self.topic = node, node.resolve_topic_name(topic)
        self._kind: type | None = self._published_kind()
        subscriptions = [follow(Image), follow(CompressedImage)]
        node.every(_KIND_PERIOD_S, self._follow_kind)
        self._camera_info = Companion(node, CameraInfo, beside(self.topic, "camera_info"))
        self._frame_info = Companion(node, FrameInfo, beside(self.topic, "frame_info"))
        self._stamps_agree, self._one_camera = True, OneCamera()

    def _published_kind(self) -> type:
        """Until there is a publisher, the topic's name is the best guess."""
        compressed = without_transport(self.topic) != self.topic
        for publisher in self._node.get_publishers_info_by_topic(self.topic):
            compressed = publisher.topic_type == COMPRESSED_IMAGE
        return CompressedImage if compressed else Image

    def _follow_kind(self) -> None:
        # DDS allows a process one type a topic, so the old subscription must lapse first.
        if (kind := self._published_kind()) is not self._kind:
            self._kind = None if self._kind else kind

    def frame(self, message: Image | CompressedImage, options: CameraOptions) -> Frame:
        info = self._frame_info.take(stamp_ns(message), _INFO_WAIT_S)
        # Some drivers stamp their calibration differently, or send it once.
        own = self._camera_info.take(stamp_ns(message), _INFO_WAIT_S * self._stamps_agree)
        latest = self._camera_info.messages.latest
        self._stamps_agree = own is not None or latest is None
        frame = frame_from_messages(message, own or latest, info, options, is_rectified(self.topic))
        self._one_camera.check(message.header.frame_id)
        return frame
