"""Calibrate a lens on the sky: fit one camera and many attitudes to the identified stars."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress, product

import numpy as np

from star_tracker.calibration.bundle import Bundle, MatchedStars, camera_of, values_of
from star_tracker.calibration.lens_field import covered_share, folds_back
from star_tracker.catalogue.stars import Catalogue
from star_tracker.errors import InputError, KernelArgumentError
from star_tracker.identification.identifier import Identifier
from star_tracker.maths.geometry import Array
from star_tracker.model.attempt import attempt
from star_tracker.model.camera import Camera
from star_tracker.model.frame import Frame
from star_tracker.model.response import Response, fit_response, radii2_of
from star_tracker.model.results import Attitude, Cause, Centroids, NoResult
from star_tracker.settings import Settings
from star_tracker.tracker import Tracker

# Each term's places among a camera's values (`values_of`).
_LINEAR_TERMS = {"focal length": (0,), "aspect": (1,), "principal point": (2, 3)}
_TERMS: dict[str, dict[str, tuple[int, ...]]] = {
    "plumb_bob": {**_LINEAR_TERMS, "k1": (4,), "k2": (5,), "tangential": (6, 7), "k3": (8,)},
    "equidistant": {**_LINEAR_TERMS, "k1": (4,), "k2": (5,), "k3": (6,), "k4": (7,)},
}
# Always fitted. A fisheye's circle may be anywhere on the sensor.
_BASIC_TERMS = {"plumb_bob": ("focal length",), "equidistant": ("focal length", "principal point")}
_RADIAL_TERMS = "k1", "k2", "k3", "k4"  # each is fitted only with those before it
_CHI2_PER_TERM = 14.0  # what each parameter must gain; chance does so once in 5000 times
_MAX_PASSES = 6  # bounds the time; the passes end sooner when one adds no star
# How far from the centre stars are taken, as shares of the width. Distortion grows as the cube of
# the radius, so each step cuts it to about a fifth, and leaves about a third of the stars.
_REACHES = (np.inf, 0.3, 0.18)
_REFIT_FOCAL_TOLERANCE = 0.02  # loose, as a first fit may have had only the central stars
_MIN_COLOURED_STARS = 15  # a few for each of the response's four terms
_GREEN_SHARE = 1 / 3  # of a ratio's relative variance: green has twice the other's pixels
# A lens has failed if the median star is further off than both of these: a distance that no
# centroid errs by, and a multiple of what the frames left when each was solved alone.
_FAILED_PX, _FAILED_FACTOR = 1.0, 3.0
# Singular equations, or values that are no camera.
_DIVERGED = np.linalg.LinAlgError, InputError, KernelArgumentError
_NO_MATCH = NoResult(Cause.NO_MATCH, "no frame matched the sky: check the field of view")


@dataclass(frozen=True, eq=False)
class LensFit:
    """A calibration, and the stars behind it.

    Attributes:
        camera: As fitted.
        terms: Those of the lens model that the stars support.
        matches: The identified stars, by the number of their frame.
        before_px: Each star's residual (n, 2) through the best lens with no distortion.
        after_px: The same through `camera`.
        covariance: Of fx, fy, cx, cy and the distortion.
    """

    camera: Camera
    terms: tuple[str, ...]
    matches: dict[int, MatchedStars]
    before_px: Array
    after_px: Array
    covariance: Array

    @property
    def stars_px(self) -> Array:
        """Where each residual's star was seen."""
        return _positions_px(self.matches)

    @property
    def covered_share(self) -> float:
        return covered_share(self.camera, self.stars_px)


def centroids_of(frame: Frame, tracker: Tracker) -> Centroids:
    """The stars of one frame alone, in the reading that solves, and without known defects."""
    report = tracker.solve(frame)
    failure = report.attitude
    if isinstance(failure, NoResult) and failure.cause == Cause.BAD_INPUT:
        raise InputError(failure.reason)
    return report.centroids


def fit_lens(frames: Sequence[Centroids], settings: Settings) -> LensFit | NoResult:
    """Identify and fit in turn, so that a match spreads outwards from a distorted field's centre.

    1. Identify each frame through the best camera so far, on its central stars if need be.
    2. Fit the camera to all identified stars, with only the terms that they support.
    3. Repeat while that identifies more stars.
    4. Refuse a lens that fits the stars far worse than each frame's own solution did.
    5. For a colour camera, fit the response to the stars' catalogue colours and magnitudes.
    """
    if not frames:
        return _NO_MATCH
    identifier = Identifier(replace(settings, tracking=False))
    camera, best, alone_px = frames[0].camera, None, 0.0
    for _ in range(_MAX_PASSES):
        matches, attitudes = {}, []
        for number, centroids in enumerate(frames):
            if found := _identify(identifier, replace(centroids, camera=camera)):
                matches[number] = found[0]
                attitudes.append(found[1])
        if _stars(matches) <= (_stars(best.matches) if best else 0):
            break
        fit = _fit_supported_terms(_starting_camera(camera, attitudes), matches)
        if not (fit or best):
            return _refusal("the fit diverged, or its lens folds back within the field")
        if not fit:
            break
        best, alone_px = fit, float(np.median([each.residual_px for each in attitudes]))
        camera = replace(best.camera, focal_tolerance=_REFIT_FOCAL_TOLERANCE)
    if not best:
        return _NO_MATCH
    miss_px = float(np.median(np.linalg.norm(best.after_px, axis=1)))
    if not miss_px <= max(_FAILED_PX, _FAILED_FACTOR * alone_px):
        return _refusal(
            f"the best misses them by {miss_px:.1f} px, where each frame alone is fitted to "
            f"{alone_px:.2f} px"
        )
    response = _measure_response(list(best.matches.values()), Catalogue.named(settings.catalogue))
    return replace(best, camera=replace(best.camera, response=response))


def residuals_px(camera: Camera, matches: Sequence[MatchedStars]) -> Array:
    """Of stars that a given camera was not fitted to; only the attitudes are."""
    try:
        return Bundle(camera, matches).fit([])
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


def _positions_px(matches: dict[int, MatchedStars]) -> Array:
    return np.concatenate([match.centroids.positions_px for match in matches.values()])


def _refusal(why: str) -> NoResult:
    advice = "Use frames of one lens, at one zoom and focus"
    return NoResult(Cause.NO_CALIBRATION, f"no lens fits the identified stars: {why}. {advice}")


def _starting_camera(given: Camera, attitudes: Sequence[Attitude]) -> Camera:
    """A fisheye, if the frame with most stars or the given camera is one; else a pinhole."""
    for camera in (max(attitudes, key=lambda each: len(each.star_ids)).camera, given):
        if camera.model == "equidistant":
            return camera
    fx, fy = np.median([(each.camera.fx, each.camera.fy) for each in attitudes], axis=0)
    cx, cy = given.centre_px
    return Camera(*given.size, fx, fy, cx, cy)


def _choices(model: str) -> list[tuple[str, ...]]:
    """Every set of terms that may be fitted."""
    names, choices = _TERMS[model], []
    for mask in product((False, True), repeat=len(names)):
        terms = tuple(compress(names, mask))
        radial = tuple(term for term in terms if term in _RADIAL_TERMS)
        if set(_BASIC_TERMS[model]) <= set(terms) and radial == _RADIAL_TERMS[: len(radial)]:
            choices.append(terms)
    return choices


def _fit_supported_terms(start: Camera, matches: dict[int, MatchedStars]) -> LensFit | None:
    """Choose the terms by penalised χ², and fit them. None if no choice gives a usable lens.

    1. Fit the main terms. Near that fit χ² is quadratic, with normal matrix N and gradient g.
    2. Starting from the basic terms, a set of terms s would lower χ² by g_sᵀ N_ss⁻¹ g_s.
    3. Charge each parameter `_CHI2_PER_TERM`, and fit the set that gains most.
    4. If that does not settle, or its polynomial folds back within the field, take the next best.
    """
    basic = _BASIC_TERMS[start.model]

    def places(terms: Sequence[str]) -> list[int]:
        return [place for term in terms for place in _TERMS[start.model][term]]

    def starting_values(terms: Sequence[str]) -> Array:
        values = values_of(start)
        return np.where(np.isin(range(len(values)), places(terms)), values, 0.0)

    def fitted(terms: Sequence[str]) -> tuple[Bundle, Array]:
        bundle = Bundle(camera_of(starting_values(terms), start), list(matches.values()))
        return bundle, bundle.fit(places(terms))

    def gain(terms: Sequence[str]) -> float:
        free = places(terms)
        explained = gradient[free] @ np.linalg.solve(normal[np.ix_(free, free)], gradient[free])
        return float(explained) - _CHI2_PER_TERM * len(free)

    ranked = [basic]  # if the stars cannot fix the main terms
    with suppress(*_DIVERGED):
        main, _ = fitted((*basic, "aspect", "k1", "k2"))
        normal, gradient = main.reduced_equations()
        gradient = gradient + normal @ (values_of(main.camera) - starting_values(basic))
        ranked = sorted(_choices(start.model), key=gain, reverse=True)
    for terms in ranked:
        with suppress(*_DIVERGED):
            bundle, after_px = fitted(terms)
            if bundle.is_settled and not folds_back(bundle.camera, _positions_px(matches)):
                before_px, covariance = fitted(basic)[1], bundle.covariance()
                return LensFit(bundle.camera, terms, matches, before_px, after_px, covariance)
    return None
