"""The whole pipeline without ROS: the same stages as the nodes, called one after another."""

import time
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from star_tracker.camera import Camera
from star_tracker.errors import InputError
from star_tracker.extraction.extractor import Extractor
from star_tracker.files.images import parse_time
from star_tracker.frame import Frame, check_pixels
from star_tracker.geometry import Array
from star_tracker.identification.identifier import Identifier
from star_tracker.results import Attitude, Centroids, NoResult
from star_tracker.settings import Settings


@dataclass(frozen=True, eq=False)
class Report:
    """Everything measured from one frame."""

    centroids: Centroids
    attitude: Attitude | NoResult
    timing_ms: dict[str, float]


class Tracker:
    """Takes the frames of one camera in order."""

    def __init__(self, settings: Settings | None = None) -> None:
        self._settings = settings or Settings()
        self._extractor = Extractor(self._settings)
        self._identifier = Identifier(self._settings)

    def reset(self) -> None:
        """Forget earlier frames, so that the next is lost in space."""
        self._identifier.reset()

    def process(self, frame: Frame) -> Report:
        clock = _Stopwatch()
        centroids = self._extractor.extract(frame)
        clock.lap("extract")
        attitude = self._identifier.identify(centroids)
        clock.lap("identify")
        return Report(centroids, attitude, clock.laps_ms | {"total": sum(clock.laps_ms.values())})


def solve(
    pixels: Array,
    *,
    camera: Camera | None = None,
    fov_deg: float | None = None,
    time: datetime | str | None = None,
    settings: Settings | None = None,
) -> Attitude | NoResult:
    """The attitude of one image, lost in space.

    Give a calibration, a field of view across the width to within 10%, or neither.
    `time` is UTC unless it has a zone.
    """
    if camera and fov_deg is not None:
        raise InputError("give a camera or a field of view, not both")
    pixels = np.asarray(pixels)
    check_pixels(pixels)
    camera = camera or Camera.from_fov(pixels.shape[1], pixels.shape[0], fov_deg)
    stamp_ns = 0 if time is None else parse_time(str(time))
    return Tracker(settings).process(Frame(pixels, camera, stamp_ns)).attitude


class _Stopwatch:
    def __init__(self) -> None:
        self.laps_ms: dict[str, float] = {}
        self._last_s = time.perf_counter()

    def lap(self, name: str) -> None:
        previous_s, self._last_s = self._last_s, time.perf_counter()
        self.laps_ms[name] = 1000 * (self._last_s - previous_s)
