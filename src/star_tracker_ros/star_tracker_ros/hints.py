"""What other stages found: the previous estimator's rate for this frame, and the last guide."""

from dataclasses import dataclass

from star_tracker.io.ros_messages import stamp_ns
from star_tracker.model.guide import Guide
from star_tracker.model.results import NoResult, Rate
from star_tracker.settings import setting
from star_tracker_msgs import msg
from star_tracker_node.conversions import read_rate
from star_tracker_node.guide_messages import GuideReader
from star_tracker_node.node import TrackerNode
from star_tracker_node.subscriptions import Companion


@dataclass(frozen=True, kw_only=True)
class HintSettings:
    hint_wait_s: float = setting(
        0.5, "longest wait for the previous estimator's rate; 0 does without it", range=(0.0, 600.0)
    )


class Hints:
    def __init__(self, node: TrackerNode, topic: str) -> None:
        self.wait_s = node.declare(HintSettings).hint_wait_s
        self._rates = Companion(node, msg.Rate, topic) if self.wait_s else None

    def take(self, centroids: msg.Centroids) -> Rate | NoResult | None:
        message = self._rates and self._rates.take(stamp_ns(centroids), self.wait_s)
        return read_rate(message) if message else None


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
        message = message or self._guides.messages.latest
        return self._reader.read(message) if message else None
