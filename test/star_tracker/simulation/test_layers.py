"""The layers of the hard scenes, against hand calculations."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from helpers import render, simulator
from star_tracker import InputError
from star_tracker.simulation import layers
from star_tracker.simulation.hard_scenes import EXTRA_SCENES, HARD_SCENES, scene_named
from star_tracker.simulation.motion import Motion, Vibration, pointing
from star_tracker.simulation.render import Simulator
from star_tracker.simulation.scenes import SCENES, pinhole

ORION, SIRIUS = pointing(84, -1), pointing(101.283, -16.725)
SMALL = {"camera": pinhole(256, 256, 1000.0), "particle_hits": 0}
EMPTY = SMALL | {"faintest_magnitude": -5, "background_e": 0, "read_noise_e": 0}
ZERO_MAGNITUDE_E = 7.3e6 * 0.2


def alone(*added, seed=0, rate_deg_s=(0, 0, 0), times_s=(0.0,), **changes):
    """The electrons of each frame, with no stars, no sky and no read noise."""
    camera = simulator("tumble", seed, rate_deg_s, layers=added, **EMPTY | changes)
    return [4.0 * camera.render(time_s)[0].pixels for time_s in times_s]


def moments(light_e):
    """The centre of light, and its variances along its short and long axes."""
    rows, columns = np.nonzero(light_e)
    places, weights = np.array([columns, rows]), light_e[rows, columns]
    variances = np.linalg.eigvalsh(np.cov(places, aweights=weights, ddof=0))
    return np.average(places, axis=1, weights=weights), variances


@pytest.mark.parametrize("share", [0, 0.4, 2 / 3, 1])
def test_the_earth_covers_its_share_and_hides_the_stars_there(share):
    earth = layers.DayEarth(share=share, glow_e=0)
    covered = alone(earth)[0] > 0
    assert covered.mean() == pytest.approx(share, abs=0.001)
    clean = render("tumble", 0, start=ORION, **SMALL)[1]
    truth = render("tumble", 0, start=ORION, layers=(earth,), **SMALL)[1]
    columns, rows = np.rint(clean.star_positions_px).astype(int).T
    assert truth.star_ids.tolist() == clean.star_ids[~covered[rows, columns]].tolist()


def test_a_dark_earth_over_everything_leaves_no_starlight_and_no_information():
    earth = layers.NightEarth(share=1, towns=0)
    frame, truth = render("tumble", 0, start=ORION, layers=(earth, layers.Planet()), **SMALL)
    assert 4.0 * frame.pixels.max() < 6100 + 5.5 * math.sqrt(6100 + 50**2)
    assert not truth.information_rad2.any()


def test_the_glow_and_the_airglow_lie_at_their_heights_above_the_limb():
    for earth, expected_e in (
        (layers.DayEarth(), lambda height_px: 30_000 * math.exp(-height_px / 90)),
        (layers.NightEarth(share=0.3, towns=0), lambda h: 2500 * math.exp(-((h - 90) ** 2) / 288)),
    ):
        # An endless halo lights all of the sky, and so shows where the limb is.
        halo = layers.Moon(disc_e=0, halo_e=1000, fade_px=1e6)
        dark = {"airglow_e": 0} if isinstance(earth, layers.NightEarth) else {"clouds_e": 0}
        sky = alone(replace(earth, **dark), halo)[0] > 0
        heights_px, light_e = ndimage.distance_transform_edt(sky), alone(earth)[0]
        for height_px in (80, 90, 100):
            band = abs(heights_px - height_px) < 1
            assert np.median(light_e[band]) == pytest.approx(expected_e(height_px), rel=0.06)


def test_towns_are_on_the_earth_and_as_many_as_asked():
    earth = layers.NightEarth(airglow_e=0, magnitudes=(5, 5))
    light_e = alone(earth)[0]
    assert light_e.sum() / (ZERO_MAGNITUDE_E / 100) == pytest.approx(140, abs=25)  # 3σ
    sky = alone(replace(earth, towns=0), layers.Moon(fade_px=1e6))[0] > 0
    assert not light_e[ndimage.distance_transform_edt(sky) > 8].any()


def test_a_flake_is_a_spot_that_its_own_motion_moves_and_smears():
    flake = layers.Flakes(count=1, magnitudes=(1, 1), speed_px_s=60)
    first_e, second_e = alone(flake, times_s=(0, 0.2), camera=pinhole(512, 512, 1000.0))
    assert first_e.sum() == pytest.approx(ZERO_MAGNITUDE_E * 10**-0.4, rel=0.005)
    (start_px, variances_px2), (end_px, _) = moments(first_e), moments(second_e)
    assert math.dist(start_px, end_px) == pytest.approx(12, abs=0.03)
    assert variances_px2 == pytest.approx([1 + 1 / 12, 1 + 1 / 12 + 12**2 / 12], rel=0.02)


def test_flakes_never_run_out():
    late_e = alone(layers.Flakes(magnitudes=(5, 5)), times_s=(30,))[0]
    assert late_e.sum() / (ZERO_MAGNITUDE_E / 100) == pytest.approx(80, abs=3)


def test_glare_falls_with_the_square_of_the_distance_and_has_its_shot_noise():
    light_e = alone(layers.Glare(strength_e_px2=3e9, spoke_contrast=0, ghosts=0))[0]
    edges_e = [light_e[0], light_e[-1], light_e[:, 0], light_e[:, -1]]
    peaks_e = [ndimage.uniform_filter1d(edge_e, 9).max() for edge_e in edges_e]
    near = int(np.argmax([edge_e.mean() for edge_e in edges_e]))
    assert peaks_e[near] == pytest.approx(3e9 / 150**2, rel=0.01)
    assert peaks_e[near ^ 1] == pytest.approx(3e9 / (150 + 255) ** 2, rel=0.01)
    steps = np.diff(light_e, n=2) / np.sqrt(6 * light_e[:, 1:-1])
    assert steps.std() == pytest.approx(1, rel=0.02)


def flat(level_e):
    """One ghost, larger than the frame."""
    return layers.Glare(
        strength_e_px2=0, ghosts=1, ghost_radii_px=(1e4, 1e4), ghost_levels_e=(level_e, level_e)
    )


def test_added_light_costs_a_faint_star_its_shot_noise():
    star = SMALL | {"faintest_magnitude": -0.9, "zero_magnitude_e_s": 4.8e4, "spot_sigma_px": 2.0}
    clean, lit, full = (
        render("tumble", 0, start=SIRIUS, layers=(flat(level_e),), read_noise_e=250, **star)[1]
        for level_e in (0, 3 * (6100 + 250**2), 3e5)  # the second makes the variance four times
    )
    assert lit.star_snrs == pytest.approx(clean.star_snrs / 2, rel=0.01)
    assert np.trace(lit.information_rad2) > 0
    assert np.trace(lit.information_rad2) == pytest.approx(
        np.trace(clean.information_rad2) / 4, rel=0.01
    )
    assert full.star_snrs.tolist() == [0]


def test_diffuse_light_fills_the_same_share_of_another_camera_s_pixels():
    frame, _ = render("wide", layers=(flat(262_140 / 2),), **EMPTY)
    assert frame.pixels.mean() == pytest.approx(255 / 2, rel=0.002)


def test_protons_leave_their_charge_and_do_not_repeat():
    first_e, second_e = alone(layers.Protons(), times_s=(0, 0.2), camera=SCENES["tumble"].camera)
    assert first_e.sum() == pytest.approx(1000 * 5 * 16_000, rel=0.1)  # 3σ
    assert np.mean(second_e[first_e > 0] > 0) < 0.02


def test_hot_pixels_are_log_normal_and_stay():
    first_e, second_e = alone(layers.HotPixels(count=5000), times_s=(0, 0.2))
    hot = first_e > 0
    assert hot.sum() == pytest.approx(5000, abs=3)
    expected_e = 1100 * np.exp([-1.3, 0, 1.3])
    assert np.percentile(first_e[hot], [15.9, 50, 84.1]) == pytest.approx(expected_e, rel=0.08)
    assert np.mean(second_e[hot] > 0) > 0.999


def test_a_wide_hot_pixel_has_its_peak_and_its_width():
    wide = layers.WideHotPixels(count=1, median_e=1e5, log_sigma=0, blur_px=1.5)
    charge_e = alone(wide, seed=1)[0]  # this seed puts it clear of the edges
    assert charge_e.max() == pytest.approx(1e5, rel=0.01)
    assert moments(charge_e)[1] == pytest.approx([1.5**2] * 2, rel=0.02)


@pytest.mark.parametrize(
    ("body", "total_e"),
    [
        (layers.Planet(magnitude=1), ZERO_MAGNITUDE_E * 10**-0.4),
        (layers.Moon(disc_e=1e4, halo_e=0), 1e4 * math.pi * (3000 * math.radians(0.26)) ** 2),
    ],
)
def test_a_planet_and_the_moon_move_with_the_stars(body, total_e):
    lens = pinhole(256, 256, 3000.0)
    first_e, second_e = alone(body, rate_deg_s=(0, 1, 0), times_s=(0, 0.2), camera=lens)
    assert first_e.sum() == pytest.approx(total_e, rel=0.01)
    moved_px = moments(second_e)[0] - moments(first_e)[0]
    assert moved_px == pytest.approx([-3000 * math.radians(0.2), 0], abs=0.1)


def test_the_spacecraft_hides_what_is_behind_it_in_any_order():
    panel, flakes = layers.Spacecraft(share=0.3, glints=0), layers.Flakes(magnitudes=(0, 1))
    panel_e = alone(panel)[0]
    covered = panel_e > 0
    assert covered.mean() == pytest.approx(0.3, abs=0.001)
    assert alone(panel, flakes)[0][covered].sum() == pytest.approx(panel_e.sum(), rel=0.001)


def test_vibration_widens_a_spot_and_the_truth_is_its_mean():
    # 7.5 cycles about y, centred on a zero crossing at time 0 and on a crest a quarter cycle on.
    shake = Vibration(amplitude_deg=math.degrees(0.003), frequencies_hz=(0, 37.5, 0))
    star = EMPTY | {"faintest_magnitude": -0.9, "zero_magnitude_e_s": 1e6}
    camera = simulator("tumble", 0, start=SIRIUS, vibration=shake, **star)
    (frame, truth), (later_frame, later) = camera.render(0), camera.render(1 / 150)
    centre_px, variances_px2 = moments(frame.pixels)
    assert variances_px2 == pytest.approx([1 + 1 / 12, 1 + 1 / 12 + 3**2 / 2], rel=0.02)
    mean_rad = -0.003 / (7.5 * math.pi)
    turn_rad = (truth.icrs_from_camera.inv() * later.icrs_from_camera).as_rotvec()
    assert turn_rad == pytest.approx([0, mean_rad, 0], abs=1e-9)
    assert camera.mean_rate_rad_s(0, 1 / 150) == pytest.approx([0, 150 * mean_rad, 0], abs=1e-7)
    for place_px in (moments(later_frame.pixels)[0], later.star_positions_px[0]):
        assert place_px - centre_px == pytest.approx([-1000 * mean_rad, 0], abs=0.015)


@pytest.mark.parametrize(
    "name", [name for name in HARD_SCENES | EXTRA_SCENES if name != "vibration"]
)
def test_a_layer_repeats_with_its_seed_and_moves_with_another(name):
    first, again, other = (alone(*scene_named(name).layers, seed=seed)[0] for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert (abs(first - other) > 10 * np.sqrt(first + other + 16)).any()


@pytest.mark.parametrize("sensor", ["rgb", "RGGB"])
def test_every_layer_at_once_renders_on_a_colour_rolling_shutter(sensor):
    scene = scene_named("+".join(["rolling", *HARD_SCENES, *EXTRA_SCENES]))
    scene = replace(scene, camera=pinhole(160, 120, 1000.0, -0.1, 0.01), sensor=sensor)
    frame, truth = Simulator(scene, Motion.steady(ORION, (0.01, 0, 0))).render(0.2)
    assert frame.pixels.shape[:2] == (120, 160)
    assert np.isfinite(truth.information_rad2).all()


def test_names_combine():
    both = layers.Protons(), layers.Flakes()
    assert scene_named("wide") == SCENES["wide"]
    assert scene_named("array+protons+flakes") == replace(SCENES["array"], layers=both)
    assert scene_named("protons+flakes") == replace(SCENES["tumble"], layers=both, flown_deg_s=0.1)
    assert scene_named("vibration").vibration == Vibration()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: scene_named("glare+"), "scene must be"),
        (lambda: scene_named(None), "scene must be"),
        (lambda: scene_named("wide+array"), "more than one camera"),
        (lambda: layers.DayEarth(share=1.5), "share"),
        (lambda: layers.Flakes(count=2.5), "whole number"),
        (lambda: layers.Flakes(magnitudes=(5, 1)), "least first"),
        (lambda: layers.Glare(outside_px=math.nan), "outside_px"),
        (lambda: Vibration(amplitude_deg=-1), "vibration"),
    ],
)
def test_bad_layers_are_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()
