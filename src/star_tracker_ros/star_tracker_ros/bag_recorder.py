"""Record the tracker's inputs and outputs to a bag, as they came, without decoding them."""

import importlib
import threading
import time
from collections import deque
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from star_tracker.io.bags.topics import beside
from star_tracker.io.bags.types import COMPRESSED_IMAGE, IMAGE, typestore
from star_tracker.io.bags.writer import BagWriter, check_new
from star_tracker.settings import setting
from star_tracker_node.node import OK, WARN, TrackerNode
from star_tracker_node.process import run_node

_MOST_WAITING_BYTES = 2**28  # for the disk; beyond this, messages are dropped
# Queues in DDS. Deeper ones ride out a longer stall, and an image's place costs megabytes.
_IMAGE_DEPTH, _DEPTH = 20, 500
_DISCOVERY_PERIOD_S = 0.1  # a new topic's messages are missed for up to this long
_POLL_S = 0.1  # how soon a request to stop is seen


@dataclass(frozen=True, kw_only=True)
class RecorderSettings:
    record: str = setting("", "new bag: a folder, or a file named .mcap or .db3; empty for none")


class BagRecorder(TrackerNode):
    def __init__(self, **options: Any) -> None:
        super().__init__("bag_recorder", **options)
        self._path = self.declare(RecorderSettings).record
        self._waiting: deque[tuple[float, str, str, int, bytes, bool]] = deque()
        self._waiting_bytes, self._arrival = 0, threading.Condition()
        self._followed: dict[str, tuple[QoSProfile, Any]] = {}
        # Players sort by the time of recording, so it must not jump with the clock.
        self._epoch_ns = time.time_ns() - time.monotonic_ns()
        if not self._path:
            self.set_state(OK, "idle: the parameter `record` is empty")
            return
        check_new(self._path)
        self._known = typestore().types
        images = self.resolve_topic_name("image_raw")  # another driver's may be anywhere
        self._outside = {"/diagnostics", "/tf_static", images}
        self._outside |= {beside(images, name) for name in ("camera_info", "frame_info")}
        self._discover()
        self.every(_DISCOVERY_PERIOD_S, self._discover)

    def _discover(self) -> None:
        inside = self.get_namespace().rstrip("/") + "/"
        for topic, _ in self.get_topic_names_and_types():
            # Listening to annotated_image would have it drawn for every frame.
            wanted = topic.startswith(inside) and not topic.endswith("/annotated_image")
            if (wanted or topic in self._outside) and (
                publishers := self.get_publishers_info_by_topic(topic)
            ):
                self._follow(topic, publishers)

    def _follow(self, topic: str, publishers: list[Any]) -> None:
        """Subscribe with the strongest QoS that hears every publisher."""
        kind, offers = publishers[0].topic_type, [each.qos_profile for each in publishers]
        lossy = any(offer.reliability == ReliabilityPolicy.BEST_EFFORT for offer in offers)
        latched = all(offer.durability == DurabilityPolicy.TRANSIENT_LOCAL for offer in offers)
        qos = QoSProfile(
            depth=_IMAGE_DEPTH if kind in (IMAGE, COMPRESSED_IMAGE) else _DEPTH,
            reliability=ReliabilityPolicy.BEST_EFFORT if lossy else ReliabilityPolicy.RELIABLE,
            durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
        )
        old_qos, subscription = self._followed.get(topic, (None, None))
        if qos == old_qos:
            return
        if subscription:
            self.destroy_subscription(subscription)
        self._followed[topic] = qos, None
        module, _, name = kind.rpartition("/")
        try:
            self._known[kind]
            message_class = getattr(importlib.import_module(module.replace("/", ".")), name)
        except (KeyError, ImportError, AttributeError):
            self.get_logger().warning(f"{topic} is not recorded: {kind} is not known here")
            self.complain(WARN, f"{topic} is not recorded: {kind} is not known here")
            return

        def receive(data: Any) -> None:
            with self._arrival:
                if self._waiting_bytes > _MOST_WAITING_BYTES:
                    self.counters["dropped"] += 1
                    return
                time_ns = self._epoch_ns + time.monotonic_ns()
                self._waiting.append((time.monotonic(), topic, kind, time_ns, data, latched))
                self._waiting_bytes += len(data)
                self._arrival.notify()

        subscription = self.create_subscription(message_class, topic, receive, qos, raw=True)
        self._followed[topic] = qos, subscription

    def work(self) -> None:
        if not self._path:
            return
        with closing(BagWriter(self._path)) as bag:
            self.set_state(OK, f"recording to {self._path}")
            while self._waiting or not self.stopping.is_set():
                with self._arrival:
                    if not self._arrival.wait_for(lambda: self._waiting, _POLL_S):
                        continue
                    arrival_s, topic, kind, time_ns, data, latched = self._waiting.popleft()
                    self._waiting_bytes -= len(data)
                bag.write(topic, kind, time_ns, data, latched)
                self.count_frame(time.monotonic() - arrival_s)
        if dropped := self.counters["dropped"]:
            self.get_logger().warning(
                f"{self._path} lacks {dropped} messages: the disk is too slow"
            )


def main() -> int:
    return run_node(BagRecorder)
