"""Calibrate a lens on the sky: fit one camera and many attitudes to the identified stars."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress, product

import cv2
import numpy as np

from star_tracker.catalogue.stars import Catalogue
from star_tracker.identification.identifier import Identifier
from star_tracker.maths.geometry import Array, rotation_matrix
from star_tracker.model.camera import Camera, pixel_grid
from star_tracker.model.response import Response, fit_response, radii2_of
from star_tracker.model.results import Attitude, Centroids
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
_CHI2_PER_TERM = 14.0  # what a term must gain: far more than chance gives
_MAX_PASSES = 6
_MIN_COLOURED_STARS = 15


@dataclass(frozen=True, eq=False)
class Sighting:
    """The identified stars of one frame."""

    centroids: Centroids
    directions_icrs: Array
    star_ids: Array
    icrs_from_camera: Array  # a reflection for a mirrored image


@dataclass(frozen=True, eq=False)
class Calibration:
    camera: Camera
    terms: tuple[str, ...]  # that the stars support
    sightings: dict[int, Sighting]  # by the number of the frame
    before_px: Array  # each star's residual through the best perfect pinhole
    after_px: Array


def calibrate(frames: Sequence[Centroids], settings: Settings) -> Calibration | None:
    """Identify and fit in turn, so that a match spreads outwards from a distorted field's centre.

    Returns None if no frame matches the sky.
    """
    identifier = Identifier(replace(settings, tracking=False))
    camera, best = frames[0].camera, None
    for _ in range(_MAX_PASSES):
        sightings, focals_px = {}, []
        for number, centroids in enumerate(frames):
            if found := _identify(identifier, replace(centroids, camera=camera)):
                sightings[number] = found[0]
                focals_px.append(found[1].camera.fx)
                aspect = found[1].camera.fy / found[1].camera.fx
        if _stars(sightings) <= (_stars(best.sightings) if best else 0):
            break
        start = np.zeros(9)
        start[:2] = np.median(focals_px) * np.array([1, aspect - 1])
        best = _fit_supported_terms(camera, sightings, start)
        camera = replace(best.camera, focal_tolerance=0.02)
    if not best:
        return None
    response = _measure_response(list(best.sightings.values()), Catalogue.named(settings.catalogue))
    return replace(best, camera=replace(best.camera, response=response))


def residuals_px(camera: Camera, sightings: Sequence[Sighting]) -> Array:
    """Of stars that a given camera was not fitted to; only the attitudes are."""
    offset = np.array([camera.cx, camera.cy]) - camera.centre_px
    values = np.array([camera.fx, camera.fy - camera.fx, *offset, *camera.distortion])
    return _Bundle(camera, sightings, values).fit([])


def rms_px(residuals: Array) -> float:
    return float(np.sqrt(2 * (residuals**2).mean()))


def _measure_response(sightings: list[Sighting], catalogue: Catalogue) -> Response | None:
    """The colour response and vignetting, if enough stars have a colour."""
    rows = []
    for sighting in sightings:
        seen = sighting.centroids
        if seen.colours is None or seen.colour_covariances is None:
            continue
        stars = catalogue.indices(sighting.star_ids)
        good = (seen.colours > 0).all(axis=1) & np.isfinite(catalogue.b_v[stars])
        values = np.column_stack([seen.colours, seen.fluxes / (seen.exposure_s or 1)])[good]
        variances = seen.colour_covariances[good].diagonal(axis1=1, axis2=2) / values[:, :2] ** 2
        rows.append((
            np.log(values), np.column_stack([variances, variances.mean(axis=1) / 3]),
            catalogue.b_v[stars[good]], catalogue.magnitudes[stars[good]],
            radii2_of(seen.positions_px[good], seen.camera.centre_px),
        ))  # fmt: skip
    if sum(len(row[0]) for row in rows) < _MIN_COLOURED_STARS:
        return None
    logarithms, variances, b_v, magnitudes, radii2 = map(np.concatenate, zip(*rows, strict=True))
    scaled = all(sighting.centroids.exposure_s for sighting in sightings)
    return fit_response(logarithms, variances, b_v, magnitudes, radii2, scaled)


def _stars(sightings: dict[int, Sighting]) -> int:
    return sum(len(sighting.star_ids) for sighting in sightings.values())


def _identify(identifier: Identifier, centroids: Centroids) -> tuple[Sighting, Attitude] | None:
    camera = centroids.camera
    radii = np.linalg.norm(centroids.positions_px - camera.centre_px, axis=1) / camera.width
    for reach in (np.inf, 0.3, 0.18):
        part = centroids.only(radii < reach)
        if attitude := identifier.identify(part):
            matrix = attitude.icrs_from_camera * (-1 if attitude.mirrored else 1, 1, 1)
            stars = part.only(attitude.centroid_indices)
            sighting = Sighting(stars, attitude.star_directions_icrs, attitude.star_ids, matrix)
            return sighting, attitude
    return None


def _fit_supported_terms(size: Camera, sightings: dict[int, Sighting], start: Array) -> Calibration:
    def fitted(terms: Sequence[str]) -> tuple[_Bundle, Array]:
        free = [index for term in terms for index in _TERMS[term]]
        bundle = _Bundle(size, list(sightings.values()), start * np.isin(range(9), free))
        return bundle, bundle.fit(free)

    # Near a fit of the main terms, what any set of terms would gain is a quadratic form.
    whole, _ = fitted(("focal length", "aspect", "k1", "k2"))
    normal, gradient = whole.reduced_equations()
    gradient = gradient + normal @ (whole.values - start * (np.arange(9) == 0))

    def gain(terms: Sequence[str]) -> float:
        free = [index for term in terms for index in _TERMS[term]]
        explained = gradient[free] @ np.linalg.solve(normal[np.ix_(free, free)], gradient[free])
        return explained - _CHI2_PER_TERM * len(free)

    choices = [tuple(compress(_TERMS, (True, *mask))) for mask in product((False, True), repeat=6)]
    choices = [c for c in choices if ("k3" in c) <= ("k2" in c) <= ("k1" in c)]
    for terms in sorted(choices, key=gain, reverse=True):
        bundle, after_px = fitted(terms)
        corners = pixel_grid(bundle.camera, 2)
        # A polynomial that folds back before the corners would be of no use to anyone.
        if np.abs(bundle.camera.project(bundle.camera.unproject(corners)) - corners).max() < 0.01:
            break
    return Calibration(bundle.camera, terms, sightings, fitted(("focal length",))[1], after_px)


class _Bundle:
    """Gauss–Newton on the camera, with each frame's attitude eliminated."""

    def __init__(self, size: Camera, sightings: Sequence[Sighting], values: Array) -> None:
        self._size, self._sightings, self.values = size, sightings, values.copy()
        self._attitudes = [sighting.icrs_from_camera for sighting in sightings]
        self._turns: list[Array] = []  # each attitude's step, by each of the camera's and alone
        self._floor_px2 = 1.0

    @property
    def camera(self) -> Camera:
        focal, extra, x, y, *distortion = self.values.tolist()
        cx, cy = self._size.centre_px.tolist()
        size = self._size.width, self._size.height
        return Camera(*size, focal, focal + extra, cx + x, cy + y, tuple(distortion))

    def fit(self, free: list[int]) -> Array:
        """Returns every star's residual."""
        for _ in range(12):
            normal, gradient = self.reduced_equations()
            step = np.zeros(9)
            step[free] = np.linalg.solve(normal[np.ix_(free, free)], gradient[free])
            self.values += step
            for n, turns in enumerate(self._turns):
                turn_rad = turns[:, :9] @ step - turns[:, 9]
                self._attitudes[n] = self._attitudes[n] @ rotation_matrix(turn_rad)
        return np.concatenate([self._errors(n)[0] for n in range(len(self._sightings))])

    def _errors(self, n: int) -> tuple[Array, Array]:
        """One frame's residuals, and their derivatives by a turn of the sky and by the camera."""
        sighting, camera, zero = self._sightings[n], self.camera, np.zeros(3)
        rays = sighting.directions_icrs @ self._attitudes[n]
        pixels, jacobian = cv2.projectPoints(rays, zero, zero, camera.matrix, self.values[4:])
        jacobian[:, 6] += jacobian[:, 7]
        errors = sighting.centroids.positions_px - pixels[:, 0]
        return errors, np.delete(jacobian, [3, 4, 5], axis=1)

    def reduced_equations(self) -> tuple[Array, Array]:
        sums, self._turns, excess_px2 = np.zeros((10, 10)), [], []
        for n, sighting in enumerate(self._sightings):
            errors, jacobian = self._errors(n)
            squares = (errors**2).sum(axis=1)
            own = sighting.centroids.covariances_px2.trace(axis1=1, axis2=2) / 2
            excess_px2.append(squares / 1.386 - own)  # whose median is 0 if `own` is all there is
            weights = 1 / (own + self._floor_px2 + squares / 12)  # Cauchy's, for outliers
            rows = np.column_stack([jacobian, errors.ravel()])
            normal = rows.T * np.repeat(weights, 2) @ rows
            self._turns.append(np.linalg.solve(normal[:3, :3], normal[:3, 3:]))
            sums += normal[3:, 3:] - normal[3:, :3] @ self._turns[-1]
        self._floor_px2 = max(float(np.median(np.concatenate(excess_px2))), 1e-4)
        return sums[:9, :9] + 1e-9 * np.eye(9), sums[:9, 9]
