"""The tracker learns its lens's spot, and places stars by their centres of light."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from helpers import sigmas_off, simulator
from odd_spots import NOISE, comet, crooked, glimpse, misses_px, paint, plain, ring, stretched
from star_tracker import Settings, Tracker
from star_tracker.identification import spot_learner
from star_tracker.imaging.fitting import FLUX, new_stars
from star_tracker.imaging.gallery import Exhibit, Gallery
from star_tracker.imaging.spot_correction import Correction
from star_tracker.model.spot import Cutout
from star_tracker.simulation.hard_scenes import scene_named
from star_tracker.simulation.motion import Motion, random_attitude
from star_tracker.simulation.render import Simulator

RING = ring(3.0)


def watch(tracker, shape, numbers, **options):
    for number in numbers:
        frame, truth = glimpse(shape, number, **options)
        assert sigmas_off(tracker.process(frame).attitude, truth) < 6
    return tracker


@cache
def learned(shape):
    return watch(Tracker(), shape, range(9)).spot


def errors(shape, spot):
    """Of bright stars in fresh frames: the median miss, and that over the σ stated."""
    found = [
        misses_px(Tracker(spot=spot).solve(frame).centroids, truth)
        for frame, truth in (glimpse(shape, number) for number in range(50, 54))
    ]
    misses, covariances = (np.concatenate(part) for part in zip(*found, strict=True))
    chi2 = (misses * np.linalg.solve(covariances, misses[..., None])[..., 0]).sum(axis=1)
    return np.median(np.hypot(*misses.T)), np.sqrt(np.median(chi2) / 1.386)


def misfit(spot, shape, position=(400.3, 200.6)):
    """The largest error of the spot's picture of a star, as a share of its peak."""
    drawn = paint(spot.size_px, np.array([position]), [1.0], shape)
    rows, columns = np.mgrid[193:209, 393:409]
    middle = np.array([position]) - spot.offsets_at(np.array([position]))
    (table,) = spot.tables_at(middle)
    cells = np.array([rows - middle[0, 1], columns - middle[0, 0]]) / spot.step_px + len(table) // 2
    return np.abs(map_coordinates(table, cells) - drawn[rows, columns]).max() / drawn.max()


@pytest.mark.parametrize("shape", [comet, crooked, RING])
def test_stars_are_placed_at_their_centres_of_light(shape):
    (before_px, _), (after_px, ratio) = errors(shape, None), errors(shape, learned(shape))
    assert after_px < min(before_px / 2.5, 0.04)
    assert misfit(learned(shape), shape) < 0.05
    assert 0.5 < ratio < 2.5


def test_a_change_of_spot_is_not_taken_for_a_turn():
    tracker, (frame, truth) = Tracker(), glimpse(crooked, 1)
    light = paint(frame.camera.size, truth.star_positions_px, 150 * truth.star_snrs, crooked)
    for number in range(5):
        pixels = np.random.default_rng(number).normal(1000 + light, NOISE).astype(np.float32)
        rate = tracker.process(replace(frame, pixels=pixels, stamp_ns=number * 10**9)).rate
        if number:
            assert np.abs(rate.rate_rad_s[:2]).max() * frame.camera.fx < 0.06  # of a 0.3 px change
    assert tracker.spot


def test_only_a_lopsided_spot_is_unsure_of_its_centre():
    assert 0.003 < learned(crooked).centre_sigma_px < 0.03
    assert watch(Tracker(), stretched(lambda place: (0.6, 0.3)), range(4)).spot.centre_sigma_px == 0


def test_an_astigmatic_lens_is_not_taken_for_a_turning_one():
    shape = stretched(lambda place: 2.2 * place)
    assert not any(Tracker().solve(glimpse(shape, n)[0]).centroids.smear for n in range(8))


def test_a_gaussian_lens_gets_no_spot_and_is_soon_left_alone():
    tracker = watch(Tracker(), plain(1.1), range(7))
    assert tracker.spot is None
    assert not tracker.process(glimpse(plain(1.1), 7)[0]).centroids.cutouts


def test_the_same_stars_are_not_learned_from_for_ever(monkeypatch):
    """Each time would hold up a live graph."""
    fits, tracker, camera = [], Tracker(), simulator("array", 1)
    monkeypatch.setattr(spot_learner, "fit_spot", lambda gallery: fits.append(len(gallery)))
    frames = [camera.render(0.0)[0] for _ in range(8)]
    for number in range(130):
        tracker.process(replace(frames[number % 8], stamp_ns=number * 10**9))
        if number == 10:
            early = list(fits)
    assert early and fits == early


def test_a_spot_sharper_than_a_pixel_loses_its_pull_to_the_pixels():
    sharp = plain(0.3)
    assert errors(sharp, learned(sharp))[0] < errors(sharp, None)[0] / 2


def test_before_learning_the_stated_error_is_that_of_the_misfit():
    assert 0.7 < errors(RING, None)[1] < 1.4


def test_the_spot_follows_a_change_of_focus():
    tracker = watch(Tracker(), RING, range(7))
    assert misfit(tracker.spot, ring(2.0)) > 0.3
    assert misfit(watch(tracker, ring(2.0), range(7, 11)).spot, ring(2.0)) < 0.06


def test_a_saved_spot_gives_way_only_if_it_is_wrong():
    assert watch(Tracker(spot=learned(RING)), RING, range(20, 24)).spot is learned(RING)
    assert misfit(watch(Tracker(spot=learned(RING)), ring(2), range(4)).spot, ring(2)) < 0.06


def hot_pixels(light, positions):
    for x, y in np.round(positions[1:7:2] + np.array([2, 1])).astype(int) % light.shape[::-1]:
        light[y, x] += 0.5 * light[y, x - 2] + 20 * NOISE
    return light


def companions(light, positions):
    """Of every tenth star, and in no catalogue."""
    peaks = light[tuple(np.floor(positions[1::10, ::-1]).astype(int).T)]
    return light + paint(
        light.shape[::-1], positions[1::10] + np.array([3, -2]), 12 * peaks, plain(1.0)
    )


def saturation(light, positions):
    return light * 40


@pytest.mark.parametrize("alter", [hot_pixels, companions, saturation])
def test_what_is_not_the_lens_is_not_learned(alter):
    assert misfit(watch(Tracker(), RING, range(9), alter=alter).spot, RING) < 0.04


@pytest.mark.parametrize("scene", ["aged", "glare"])
def test_clutter_in_every_picture_is_not_taken_for_the_lens(scene):
    motion = Motion.steady(random_attitude(np.random.default_rng(1)), np.radians([1.5, 2.4, 1]))
    tracker = Tracker()
    for frame, _ in Simulator(scene_named(scene), motion, 1).frames(4):
        assert tracker.process(frame).attitude
        assert tracker.spot is None


def test_streaks_teach_the_spot():
    tracker, rng = Tracker(), np.random.default_rng(0)
    flight = simulator("array", 3, (0, 0.6, 0))
    smear_px = flight.scene.camera.fx * np.radians(0.6) * flight.scene.exposure_s
    assert smear_px > 15
    for frame, truth in flight.frames(5):
        places = truth.star_positions_px
        light = paint(frame.camera.size, places, 1500 * truth.star_snrs, RING, (smear_px, 0))
        tracker.process(replace(frame, pixels=rng.normal(1000 + light, NOISE).astype(np.float32)))
    assert misfit(tracker.spot, RING) < 0.2


def test_streaks_sharper_than_a_pixel_are_read_as_streaks():
    frame, truth = simulator("array", 3, (0, 0.6, 0)).render(0.0)
    smear_px, fluxes = frame.camera.fx * np.radians(0.6), 600 * truth.star_snrs
    light = paint(frame.camera.size, truth.star_positions_px, fluxes, plain(0.3), (smear_px, 0.5))
    pixels = np.random.default_rng(0).normal(1000 + light, NOISE).astype(np.float32)
    smear = Tracker().solve(replace(frame, pixels=pixels)).centroids.smear
    assert abs(smear.turn_rad[1]) == pytest.approx(np.radians(0.6), rel=0.03)


def test_a_fit_that_is_nearly_lost_does_not_spoil_the_correction():
    rng, start = (
        np.random.default_rng(0),
        new_stars(np.full((1, 2), 8.0), np.ones(1), 1.0, np.ones(1)),
    )
    cutouts = [
        Cutout(place, np.zeros(2), rng.normal(size=(17, 17)).astype(np.float32), 1.0)
        for place in rng.uniform(0, 100, (12, 2))
    ]
    gallery = Gallery(
        [Exhibit(c, start, c.position_px, n) for n, c in enumerate(cutouts)], (100, 100)
    )
    gallery.stars["value"][0, FLUX] = 1e-25
    correction = Correction(gallery, 0.4, is_round=True)
    correction.improve(gallery.pictures, gallery.stars["value"][:, FLUX] ** 2)
    assert np.isfinite(correction.tables).all()


def test_a_centre_of_gravity_learns_nothing():
    tracker = Tracker(Settings(centroid_method="cog"))
    for number in range(4):
        assert not tracker.process(glimpse(comet, number)[0]).centroids.cutouts
    assert tracker.spot is None
