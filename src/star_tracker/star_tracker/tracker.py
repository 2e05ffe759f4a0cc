"""The loop, without ROS: the same stages as the nodes, called one after another."""

import time
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from star_tracker.errors import InputError
from star_tracker.extraction.defect_files import (
    rows_for,
    save_defects,
    starting_defects,
    with_stored,
)
from star_tracker.extraction.extractor import Extractor
from star_tracker.identification.identifier import Identifier
from star_tracker.io.images import parse_time
from star_tracker.maths.geometry import Array
from star_tracker.model.attempt import attempt
from star_tracker.model.camera import Camera
from star_tracker.model.frame import Frame, check_pixels
from star_tracker.model.learned import Learned, learned_of, with_learned
from star_tracker.model.lens import LensEstimate
from star_tracker.model.pictures import PictureMemory
from star_tracker.model.results import Attitude, Cause, Centroids, NoResult, Rate, RelativeAttitude
from star_tracker.model.spot import Spot
from star_tracker.rate.chords import ChordEstimator
from star_tracker.rate.gyro import StellarGyro
from star_tracker.settings import Settings


@dataclass(frozen=True, eq=False)
class Report:
    """Everything measured from one frame.

    Attributes:
        centroids: The stars that were found.
        attitude: Or why there is none.
        rate: The best there is, or why there is none.
        chord_rate: The chord method's own, or that from this frame's arcs.
        relative_attitude: With respect to an earlier frame, if the gyro has matched this one.
        timing_ms: Each stage's time, and their `total`, from the pixels to both results.
    """

    centroids: Centroids
    attitude: Attitude | NoResult
    rate: Rate | NoResult
    chord_rate: Rate | NoResult
    relative_attitude: RelativeAttitude | None
    timing_ms: dict[str, float]


class Tracker:
    """Takes the frames of one camera in order, and gives each one's attitude and rate."""

    def __init__(
        self,
        settings: Settings | None = None,
        lens: LensEstimate | None = None,
        spot: Spot | None = None,
    ) -> None:
        """`lens` and `spot` are an earlier tracker's. They replace those of the frames' camera."""
        self._settings = settings = settings or Settings()
        self._given, self._given_defects = Learned(lens, spot), starting_defects(settings)
        self._chords, self._gyro = ChordEstimator(settings), StellarGyro()
        self._pictures = PictureMemory()
        self._start_from(None)

    @property
    def camera(self) -> Camera | None:
        """With all that `process` has learned, for `save_camera`; None until a frame is solved."""
        guide, lens = self._identifier.guide, self.lens
        if not (self._has_solved and guide and lens):
            return None
        defects = rows_for(self._extractor.defects, lens.camera)
        return with_learned(guide.given_camera, Learned(lens, self.spot, defects))

    @property
    def lens(self) -> LensEstimate | None:
        """As learned so far; None until there is a calibration or a solved frame."""
        return self._identifier.lens

    @property
    def spot(self) -> Spot | None:
        """The shape of a star, as learned so far; None until then, and while a Gaussian will do."""
        return self._identifier.spot

    def reset(self) -> None:
        """Forget earlier frames, and the lens, spot and defects that were learned from them."""
        for stage in (self._extractor, self._chords, self._gyro, self._identifier):
            stage.reset()
        self._pictures = PictureMemory()
        self._has_solved = False

    def save_defects(self) -> None:
        """Write the map of the sensor's defects, as learned so far, to `Settings.defects_file`."""
        if not self._settings.defects_file:
            raise InputError("there is nowhere to save the defects: set defects_file")
        save_defects(self._extractor.defects, self._settings)

    def process(self, frame: Frame) -> Report:
        """Measure the next frame, guided by those before it."""
        camera, started = frame.camera, self._started_camera
        if (camera.learned or started) and camera is not started and camera != started:
            self._start_from(camera)
        clock, guide = _Stopwatch(), self._identifier.guide
        centroids: Centroids | NoResult | None = self._pictures.fault(frame, guide)
        if centroids is None:
            centroids = attempt(self._extractor.extract, frame, guide)
        if isinstance(centroids, Centroids):
            self._pictures.remember(frame, centroids)
        clock.lap("extract")
        if isinstance(centroids, NoResult):
            rates = self._gyro.skip(centroids), self._chords.skip(centroids)
            return Report(_nothing_in(frame), centroids, *rates, None, clock.timing_ms())
        chord_rate = attempt(self._chords.estimate, centroids, guide)
        clock.lap("chords")
        measured = attempt(self._gyro.estimate, centroids, chord_rate, guide)
        rate, relative = (measured, None) if isinstance(measured, NoResult) else measured
        clock.lap("gyro")
        found = attempt(self._identifier.track, centroids, rate, self._extractor.other_readings())
        centroids, attitude = (centroids, found) if isinstance(found, NoResult) else found
        clock.lap("identify")
        self._has_solved |= bool(attitude)
        return Report(centroids, attitude, rate, chord_rate, relative, clock.timing_ms())

    def solve(self, frame: Frame) -> Report:
        """Forget earlier frames, and find this one's attitude alone."""
        if frame.camera.learned is not (self._started_camera and self._started_camera.learned):
            self._start_from(frame.camera)
        self.reset()
        clock = _Stopwatch()
        centroids = attempt(self._extractor.extract, frame)
        clock.lap("extract")
        if isinstance(centroids, NoResult):
            return Report(
                _nothing_in(frame), centroids, centroids, centroids, None, clock.timing_ms()
            )
        found = attempt(self._identifier.solve, centroids, self._extractor.other_readings())
        centroids, attitude = (centroids, found) if isinstance(found, NoResult) else found
        clock.lap("identify")
        alone = NoResult(Cause.NO_EARLIER_FRAME, "a rate needs an earlier frame")
        return Report(centroids, attitude, alone, alone, None, clock.timing_ms())

    def _start_from(self, camera: Camera | None) -> None:
        """Begin afresh, with what this camera's calibration has learned."""
        stored = learned_of(camera)
        lens, spot = self._given.lens or stored.lens, self._given.spot or stored.spot
        self._extractor = Extractor(self._settings, with_stored(self._given_defects, camera), spot)
        self._identifier = Identifier(self._settings, lens, spot)
        self._started_camera = camera if camera and camera.learned else None
        self._has_solved = False


def _nothing_in(frame: Frame) -> Centroids:
    empty = np.zeros((0, 2)), np.zeros((0, 2, 2)), np.zeros(0)
    return Centroids(frame.camera, *empty, stamp_ns=frame.stamp_ns, timed=frame.timed)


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
    return Tracker(settings).solve(Frame(pixels, camera, stamp_ns)).attitude


class _Stopwatch:
    def __init__(self) -> None:
        self._laps_ms: dict[str, float] = {}
        self._last_s = time.perf_counter()

    def lap(self, name: str) -> None:
        previous_s, self._last_s = self._last_s, time.perf_counter()
        self._laps_ms[name] = 1000 * (self._last_s - previous_s)

    def timing_ms(self) -> dict[str, float]:
        return self._laps_ms | {"total": sum(self._laps_ms.values())}
