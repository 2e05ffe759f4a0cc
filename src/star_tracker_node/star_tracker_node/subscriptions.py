"""Subscriptions that adapt to their publishers, and joins by stamp."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.qos import QoSProfile, ReliabilityPolicy

from star_tracker.io.ros_messages import ByStamp
from star_tracker_node.node import TrackerNode
from star_tracker_node.stage import RESULT_QUEUE

_FOLLOW_PERIOD_S = 0.3  # chosen: messages missed from a new publisher, against graph queries


class FollowingSubscription:
    """A subscription that follows its publishers' reliability, and lapses while not `wanted`.

    Large best-effort messages get lost, but a reliable subscriber never hears a best-effort
    publisher.
    """

    def __init__(
        self,
        node: TrackerNode,
        kind: type,
        topic: str,
        callback: Callable[[Any], None],
        depth: int,
        wanted: Callable[[], object] = lambda: True,
    ) -> None:
        self.topic = node.resolve_topic_name(topic)
        self._node, self._depth, self._wanted = node, depth, wanted
        self._subscribe = lambda qos: node.create_subscription(kind, topic, self._receive, qos)
        self._callback, self._sequence = callback, 0
        self.lost = 0  # messages that were published, but never came
        self._subscription: Any = None
        self._reliability: ReliabilityPolicy | None = None
        self._follow()
        node.every(_FOLLOW_PERIOD_S, self._follow)

    def _receive(self, message: Any, info: dict[str, Any]) -> None:
        last, self._sequence = self._sequence, info.get("publication_sequence_number") or 0
        self.lost += max(self._sequence - last - 1, 0) if last else 0
        self._callback(message)

    def _follow(self) -> None:
        reliability = None
        if self._wanted():
            reliability = ReliabilityPolicy.RELIABLE
            for publisher in self._node.get_publishers_info_by_topic(self.topic):
                if publisher.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT:
                    reliability = ReliabilityPolicy.BEST_EFFORT
        if reliability == self._reliability:
            return
        if self._subscription:
            self._node.destroy_subscription(self._subscription)
        self._subscription, self._reliability = None, reliability
        if reliability:
            qos = QoSProfile(depth=self._depth, reliability=reliability)
            self._subscription = self._subscribe(qos)


class Companion:
    """A topic that has one message for each frame, to be looked up by the frame's stamp."""

    def __init__(
        self, node: TrackerNode, kind: type, topic: str, wanted: Callable[[], object] = lambda: True
    ) -> None:
        self._node = node
        self.messages = ByStamp(RESULT_QUEUE)
        self._arrival = threading.Condition()
        self._silent = False  # it missed its deadline, and has published nothing since
        self._input = FollowingSubscription(node, kind, topic, self._receive, RESULT_QUEUE, wanted)

    def _receive(self, message: Any) -> None:
        with self._arrival:
            self.messages.add(message)
            self._silent = False
            self._arrival.notify_all()

    def comes_within(self, frame_ns: int, timeout_s: float) -> bool:
        """Whether the frame's message does, or never will. It is left for `take`."""
        settled = partial(self.messages.is_settled, frame_ns)
        with self._arrival:
            is_dead = not (settled() or self._node.count_publishers(self._input.topic))
            return is_dead or self._arrival.wait_for(settled, timeout_s)

    def take(self, frame_ns: int, timeout_s: float) -> Any:
        """The frame's message, or None after a bounded wait. A dead topic is not waited for."""
        settled = partial(self.messages.is_settled, frame_ns)
        with self._arrival:
            if not (settled() or self._silent) and self._node.count_publishers(self._input.topic):
                self._silent = not self._arrival.wait_for(settled, timeout_s)
            return self.messages.take(frame_ns)
