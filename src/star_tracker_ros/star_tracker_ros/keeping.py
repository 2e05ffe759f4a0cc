"""What a node starts from, and how the extractor saves what the graph has learned."""

import threading
import time
from dataclasses import dataclass

from star_tracker.errors import InputError
from star_tracker.extraction.defect_files import rows_for, save_defects
from star_tracker.extraction.defect_map import DefectMap
from star_tracker.io.bags.topics import is_rectified
from star_tracker.io.calibration import CalibrationTarget, check_target_of_rectified, load_view
from star_tracker.model.camera import Camera
from star_tracker.model.guide import Guide
from star_tracker.model.learned import Learned, with_learned
from star_tracker.settings import Settings, setting
from star_tracker_node.node import ERROR, TrackerNode

_SAVE_PERIOD_S = 60.0  # chosen: the learning that a power cut loses, against an SD card's wear


@dataclass(frozen=True, kw_only=True)
class StartSettings:
    learned_file: str = setting(
        "", "calibration whose lens, spot and defects to start from, if it is not camera_file"
    )


@dataclass(frozen=True, kw_only=True)
class SaveSettings:
    save_calibration_file: str = setting(
        "", "calibration to save the lens, spot and defects in, every minute and at shutdown"
    )


class Start:
    """The calibration that a node starts from. CameraInfo has no room for what was learned."""

    def __init__(self, node: TrackerNode, camera_file: str) -> None:
        self.path = node.declare(StartSettings).learned_file or camera_file
        self.is_rectified = is_rectified(node.resolve_topic_name("image_raw"))
        self.camera = load_view(self.path, self.is_rectified) if self.path else None

    def misfit(self, camera: Camera) -> str:
        """Why what the file has learned is not used for frames of this camera; or empty."""
        stored = self.camera
        if not (stored and stored.learned) or stored.size == camera.size:
            return ""
        return (
            f"{self.path}: its lens, spot and defects are not used, as they are for "
            f"{stored.width}×{stored.height} pixels and the frames have "
            f"{camera.width}×{camera.height}"
        )


class Keeper:
    """Saves in a thread of its own, so that a slow disk drops no frame."""

    def __init__(self, node: TrackerNode, settings: Settings, start: Start) -> None:
        path = node.declare(SaveSettings).save_calibration_file
        self._target = CalibrationTarget(path, start.path) if path else None
        if start.is_rectified:
            check_target_of_rectified(path)
        self._node, self._settings = node, settings
        self._guide: Guide | None = None
        self._thread: threading.Thread | None = None
        self._due_s = time.monotonic() + _SAVE_PERIOD_S

    def note(self, guide: Guide | None) -> None:
        """Only the guide of a solved frame is known to hold this camera's lens."""
        if guide and guide.stars and (guide.lens or guide.camera.calibrated):
            self._guide = guide

    def save_if_due(self, defects: DefectMap) -> None:
        if time.monotonic() > self._due_s and not (self._thread and self._thread.is_alive()):
            self._due_s = time.monotonic() + _SAVE_PERIOD_S
            copy = DefectMap(defects.size, defects.rows)
            self._thread = threading.Thread(target=self._save, args=(copy, self._guide))
            self._thread.start()

    def finish(self, defects: DefectMap) -> None:
        if self._thread:
            self._thread.join()
        if self._target and not self._guide:
            self._node.get_logger().warning("no calibration is saved: no timed frame was solved")
        self._save(defects, self._guide)

    def _save(self, defects: DefectMap, guide: Guide | None) -> None:
        try:
            save_defects(defects, self._settings)
            if self._target and guide:
                learned = Learned(guide.lens, guide.spot, rows_for(defects, guide.camera))
                self._target.save(with_learned(guide.camera, learned))
        except InputError as error:  # a full disk must not stop the tracker
            self._node.complain(ERROR, str(error))
            self._node.get_logger().error(str(error))
