"""Centroids in, the chord method's rate out."""

from typing import Any

from star_tracker.io.ros_messages import stamp_ns
from star_tracker.model.results import NoResult
from star_tracker.rate import chords
from star_tracker.settings import Settings
from star_tracker_msgs.msg import Centroids, Rate
from star_tracker_node.conversions import rate_message
from star_tracker_node.node import OK
from star_tracker_node.process import run_node
from star_tracker_node.stage import NO_CENTROIDS, RESULT_QUEUE, Stage
from star_tracker_ros.hints import CentroidReader, Guides


class ChordEstimator(Stage):
    def __init__(self, **options: Any) -> None:
        super().__init__("chord_estimator", NO_CENTROIDS, **options)
        self._estimator = chords.ChordEstimator(self.declare(Settings, ("chord_method",)))
        self._guides = Guides(self)
        self._rate = self.create_publisher(Rate, "chord_rate", RESULT_QUEUE)
        self._reader = CentroidReader(self)
        self.create_subscription(Centroids, "centroids", self.enqueue, RESULT_QUEUE)

    def refuse(self, message: Centroids, why: NoResult) -> None:
        self._rate.publish(rate_message(message.header, why))

    def process(self, message: Centroids) -> None:
        guide = self._guides.before(stamp_ns(message))
        centroids = self._reader.read(message)
        rate = (
            self._estimator.skip(centroids)
            if isinstance(centroids, NoResult)
            else self._estimator.estimate(centroids, guide)
        )
        self._rate.publish(rate_message(message.header, rate))
        # Having no chords is normal at rest, and the gyro reports what matters.
        self.set_state(OK, rate.reason if not rate else f"measuring by {rate.method}")


def main() -> int:
    return run_node(ChordEstimator)
