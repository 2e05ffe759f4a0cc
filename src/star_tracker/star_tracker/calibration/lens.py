"""Calibrate a lens on the sky: fit one camera and many attitudes to the identified stars."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress, product

import cv2
import numpy as np

from star_tracker.catalogue.stars import Catalogue
from star_tracker.errors import InputError
from star_tracker.extraction.extractor import Extractor
from star_tracker.identification.identifier import Identifier
from star_tracker.maths.geometry import Array, rotation_matrix
from star_tracker.model.attempt import attempt
from star_tracker.model.camera import Camera, pixel_grid
from star_tracker.model.frame import Frame
from star_tracker.model.response import Response, fit_response, radii2_of
from star_tracker.model.results import Attitude, Centroids, NoResult
from star_tracker.settings import Settings

# The parameters: focal length, fy − fx, the principal point's offset from the centre, and Brown's.
_TERMS = {
    "focal length": (0,),
    "aspect": (1,),
    "principal point": (2, 3),
    "k1": (4,),
    "k2": (5,),
    "tangential": (6, 7),
    "k3": (8,),
}
_PARAMETERS = 9
_CHI2_PER_TERM = 14.0  # what each parameter must gain; chance does so once in 5000 times
_MAX_PASSES = 6  # bounds the time; the passes end sooner when one adds no star
# How far from the centre stars are taken, as shares of the width. Distortion grows as the cube of
# the radius, so each step cuts it to about a fifth, and leaves about a third of the stars.
_REACHES = (np.inf, 0.3, 0.18)
_REFIT_FOCAL_TOLERANCE = 0.02  # loose, as a first fit may have had only the central stars
_MIN_COLOURED_STARS = 15  # a few for each of the response's four terms
_GREEN_SHARE = 1 / 3  # of a ratio's relative variance: green has twice the other's pixels
_FOLD_PX = 0.01  # a corner that comes back further off than this has no inverse
_ITERATIONS = 12  # the fit is nearly linear; these are for the weights to settle
_START_FLOOR_PX2, _MIN_FLOOR_PX2 = 1.0, 1e-4  # near-equal weights at first; (0.01 px)² at best
_MEDIAN_CHI2 = 1.386  # of 2 degrees of freedom: 2 ln 2
_CAUCHY_CHI2 = 12.0  # a star has half its weight at this χ², which one good star in 400 reaches
_RIDGE = 1e-9  # keeps the equations regular when the stars say nothing of a term
_DIVERGED = np.linalg.LinAlgError, InputError  # singular equations, or values that are no camera


@dataclass(frozen=True, eq=False)
class MatchedStars:
    """The identified stars of one frame. For a mirrored image, its attitude is a reflection."""

    centroids: Centroids
    directions_icrs: Array
    star_ids: Array
    icrs_from_camera: Array


@dataclass(frozen=True, eq=False)
class LensFit:
    """A calibration, and the stars behind it.

    Attributes:
        camera: As fitted.
        terms: Those of the lens model that the stars support.
        matches: The identified stars, by the number of their frame.
        before_px: Each star's residual (n, 2) through the best perfect pinhole.
        after_px: The same through `camera`.
    """

    camera: Camera
    terms: tuple[str, ...]
    matches: dict[int, MatchedStars]
    before_px: Array
    after_px: Array


def centroids_of(frame: Frame, settings: Settings) -> Centroids:
    """The stars of one frame, with nothing carried over from another."""
    centroids = attempt(Extractor(settings).extract, frame)
    if isinstance(centroids, NoResult):
        raise InputError(centroids.reason)
    return centroids


def fit_lens(frames: Sequence[Centroids], settings: Settings) -> LensFit | None:
    """Identify and fit in turn, so that a match spreads outwards from a distorted field's centre.

    1. Identify each frame through the best camera so far, on its central stars if need be.
    2. Fit the camera to all identified stars, with only the terms that they support.
    3. Repeat while that identifies more stars.
    4. For a colour camera, fit the response to the stars' catalogue colours and magnitudes.

    Returns None if no frame matches the sky, or if the stars fix no lens.
    """
    identifier = Identifier(replace(settings, tracking=False))
    camera, best = frames[0].camera, None
    for _ in range(_MAX_PASSES):
        matches, focals_px = {}, []
        for number, centroids in enumerate(frames):
            if found := _identify(identifier, replace(centroids, camera=camera)):
                matches[number] = found[0]
                focals_px.append(found[1].camera.fx)
                aspect = found[1].camera.fy / found[1].camera.fx
        if _stars(matches) <= (_stars(best.matches) if best else 0):
            break
        start = np.zeros(_PARAMETERS)
        start[:2] = np.median(focals_px) * np.array([1, aspect - 1])
        if not (fit := _fit_supported_terms(camera, matches, start)):
            break
        best = fit
        camera = replace(best.camera, focal_tolerance=_REFIT_FOCAL_TOLERANCE)
    if not best:
        return None
    response = _measure_response(list(best.matches.values()), Catalogue.named(settings.catalogue))
    return replace(best, camera=replace(best.camera, response=response))


def residuals_px(camera: Camera, matches: Sequence[MatchedStars]) -> Array:
    """Of stars that a given camera was not fitted to; only the attitudes are."""
    offset = np.array([camera.cx, camera.cy]) - camera.centre_px
    values = np.array([camera.fx, camera.fy - camera.fx, *offset, *camera.distortion])
    try:
        return _Bundle(camera, matches, values).fit([])
    except np.linalg.LinAlgError:
        raise InputError("a frame's stars are too few to fix its attitude") from None


def rms_px(residuals: Array) -> float:
    return float(np.sqrt(2 * (residuals**2).mean()))


def _measure_response(matches: list[MatchedStars], catalogue: Catalogue) -> Response | None:
    """The colour response and vignetting, if enough stars have a colour."""
    rows = []
    for match in matches:
        seen = match.centroids
        if seen.colours is None or seen.colour_covariances is None:
            continue
        stars = catalogue.indices(match.star_ids)
        good = (seen.colours > 0).all(axis=1) & np.isfinite(catalogue.b_v[stars])
        values = np.column_stack([seen.colours, seen.fluxes / (seen.exposure_s or 1)])[good]
        variances = seen.colour_covariances[good].diagonal(axis1=1, axis2=2) / values[:, :2] ** 2
        # Green's variance is not kept apart, so it is taken as a share of the ratios'.
        rows.append((
            np.log(values), np.column_stack([variances, variances.mean(axis=1) * _GREEN_SHARE]),
            catalogue.b_v[stars[good]], catalogue.magnitudes[stars[good]],
            radii2_of(seen.positions_px[good], seen.camera.centre_px),
        ))  # fmt: skip
    if sum(len(row[0]) for row in rows) < _MIN_COLOURED_STARS:
        return None
    logarithms, variances, b_v, magnitudes, radii2 = map(np.concatenate, zip(*rows, strict=True))
    scaled = all(match.centroids.exposure_s for match in matches)
    return fit_response(logarithms, variances, b_v, magnitudes, radii2, scaled)


def _stars(matches: dict[int, MatchedStars]) -> int:
    return sum(len(match.star_ids) for match in matches.values())


def _identify(identifier: Identifier, centroids: Centroids) -> tuple[MatchedStars, Attitude] | None:
    camera = centroids.camera
    radii = np.linalg.norm(centroids.positions_px - camera.centre_px, axis=1) / camera.width
    for reach in _REACHES:
        part = centroids.only(radii < reach)
        if attitude := attempt(identifier.identify, part):
            matrix = attitude.icrs_from_camera * (-1 if attitude.mirrored else 1, 1, 1)
            stars = part.only(attitude.centroid_indices)
            match = MatchedStars(stars, attitude.star_directions_icrs, attitude.star_ids, matrix)
            return match, attitude
    return None


def _fit_supported_terms(
    size: Camera, matches: dict[int, MatchedStars], start: Array
) -> LensFit | None:
    """Choose the terms by penalised χ², and fit them. None if no choice gives a usable lens.

    1. Fit the main terms. Near that fit χ² is quadratic, with normal matrix N and gradient g.
    2. Starting from a perfect pinhole, a set of terms s would lower χ² by g_sᵀ N_ss⁻¹ g_s.
    3. Charge each parameter `_CHI2_PER_TERM`, and fit the set that gains most.
    4. If its polynomial folds back before the corners, take the next best set.
    """

    def fitted(terms: Sequence[str]) -> tuple[_Bundle, Array]:
        free = [index for term in terms for index in _TERMS[term]]
        bundle = _Bundle(size, list(matches.values()), start * np.isin(range(_PARAMETERS), free))
        return bundle, bundle.fit(free)

    def gain(terms: Sequence[str]) -> float:
        free = [index for term in terms for index in _TERMS[term]]
        explained = gradient[free] @ np.linalg.solve(normal[np.ix_(free, free)], gradient[free])
        return float(explained) - _CHI2_PER_TERM * len(free)

    choices = [tuple(compress(_TERMS, (True, *mask))) for mask in product((False, True), repeat=6)]
    choices = [c for c in choices if ("k3" in c) <= ("k2" in c) <= ("k1" in c)]
    ranked = choices[:1]  # the focal length alone, if the stars cannot fix the main terms
    with suppress(*_DIVERGED):
        main, _ = fitted(("focal length", "aspect", "k1", "k2"))
        normal, gradient = main.reduced_equations()
        gradient = gradient + normal @ (main.values - start * (np.arange(_PARAMETERS) == 0))
        ranked = sorted(choices, key=gain, reverse=True)
    for terms in ranked:
        with suppress(*_DIVERGED):
            bundle, after_px = fitted(terms)
            camera, corners = bundle.camera, pixel_grid(bundle.camera, 2)
            if np.abs(camera.project(camera.unproject(corners)) - corners).max() < _FOLD_PX:
                return LensFit(camera, terms, matches, fitted(choices[0])[1], after_px)
    return None


class _Bundle:
    """Bundle adjustment: one camera c, and an attitude Rⱼ for each frame, by Gauss–Newton.

    A star in direction v is seen at project(c, Rⱼᵀ v), through Brown's lens model as OpenCV has it.
    The attitudes are eliminated by the Schur complement, as in Triggs and others, "Bundle
    adjustment: a modern synthesis", so the work grows only in proportion to the frames.

    1. For each frame, take the residuals r and their Jacobians A, by a small turn, and B, by c.
    2. Weigh each star by Cauchy's function, w = 1 / (σ² + floor + |r|² / `_CAUCHY_CHI2`). The
       floor is the median variance that the residuals have beyond the centroids' own σ².
    3. With the weighted products written AᵀA and so on, sum over the frames
       N = BᵀB − BᵀA (AᵀA)⁻¹ AᵀB and g = Bᵀr − BᵀA (AᵀA)⁻¹ Aᵀr.
    4. Step the free parameters by δc = N⁻¹ g, and turn each frame's sky by (AᵀA)⁻¹ Aᵀ (r − B δc).
    """

    def __init__(self, size: Camera, matches: Sequence[MatchedStars], values: Array) -> None:
        self._size, self._matches, self.values = size, matches, values.copy()
        self._attitudes = [match.icrs_from_camera for match in matches]
        self._turns: list[Array] = []  # each attitude's step, by each of the camera's and alone
        self._floor_px2 = _START_FLOOR_PX2

    @property
    def camera(self) -> Camera:
        focal, extra, x, y, *distortion = self.values.tolist()
        cx, cy = self._size.centre_px.tolist()
        size = self._size.width, self._size.height
        return Camera(*size, focal, focal + extra, cx + x, cy + y, tuple(distortion))

    def fit(self, free: list[int]) -> Array:
        """Returns every star's residual."""
        for _ in range(_ITERATIONS):
            normal, gradient = self.reduced_equations()
            step = np.zeros(_PARAMETERS)
            step[free] = np.linalg.solve(normal[np.ix_(free, free)], gradient[free])
            self.values += step
            for n, turns in enumerate(self._turns):
                turn_rad = turns[:, :-1] @ step - turns[:, -1]
                self._attitudes[n] = self._attitudes[n] @ rotation_matrix(turn_rad)
        return np.concatenate([self._errors(n)[0] for n in range(len(self._matches))])

    def _errors(self, n: int) -> tuple[Array, Array]:
        """One frame's residuals, and their derivatives by a turn of the sky and by the camera."""
        match, camera, zero = self._matches[n], self.camera, np.zeros(3)
        rays = match.directions_icrs @ self._attitudes[n]
        pixels, jacobian = cv2.projectPoints(rays, zero, zero, camera.matrix, self.values[4:])
        # OpenCV's columns are the turn, a translation, fx, fy, cx, cy and the distortion.
        jacobian[:, 6] += jacobian[:, 7]  # our focal length moves both fx and fy
        errors = match.centroids.positions_px - pixels[:, 0]
        return errors, np.delete(jacobian, [3, 4, 5], axis=1)

    def reduced_equations(self) -> tuple[Array, Array]:
        """N and g, of steps 1 to 3."""
        sums, self._turns, excess_px2 = np.zeros((_PARAMETERS + 1, _PARAMETERS + 1)), [], []
        for n, match in enumerate(self._matches):
            errors, jacobian = self._errors(n)
            squares = (errors**2).sum(axis=1)
            own = match.centroids.covariances_px2.trace(axis1=1, axis2=2) / 2
            excess_px2.append(squares / _MEDIAN_CHI2 - own)
            weights = 1 / (own + self._floor_px2 + squares / _CAUCHY_CHI2)
            rows = np.column_stack([jacobian, errors.ravel()])
            normal = rows.T * np.repeat(weights, 2) @ rows
            self._turns.append(np.linalg.solve(normal[:3, :3], normal[:3, 3:]))
            sums += normal[3:, 3:] - normal[3:, :3] @ self._turns[-1]
        self._floor_px2 = max(float(np.median(np.concatenate(excess_px2))), _MIN_FLOOR_PX2)
        return sums[:-1, :-1] + _RIDGE * np.eye(_PARAMETERS), sums[:-1, -1]
