"""The extraction stage: one frame in, its centroids out.

With a lock it reads a window at each expected star. Without one, or if the windows come up short,
it searches the whole frame, and offers further readings of it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from star_tracker.extraction.cutouts import cut_out
from star_tracker.extraction.defect_map import DefectMap, SolvedFrame
from star_tracker.extraction.search import FrameSearch, Sensor
from star_tracker.extraction.streak_fit import SmearGuess
from star_tracker.extraction.windows import Expectation, WindowReader
from star_tracker.imaging.fitting import Optics
from star_tracker.maths.geometry import Array
from star_tracker.model.frame import Frame
from star_tracker.model.guide import Guide, Lock
from star_tracker.model.results import Centroids, Smear
from star_tracker.model.spot import Spot
from star_tracker.settings import Settings

# A locked camera's whole frame is still searched this often, to learn the sensor's defects and
# noise. A search costs five to ten locked frames, so this adds about a quarter to the mean.
_SURVEY_FRAMES = 30
_RIDGED_SHARE = 0.25  # of a frame behind spokes, from which a window's flat background will not do
_FEW_RIDGES_SHARE = 0.05  # of a frame, up to which its stars' pictures are fit to learn from
_PLENTY_SHARE = 0.5  # of the last frame's stars; with fewer in the windows, a search may find more
_CONFIRMING_SHARE, _SAME_STAR_PX = 0.75, 2.0  # a search that misses more was misled by clutter
_SAME_READING_SHARE = 0.5  # of the identified stars; a reading that lacks more was not the one used
_MEMORY_FRAMES = 5  # for which a smear is still tried, across a poor patch of sky
_SMEAR_CHANGE = 0.03  # σ of a smear's change from frame to frame, as a share of it
_STAMP_SLACK = 1.5  # an exposure may seem this much longer than a gap between jittery stamps
_SPEED_CHANGE = 1.5  # an unknown exposure is measured again when the speed has grown by this


class Extractor:
    """Remembers only what belongs to the sensor, and the last smear as a place to start."""

    def __init__(
        self, settings: Settings, defects: DefectMap | None = None, spot: Spot | None = None
    ) -> None:
        """The `spot`, as from an earlier run, serves until there is a guide."""
        self._starting_spot = spot
        self._settings, self._given_defects = settings, defects or DefectMap()
        self._windows = WindowReader(settings)
        self.reset()

    def reset(self) -> None:
        self.defects = replace(self._given_defects)
        self._sensor: Sensor | None = None
        self._optics = Optics()
        self._spot: Spot | None = None
        self._last_smear: Smear | None = None
        self._smear_age = self._frames_since_search = 0
        self._smear_per_rate_s = self._searched_speed_rad_s = 0.0
        self._last: Centroids | None = None
        self._search: FrameSearch | None = None  # of the last frame, if it was searched

    def extract(self, frame: Frame, guide: Guide | None = None) -> Centroids:
        """The frame's likeliest reading."""
        last = self._last
        if last and (frame.stamp_ns < last.stamp_ns or frame.camera.size != last.camera.size):
            self.reset()
        if guide and not guide.holds_for(frame):
            guide = None
        if guide:
            self._learn(guide)
            if guide.camera is not frame.camera:
                frame = replace(frame, camera=guide.camera)
        self._search = None
        is_fitted = self._settings.centroid_method == "psf"
        spot = guide.spot if guide else self._starting_spot
        self._spot = spot if is_fitted and spot and spot.size_px == frame.camera.size else None
        centroids = self._read(frame, guide)
        # Behind the spokes of a glare, a star's picture shows the spokes.
        is_plain = self._sensor and not self._sensor.ridged_share > _FEW_RIDGES_SHARE
        if guide and guide.wants_cutouts and is_fitted and is_plain and self._sensor:
            cutouts = cut_out(frame, centroids, self._sensor.noise_floor, self.defects.sharp_px)
            centroids = replace(centroids, cutouts=cutouts)
        self._remember(centroids.smear)
        self._last = replace(centroids, mirrored=True) if guide and guide.mirrored else centroids
        return self._last

    def other_readings(self) -> Iterator[Centroids]:
        """Of the last frame, if it was searched. Asking for them changes no later result."""
        search, last = self._search, self._last
        if search and last and not last.window_count:
            for reading in search.others():
                yield replace(reading, mirrored=last.mirrored)

    def _learn(self, guide: Guide) -> None:
        """Take in what the identifier made of the last frame."""
        if not (self._last and guide.stamp_ns == self._last.stamp_ns and guide.stars):
            return
        self._remember(guide.stars.smear)
        if self._search:
            spots_px, stars_px = self._search.spots_px, guide.stars.positions_px
            if _are_near(stars_px, spots_px, _SAME_STAR_PX).mean() < _SAME_READING_SHARE:
                # Another reading held the stars, so the first measured the noise of its clutter.
                self._optics = Optics(guide.stars.spot_width_px)
            others_px = spots_px[~_are_near(spots_px, stars_px, _SAME_STAR_PX)]
            attitude = guide.lock.orientation.reference_from_image if guide.lock else None
            camera = guide.lock.camera if guide.lock else guide.camera
            self.defects.learn(
                SolvedFrame(camera, attitude, stars_px, others_px, self._search.sharp_px)
            )

    def _read(self, frame: Frame, guide: Guide | None) -> Centroids:
        expected = self._expect(frame, guide.lock) if guide and guide.lock else None
        found = None
        if expected and self._sensor and self._sensor.ridged_share < _RIDGED_SHARE:
            found = self._windows.read(frame, expected, self._sensor, self.defects)
        if not (found and expected):
            return self._search_frame(frame, guide, expected)
        centroids, self._optics = found
        self._frames_since_search += 1
        if self._sensor and self._sensor.masked_share:
            centroids = replace(centroids, masked_share=self._sensor.masked_share)
        is_plenty = len(centroids) >= _PLENTY_SHARE * expected.lock.found
        if is_plenty and not self._is_survey_due(frame, expected):
            return centroids
        searched = self._search_frame(frame, guide, expected)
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
        guess = SmearGuess(smear, Optics(lock.spot_width_px, self._optics.gain), bool(exposure_s))
        return Expectation(lock, lock.predict(frame.stamp_ns), rate_rad_s, guess, self._spot)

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

    def _search_frame(
        self, frame: Frame, guide: Guide | None, expected: Expectation | None
    ) -> Centroids:
        guess, known = self._guess_smear(expected), None
        if guide and guide.stars and guide.is_cluttered:
            known = Optics(guide.stars.spot_width_px, self._optics.gain)
            guess = guess._replace(optics=known) if guess and guide.stars.smear else None
        search = self._search = FrameSearch(
            frame, self._settings, self.defects, guess, known, self._spot
        )
        self._sensor, self._optics, self._frames_since_search = search.sensor, search.optics, 0
        if expected and (speed_rad_s := float(np.linalg.norm(expected.rate_rad_s))):
            smear = search.first.smear
            smear_rad = float(np.linalg.norm(smear.turn_rad)) if smear else 0.0
            self._smear_per_rate_s = smear_rad / speed_rad_s
            self._searched_speed_rad_s = speed_rad_s
        return search.first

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


def _are_near(points_px: Array, others_px: Array, reach_px: Array | float) -> Array:
    distances_px = np.abs((points_px @ (1, 1j))[:, None] - others_px @ (1, 1j))
    return distances_px.min(axis=1, initial=np.inf) < reach_px


def _confirms(searched: Centroids, windowed: Centroids) -> bool:
    """Whether the search has most of the windows' stars among its own brightest."""
    reach_px = _SAME_STAR_PX + 3 * np.sqrt(windowed.covariances_px2.trace(axis1=1, axis2=2))
    found = _are_near(windowed.positions_px, searched.positions_px[: 2 * len(windowed)], reach_px)
    return bool(found.mean() >= _CONFIRMING_SHARE)
