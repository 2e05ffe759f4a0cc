"""One estimate of the lens, kept over the frames, and each frame's attitude through it."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from star_tracker.identification import lens_camera, lens_evidence, other_fields
from star_tracker.identification.lens_evidence import Belief, Evidence
from star_tracker.identification.solution import Solution, orientation_of, with_orientation
from star_tracker.identification.solver import FEW_STARS
from star_tracker.identification.star_fit import Noise, StarFit
from star_tracker.maths import warp
from star_tracker.maths.geometry import Array, rotation_vector
from star_tracker.model.camera import Camera
from star_tracker.model.directions import Orientation
from star_tracker.model.lens import CalibrationChange, LensEstimate
from star_tracker.model.results import Attitude, Centroids

_LEARNED_FOCAL_TOLERANCE = 0.004  # several times what one frame's stars leave of the focal length
_SURE_PROBABILITY = 0.7  # below this, a calibration adds its doubt to the attitude
_HELD_PROBABILITY = 0.01  # a calibration stands until the stars are a hundred to one against it
_STEADY_PROBABILITY = 0.001  # and the lens has not jumped, until they are a thousand to one
# A lens's scale wanders by this share in ten minutes: 2 K on aluminium and glass.
_DRIFT_SHARE, _DRIFT_S = 5e-5, 600.0
_DRIFT = lens_evidence.scale_only(1.0) + lens_evidence.any_change(0.1)
# Stars that have moved by less than this share of the field's radius repeat their errors of
# catalogue and shape. At least this share of their variance is taken to be of that kind.
_VISIT_SHARE, _LEAST_LASTING_SHARE = 0.2, 0.1
_VISIT_MEMORY = 16  # fits that are averaged
_MAX_FRAMES_UNFITTED = 16  # when locked; a fit costs about as much as all the rest of a frame
# A locked frame is fitted at once if it scatters this much more than the last that was.
_SCATTER_GROWTH, _LEAST_SCATTER_PX = 2.0, 0.03
_ROUNDS = 12  # at most, of fitting the lens and the noise in turn; two or three are usual
_SUSPECTS = 3  # at most, of stars that are tried as chance pairs; each costs as much as a fit
_NEW_CAMERA_PX = 0.1  # a new Camera empties caches, so less than this is left in the warp
_ANOTHER_LENS_SHARE = 0.08  # of the focal length: beyond what a search through one lens covers
_REACH_GROWTH = 1.1  # the warp is trusted this much further out than any star has been


class _Pool(NamedTuple):
    """The evidence of earlier visits to parts of the sky, and the mean of this visit's frames."""

    past: Evidence = Evidence()
    visit: Evidence = Evidence()
    frames: int = 0  # in this visit
    worth: float = 0.0  # how many independent frames they are as good as

    @property
    def total(self) -> Evidence:
        return self.past.plus(self.visit)

    def closed(self) -> "_Pool":
        return _Pool(self.total)

    def plus(self, frame: Evidence, lasting_share: float) -> "_Pool":
        """k frames, of whose variance a share c is common, are worth 1 / (c + (1 − c) / k)."""
        frames = min(self.frames + 1, _VISIT_MEMORY)
        worth = 1 / (lasting_share + (1 - lasting_share) / frames)
        visit = Evidence().plus(frame, worth / frames)
        if self.frames:
            visit = visit.plus(self.visit, worth / self.worth * (1 - 1 / frames))
        return _Pool(self.past, visit, frames, worth)


class LensLearner:
    """Takes the solved frames of one camera in order.

    The lens is a warp of the pixels about an origin, which is the calibration, or else the lens
    that the first solved frame showed. For each frame:

    1. Loosen the pooled evidence by what the lens may have drifted since the last.
    2. Fit the stars for the attitude and the warp together, and take the attitude out.
    3. If what is left is plainly at odds with the lens so far, loosen the pool by that much too.
    4. Add the frame, and weigh every account of the lens against the pool. A calibration is held
       exactly while it is plausible. Otherwise the accounts are averaged.
    5. Measure the stars' noise through that lens, and repeat from 2 until it has settled.

    Locked frames are fitted less and less often. The others are matched through the lens as it
    stands, and gain the covariance that it gave the last.
    """

    def __init__(self, given: Camera, start: LensEstimate | None = None) -> None:
        self._given, self._cause = given, ""
        self.change: CalibrationChange | None = None
        self.noise = Noise()
        self.warp_px = 0.0  # σ of what the estimate's camera leaves to the warp
        self._stamp_ns = self._fits = self._frames_unfitted = 0
        self._visit_matrix: Array | None = None
        self._turn_covariance_rad2 = np.zeros((3, 3))
        self._doubt_px2: Array | None = None
        self._excess_px, self._is_held = 0.0, False
        self.estimate: LensEstimate | None = None
        self._pool, self._prior, self._belief = _Pool(), _exact(), _exact()
        if start and start.camera.size == given.size:
            self._begin(start.camera, Belief(start.terms_px, start.covariance_px2), True)
        elif given.calibrated:
            self._begin(given, _exact(), True)

    @property
    def correction(self) -> LensEstimate | None:
        """The estimate, unless it is just the calibration that was given."""
        return None if self._is_given() else self.estimate

    def loosen(self, shift_px: float) -> None:
        """Allow for every star's measured place having moved by about this much."""
        if not self.estimate:
            return
        change = lens_evidence.any_change(shift_px)
        self._pool, self._fits = _Pool(self._pool.total.loosened(change)), 0
        if self._prior.covariance_px2.any():  # a calibration is held until the stars disagree
            self._prior = self._prior._replace(covariance_px2=self._prior.covariance_px2 + change)
        if not self._is_given():
            widened = self._belief.covariance_px2 + change
            self._belief = self._belief._replace(covariance_px2=widened)
            self.estimate = replace(self.estimate, covariance_px2=widened)

    def straightened(self, centroids: Centroids) -> Centroids:
        """As the estimate's camera would have seen them, for matching.

        A frame that is to be fitted is also made as unsure as the lens, so that stars are found
        where none has been before.
        """
        if not (lens := self.correction):
            return centroids
        pixels, covariances = centroids.positions_px, centroids.covariances_px2
        if self.noise != Noise():
            covariances = self.noise.gain**2 * covariances + self.noise.floor_px**2 * np.eye(2)
        if self._is_due(centroids):
            covariances = covariances + lens.pixel_covariances_px2(pixels)
        return replace(
            centroids.through(lens.camera), positions_px=lens.straighten(pixels),
            covariances_px2=covariances,
        )  # fmt: skip

    def refine(self, centroids: Centroids, solution: Solution) -> Solution:
        """Learn from a match of the straightened centroids, and give its attitude and errors."""
        attitude = solution.attitude
        if self.estimate and len(attitude.star_ids) <= FEW_STARS:
            if lens := self.correction:
                variances = centroids.covariances_px2[attitude.centroid_indices].trace(0, 1, 2)
                slopes = lens.turn_slopes(attitude.star_positions_px, variances)
                self._turn_covariance_rad2 = lens.spread(slopes)
            return self._unfitted(centroids, solution)
        expected_px = 0.0 if self.correction else self._excess_px
        scatters = solution.scatter_px > max(_SCATTER_GROWTH * expected_px, _LEAST_SCATTER_PX)
        if not (scatters or self._is_due(centroids)):
            self._frames_unfitted += 1
            return self._unfitted(centroids, solution)
        if not self.estimate or _is_another(attitude.camera, self.estimate.camera):
            self._begin_unknown(attitude)
        elif self.correction:  # the match had the noise in its covariances
            floor_px = math.hypot(solution.scatter_px, self.noise.floor_px)
            solution = solution._replace(scatter_px=floor_px)
        return self._fitted(centroids, solution)

    @property
    def _findings(self) -> dict[str, Any]:
        """What an attitude says of its lens."""
        lens, change = self.correction, self.change
        return {
            "lens": lens,
            "calibration_change": change,
            "calibration_error_px": change.corner_px if change else 0.0,
            "refuted_fov_deg": lens and other_fields.refuted_fov_deg(self._given, lens.camera),
        }

    def _is_given(self) -> bool:
        return not self.estimate or (
            self.estimate.camera is self._given
            and not (self._belief.terms_px.any() or self._belief.covariance_px2.any())
        )

    def _is_due(self, centroids: Centroids) -> bool:
        """The wait grows with the fits so far, and faster while a calibration is held."""
        wait = self._fits**2 if self._is_held else self._fits // 2
        is_time = self._frames_unfitted >= min(wait, _MAX_FRAMES_UNFITTED)
        return is_time or not centroids.window_count

    def _begin(self, origin: Camera, prior: Belief, is_trusted: bool) -> None:
        self._origin, self._prior, self._belief, self._is_trusted = origin, prior, prior, is_trusted
        self._pool, self._fits, self._reach_px = _Pool(), 0, 0.0
        self._camera_terms_px = prior.terms_px  # for which the estimate's camera was made
        self._centre_px = np.zeros(2)  # by which the lens's centre is off the origin's
        self._axis_covariance_rad2 = np.zeros((3, 3))  # of a principal point that was fitted
        self.estimate = LensEstimate(origin, *prior)

    def _begin_unknown(self, matched: Attitude) -> None:
        origin = lens_camera.plain_lens(matched.camera, self._given)
        tolerance = 0.0 if self._given.calibrated else _LEARNED_FOCAL_TOLERANCE
        origin = replace(origin, focal_tolerance=tolerance, response=self._given.response)
        # Distortion grows with the square of the field; the rest is for zooms and cheap optics.
        radius_px, field2 = warp.corner_px(origin), min(origin.corner_rad, 1.0) ** 2
        shares = {
            "scale": 0.1, "radial 3": 0.3 * field2 + 0.01, "radial 5": 0.2 * field2**2 + 0.002,
            "radial 7": 0.05 * field2**3 + 0.0003,
            "affine": 0.01 if lens_camera.has_odd_pixels(origin) else 0.0,
        }  # fmt: skip
        prior = _exact()._replace(covariance_px2=radius_px**2 * warp.covariance_of(shares))
        self._begin(origin, prior, False)
        if (origin.cx, origin.cy) != (self._given.cx, self._given.cy):
            # The boresight's part, and the roll that goes with it when stars lie to one side.
            rows = orientation_of(matched).covariance_rad2[:2]
            self._axis_covariance_rad2 = rows.T @ np.linalg.solve(rows[:, :2], rows)

    def _unfitted(self, centroids: Centroids, solution: Solution) -> Solution:
        if not self.correction and self._doubt_px2 is None:
            return solution
        attitude = solution.attitude
        matrix, covariance = orientation_of(attitude)
        covariance = covariance + self._turn_covariance_rad2 + self._axis_covariance_rad2
        attitude = with_orientation(
            attitude, Orientation(matrix, covariance),
            star_positions_px=centroids.positions_px.take(attitude.centroid_indices, axis=0),
            **self._findings,
        )  # fmt: skip
        scatter_px = math.hypot(solution.scatter_px, self.noise.floor_px)
        return solution._replace(attitude=attitude, scatter_px=scatter_px)

    def _fitted(self, centroids: Centroids, solution: Solution) -> Solution:
        was_given = self._is_given()
        fit = StarFit(self._origin, centroids, solution)
        self._learn(fit, self._aged(centroids, solution), solution.is_refitted)
        attitude = solution.attitude
        pixels = centroids.positions_px[attitude.centroid_indices]
        radii_px = np.linalg.norm(pixels - (self._origin.cx, self._origin.cy), axis=1)
        self._reach_px = max(self._reach_px, _REACH_GROWTH * float(radii_px.max()))
        is_searched = not centroids.window_count  # no image is turned or cropped under a lock
        if is_searched and (turned := self._turned()):
            self._begin(turned[0], _exact(), True)
            self._cause = turned[1]
            return self._fitted(centroids, solution)
        self._publish(is_searched)
        assert self.estimate
        belief = self._belief
        if self._doubt_px2 is not None:
            belief = belief._replace(covariance_px2=self._doubt_px2)
        elif was_given and self._is_given() and self.noise == Noise() and not solution.is_refitted:
            return solution
        self._turn_covariance_rad2 = fit.turn_slopes @ belief.covariance_px2 @ fit.turn_slopes.T
        matrix, covariance = fit.orientation(belief)
        covariance = covariance + self._axis_covariance_rad2
        if centroids.pointing_covariance_rad2 is not None:
            covariance = covariance + centroids.pointing_covariance_rad2
        kept = fit.inliers
        attitude = with_orientation(
            attitude, Orientation(matrix, covariance), camera=self.estimate.camera,
            star_ids=attitude.star_ids[kept], centroid_indices=attitude.centroid_indices[kept],
            star_positions_px=pixels[kept],
            star_directions_icrs=attitude.star_directions_icrs[kept],
            residual_px=math.sqrt(2 * (fit.residuals_px(self._belief)[kept] ** 2).mean()),
            **self._findings,
        )  # fmt: skip
        ranks, rate_rad_s = solution.ranks[kept], solution.rate_rad_s
        return Solution(attitude, ranks, self.noise.floor_px, rate_rad_s=rate_rad_s)

    def _aged(self, centroids: Centroids, solution: Solution) -> _Pool:
        """The pool as it stands at this frame. A visit ends when the stars or the lens move on."""
        pool, matrix = self._pool, orientation_of(solution.attitude).reference_from_image
        gap_s = abs(centroids.stamp_ns - self._stamp_ns) / 1e9 if centroids.timed else _DRIFT_S
        self._stamp_ns, radius_px = centroids.stamp_ns, warp.corner_px(self._origin)
        if self._visit_matrix is not None and pool.frames:
            x, y, z = rotation_vector(self._visit_matrix.T @ matrix).tolist()
            moved = math.hypot(math.hypot(x, y) * self._origin.fx / radius_px, z)
            if moved > _VISIT_SHARE or gap_s >= _DRIFT_S:
                pool = pool.closed()
        if not pool.frames:
            self._visit_matrix = matrix
        if not self._fits:
            return pool
        drift = (_DRIFT_SHARE * radius_px) ** 2 * gap_s / _DRIFT_S * _DRIFT
        return pool._replace(past=pool.past.loosened(drift), visit=pool.visit.loosened(drift))

    def _learn(self, fit: StarFit, before: _Pool, is_refitted: bool) -> None:
        """A match that freed the lens had wide gates, and may hold chance pairs."""
        pool, belief, has_jumped = self._settle(fit, before)
        for _ in range(_SUSPECTS if is_refitted else 0):
            if not fit.set_suspect_aside(belief):
                break
            pool, belief, has_jumped = self._settle(fit, before)
        self._pool, self._belief, self.noise = pool, belief, fit.noise
        self._excess_px = fit.excess_px
        self._fits, self._frames_unfitted = 1 if has_jumped else self._fits + 1, 0

    def _settle(self, fit: StarFit, before: _Pool) -> tuple[_Pool, Belief, bool]:
        """Steps 2 to 5. The last of the three results is whether the lens has jumped."""
        is_settled = False
        for rounds_left in reversed(range(_ROUNDS)):
            evidence, pool = fit.evidence, before
            jump = self._jump(evidence) if self._fits else None
            if jump is not None:
                pool = _Pool(before.total.loosened(jump))
            pool = pool.plus(evidence, max(fit.floor_share, _LEAST_LASTING_SHARE))
            belief = self._believe(pool.total, fit.excess_px)
            if is_settled or not rounds_left:
                break
            is_settled = fit.measure_noise(belief)
            if is_settled and fit.noise == Noise() and not belief.terms_px.any():
                break
            fit.linearise(fit.orientation(belief).reference_from_image)
        return pool, belief, jump is not None

    def _jump(self, frame: Evidence) -> Array | None:
        """The covariance of a sudden change, if the frame shows one."""
        accounts = lens_evidence.OF_A_SUDDEN_CHANGE
        probabilities = accounts.posterior(frame, self._belief)[0]
        if probabilities[0] > _STEADY_PROBABILITY:
            return None
        return np.tensordot(probabilities, accounts.covariances_px2, 1)

    def _believe(self, evidence: Evidence, excess_px: float) -> Belief:
        """This also sets the doubt in a calibration that is held, though it may well be off."""
        exact, self._doubt_px2, self._is_held = self._prior, None, False
        rough = Belief(exact.terms_px, exact.covariance_px2 + lens_evidence.roughness(excess_px))
        if not self._is_trusted:
            return lens_evidence.OF_AN_UNKNOWN_LENS.belief(evidence, rough)
        for accounts in (lens_evidence.OF_A_SUDDEN_CHANGE, lens_evidence.OF_A_CALIBRATION):
            probabilities, means, covariances = accounts.posterior(evidence, exact)
            if is_sure := probabilities[0] > _SURE_PROBABILITY:
                break
        if probabilities[0] < _HELD_PROBABILITY:
            return lens_evidence.OF_A_REFUTED_CALIBRATION.belief(evidence, rough)
        held, self._is_held = Belief(means[0], (covariances[0] + covariances[0].T) / 2), True
        if excess_px or not is_sure:
            mixed = accounts.belief(evidence, rough)
            apart = mixed.terms_px - held.terms_px
            self._doubt_px2 = mixed.covariance_px2 + np.outer(apart, apart)
        return held

    def _turned(self) -> tuple[Camera, str] | None:
        if self._origin != self._given or not self._belief.terms_px.any():
            return None
        grid = lens_camera.Grid(self._origin, self._reach_px)
        return lens_camera.turned_camera(grid, self._pool.total)

    def _publish(self, seeks_centre: bool) -> None:
        """Make the estimate from the belief, with a new camera only if the last has gone stale."""
        assert self.estimate
        (terms_px, covariance_px2), camera = self._belief, self.estimate.camera
        if not terms_px.any() and self._origin is self._given:
            self.estimate, self.change = LensEstimate(self._given, *self._belief), None
            self._camera_terms_px, self.warp_px = terms_px, 0.0
            return
        grid = lens_camera.Grid(self._origin, self._reach_px)
        if (grid.basis @ (terms_px - self._camera_terms_px)).std() > _NEW_CAMERA_PX:
            camera, self._camera_terms_px = grid.nearest_camera(terms_px) or camera, terms_px
        if camera is not self._origin:
            terms_px = grid.terms_for(camera, grid.rays(terms_px))
        self.estimate = LensEstimate(camera, terms_px, covariance_px2)
        self.warp_px = float((grid.basis @ terms_px).std())
        self.change = None
        if self._given.calibrated and not (self._is_held and self._origin == self._given):
            if seeks_centre:
                self._centre_px = lens_camera.moved_centre_px(grid, self._pool.total)
            self.change = lens_camera.compare(
                self._given, self.estimate, self._reach_px, self._centre_px, self._cause
            )


def _is_another(fitted: Camera, known: Camera) -> bool:
    """Whether a match has shown a lens that is too unlike the last for a warp to join them."""
    change = max(abs(fitted.fx / known.fx - 1), abs(fitted.fy / known.fy - 1))
    if change > _ANOTHER_LENS_SHARE or (known.calibrated and fitted.model != known.model):
        return True
    # A fisheye's stars show its axis, which the warp cannot move.
    return known.is_fisheye and (fitted.cx, fitted.cy) != (known.cx, known.cy)


def _exact() -> Belief:
    return Belief(np.zeros(warp.TERM_COUNT), warp.covariance_of({}))
