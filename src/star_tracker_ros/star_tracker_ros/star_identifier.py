"""Centroids in, attitude out."""

import math
from collections import deque
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped, QuaternionStamped
from sensor_msgs.msg import Image

from star_tracker.fusion.body import SITE_SETTINGS, Body, BodySettings, roll_pitch_rad
from star_tracker.identification.identifier import Identifier
from star_tracker.io.annotate import annotate
from star_tracker.io.ros_messages import decode_image, stamp_ns
from star_tracker.io.sequence import CameraOptions
from star_tracker.maths.geometry import to_quaternion
from star_tracker.model.learned import learned_of
from star_tracker.model.results import Attitude, NoResult
from star_tracker.settings import Settings
from star_tracker_msgs.msg import Centroids, Extraction, Guide, Solution
from star_tracker_node.conversions import (
    angular_covariance,
    solution_message,
    with_extraction,
)
from star_tracker_node.guide_messages import guide_message
from star_tracker_node.node import ERROR, OK, WARN
from star_tracker_node.process import run_node
from star_tracker_node.publishing import IMAGE_QUEUE, header, image_message, nanoseconds, quaternion
from star_tracker_node.stage import NO_CENTROIDS, RESULT_QUEUE, Stage
from star_tracker_node.subscriptions import Companion, FollowingSubscription
from star_tracker_ros.hints import CentroidReader, Hints, OtherReadings
from star_tracker_ros.keeping import Start
from star_tracker_ros.mount import MountPublisher

_SETTINGS = (
    "identification_method",
    "tracking",
    "catalogue",
    "observer_velocity_km_s",
    *SITE_SETTINGS,
)
_EXTRACTOR_WAIT_S = 0.5  # at least, for what the extractor sends after a frame's centroids
_DRIFT_PX = 0.5
_STEEP_PITCH_DEG = 80.0


class StarIdentifier(Stage):
    def __init__(self, **options: Any) -> None:
        super().__init__("star_identifier", NO_CENTROIDS, **options)
        settings = self.declare(Settings, _SETTINGS)
        start = Start(self, self.declare(CameraOptions, ("camera_file",)).camera_file)
        lens, spot, _ = learned_of(start.camera)
        self._identifier = Identifier(settings, lens, spot)
        self._hints = Hints(self, "rate")
        self._body = Body(self.declare(BodySettings), settings)
        self._mount = MountPublisher(self, self._body)
        self._attitude = self.create_publisher(QuaternionStamped, "attitude", RESULT_QUEUE)
        self._pose = self.create_publisher(PoseWithCovarianceStamped, "pose", RESULT_QUEUE)
        self._solution = self.create_publisher(Solution, "solution", RESULT_QUEUE)
        self._guide = self.create_publisher(Guide, "guide", RESULT_QUEUE)
        self._extractor_wait_s = max(self._hints.wait_s, _EXTRACTOR_WAIT_S)
        self._extractions = Companion(self, Extraction, "extraction")
        self._readings = OtherReadings(self, self._extractor_wait_s)
        self._annotated = self.create_publisher(Image, "annotated_image", IMAGE_QUEUE)
        self._images: deque[Image] = deque(maxlen=4)
        self._image_input = FollowingSubscription(
            self, Image, "image_raw", self._images.append, IMAGE_QUEUE,
            wanted=self._wants_images,
        )  # fmt: skip
        self._reader = CentroidReader(self)
        self.create_subscription(Centroids, "centroids", self.enqueue, RESULT_QUEUE)

    def _wants_images(self) -> bool:
        """Only while someone looks, and never compressed ones, whose type would clash."""
        if not self._annotated.get_subscription_count():
            return False
        publishers = self.get_publishers_info_by_topic(self.resolve_topic_name("image_raw"))
        return {publisher.topic_type for publisher in publishers} == {"sensor_msgs/msg/Image"}

    def refuse(self, message: Centroids, why: NoResult) -> None:
        self._answer_with(message, why)

    def process(self, message: Centroids) -> None:
        centroids = self._reader.read(message)
        extraction = self._extractions.take(stamp_ns(message), self._extractor_wait_s)
        hint = self._hints.take(message)
        attitude: Attitude | NoResult
        if isinstance(centroids, NoResult):
            attitude = centroids
        else:
            was_searched = extraction and not extraction.window_count
            others = self._readings.of(centroids.stamp_ns) if was_searched else ()
            centroids, attitude = self._identifier.track(
                with_extraction(centroids, extraction), hint, others
            )
            self.details["false_candidates"] = (
                len(centroids) - len(attitude.star_ids) if attitude else ""
            )
            self.details["masked"] = f"{centroids.masked_share:.0%}"
        self._mount.announce(message.header)
        if attitude:
            self._publish(attitude)
        else:
            self.set_state(WARN, attitude.reason)
        solution = self._answer_with(message, attitude)
        if self._annotated.get_subscription_count() and not message.error:
            with self.surviving():  # the frame has had its answer
                image_ns = nanoseconds(extraction.image_stamp) if extraction else stamp_ns(message)
                self._annotate(message, solution, image_ns)

    def _answer_with(self, message: Centroids, attitude: Attitude | NoResult) -> Solution:
        solution = solution_message(message.header, attitude)
        self._solution.publish(solution)
        self._guide.publish(guide_message(message.header, self._identifier.guide))
        return solution

    def _publish(self, attitude: Attitude) -> None:
        optical = quaternion(attitude.quaternion_xyzw)
        self._attitude.publish(
            QuaternionStamped(header=header(attitude.stamp_ns, "icrs"), quaternion=optical)
        )
        self._publish_pose(attitude)
        self.details |= {
            "stars": len(attitude.star_ids),
            "residual_px": f"{attitude.residual_px:.2f}",
        }
        change = attitude.calibration_change
        self.details |= {
            "fov_deg": f"{attitude.fov_deg:.3f}",
            "calibration_focal_error": f"{change.focal_share if change else 0:+.3%}",
            "calibration_centre_error_px": f"{change.centre_px if change else 0:.1f}",
            "calibration_error_px": f"{attitude.calibration_error_px:.2f}",
        }
        if given_deg := attitude.refuted_fov_deg:
            found = f"{attitude.fov_deg:.1f}°, not the {given_deg:.1f}° given"
            self.set_state(WARN, f"the field of view is {found}")
        elif change and (change.corner_px > _DRIFT_PX or change.cause):
            self.set_state(WARN, f"calibration drifting: {change}; calibrate again")
        else:
            self.set_state(OK, "tracking" if attitude.tracked else "solved lost in space")

    def _publish_pose(self, attitude: Attitude) -> None:
        if not (found := self._body.pose(attitude)):
            self.complain(ERROR, "clock trouble: east-north-up needs stamps with the real date")
            return
        body, covariance = found
        pose = PoseWithCovarianceStamped(header=header(attitude.stamp_ns, self._body.world_frame))
        pose.pose.pose.orientation = quaternion(to_quaternion(body))
        pose.pose.covariance = angular_covariance(covariance)
        self._pose.publish(pose)
        if abs(math.degrees(roll_pitch_rad(body)[1])) > _STEEP_PITCH_DEG:
            self.complain(WARN, "pitch near ±90°: Euler-angle filters are unreliable; use `imu`")

    def _annotate(self, centroids: Centroids, solution: Solution, image_ns: int) -> None:
        for image in list(self._images):
            if stamp_ns(image) == image_ns:
                pointing = f"RA {solution.ra_deg:.4f}°, Dec {solution.dec_deg:+.4f}°"
                picture = annotate(
                    decode_image(image).pixels,
                    np.reshape(centroids.positions_px, (-1, 2)),
                    np.reshape(solution.star_positions_px, (-1, 2)),
                    np.array(solution.star_ids),
                    solution.reason or pointing,
                )
                self._annotated.publish(image_message(image.header, picture))
                return


def main() -> int:
    return run_node(StarIdentifier)
