"""What other stages found: the previous estimator's rate for this frame, and the last guide."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from std_msgs.msg import Bool

from star_tracker.io.ros_messages import stamp_ns
from star_tracker.model.guide import Guide
from star_tracker.model.results import Centroids, NoResult, Rate
from star_tracker.settings import setting
from star_tracker_msgs import msg
from star_tracker_node.conversions import UNEVEN, read_centroids, read_rate
from star_tracker_node.guide_messages import GuideReader
from star_tracker_node.node import TrackerNode
from star_tracker_node.stage import RESULT_QUEUE
from star_tracker_node.subscriptions import Companion


@dataclass(frozen=True, kw_only=True)
class HintSettings:
    hint_wait_s: float = setting(
        0.5, "longest wait for the previous estimator's rate; 0 does without it", range=(0.0, 600.0)
    )


class Rates:
    """An estimator's rates by frame, each with what the gyro has learned of the stamps."""

    def __init__(
        self, node: TrackerNode, topic: str, wanted: Callable[[], object] = lambda: True
    ) -> None:
        self._rates = Companion(node, msg.Rate, topic, wanted)
        self._timings = Companion(node, msg.Timing, "timing", wanted) if topic == "rate" else None

    def take(self, frame_ns: int, wait_s: float) -> Rate | NoResult | None:
        if not (message := self._rates.take(frame_ns, wait_s)):
            return None
        rate = read_rate(message)
        if not (rate and self._timings and UNEVEN in message.reason):
            return rate
        timing = self._timings.take(frame_ns, wait_s) or self._timings.messages.latest
        return replace(rate, stamp_sigma_s=timing.sigma_s) if timing else rate


class Hints:
    def __init__(self, node: TrackerNode, topic: str) -> None:
        self.wait_s = node.declare(HintSettings).hint_wait_s
        self._rates = Rates(node, topic) if self.wait_s else None

    def take(self, centroids: msg.Centroids) -> Rate | NoResult | None:
        return self._rates.take(stamp_ns(centroids), self.wait_s) if self._rates else None


class CentroidReader:
    """Reads centroids, and adds what their camera last said of its stamps and its compression."""

    def __init__(self, node: TrackerNode) -> None:
        self._said: dict[str, Any] = {}
        node.create_subscription(msg.Timing, "camera_timing", self._on_timing, RESULT_QUEUE)
        node.create_subscription(Bool, "inter_coded", self._on_coding, RESULT_QUEUE)

    def _on_timing(self, timing: msg.Timing) -> None:
        resolution_s = timing.resolution_s if timing.resolution_s > 0 else 0.0
        self._said = self._said | {"stamp_resolution_s": resolution_s}

    def _on_coding(self, message: Bool) -> None:
        self._said = self._said | {"inter_coded": message.data}

    def read(self, message: msg.Centroids) -> Centroids | NoResult:
        centroids = read_centroids(message)
        if isinstance(centroids, NoResult) or not self._said:
            return centroids
        return replace(centroids, **self._said)


@dataclass(frozen=True, kw_only=True)
class GuideSettings:
    guide_wait_s: float = setting(
        0.02,
        "longest wait for the last frame's guide, before the newest is used",
        range=(0.0, 600.0),
    )


class Guides:
    def __init__(self, node: TrackerNode) -> None:
        self._wait_s = node.declare(GuideSettings).guide_wait_s
        self._guides, self._reader = Companion(node, msg.Guide, "guide"), GuideReader()
        self._last_ns: int | None = None

    def before(self, frame_ns: int) -> Guide | None:
        """Call it once for every frame, in order."""
        last_ns, self._last_ns = self._last_ns, frame_ns
        message = None if last_ns is None else self._guides.take(last_ns, self._wait_s)
        return self._reader.read(message) if message else self.newest()

    def newest(self) -> Guide | None:
        message = self._guides.messages.latest
        return self._reader.read(message) if message else None

    def answers(self, frame_ns: int, timeout_s: float) -> bool:
        """Whether the identifier is done with the frame within this time, or is not running."""
        return self._guides.comes_within(frame_ns, timeout_s)


class OtherReadings:
    """The extractor sends them when the identifier is slow to answer, so none need be asked for."""

    def __init__(self, node: TrackerNode, wait_s: float) -> None:
        self._readings, self._wait_s = Companion(node, msg.Reading, "readings"), wait_s

    def of(self, frame_ns: int) -> Iterator[Centroids]:
        while (message := self._readings.take(frame_ns, self._wait_s)) and message.centroids:
            if not isinstance(reading := read_centroids(message.centroids[0]), NoResult):
                yield replace(reading, masked_share=message.masked_share)
