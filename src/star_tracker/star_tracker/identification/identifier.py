"""The identification stage: centroids in; a verified attitude or a reason out, and the guide."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from star_tracker.catalogue.apparent import Observer
from star_tracker.catalogue.index import load_index
from star_tracker.catalogue.stars import Catalogue
from star_tracker.identification import motion
from star_tracker.identification.budget import Budget
from star_tracker.identification.field import FieldCache
from star_tracker.identification.solution import Solution, orientation_of
from star_tracker.identification.solver import FEW_STARS, FrameSolver, Prior
from star_tracker.maths.geometry import IDENTITY, Array, rotation_matrix
from star_tracker.maths.rates import arc_rate, flip_if_mirrored
from star_tracker.model.camera import Camera
from star_tracker.model.directions import Orientation
from star_tracker.model.guide import Guide, Lock, Spin
from star_tracker.model.results import Attitude, Centroids, NoResult, Rate
from star_tracker.settings import Settings

_LEARNED_FOCAL_TOLERANCE = 0.004  # several times what one frame's stars leave of the focal length
_START_FLOOR_PX = 1.0  # for a rate that changed a little since it was measured
# Stars worth a window. Information falls steeply with brightness, so that on the benchmark's
# scenes these hold over nine tenths of it.
_WANTED_STARS = 44
_DEEPER_SHARE, _DEEPER_STARS = 1.2, 3  # past the faintest star found, in case more can be
_MAX_DEPTH = 160  # for a frame of which three quarters are hidden
_LOOK_AHEAD_FRAMES = 2  # that the guide's stars cover, as one may be dropped
_MAX_LOOK_AHEAD_RAD = 0.5
_NO_STARS = np.zeros(0, dtype=np.int64)


class Identifier:
    """`identify` solves a frame on its own. `track` takes frames in order, and keeps `guide`."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._catalogue = Catalogue.named(settings.catalogue)
        self._velocity_km_s = np.array(settings.observer_velocity_km_s)
        self._site = settings.ground_site()
        self._fields = FieldCache(self._catalogue)
        load_index(self._catalogue)
        self.reset()

    def reset(self) -> None:
        self.guide: Guide | None = None
        self._lens_solution: Solution | None = None  # the last whose stars could test the lens
        self._spin = motion.SpinEstimator()
        self._fields.clear()

    def identify(self, centroids: Centroids, budget: Budget | None = None) -> Attitude | NoResult:
        """Lost in space, whatever came before. The `budget` is a whole frame's unless given."""
        solver = FrameSolver(
            centroids, self._catalogue, self._observer(centroids), FieldCache(self._catalogue)
        )
        solution = self._lost_in_space(
            solver, centroids, None, centroids.mirrored or None, budget or Budget()
        )
        return solution if isinstance(solution, NoResult) else solution.attitude

    def track(self, centroids: Centroids, rate: Rate | NoResult | None) -> Attitude | NoResult:
        """`rate` is the gyro's. It gives a place to start, and undoes a rolling shutter's skew."""
        guide = self.guide
        if guide and not (centroids.stamp_ns >= guide.stamp_ns and guide.knows(centroids.camera)):
            self.reset()
            guide = None
        observer = self._observer(centroids)
        measured = flip_if_mirrored(rate, centroids) if rate else None
        solution = self._solve(centroids, measured, observer)
        if isinstance(solution, NoResult):
            if guide:
                self.guide = replace(guide, stamp_ns=centroids.stamp_ns, star_indices=_NO_STARS)
            return solution

        attitude = solution.attitude
        if len(attitude.star_ids) > FEW_STARS or not self._lens_solution:
            self._lens_solution = solution
        spin = self._spin.update(centroids, orientation_of(attitude), measured, attitude.tracked)
        given = guide.given_camera if guide else centroids.camera
        self.guide = Guide(
            centroids.stamp_ns, given, guide.camera if guide else _learned(centroids, attitude),
            attitude.mirrored, attitude.centroid_indices,
            self._lock(centroids, solution, spin, observer) if self._settings.tracking else None,
        )  # fmt: skip
        return self._spin.at_mid_exposure(attitude, centroids)

    def _observer(self, centroids: Centroids) -> Observer:
        return Observer.at(centroids.stamp_ns, self._velocity_km_s, self._site)

    def _solve(
        self, centroids: Centroids, rate: Rate | None, observer: Observer
    ) -> Solution | NoResult:
        solver = FrameSolver(centroids, self._catalogue, observer, self._fields)
        held = self._hold_lock(solver, centroids, rate)
        # A few stars among many are a weaker answer than the whole sky may have.
        if held and len(held.attitude.star_ids) >= min(len(centroids), FEW_STARS + 1):
            return held
        mirrored = self.guide.mirrored if self.guide else centroids.mirrored or None
        searched = self._lost_in_space(solver, centroids, rate, mirrored, Budget())
        return searched if searched or not held else held

    def _lost_in_space(
        self,
        solver: FrameSolver,
        centroids: Centroids,
        rate: Rate | None,
        mirrored: bool | None,
        budget: Budget,
    ) -> Solution | NoResult:
        rates_rad_s = motion.rates_to_try(centroids, rate)
        return solver.lost_in_space(
            rates_rad_s, self._settings.identification_method, mirrored, budget
        )

    def _hold_lock(
        self, solver: FrameSolver, centroids: Centroids, rate: Rate | None
    ) -> Solution | None:
        guide, last = self.guide, self._lens_solution
        if not (guide and last and (lock := guide.lock)) or centroids.stamp_ns <= lock.stamp_ns:
            return None
        prior = Prior(lock.predict(centroids.stamp_ns), guide.mirrored)
        for start, rate_rad_s in _starts(lock, prior, centroids, rate):
            if held := solver.from_start(start, rate_rad_s, prior, last.lens_fit):
                return held
            if last.lens_fit and (
                held := solver.through_lens(lock.camera, lock.scatter_px, start, rate_rad_s, prior)
            ):
                # The lens is no better known than when it was fitted.
                covariance = held.attitude.covariance_rad2 + last.attitude.covariance_rad2
                attitude = replace(
                    held.attitude, covariance_rad2=covariance,
                    calibration_error_px=last.attitude.calibration_error_px,
                )  # fmt: skip
                return Solution(attitude, held.ranks, lock.scatter_px, last.lens_fit)
        return None

    def _lock(
        self, centroids: Centroids, solution: Solution, spin: Spin | None, observer: Observer
    ) -> Lock:
        attitude, ranks = solution.attitude, np.sort(solution.ranks)
        found = min(len(ranks), _WANTED_STARS, self._settings.max_stars)
        share = 1 if found == _WANTED_STARS else _DEEPER_SHARE
        depth = min(int(share * ranks[found - 1]) + _DEEPER_STARS, _MAX_DEPTH)
        orientation, margin_rad = orientation_of(attitude), 0.0
        if spin:
            across_rad_s = math.hypot(*spin.rate_rad_s[:2].tolist())
            margin_rad = _LOOK_AHEAD_FRAMES * across_rad_s * self._spin.gap_s
        field = self._fields.around(
            attitude.camera, observer, orientation.reference_from_image[:, 2],
            min(margin_rad, _MAX_LOOK_AHEAD_RAD), depth, centroids.spot_width_px,
        )  # fmt: skip
        return Lock(
            centroids.stamp_ns, orientation, spin, attitude.camera, solution.scatter_px,
            centroids.spot_width_px, field.directions, depth, found,
        )  # fmt: skip


def _starts(
    lock: Lock, prior: Prior, centroids: Centroids, rate: Rate | None
) -> Iterator[tuple[Orientation, Array | None]]:
    """Orientations to start from, the likeliest first, each with its rate for the shutter."""
    gap_s, (matrix, covariance) = (centroids.stamp_ns - lock.stamp_ns) / 1e9, lock.orientation

    def turned(rate_rad_s: Array, spread: Array) -> tuple[Orientation, Array]:
        spread = covariance + spread * gap_s**2 + (_START_FLOOR_PX / lock.camera.fx) ** 2 * IDENTITY
        return Orientation(matrix @ rotation_matrix(rate_rad_s * gap_s), spread), rate_rad_s

    if rate:
        yield turned(rate.rate_rad_s, rate.covariance_rad2_s2)
    predicted_rad_s = lock.rate_at(centroids.stamp_ns) if centroids.timed else None
    yield prior.expected, rate.rate_rad_s if rate else predicted_rad_s
    if not rate and centroids.timed and (arc := arc_rate(centroids)):
        for sign in (1, -1):
            yield turned(sign * arc.rate_rad_s, arc.covariance_rad2_s2)


def _learned(centroids: Centroids, attitude: Attitude) -> Camera:
    """Frames with no times may be unrelated pictures, so no lens is carried between them."""
    if centroids.camera.calibrated or not centroids.timed:
        return centroids.camera
    return replace(attitude.camera, focal_tolerance=_LEARNED_FOCAL_TOLERANCE)
