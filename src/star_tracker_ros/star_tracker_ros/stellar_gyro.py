"""Centroids in, the best rate and the relative attitude out."""

from typing import Any

from geometry_msgs.msg import TwistWithCovarianceStamped

from star_tracker.io.ros_messages import stamp_ns
from star_tracker.model.results import NoResult
from star_tracker.rate import gyro
from star_tracker.settings import Settings
from star_tracker_msgs.msg import Centroids, Rate, RelativeAttitude, Timing
from star_tracker_node.conversions import (
    rate_message,
    relative_message,
    twist_message,
)
from star_tracker_node.node import OK, WARN
from star_tracker_node.process import run_node
from star_tracker_node.stage import NO_CENTROIDS, RESULT_QUEUE, Stage
from star_tracker_ros.hints import CentroidReader, Guides, Hints


class StellarGyro(Stage):
    def __init__(self, **options: Any) -> None:
        super().__init__("stellar_gyro", NO_CENTROIDS, **options)
        self.declare(Settings, ("catalogue",))  # for older parameter files; the gyro needs none
        self._gyro, self._guides = gyro.StellarGyro(), Guides(self)
        self._hints = Hints(self, "chord_rate")
        self._twist = self.create_publisher(TwistWithCovarianceStamped, "twist", RESULT_QUEUE)
        self._relative = self.create_publisher(RelativeAttitude, "relative_attitude", RESULT_QUEUE)
        self._rate = self.create_publisher(Rate, "rate", RESULT_QUEUE)
        self._timing = self.create_publisher(Timing, "timing", RESULT_QUEUE)
        self._reader = CentroidReader(self)
        self.create_subscription(Centroids, "centroids", self.enqueue, RESULT_QUEUE)

    def refuse(self, message: Centroids, why: NoResult) -> None:
        self._rate.publish(rate_message(message.header, why))

    def process(self, message: Centroids) -> None:
        guide = self._guides.before(stamp_ns(message))
        centroids, hint = self._reader.read(message), self._hints.take(message)
        rate, relative = (
            (self._gyro.skip(centroids), None)
            if isinstance(centroids, NoResult)
            else self._gyro.estimate(centroids, hint, guide)
        )
        if rate and rate.stamp_sigma_s:
            self._timing.publish(Timing(header=message.header, sigma_s=rate.stamp_sigma_s))
        self._rate.publish(rate_message(message.header, rate))
        if not rate:
            self.set_state(WARN, rate.reason)
            return
        self._twist.publish(twist_message(message.header.frame_id, rate))
        if relative:
            self._relative.publish(relative_message(message.header, relative))
        self.details |= {"method": rate.method, "stars": rate.star_count}
        self.details["stamp_sigma_ms"] = f"{1000 * rate.stamp_sigma_s:.3g}"
        self.set_state(OK, f"measuring by {rate.method}" + ", unverified" * (not rate.verified))


def main() -> int:
    return run_node(StellarGyro)
