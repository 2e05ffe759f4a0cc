"""Collect pictures of identified stars, and say when to learn the spot from them again."""

import math
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from star_tracker.errors import InputError
from star_tracker.imaging.fitting import new_stars
from star_tracker.imaging.gallery import Exhibit, Gallery, Likeness
from star_tracker.imaging.paths import give_shape
from star_tracker.imaging.spot_fit import fit_spot, gaussian_centre_sigma_px
from star_tracker.maths.geometry import Array
from star_tracker.model.guide import IdentifiedStars
from star_tracker.model.results import Attitude, Centroids, Smear
from star_tracker.model.spot import Spot

# All chosen.
_MOST_EXHIBITS, _MOST_PIXELS = 400, 700_000  # which bound the time that learning takes
_FEWEST_EXHIBITS = 12
_MOST_COPIES = 8  # of one star, whose faint companions must not pass for part of the spot
_RELEARN_GROWTH = 1.7  # of the pictures or of their stars; fewer new ones would change little
_STARTING_SHARE = 0.7  # of the stars of a spot from a file, which it takes to replace it
_RESTING_FRAMES = 30  # between looks, once the spot is known
_GAUSSIAN_EXHIBITS = 60  # that show no departure from a Gaussian are enough
_WAKING_SHARE = 0.1  # of the spots' width; a frame that differs by more ends the rest
# A frame is unlike the spot if its stars are this much wider or narrower, or leave this much more.
_CHANGED_WIDTH_SHARE, _CHANGED_SIGMAS = 0.04, 3.0
_CHANGED_MISFITS, _CHANGED_MISFIT = 3.0, 0.01
_STARTING_MISFIT = 0.005  # for a spot that came from a file
_FEWEST_TELLING = 5
_SAME_STAR_PX = 0.01
_SURE_SHARE = 0.5  # of the bright stars, that must agree on a smear; aberrations mimic one in fewer
_MEASURED_STREAKS = 16  # as the extractor takes
_SAME_SMEAR_SHARE, _SAME_SMEAR_PX = 0.25, 3.0


class SpotChange(NamedTuple):
    """How a new spot moves the brightest stars of the frame that it was learned on."""

    positions_px: Array
    shifts_px: Array

    @property
    def rms_px(self) -> float:
        """Of the brighter half, in which it is not noise."""
        return math.sqrt(2 * np.mean(self.shifts_px[: len(self.shifts_px) // 2 + 1] ** 2))

    def restate(self, stars: IdentifiedStars) -> IdentifiedStars:
        """As the new spot places them, or the next frame's rate would take the change for a turn.

        A star that had no picture moves as the others do on average, and is the less sure for it.
        """
        apart_px = np.abs(stars.positions_px[:, None] - self.positions_px).max(axis=2)
        is_known = (apart_px.min(axis=1) < _SAME_STAR_PX)[:, None]
        shifts_px = np.where(
            is_known, self.shifts_px[apart_px.argmin(axis=1)], np.median(self.shifts_px, axis=0)
        )
        doubts_px2 = ~is_known[:, None] * self.rms_px**2 * np.eye(2)
        return stars._replace(
            positions_px=stars.positions_px + shifts_px,
            covariances_px2=stars.covariances_px2 + doubts_px2,
        )


class SpotLearner:
    """Takes the solved frames of one camera in order. `spot` is None while a Gaussian will do.

    1. Ask for cutouts in every frame while they bring new stars, and then only now and again.
    2. Learn afresh from all that are kept, each time that they have nearly doubled. That happens
       only a few times, which matters, as it holds up a live graph.
    3. If two frames running do not fit what was learned, the focus has changed: keep only those.
    """

    def __init__(self, start: Spot | None = None) -> None:
        self.spot = self._start = start
        self._exhibits: list[Exhibit] = []
        self._doubted: list[Exhibit] = []
        self._usual: Likeness | None = None  # of the stars last learned from
        self._learned_count = self._learned_stars = self._resting_frames = 0
        # Of an error that all the stars of the last frame share.
        self._centre_sigma_px = start.centre_sigma_px if start else 0.0
        self._width_px = 0.0  # of the frame that last had cutouts

    @property
    def wants_cutouts(self) -> bool:
        return self._resting_frames <= 0

    def learn(
        self, centroids: Centroids, attitude: Attitude, double_ids: Array, predicted: Smear | None
    ) -> SpotChange | None:
        """Returns the change, if the spot has changed.

        `predicted` is the turn during the exposure, as the camera's rate gives it.
        """
        self._resting_frames -= 1
        if self.spot:
            self._centre_sigma_px = self.spot.centre_sigma_px
        if not centroids.cutouts:
            if abs(centroids.spot_width_px - self._width_px) > _WAKING_SHARE * self._width_px:
                self._resting_frames = 0
            return None
        self._width_px, size_px = centroids.spot_width_px, centroids.camera.size
        if self.spot and self.spot.size_px != size_px:
            self.spot = self._start = None
        batch = _exhibits(centroids, attitude, double_ids, _smear(centroids, predicted))
        if batch and not self.spot:
            self._centre_sigma_px = gaussian_centre_sigma_px(Gallery(batch, size_px))
        if self._is_unlike(batch, size_px):
            if not self._doubted:
                self._doubted, self._resting_frames = batch, 0
                return None
            self._start, self._exhibits, self._learned_count = None, self._doubted, 0
        before, count, self._doubted = self.spot, len(self._exhibits), []
        self._exhibits = _newest(self._exhibits + batch)
        if batch and self._has_grown():
            self._relearn(Gallery(self._exhibits, size_px))
        is_done = self._is_gaussian or len(self._exhibits) <= count
        self._resting_frames = _RESTING_FRAMES if is_done else 0
        if self.spot is before:
            return None
        gallery = Gallery(batch, size_px)
        return SpotChange(gallery.places_px, gallery.shifts_px(self.spot))

    def with_shared_error(self, attitude: Attitude) -> Attitude:
        """That of the frame last learned from. More stars do not average this error away."""
        if not self._centre_sigma_px:
            return attitude
        doubt_rad2 = (self._centre_sigma_px / attitude.camera.fx) ** 2 * np.diag([1.0, 1.0, 0.0])
        return replace(attitude, covariance_rad2=attitude.covariance_rad2 + doubt_rad2)

    @property
    def _is_gaussian(self) -> bool:
        return not self.spot and self._learned_count >= _GAUSSIAN_EXHIBITS

    @property
    def _star_count(self) -> int:
        return len({exhibit.star_id for exhibit in self._exhibits})

    def _has_grown(self) -> bool:
        count = len(self._exhibits)
        has_more = count >= _RELEARN_GROWTH * self._learned_count and not self._is_gaussian
        has_others = self._star_count >= _RELEARN_GROWTH * self._learned_stars
        return count >= _FEWEST_EXHIBITS and (has_more or has_others)

    def _is_unlike(self, batch: list[Exhibit], size_px: tuple[int, int]) -> bool:
        usual = self._usual or (self.spot and Likeness(self.spot.width_px, 0.0, _STARTING_MISFIT))
        if not usual or len(batch) < _FEWEST_TELLING:
            return False
        found = Gallery(batch, size_px).likeness(self.spot)
        slack_px = _CHANGED_WIDTH_SHARE * usual.width_px + _CHANGED_SIGMAS * found.width_sigma_px
        is_misfit = found.misfit_share > _CHANGED_MISFITS * usual.misfit_share + _CHANGED_MISFIT
        return is_misfit or abs(found.width_px - usual.width_px) > slack_px

    def _relearn(self, gallery: Gallery) -> None:
        """A spot from an earlier run stands until nearly as many different stars have been seen."""
        self._learned_count, self._learned_stars = len(gallery), self._star_count
        if not (self._start and gallery.distinct_count < _STARTING_SHARE * self._start.star_count):
            # Clutter may lead the fit to no spot at all, which must not cost the frame.
            with suppress(InputError, np.linalg.LinAlgError):
                self.spot, self._start = fit_spot(gallery), None
        self._usual = gallery.likeness(self.spot)


def _smear(centroids: Centroids, predicted: Smear | None) -> Smear | None:
    """The prediction is exact, and sees a short smear, so it holds unless the streaks deny it."""
    measured = centroids.smear
    sure_count = _SURE_SHARE * min(len(centroids), _MEASURED_STREAKS)
    if not (measured and measured.streak_count >= sure_count):
        return predicted
    if not predicted:
        return measured
    miss_rad = min(np.linalg.norm(measured.turn_rad + s * predicted.turn_rad) for s in (1, -1))
    slack_rad = _SAME_SMEAR_SHARE * np.linalg.norm(measured.turn_rad)
    return predicted if miss_rad < slack_rad + _SAME_SMEAR_PX / centroids.camera.fx else measured


def _exhibits(
    centroids: Centroids, attitude: Attitude, double_ids: Array, smear: Smear | None
) -> list[Exhibit]:
    """The cutouts that hold a single catalogue star."""
    cutouts = centroids.cutouts
    places_px = np.array([cutout.position_px for cutout in cutouts])
    noises = np.array([cutout.noise for cutout in cutouts])
    matched_px = centroids.positions_px[attitude.centroid_indices]
    is_single = ~np.isin(attitude.star_ids, double_ids)
    is_same = (np.abs(places_px[:, None] - matched_px).max(axis=2) < _SAME_STAR_PX) & is_single
    stars = is_same.argmax(axis=1)
    fluxes = centroids.fluxes[attitude.centroid_indices[stars]]
    starts = new_stars(places_px, fluxes, centroids.spot_width_px, noises)
    if smear:
        give_shape(starts, centroids.camera, smear)
    rays = attitude.star_directions_icrs[stars] @ attitude.icrs_from_camera
    expected_px = attitude.camera.project(rays * (-1 if attitude.mirrored else 1, 1, 1))
    star_ids = attitude.star_ids[stars].tolist()
    return [
        Exhibit(cutouts[each], starts[each : each + 1], expected_px[each], star_ids[each])
        for each in np.flatnonzero(is_same.any(axis=1))
    ]


def _newest(exhibits: list[Exhibit]) -> list[Exhibit]:
    """As many as the limits allow."""
    kept, copies, rows, columns = list[Exhibit](), Counter[int](), 0, 0
    for exhibit in reversed(exhibits):
        copies[exhibit.star_id] += 1
        if copies[exhibit.star_id] > _MOST_COPIES:
            continue
        height, width = exhibit.cutout.pixels.shape
        rows, columns = max(rows, height), max(columns, width)
        if len(kept) == _MOST_EXHIBITS or (len(kept) + 1) * rows * columns > _MOST_PIXELS:
            break
        kept.append(exhibit)
    return kept[::-1]
