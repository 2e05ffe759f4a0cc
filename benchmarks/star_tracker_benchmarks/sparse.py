"""Scenes of two and three stars, with and without colour."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from star_tracker.catalogue.apparent import Observer
from star_tracker.catalogue.stars import Catalogue
from star_tracker.identification import sparse
from star_tracker.identification.hypothesis import Detections
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.model.response import fit_response, radii2_of
from star_tracker.model.results import Centroids
from star_tracker.simulation.fields import stars_in_view
from star_tracker.simulation.motion import random_attitude
from star_tracker.simulation.scenes import SCENES, channel_gains
from star_tracker_benchmarks.harness import Plan, Score, Table, percent

_SCENE = SCENES["colour"]
_NOISE_PX = 0.1
_FLUX_NOISE = 0.04
_RATIO_NOISES = (None, 0.05, 0.02, 0.005)


@dataclass(frozen=True, eq=False)
class Field:
    """The brightest spots of one view. Their ratios have no measurement noise yet."""

    icrs_from_camera: Rotation
    stars: Array
    positions_px: Array
    fluxes: Array
    ratios: Array
    ratio_errors: Array  # in σ

    def centroids(self, camera: Camera, ratio_noise: float | None) -> Centroids:
        identities = np.tile(np.eye(2), (len(self.stars), 1, 1))
        grey = Centroids(
            camera, self.positions_px, _NOISE_PX**2 * identities, self.fluxes,
            spot_width_px=_SCENE.spot_sigma_px, exposure_s=_SCENE.exposure_s,
        )  # fmt: skip
        if ratio_noise is None:
            return grey
        colours = self.ratios + ratio_noise * self.ratio_errors
        return replace(grey, colours=colours, colour_covariances=ratio_noise**2 * identities)


def draw_field(rng: np.random.Generator, count: int) -> Field:
    """The `count` brightest spots of a random view, from a sky that departs from the catalogue."""
    camera, catalogue, truth = _SCENE.camera, Catalogue.hipparcos(), random_attitude(rng)
    stars, pixels = stars_in_view(camera, truth, 6.5)
    size = len(stars)
    b_v = catalogue.b_v[stars] + rng.normal(0, np.where(rng.random(size) < 0.02, 0.3, 0.02))
    magnitudes = catalogue.magnitudes[stars] + rng.normal(0, 0.1)  # haze
    magnitudes += rng.normal(0, np.where(rng.random(size) < 0.03, 0.5, 0.03))  # variable stars
    vignetting = camera.unproject(pixels)[:, 2] ** 8
    green = _SCENE.zero_magnitude_e_s * _SCENE.exposure_s * 10 ** (-0.4 * magnitudes) * vignetting
    light = channel_gains(b_v) * green[:, None]

    plane = pixels @ (1, 1j)
    blended = np.abs(plane[:, None] - plane) < 3 * _SCENE.spot_sigma_px
    spots = blended @ light
    pixels = blended @ (pixels * green[:, None]) / spots[:, 1:2]
    fluxes = spots[:, 1] * rng.normal(1, _FLUX_NOISE, size)
    seen = np.flatnonzero((blended.argmax(axis=1) == np.arange(size)) & (rng.random(size) > 0.03))
    seen = seen[np.argsort(-fluxes[seen])[:count]]
    return Field(
        truth, stars[seen], rng.normal(pixels[seen], _NOISE_PX), fluxes[seen],
        spots[seen, ::2] / spots[seen, 1:2], rng.normal(size=(len(seen), 2)),
    )  # fmt: skip


def calibrated_camera(rng: np.random.Generator, ratio_noise: float) -> Camera:
    """With the response fitted to 30 frames of 12 stars, as noisy as those it will be used on."""
    camera, catalogue = _SCENE.camera, Catalogue.hipparcos()
    fields = [draw_field(rng, 12) for _ in range(30)]
    stars, pixels, fluxes, ratios, errors = (
        np.concatenate([getattr(field, name) for field in fields])
        for name in ("stars", "positions_px", "fluxes", "ratios", "ratio_errors")
    )
    ratios = ratios + ratio_noise * errors
    response = fit_response(
        np.log(np.column_stack([ratios, fluxes / _SCENE.exposure_s])),
        np.column_stack([ratio_noise / ratios, np.full(len(stars), _FLUX_NOISE)]) ** 2,
        catalogue.b_v[stars], catalogue.magnitudes[stars], radii2_of(pixels, camera.centre_px),
        scaled=True,
    )  # fmt: skip
    return replace(camera, response=response)


def scattered(field: Field, rng: np.random.Generator) -> Field:
    """The hardest false detections: the light of real stars, at random places."""
    corner_px = 2 * _SCENE.camera.centre_px
    return replace(field, positions_px=rng.uniform(0, corner_px, field.positions_px.shape))


def sparse_scenes(plan: Plan) -> Table:
    table = Table(
        "Two- and three-star scenes",
        "The brightest two or three spots of 10,000 random views of `colour`, as centroid lists, "
        "lost in space but known not to be mirrored. Noise is 0.1 px and 4% of the flux; 3% of "
        "stars are missed, 3% vary by 0.5 mag, 2% have B−V wrong by 0.3, and close doubles blend. "
        "The response is fitted to 30 other frames. Every row uses angle, brightness and absent "
        "neighbours, by the sparse search alone. Identified means a false-match probability under "
        "1e-6. McVittie's P weighs only catalogue rivals, and gives no attitude here. False "
        "detections have the light of real stars at random places.",
        "Scene | Ratio noise | Identified | Wrong | P ≥ 0.99 | Wrong stars at P ≥ 0.99",
    )
    cameras = {
        noise: calibrated_camera(np.random.default_rng(plan.seed), noise or 0.02)
        for noise in _RATIO_NOISES
    }
    for count in sparse.STAR_COUNTS:
        name = f"{count} stars"
        fields = [draw_field(rng, count) for rng in plan.trials(name, 10_000)]
        for noise, camera in cameras.items():
            table.add(name, noise or "no colour", *_cells(fields, camera, noise, real=True))
    name, noise = "2 or 3 false detections", 0.005
    fields = [
        scattered(draw_field(rng, int(rng.integers(2, 4))), rng)
        for rng in plan.trials(name, 10_000)
    ]
    table.add(name, noise, *_cells(fields, cameras[noise], noise, real=False))
    return table


def _cells(
    fields: list[Field], camera: Camera, ratio_noise: float | None, real: bool
) -> tuple[object, ...]:
    catalogue, observer, score = Catalogue.hipparcos(), Observer.at(0), Score()
    likely = misled = 0
    for field in fields:
        detections = Detections(field.centroids(camera, ratio_noise), camera, None)
        if not (verdict := sparse.search(detections, catalogue, observer, mirrored=False)):
            continue
        if verdict.rival_probability <= 0.01:
            likely += 1
            misled += not (real and np.array_equal(verdict.stars, field.stars))
        if verdict.certain:
            attitude = sparse.attitude_of(verdict, detections, catalogue, observer)
            score.add_attitude(attitude, field.icrs_from_camera)
    answered = len(score.errors)
    identified = f"{percent(answered, len(fields))} ({answered})"
    return identified, score.wrong if real else answered, percent(likely, len(fields)), misled
