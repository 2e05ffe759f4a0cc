"""The extraction stage: one frame in, its centroids out.

With a lock it reads a window at each expected star. Without one, or if the windows come up short,
it searches the whole frame.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from star_tracker.extraction.fixed_pattern import HotPixels
from star_tracker.extraction.search import Sensor, search_at_fixed_widths, search_frame
from star_tracker.extraction.streak_fit import SmearGuess
from star_tracker.extraction.windows import Expectation, WindowReader
from star_tracker.imaging.fitting import Optics
from star_tracker.model.frame import Frame
from star_tracker.model.guide import Guide, Lock
from star_tracker.model.results import Centroids, Smear
from star_tracker.settings import Settings

# A locked camera's whole frame is still searched this often, to learn the sensor's hot pixels
# and noise. A search costs five to ten locked frames, so this adds about a quarter to the mean.
_SURVEY_FRAMES = 30
_PLENTY_SHARE = 0.5  # of the last frame's stars; with fewer in the windows, a search may find more
_CONFIRMING_SHARE, _SAME_STAR_PX = 0.75, 2.0  # a search that misses more was misled by clutter
_MEMORY_FRAMES = 5  # for which a smear is still tried, across a poor patch of sky
_SMEAR_CHANGE = 0.03  # σ of a smear's change from frame to frame, as a share of it
_STAMP_SLACK = 1.5  # an exposure may seem this much longer than a gap between jittery stamps
_SPEED_CHANGE = 1.5  # an unknown exposure is measured again when the speed has grown by this


class Extractor:
    """Remembers only what belongs to the sensor, and the last smear as a place to start."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._windows = WindowReader(settings)
        self.reset()

    def reset(self) -> None:
        self._hot_pixels = HotPixels()
        self._sensor: Sensor | None = None
        self._optics = Optics()
        self._last_smear: Smear | None = None
        self._smear_age = self._frames_since_search = 0
        self._smear_per_rate_s = self._searched_speed_rad_s = 0.0
        self._last: Centroids | None = None

    def extract(self, frame: Frame, guide: Guide | None = None) -> Centroids:
        last, self._last = self._last, None
        if last and (frame.stamp_ns < last.stamp_ns or frame.camera.size != last.camera.size):
            self.reset()
        if not (guide and guide.holds_for(frame)):
            self._last = self._search(frame, None)
            return self._last
        if guide.camera is not frame.camera:
            frame = replace(frame, camera=guide.camera)
        centroids = self._track(frame, guide.lock)
        self._last = replace(centroids, mirrored=True) if guide.mirrored else centroids
        return self._last

    def at_fixed_widths(self, frame: Frame) -> Iterator[Centroids]:
        return search_at_fixed_widths(frame, self._settings)

    def _track(self, frame: Frame, lock: Lock | None) -> Centroids:
        expected = self._expect(frame, lock) if lock else None
        found = None
        if expected and self._sensor:
            found = self._windows.read(frame, expected, self._sensor, self._hot_pixels)
        if not (found and expected):
            return self._search(frame, expected)
        centroids, self._optics = found
        self._remember(centroids.smear)
        self._frames_since_search += 1
        is_plenty = len(centroids) >= _PLENTY_SHARE * expected.lock.found
        if is_plenty and not self._is_survey_due(frame, expected):
            return centroids
        searched = self._search(frame, expected)
        if _confirms(searched, centroids):
            return searched
        self._optics = found[1]
        return centroids

    def _expect(self, frame: Frame, lock: Lock) -> Expectation | None:
        if not lock.spin or frame.stamp_ns <= lock.stamp_ns:
            return None
        ahead_s = (frame.stamp_ns - lock.stamp_ns) / 1e9
        exposure_s = _known_exposure_s(frame, lock)
        half_s = (exposure_s or self._smear_per_rate_s) / 2
        smear = Smear(*lock.spin.turn(ahead_s - half_s, ahead_s + half_s), streak_count=0)
        rate_rad_s = lock.spin.rate_rad_s + lock.spin.acceleration_rad_s2 * ahead_s
        optics = Optics(lock.spot_width_px, self._optics.gain)
        return Expectation(
            lock,
            lock.predict(frame.stamp_ns),
            rate_rad_s,
            SmearGuess(smear, optics, is_predicted=bool(exposure_s)),
        )

    def _is_survey_due(self, frame: Frame, expected: Expectation) -> bool:
        if self._frames_since_search >= _SURVEY_FRAMES:
            return True
        if expected.smear_guess.is_predicted or self._smear_per_rate_s:
            return False
        # The spots were round at the last search, but at this speed they may no longer be.
        speed_rad_s = math.hypot(*expected.rate_rad_s.tolist())
        moved_px = speed_rad_s * (frame.stamp_ns - expected.lock.stamp_ns) / 1e9 * frame.camera.fx
        is_faster = speed_rad_s > _SPEED_CHANGE * self._searched_speed_rad_s
        return is_faster and moved_px > 2 * expected.lock.spot_width_px

    def _search(self, frame: Frame, expected: Expectation | None) -> Centroids:
        guess = self._guess_smear(expected)
        centroids, fitted, self._sensor = search_frame(
            frame, self._settings, self._hot_pixels, guess
        )
        self._optics, self._frames_since_search = fitted.optics, 0
        self._remember(fitted.smear)
        if expected and (speed_rad_s := float(np.linalg.norm(expected.rate_rad_s))):
            smear_rad = float(np.linalg.norm(fitted.smear.turn_rad)) if fitted.smear else 0.0
            self._smear_per_rate_s = smear_rad / speed_rad_s
            self._searched_speed_rad_s = speed_rad_s
        return centroids

    def _remember(self, smear: Smear | None) -> None:
        self._smear_age = 0 if smear else self._smear_age + 1
        if smear or self._smear_age >= _MEMORY_FRAMES:
            self._last_smear = smear

    def _guess_smear(self, expected: Expectation | None) -> SmearGuess | None:
        """The lock's smear, which follows a changing rate, or else the last one seen."""
        if expected and expected.is_smeared:
            return expected.smear_guess
        if not (smear := self._last_smear):
            return None
        change = _SMEAR_CHANGE**2 * (smear.turn_rad @ smear.turn_rad) * np.eye(3)
        loosened = replace(smear, covariance_rad2=smear.covariance_rad2 + change)
        return SmearGuess(loosened, self._optics)


def _known_exposure_s(frame: Frame, lock: Lock) -> float:
    """On the scale of the stamps. It is not if they only number the frames, or come too fast."""
    fits = frame.exposure_s < _STAMP_SLACK * (frame.stamp_ns - lock.stamp_ns) / 1e9
    return frame.exposure_s if frame.timed and fits else 0.0


def _confirms(searched: Centroids, windowed: Centroids) -> bool:
    """Whether the search has most of the windows' stars among its own brightest."""
    brightest = searched.positions_px[: 2 * len(windowed)] @ (1, 1j)
    distances_px = np.abs((windowed.positions_px @ (1, 1j))[:, None] - brightest)
    reach_px = _SAME_STAR_PX + 3 * np.sqrt(windowed.covariances_px2.trace(axis1=1, axis2=2))
    return bool((distances_px < reach_px[:, None]).any(axis=1).mean() >= _CONFIRMING_SHARE)
