"""Read a locked frame in windows, and verify that what they hold is the expected sky."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from star_tracker.extraction.defect_map import DefectMap
from star_tracker.extraction.measurement import measure
from star_tracker.extraction.search import Sensor
from star_tracker.extraction.smear import SMEARED_WIDTHS
from star_tracker.extraction.streak_fit import SmearGuess
from star_tracker.extraction.window_fits import Windows, fit_spot_windows, fit_streak_windows
from star_tracker.imaging.background import to_mono
from star_tracker.imaging.boxes import BoxReader
from star_tracker.imaging.fitting import Optics
from star_tracker.maths.geometry import Array
from star_tracker.maths.matching import (
    GROWTH_FLOOR_PX,
    MAX_FALSE_MATCH_PROBABILITY,
    Points,
    log_prior,
    match_rotation,
)
from star_tracker.maths.pairing import log_odds_in_windows
from star_tracker.maths.projection import project_stars, shutter_of
from star_tracker.model.directions import Orientation
from star_tracker.model.frame import Frame
from star_tracker.model.guide import Lock
from star_tracker.model.results import Centroids
from star_tracker.model.spot import Spot
from star_tracker.settings import Settings

# The evidence for a star is that it lies at one point of its window, so a window that is too
# small proves nothing. The stars that were last found share at least this area.
_EVIDENCE_AREA_PX2 = 2000.0
_MIN_STARS = 4  # fewer never reach the limit in windows, and a search of the frame may


@dataclass(frozen=True, eq=False)
class Expectation:
    """What a lock says of one frame."""

    lock: Lock
    orientation: Orientation
    rate_rad_s: Array
    smear_guess: SmearGuess
    spot: Spot | None = None

    @cached_property
    def is_smeared(self) -> bool:
        """Whether the longest streak would be more than a slightly wider spot."""
        camera, (x, y, z) = self.lock.camera, self.smear_guess.smear.turn_rad.tolist()
        corner_px = math.hypot(camera.width, camera.height) / 2
        longest_px = math.hypot(math.hypot(x, y) * camera.fx, z * corner_px)
        return longest_px > SMEARED_WIDTHS * self.lock.spot_width_px


class WindowReader:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._boxes = settings, BoxReader()

    def read(
        self, frame: Frame, expected: Expectation, sensor: Sensor, defects: DefectMap
    ) -> tuple[Centroids, Optics] | None:
        """The frame's centroids and optics, or None unless the windows prove the lock."""
        lock, settings = expected.lock, self._settings
        shutter = shutter_of(expected.rate_rad_s if frame.timed else None, frame.line_delay_s)
        seen = project_stars(lock.camera, lock.stars, expected.orientation, shutter, lock.depth)
        if len(seen.indices) < _MIN_STARS:
            return None
        raw = to_mono(frame.pixels)
        self._boxes.start(raw.shape)
        windows = Windows(
            self._boxes, raw, bool(frame.bayer) and frame.pixels.ndim == 2, sensor,
            seen.positions_px, seen.gates_px2, lock.scatter_px,
            least_reach_px=math.sqrt(_EVIDENCE_AREA_PX2 / max(lock.found, _MIN_STARS)) / 2,
            spot=expected.spot,
        )  # fmt: skip
        threshold_snr, guess = settings.threshold_snr, expected.smear_guess
        if expected.is_smeared:
            found = fit_streak_windows(windows, frame.camera, guess, threshold_snr)
        else:
            found = fit_spot_windows(windows, frame.camera, guess, threshold_snr)
        if not found or len(found[0].stars) < _MIN_STARS:
            return None
        fitted, areas_px2 = found
        centroids, order = measure(frame, fitted, settings)

        points = Points(lock.camera, centroids.positions_px, centroids.covariances_px2)
        floor_px = math.hypot(GROWTH_FLOOR_PX, lock.scatter_px)
        match = match_rotation(
            points, lock.stars, expected.orientation, lambda _: shutter, lock.depth, floor_px, seen
        )
        if not match:
            return None
        log_odds = match.log_volume + log_odds_in_windows(
            areas_px2[order], match.points, match.residuals_px, match.variances_px2
        )
        log_odds += log_prior(
            match.orientation, expected.orientation[0], [expected.orientation], 1 / lock.camera.fx
        )
        probability = math.exp(-max(log_odds, 0))
        if probability >= MAX_FALSE_MATCH_PROBABILITY:
            return None
        verified = replace(
            centroids, window_count=len(seen.indices), false_match_probability=probability
        )
        return defects.sift(verified), fitted.optics
