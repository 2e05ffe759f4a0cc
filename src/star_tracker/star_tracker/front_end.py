"""The first stage of a sequence: extraction, plus what one solved frame teaches of the camera.

Rates need the focal length and the image's handedness, and cannot find either. Until a frame
solves they use the camera as given.
"""

from dataclasses import replace

from star_tracker.extraction.extractor import Extractor
from star_tracker.identification.occasional import OccasionalIdentifier
from star_tracker.model.camera import Camera
from star_tracker.model.frame import Frame
from star_tracker.model.results import Centroids
from star_tracker.settings import Settings

_LEARNED_FOCAL_TOLERANCE = 0.004


class FrontEnd:
    def __init__(self, settings: Settings) -> None:
        self.extractor = Extractor(settings)
        self._identifier = OccasionalIdentifier(settings)
        self.reset()

    def reset(self) -> None:
        self.extractor.reset()
        self._identifier.reset()
        self._last: tuple[Camera, int] | None = None  # the last frame's camera and stamp
        self._learned: Camera | None = None
        self._mirrored = False

    def extract(self, frame: Frame) -> Centroids:
        if self._last and (frame.camera != self._last[0] or frame.stamp_ns < self._last[1]):
            self.reset()
        self._last = frame.camera, frame.stamp_ns
        centroids = self.extractor.extract(replace(frame, camera=self._learned or frame.camera))
        if not self._learned and frame.timed and len(centroids) > 3:
            self._learn(centroids)
            if self._learned and not frame.camera.calibrated:  # smear depends on the lens
                centroids = self.extractor.extract(replace(frame, camera=self._learned))
        return replace(centroids, mirrored=self._mirrored)

    def _learn(self, centroids: Centroids) -> None:
        if attitude := self._identifier.identify(centroids):
            fitted = replace(attitude.camera, focal_tolerance=_LEARNED_FOCAL_TOLERANCE)
            self._learned = centroids.camera if centroids.camera.calibrated else fitted
            self._mirrored = attitude.mirrored
