"""What the pipeline's nodes share: a bounded queue of frames, and joins by stamp."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from rclpy.qos import QoSProfile, ReliabilityPolicy

from camera_drivers.node import ERROR, TrackerNode
from star_tracker.files.encodings import stamp_ns

RESULT_QUEUE = 20
NO_CENTROIDS = "no centroids: see centroid_extractor"
_WAITING_FRAMES = 2
_SILENCE_S = 2.0


class Stage(TrackerNode):
    """Gives `process` one message at a time. If it falls behind, the oldest are dropped."""

    def __init__(self, name: str, silence: str, **options: Any) -> None:
        """`silence` is the diagnostic for when nothing comes."""
        super().__init__(name, **options)
        self._silence = silence
        self._inbox: deque[tuple[float, Any]] = deque(maxlen=_WAITING_FRAMES)
        self._arrival = threading.Condition()
        self._last_arrival_s, self._gap_s = time.monotonic(), 0.0

    def process(self, message: Any) -> None:
        raise NotImplementedError

    def silence(self) -> tuple[bytes, str]:
        return ERROR, self._silence

    def enqueue(self, message: Any) -> None:
        with self._arrival:
            now_s = time.monotonic()
            if self.counters["frames"]:
                self._gap_s = min(now_s - self._last_arrival_s, 2 * self._gap_s + _SILENCE_S)
            self._last_arrival_s = now_s
            self.counters["dropped"] += len(self._inbox) == _WAITING_FRAMES
            self._inbox.append((now_s, message))
            self._arrival.notify()

    def work(self) -> None:
        while not self.stopping.is_set():
            with self._arrival:
                if not self._arrival.wait_for(lambda: self._inbox, timeout=0.1):
                    if time.monotonic() - self._last_arrival_s > max(_SILENCE_S, 2 * self._gap_s):
                        self.set_state(*self.silence())
                    continue
                arrival_s, message = self._inbox.popleft()
            with self.surviving():
                self.process(message)
            self.count_frame(time.monotonic() - arrival_s)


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
        node.every(0.3, self._follow)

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
        self._messages: deque[Any] = deque(maxlen=RESULT_QUEUE)
        self._arrival = threading.Condition()
        self._silent = False  # it missed its deadline, and has said nothing since
        self.latest: Any = None
        self._topic = FollowingSubscription(
            node, kind, topic, self._receive, RESULT_QUEUE, wanted
        ).topic

    def _receive(self, message: Any) -> None:
        with self._arrival:
            self._messages.append(message)
            self.latest, self._silent = message, False
            self._arrival.notify()

    def take(self, frame_ns: int, timeout_s: float) -> Any:
        """The frame's message, or None after a bounded wait. A dead topic is not waited for."""

        def present() -> bool:
            return any(stamp_ns(message) == frame_ns for message in self._messages)

        with self._arrival:
            if not present():
                if self._silent or not self._node.count_publishers(self._topic):
                    return None
                if not self._arrival.wait_for(present, timeout_s):
                    self._silent = True
                    return None
            # Used and older messages go, so that a stamp that comes round again finds its own.
            while stamp_ns(message := self._messages.popleft()) != frame_ns:
                pass
            return message
