"""Publish the camera's mount on /tf_static."""

import importlib.util

from geometry_msgs.msg import TransformStamped
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import Header

from star_tracker.fusion.body import Body
from star_tracker.maths.geometry import to_quaternion
from star_tracker_node.node import WARN, TrackerNode
from star_tracker_node.publishing import quaternion


class MountPublisher:
    """The optical frame's name comes with the images, so the first one sets the transform off."""

    def __init__(self, node: TrackerNode, body: Body) -> None:
        self._node, self._body, self._announced = node, body, ""
        self._publisher = None
        if importlib.util.find_spec("tf2_msgs"):
            self._kind = importlib.import_module("tf2_msgs.msg").TFMessage
            latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
            self._publisher = node.create_publisher(self._kind, "/tf_static", latched)

    def announce(self, optical: Header) -> None:
        if optical.frame_id in ("", self._announced, self._body.body_frame):
            return
        self._announced = optical.frame_id
        if not self._publisher:
            self._node.complain(WARN, "tf2_msgs is not installed, so the mount is not published")
            return
        body = Header(stamp=optical.stamp, frame_id=self._body.body_frame)
        mount = TransformStamped(header=body, child_frame_id=optical.frame_id)
        mount.transform.rotation = quaternion(to_quaternion(self._body.body_from_camera))
        self._publisher.publish(self._kind(transforms=[mount]))
