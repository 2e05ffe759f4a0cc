"""Images in, centroids out."""

from dataclasses import fields
from typing import Any

from sensor_msgs.msg import CompressedImage, Image
from std_msgs.msg import Header

from star_tracker.errors import InputError
from star_tracker.extraction.defect_files import starting_defects, with_stored
from star_tracker.extraction.extractor import Extractor
from star_tracker.io.ros_messages import stamp_ns
from star_tracker.io.sequence import CameraOptions
from star_tracker.model.learned import learned_of
from star_tracker.model.pictures import PictureMemory
from star_tracker.model.results import NoResult
from star_tracker.settings import Settings
from star_tracker_msgs.msg import Centroids, Extraction, Reading
from star_tracker_node.conversions import centroids_message, extraction_message
from star_tracker_node.node import OK, WARN
from star_tracker_node.process import run_node
from star_tracker_node.publishing import header
from star_tracker_node.stage import RESULT_QUEUE, Stage
from star_tracker_ros.hints import Guides
from star_tracker_ros.image_input import ImageInput
from star_tracker_ros.keeping import Keeper, Start

_STAMP_LIMIT_NS = 2**31 * 10**9
_SOLVING_S = 0.02  # in which the other stages solve a frame whose first reading is right
# `catalogue` is accepted for older parameter files; the guide brings the stars.
_SETTINGS = (
    "centroid_method", "colour_method", "threshold_snr", "max_stars", "defects_file",
    "defects_dark_file", "catalogue",
)  # fmt: skip
# A message's stamp is never in a time zone.
_CAMERA_OPTIONS = [item.name for item in fields(CameraOptions) if item.name != "time_zone"]


class CentroidExtractor(Stage):
    def __init__(self, **options: Any) -> None:
        silence = "no images: check that the camera runs, and the topic's name"
        super().__init__("centroid_extractor", silence, **options)
        settings, self._camera_options = (
            self.declare(Settings, _SETTINGS),
            self.declare(CameraOptions, _CAMERA_OPTIONS),
        )
        self._start = start = Start(self, self._camera_options.camera_file)
        defects = with_stored(starting_defects(settings), start.camera)
        self._extractor = Extractor(settings, defects, learned_of(start.camera).spot)
        self._guides, self._keeper = Guides(self), Keeper(self, settings, start)
        self._centroids = self.create_publisher(Centroids, "centroids", RESULT_QUEUE)
        self._extraction = self.create_publisher(Extraction, "extraction", RESULT_QUEUE)
        self._readings = self.create_publisher(Reading, "readings", RESULT_QUEUE)
        self._pictures = PictureMemory()
        self._header: Header | None = None  # of the frame in hand, with its stamp corrected
        self._input = ImageInput(self, "image_raw", self.enqueue)

    def work(self) -> None:
        super().work()
        with self.surviving():
            self._keeper.note(self._guides.newest())
        self._keeper.finish(self._extractor.defects)

    def refuse(self, message: Image | CompressedImage, why: NoResult) -> None:
        stamped = self._header or message.header
        self._centroids.publish(Centroids(header=stamped, error=why.reason))
        self._extraction.publish(Extraction(header=stamped, image_stamp=message.header.stamp))

    def process(self, message: Image | CompressedImage) -> None:
        self._header = None
        try:
            frame = self._input.frame(message, self._camera_options)
            if abs(frame.stamp_ns) >= _STAMP_LIMIT_NS:
                raise InputError(f"a stamp of {frame.stamp_ns / 1e9:.0f} s overflows a header")
        except InputError as error:
            self._guides.before(stamp_ns(message))
            raise InputError(f"{self._input.topic}: {error}") from None
        stamped = self._header = header(frame.stamp_ns, message.header.frame_id)
        guide = self._guides.before(frame.stamp_ns)
        if (fault := self._pictures.fault(frame, guide)) is not None:
            self.refuse(message, fault)
            self.set_state(WARN, fault.reason)
            return
        centroids = self._extractor.extract(frame, guide)
        self._pictures.remember(frame, centroids)
        self._centroids.publish(centroids_message(stamped, centroids))
        self._extraction.publish(extraction_message(stamped, centroids, message.header.stamp))

        if not centroids.window_count:
            with self.surviving():  # the frame has had its result
                self._offer_readings(stamped, frame.stamp_ns)

        self.details |= {
            "windows": centroids.window_count,
            "masked": f"{centroids.masked_share:.0%}",
            "defects": self._extractor.defects.known_count,
        }
        self.details |= {"stars": len(centroids), "spot_width_px": f"{centroids.spot_width_px:.2f}"}
        if centroids.blinded:
            self.set_state(WARN, "blinded: point away from the light, or shorten the exposure")
        elif misfit := self._start.misfit(frame.camera):
            self.set_state(WARN, misfit)
        elif not frame.camera.calibrated:
            self.set_state(WARN, "no calibration: the lens is fitted on every frame")
        else:
            self.set_state(OK, "extracting")
        self._keeper.note(guide)
        self._keeper.save_if_due(self._extractor.defects)

    def _offer_readings(self, stamped: Header, frame_ns: int) -> None:
        """Only for as long as the identifier has not answered, since each takes a whole search."""
        if self._guides.answers(frame_ns, _SOLVING_S):
            return
        try:
            for reading in self._extractor.other_readings():
                centroids = [centroids_message(stamped, reading)]
                self._readings.publish(
                    Reading(header=stamped, centroids=centroids, masked_share=reading.masked_share)
                )
                if self._guides.answers(frame_ns, 0.0):
                    return
        finally:
            self._readings.publish(Reading(header=stamped))


def main() -> int:
    return run_node(CentroidExtractor)
