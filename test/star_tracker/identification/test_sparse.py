"""Identification of two and three stars."""

from dataclasses import replace

import numpy as np
import pytest

from star_tracker.catalogue.apparent import Observer
from star_tracker.catalogue.stars import Catalogue
from star_tracker.identification import sparse
from star_tracker.identification.hypothesis import Detections
from star_tracker.identification.identifier import Identifier
from star_tracker.model.results import Cause
from star_tracker.settings import Settings
from star_tracker.simulation.scoring import attitude_error_rad, chi2, error_ratio
from star_tracker_benchmarks.sparse import calibrated_camera, draw_field, scattered

NOISE = 0.02


@pytest.fixture(scope="module")
def camera():
    return calibrated_camera(np.random.default_rng(0), NOISE)


def fields(stars, count):
    rng = np.random.default_rng(stars)
    return [draw_field(rng, stars) for _ in range(count)]


def identify(centroids):
    return Identifier(Settings(tracking=False)).identify(centroids)


def search(centroids, mirrored=False):
    detections = Detections(centroids, centroids.camera, None)
    return sparse.search(detections, Catalogue.hipparcos(), Observer.at(0), mirrored)


def doubt(centroids):
    verdict = search(centroids)
    return verdict.false_match_probability if verdict else 1.0


def test_three_stars_give_an_attitude_as_good_as_it_says(camera):
    errors = []
    for field in fields(3, 60):
        if attitude := identify(field.centroids(camera, NOISE)):
            assert attitude.false_match_probability < 1e-6
            assert not attitude.mirrored
            error = attitude_error_rad(attitude, field.icrs_from_camera)
            errors.append(chi2(error, attitude.covariance_rad2))
    assert len(errors) >= 52
    assert max(errors) < 25
    assert 0.6 < error_ratio(errors) < 1.3


def test_a_mirrored_triple_is_told_from_its_image(camera):
    solved = 0
    for field in fields(3, 20):
        flipped = field.positions_px * (-1, 1) + (camera.width - 1, 0)
        if attitude := identify(replace(field, positions_px=flipped).centroids(camera, NOISE)):
            solved += 1
            assert attitude.mirrored
            assert np.linalg.norm(attitude_error_rad(attitude, field.icrs_from_camera)) < 2e-3
    assert solved >= 16


def test_colour_makes_a_pair_likelier(camera):
    gains = [
        doubt(field.centroids(camera, None)) / doubt(field.centroids(camera, NOISE))
        for field in fields(2, 40)
    ]
    assert np.median(gains) > 3


def test_a_missing_bright_neighbour_counts_against_a_match(camera):
    losses = []
    for field in fields(4, 20):
        centroids = field.centroids(camera, NOISE)
        losses.append(doubt(centroids.only([2, 3])) / doubt(centroids.only([0, 1])))
    assert np.median(losses) > 30


def test_an_ambiguous_pair_is_refused_with_the_reason(camera):
    refusal = identify(fields(2, 1)[0].centroids(camera, NOISE))
    assert refusal.cause is Cause.TOO_FEW_STARS
    assert "ambiguous" in refusal.reason


def test_a_pair_has_its_mirror_image_for_a_rival(camera):
    scenes = [field.centroids(camera, NOISE) for field in fields(2, 20)]
    assert np.median([search(scene, False).rival_probability for scene in scenes]) < 0.01
    assert np.median([search(scene, None).rival_probability for scene in scenes]) > 0.03


@pytest.mark.parametrize("stars", [2, 3])
def test_false_detections_come_nowhere_near_the_limit(camera, stars):
    rng = np.random.default_rng(1)
    scenes = [scattered(field, rng).centroids(camera, NOISE) for field in fields(stars, 100)]
    assert min(map(doubt, scenes)) > 1e-3


@pytest.mark.parametrize(
    "change",
    [
        lambda c: replace(c, colours=c.colours * [[np.nan], [1], [-1]]),
        lambda c: replace(c, fluxes=c.fluxes * (2, 1, 1)),
        lambda c: replace(c, fluxes=c.fluxes * 1e3, exposure_s=0.0),
        lambda c: replace(c, camera=replace(c.camera, response=None)),
    ],
    ids=["stars with no colour", "a variable star", "no exposure time", "no measured response"],
)
def test_poorer_light_still_finds_the_right_stars(camera, change):
    right = 0
    for field in fields(3, 20):
        verdict = search(change(field.centroids(camera, NOISE)))
        if verdict and verdict.certain:
            assert verdict.stars.tolist() == field.stars.tolist()
            right += 1
    assert right >= 10


def test_what_cannot_be_weighed_is_refused(camera):
    scene = fields(3, 1)[0].centroids(camera, NOISE)
    assert sparse.applies(scene)
    assert not sparse.applies(replace(scene, camera=replace(camera, focal_tolerance=0.1)))
    assert not sparse.applies(replace(scene, fluxes=scene.fluxes * (1, 1, -1)))
    assert not sparse.applies(replace(scene, blinded=True))
    assert search(scene.only([0, 0, 1])) is None
    assert search(replace(scene, covariances_px2=scene.covariances_px2 * 1e6)) is None
