"""The identification stage: centroids in; a verified attitude or a reason out, and the guide."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from star_tracker.catalogue.apparent import Observer
from star_tracker.catalogue.index import load_index
from star_tracker.catalogue.stars import Catalogue
from star_tracker.identification import motion, other_fields, triangles
from star_tracker.identification.budget import Budget
from star_tracker.identification.field import FieldCache
from star_tracker.identification.lens_learner import LensLearner
from star_tracker.identification.skew import measure_skew
from star_tracker.identification.solution import Solution, orientation_of
from star_tracker.identification.solver import FEW_STARS, FrameSolver, Prior, unmatched
from star_tracker.identification.spot_learner import SpotLearner
from star_tracker.identification.spreading import learn_and_spread
from star_tracker.maths.geometry import IDENTITY, Array, rotation_matrix
from star_tracker.maths.rates import arc_rate, flip_if_mirrored
from star_tracker.model.camera import Camera
from star_tracker.model.directions import Orientation
from star_tracker.model.guide import Guide, IdentifiedStars, Lock, Spin
from star_tracker.model.inter_coding import widened_attitude
from star_tracker.model.lens import LensEstimate
from star_tracker.model.results import Attitude, Cause, Centroids, NoResult, Rate
from star_tracker.model.spot import Spot
from star_tracker.settings import Settings

_KNOWN_CAMERAS = 8  # a live extractor may be using a guide that is several frames old
_START_FLOOR_PX = 1.0  # for a rate that changed a little since it was measured
# Stars worth a window: those that each hold this share of the information, within limits. The
# fewest still verify with ease, and more than the most cost time for a few percent of accuracy.
_USEFUL_SHARE, _FEWEST_WANTED, _MOST_WANTED = 0.005, 30, 44
_DEEPER_SHARE, _DEEPER_STARS = 1.2, 3  # past the faintest star found, in case more can be
_MAX_DEPTH = 160  # for a frame of which three quarters are hidden
_LOOK_AHEAD_FRAMES = 2  # that the guide's stars cover, as one may be dropped
_MAX_LOOK_AHEAD_RAD = 0.5
# Of the search's budget that is left. The first reading is by far the likeliest.
_FIRST_READING_SHARE, _OTHER_READING_SHARE = 0.85, 0.3
_CROWDED_SPOTS = 25  # in a shorter list, the usual search has missed nothing
_DEEP_READINGS = 2  # each costs about as much as all the rest of a hopeless frame
_SAME_SPOT_PX, _SAME_SHARE, _COMPARED_SPOTS = 1.0, 0.9, 30  # readings so alike fail alike
_SHAPING_SPOTS = 12  # from which the extractor takes a frame's shape
_SHAPE_SCATTER_PX = 0.1  # more than a good calibration leaves
_GROSS_SCATTER_PX = 0.6  # more than any leaves on the real frames that we have
_CLUTTER_MEMORY = 30  # frames, after which the brightest things get another chance to be stars
_SWITCHED_OFF = NoResult(Cause.NO_MATCH, "identification is switched off")


class Identified(NamedTuple):
    centroids: Centroids  # the reading that was solved, or else the one that says most of why not
    attitude: Attitude | NoResult


class _Solved(NamedTuple):
    reading: int
    centroids: Centroids
    solution: Solution | NoResult


class _Try(NamedTuple):
    centroids: Centroids
    solver: FrameSolver
    rates_rad_s: list[Array | None]
    found: Solution | NoResult


class Identifier:
    """`identify` and `solve` take a frame on its own. `track` takes frames in order."""

    def __init__(
        self, settings: Settings, lens: LensEstimate | None = None, spot: Spot | None = None
    ) -> None:
        """`lens` and `spot` are where to start, for frames of their own size."""
        self._settings, self._starting_lens, self._starting_spot = settings, lens, spot
        self._catalogue = Catalogue.named(settings.catalogue)
        self._velocity_km_s = np.array(settings.observer_velocity_km_s)
        self._site = settings.ground_site()
        self._fields = FieldCache(self._catalogue)
        load_index(self._catalogue)
        self.reset()

    def reset(self) -> None:
        self.guide: Guide | None = None
        self._learner: LensLearner | None = None
        self._cameras: deque[Camera] = deque(maxlen=_KNOWN_CAMERAS)  # that guides have held
        self._spots = SpotLearner(self._starting_spot)
        self._has_solved = False
        self._doubt = other_fields.FieldDoubt()
        self._spin = motion.SpinEstimator()
        self._cluttered_frames = 0  # still to come
        self._fields.clear()

    @property
    def lens(self) -> LensEstimate | None:
        """As learned so far; None until there is a calibration or a solved frame."""
        return self._learner.estimate if self._learner else self._starting_lens

    @property
    def spot(self) -> Spot | None:
        """As learned so far; None until then, and while a Gaussian will do."""
        return self._spots.spot

    def identify(self, centroids: Centroids, budget: Budget | None = None) -> Attitude | NoResult:
        """Lost in space, whatever came before. The `budget` is a whole frame's unless given."""
        return self.solve(centroids, (), budget).attitude

    def solve(
        self, centroids: Centroids, others: Iterable[Centroids], budget: Budget | None = None
    ) -> Identified:
        """The same, going on to `others`, the frame's further readings, until one is solved."""
        learner = LensLearner(centroids.camera, self._starting_lens)
        _, centroids, solution = self._above_horizon(
            self._solve(centroids, others, None, learner, False, budget or Budget())
        )
        if isinstance(solution, NoResult):
            return Identified(centroids, solution)
        if learner.correction or not solution.bears_out_lens:
            solution = self._learn(learner, centroids, solution)[1]
        spots = SpotLearner(self._starting_spot)
        attitude = spots.with_shared_error(solution.attitude)
        return Identified(centroids, widened_attitude(attitude, centroids))

    def track(
        self,
        centroids: Centroids,
        rate: Rate | NoResult | None,
        others: Iterable[Centroids] = (),
        budget: Budget | None = None,
    ) -> Identified:
        """`rate` is the gyro's. It gives a place to start, and undoes a rolling shutter's skew."""
        guide, camera, first = self.guide, centroids.camera, centroids
        if guide and not (
            centroids.stamp_ns >= guide.stamp_ns
            and (guide.knows(camera) or camera in self._cameras)
        ):
            self.reset()
        if isinstance(rate, NoResult) and rate.cause in (Cause.TORN, Cause.REPEATED):
            self.guide = self.guide and replace(self.guide, stamp_ns=centroids.stamp_ns, stars=None)
            return Identified(centroids, rate)
        learner = self._learner = self._learner or LensLearner(camera, self._starting_lens)
        measured = flip_if_mirrored(rate, centroids) if rate else None
        reading, centroids, solution = self._above_horizon(
            self._solve(centroids, others, measured, learner, True, budget or Budget())
        )
        if self._settings.identification_method == "none":
            return Identified(centroids, _SWITCHED_OFF)
        guide = self.guide or Guide(centroids.stamp_ns, camera, camera, spot=self.spot)
        self._cluttered_frames = _CLUTTER_MEMORY if reading else max(self._cluttered_frames - 1, 0)
        if isinstance(solution, NoResult):
            is_unmatched = solution.cause == Cause.NO_MATCH and _should_match(centroids.camera)
            self.guide = replace(
                guide, stamp_ns=centroids.stamp_ns, stars=None, is_unmatched=is_unmatched
            )
            return Identified(centroids, solution)

        if not (solution.attitude.tracked or self._carries_lens(centroids)):
            learner = LensLearner(guide.given_camera)
        doubles = solution.double_ids()
        learner, solution = self._learn(learner, centroids, solution)
        self._learner, self._has_solved = learner, True
        self._doubt.matched()
        attitude = solution.attitude
        lens = attitude.lens if self._carries_lens(centroids) else None
        camera = lens.camera if lens else guide.given_camera
        if camera is not guide.camera:
            self._cameras.append(camera)
        learned, chosen = centroids.through(camera), attitude.centroid_indices
        spin = self._spin.update(learned, orientation_of(attitude), measured, attitude.tracked)
        stars = IdentifiedStars(
            attitude.star_positions_px, centroids.covariances_px2.take(chosen, axis=0),
            centroids.fluxes[chosen], centroids.spot_width_px, learned.smear,
        )  # fmt: skip
        lock = None
        if self._settings.tracking:
            lock = self._lock(centroids, solution, stars, spin, learner.warp_px)
        if self._carries_lens(centroids):
            predicted = self._spin.smear(centroids, spin)
            if change := self._spots.learn(learned, attitude, doubles, predicted):
                learner.loosen(change.rms_px)
                stars = change.restate(stars)
            attitude = self._spots.with_shared_error(attitude)
        self.guide = Guide(
            centroids.stamp_ns, guide.given_camera, camera, attitude.mirrored, stars, False,
            self._cluttered_frames > 0, lock, lens, self.spot, self._spots.wants_cutouts,
        )  # fmt: skip
        attitude = widened_attitude(attitude, first)
        return Identified(centroids, self._spin.at_mid_exposure(attitude, learned))

    def _learn(
        self, learner: LensLearner, centroids: Centroids, solution: Solution
    ) -> tuple[LensLearner, Solution]:
        def solver_of(straightened: Centroids) -> FrameSolver:
            fields = FieldCache(self._catalogue)
            return FrameSolver(straightened, self._catalogue, self._observer, fields, is_first=True)

        return learn_and_spread(learner, centroids, solution, solver_of)

    def _carries_lens(self, centroids: Centroids) -> bool:
        """Frames with no times and no calibration may be unrelated pictures, unless they track."""
        return centroids.timed or centroids.camera.calibrated or bool(self._starting_lens)

    def _above_horizon(self, solved: _Solved) -> _Solved:
        """Stars under the ground mean a wrong site or time, and so the wrong refraction."""
        solution = solved.solution
        if isinstance(solution, NoResult) or not (ground := self._observer.ground):
            return solved
        attitude, (site, stamp_ns) = solution.attitude, ground
        if not (depth_deg := site.depth_below_horizon_deg(attitude.star_directions_icrs, stamp_ns)):
            return solved
        reason = (
            f"the field at RA {attitude.ra_deg:.1f}°, Dec {attitude.dec_deg:+.1f}° has stars "
            f"{depth_deg:.0f}° below the horizon: check the site, the date and the time zone"
        )
        return solved._replace(solution=NoResult(Cause.BAD_INPUT, reason))

    def _solve(
        self, first: Centroids, others: Iterable[Centroids], rate: Rate | None,
        learner: LensLearner, in_order: bool, budget: Budget,
    ) -> _Solved:  # fmt: skip
        """Each reading from the lock, then lost in space; then other fields; then deeply."""
        method = self._settings.identification_method
        if method == "none":
            return _Solved(0, first, _SWITCHED_OFF)
        observer = self._observer = Observer.at(first.stamp_ns, self._velocity_km_s, self._site)
        fields = self._fields if in_order else FieldCache(self._catalogue)
        mirrored: bool | None = first.mirrored or None
        if in_order and self.guide and self._has_solved:
            mirrored = self.guide.mirrored
        tries: list[_Try] = []
        weak: list[_Solved] = []
        spare = other_fields.budget_for(first.camera, budget)

        def solver_of(centroids: Centroids, number: int) -> FrameSolver:
            return FrameSolver(centroids, self._catalogue, observer, fields, is_first=not number)

        for number, centroids in enumerate(chain([first], others)):
            if any(_are_alike(centroids, earlier.centroids) for earlier in tries):
                continue
            straightened = learner.straightened(centroids)
            solver = solver_of(straightened, number)
            if in_order and (held := self._hold_lock(solver, straightened, rate)):
                # A few stars among many are a weaker answer than the whole sky may have.
                if len(held.attitude.star_ids) >= min(len(centroids), FEW_STARS + 1):
                    return _Solved(number, centroids, held)
                weak.append(_Solved(number, centroids, held))
            if not self._carries_lens(centroids):
                solver = solver_of(centroids, number)
            rates_rad_s = motion.rates_to_try(centroids, rate)
            share = budget.part(_OTHER_READING_SHARE if number else _FIRST_READING_SHARE)
            found = solver.lost_in_space(rates_rad_s, method, mirrored, share)
            if found and (skew := measure_skew(straightened, found)):
                centroids = replace(centroids, pointing_covariance_rad2=skew.doubt_rad2)
                again = solver_of(learner.straightened(centroids), number)
                found = again.lost_in_space([skew.rate_rad_s], method, mirrored, share) or found
            tries.append(_Try(centroids, solver, rates_rad_s, found))
            if not isinstance(found, NoResult):
                if not _is_doubtful(solved := _Solved(number, centroids, found)):
                    return solved
                weak.append(solved)
        # The next reading says more if it is blinded, or if clutter made the first drop the stars.
        first_try, next_try = tries[0], tries[min(1, len(tries) - 1)]
        is_richer = len(next_try.centroids) > 2 * len(first_try.centroids)
        telling = next_try if is_richer or next_try.centroids.blinded else first_try
        why = telling.found
        # Voting compares angles, so it cannot search without a field of view.
        if not weak and method != "voting" and self._doubts_field(telling, in_order, spare):
            solver = solver_of(other_fields.of_any_field(telling.centroids), 1)
            if found := solver.lost_in_space([None], method, mirrored, spare):
                return _Solved(0, telling.centroids, found)
            why = unmatched(telling.centroids, at_any_field=True)
        crowded = [
            each for each in tries if len(each.centroids) >= _CROWDED_SPOTS and not each.found
        ]
        crowded = crowded[:_DEEP_READINGS] if method == "triangles" else []
        for tried, share in zip(crowded, budget.shares(len(crowded)), strict=True):
            if found := tried.solver.lost_in_space(tried.rates_rad_s, "deep", mirrored, share):
                weak.append(_Solved(1, tried.centroids, found))
                break
        return min(weak, key=_volume) if weak else _Solved(0, telling.centroids, why)

    def _doubts_field(self, tried: _Try, in_order: bool, budget: Budget) -> bool:
        centroids, found = tried.centroids, tried.found
        if budget.exhausted or not (isinstance(found, NoResult) and found.cause == Cause.NO_MATCH):
            return False
        is_alone = not (in_order and self._carries_lens(centroids))
        return is_alone or self._doubt.is_due(centroids.camera)

    def _hold_lock(
        self, solver: FrameSolver, centroids: Centroids, rate: Rate | None
    ) -> Solution | None:
        guide = self.guide
        if not (guide and (lock := guide.lock)) or centroids.stamp_ns <= lock.stamp_ns:
            return None
        prior = Prior(lock, centroids.stamp_ns, guide.mirrored)
        for start, rate_rad_s in _starts(lock, prior, centroids, rate):
            if held := solver.from_start(start, rate_rad_s, prior):
                return held
        return None

    def _lock(
        self, centroids: Centroids, solution: Solution, stars: IdentifiedStars, spin: Spin | None,
        warp_px: float,
    ) -> Lock:  # fmt: skip
        attitude, order = solution.attitude, solution.ranks.argsort()
        weights = 1 / (
            stars.covariances_px2[:, 0, 0]
            + stars.covariances_px2[:, 1, 1]
            + 2 * solution.scatter_px**2
        )
        useful = int(np.count_nonzero(weights > _USEFUL_SHARE * weights.sum()))
        wanted = min(max(useful, _FEWEST_WANTED), _MOST_WANTED, self._settings.max_stars)
        found = min(len(order), wanted)
        share = 1 if found == wanted else _DEEPER_SHARE
        depth = min(int(share * solution.ranks[order[found - 1]]) + _DEEPER_STARS, _MAX_DEPTH)
        orientation, fields, margin_rad = orientation_of(attitude), self._fields, 0.0
        if spin:
            across_rad_s = math.hypot(*spin.rate_rad_s[:2].tolist())
            margin_rad = _LOOK_AHEAD_FRAMES * across_rad_s * self._spin.gap_s
        elif centroids.timed:  # the next may be any field that overlaps; so long a list is not kept
            fields, margin_rad = FieldCache(self._catalogue), 2 * attitude.camera.corner_rad
        field = fields.around(
            attitude.camera, self._observer, orientation.reference_from_image[:, 2],
            min(margin_rad, _MAX_LOOK_AHEAD_RAD), depth, centroids.spot_width_px,
        )  # fmt: skip
        return Lock(
            centroids.stamp_ns, orientation, spin, attitude.camera,
            math.hypot(solution.scatter_px, warp_px), centroids.spot_width_px, field.directions,
            depth, found,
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


def _is_doubtful(solved: _Solved) -> bool:
    """Whether a reading that matched may yet have the stars' shape wrong.

    The shape comes from the brightest spots, which may be no stars, or is a later reading's guess.
    A wrong one shows as a scatter that a calibrated lens should not leave.
    """
    number, centroids, solution = solved
    assert not isinstance(solution, NoResult)
    agreeing = centroids.smear.streak_count if centroids.smear else 0
    bright = min(len(centroids), agreeing or _SHAPING_SPOTS, _SHAPING_SPOTS)
    is_outshone = np.count_nonzero(solution.attitude.centroid_indices < bright) <= bright / 2
    scatters = centroids.camera.calibrated and solution.scatter_px > _SHAPE_SCATTER_PX
    if scatters and (number or solution.scatter_px > _GROSS_SCATTER_PX):
        return True
    return bool(is_outshone and (centroids.smear or scatters))


def _volume(solved: _Solved) -> float:
    assert not isinstance(solved.solution, NoResult)
    return float(np.linalg.det(solved.solution.attitude.covariance_rad2))


def _are_alike(one: Centroids, other: Centroids) -> bool:
    """Whether two readings have the same brightest spots."""
    ours, theirs = (each.positions_px[:_COMPARED_SPOTS] @ (1, 1j) for each in (one, other))
    if not len(ours) or one.blinded != other.blinded:
        return not len(ours) and one.blinded == other.blinded
    shared = int((np.abs(ours[:, None] - theirs) < _SAME_SPOT_PX).any(axis=1).sum())
    return shared >= _SAME_SHARE * max(len(ours), len(theirs))


def _should_match(camera: Camera) -> bool:
    """A narrower field holds mostly stars that the catalogue does not."""
    return camera.fov_deg >= triangles.SEARCHED_FOV_DEG[0]
