"""The rate that the estimator before this one found for the same frame."""

from dataclasses import dataclass

from star_tracker.io.ros_messages import stamp_ns
from star_tracker.model.results import NoResult, Rate
from star_tracker.settings import setting
from star_tracker_msgs import msg
from star_tracker_node.conversions import read_rate
from star_tracker_node.node import TrackerNode
from star_tracker_node.subscriptions import Companion


@dataclass(frozen=True, kw_only=True)
class HintSettings:
    hint_wait_s: float = setting(
        0.5, "longest wait for the previous estimator's rate; 0 does without it", range=(0.0, 600.0)
    )


class Hints:
    def __init__(self, node: TrackerNode, topic: str) -> None:
        self._wait_s = node.declare(HintSettings).hint_wait_s
        self._rates = Companion(node, msg.Rate, topic) if self._wait_s else None

    def take(self, centroids: msg.Centroids) -> Rate | NoResult | None:
        message = self._rates and self._rates.take(stamp_ns(centroids), self._wait_s)
        return read_rate(message) if message else None
