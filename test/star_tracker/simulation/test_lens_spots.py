"""The simulated lenses, against rays that are counted into pixels and against hand calculations."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

from helpers import render
from star_tracker import InputError
from star_tracker.simulation.hard_scenes import scene_named
from star_tracker.simulation.motion import pointing
from star_tracker.simulation.optics import LENSES, Optics
from star_tracker.simulation.scenes import SCENES, pinhole
from star_tracker.simulation.spots import KNOTS, draw_spot

FLUX_E = 7.3e6 * 0.2
PLACE_PX = np.array([900.3, 150.8])


def drawn(name, place_px=PLACE_PX, smear_px=(0, 0)):
    """The light and its two slopes over the whole frame, as shares of the star's light."""
    path_px = place_px + np.outer(np.linspace(-0.5, 0.5, KNOTS), smear_px)
    patch, images = draw_spot(scene_named(name), path_px, 0), np.zeros((3, 1024, 1024))
    images[(..., *patch.window)] = [patch.light, *patch.slopes]
    return images / FLUX_E


def counted(optics):
    """The 41×41 pixels around `PLACE_PX`, from the wavefront's slopes on a square grid of rays."""
    y, x = np.mgrid[-1:1:400j, -1:1:400j]
    field = (PLACE_PX - 511.5) / math.hypot(512, 512)
    along, radii2 = x * field[0] + y * field[1], x**2 + y**2
    wavefront = optics.defocus_px * radii2 / 2 + optics.coma_px / 3 * along * radii2
    wavefront += optics.astigmatism_px * (along**2 - field @ field * radii2 / 2)
    passed = (optics.obstruction**2 <= radii2) & (radii2 <= 1)
    rays = np.array(np.gradient(wavefront, 2 / 399))[:, passed].T
    rays += (PLACE_PX - np.rint(PLACE_PX))[::-1] - rays.mean(axis=0)
    edges = np.linspace(-20.5, 20.5, 42)
    down, across = np.diff(ndtr((edges - rays.T[..., None]) / optics.blur_sigma_px))
    return down.T @ across / len(rays)


@pytest.mark.parametrize("name", ["defocus", "doughnut", "coma", "astigmatism"])
def test_a_spot_is_its_rays_counted_into_pixels(name):
    optics, (y, x) = LENSES[name], np.mgrid[131:172, 880:921]
    halo = np.exp(-((x - 900.3) ** 2 + (y - 150.8) ** 2) / (2 * (3.5**2 + 1 / 12)))
    expected = (1 - optics.halo_share) * counted(optics) + optics.halo_share * halo / halo.sum()
    np.testing.assert_allclose(drawn(name)[0][y, x], expected, atol=0.003 * expected.max())


def test_a_sharp_star_loses_the_light_that_falls_between_pixels():
    inside = math.erf(0.4 / 0.35 / math.sqrt(2))
    assert drawn("sharp", np.array([50.0, 60.0]))[0, 60, 50] == pytest.approx((inside / 0.8) ** 2)
    assert drawn("sharp", np.array([50.5, 60.5]))[0].sum() < 0.93


@pytest.mark.parametrize("name", ["doughnut", "coma"])
def test_a_streak_is_the_spot_smeared_about_its_centre_of_light(name):
    y, x = np.mgrid[:1024, :1024]
    spreads = []
    for smear_px in (0, 0), (50, 0):
        light = drawn(name, smear_px=smear_px)[0]
        assert light.sum() == pytest.approx(1, abs=1e-4)
        np.testing.assert_allclose(
            [(light * x).sum(), (light * y).sum()], PLACE_PX * light.sum(), atol=1e-3
        )
        spreads.append((light * (x - PLACE_PX[0]) ** 2).sum())
    assert spreads[1] - spreads[0] == pytest.approx(50**2 / 12, rel=0.002)


@pytest.mark.parametrize("name", LENSES)
def test_the_slopes_are_those_of_the_light(name):
    slopes = drawn(name, smear_px=(3, 4))[1:]
    for axis, step_px in enumerate(0.02 * np.eye(2)):
        after, before = (drawn(name, PLACE_PX + by, (3, 4))[0] for by in (step_px, -step_px))
        allowed = 0.005 * slopes[axis].max()
        np.testing.assert_allclose(slopes[axis], (after - before) / 0.04, atol=allowed)


def test_the_bound_of_a_faint_disc_comes_from_its_edge():
    faint = {"camera": pinhole(200, 200, 1000.0), "faintest_magnitude": -0.9}
    faint |= {"zero_magnitude_e_s": 4e4, "optics": Optics(defocus_px=10, blur_sigma_px=1)}
    truth = render("tumble", start=pointing(101.283, -16.725), **faint)[1]
    # An edge of height b, blurred by σ, gives I = b² · πR / (2σ√π) / noise² on each axis.
    height = 4e4 * 0.2 * 10 ** (0.4 * 1.09) / (math.pi * 10**2)  # Sirius has Hp = −1.09
    expected = height**2 * math.pi * 10 / (2 * math.sqrt(math.pi * (1 + 1 / 12))) / 8650
    assert truth.information_rad2[0, 0] / 1000**2 == pytest.approx(expected, rel=0.05)


def test_a_lens_joins_any_camera_and_layer():
    assert scene_named("coma") == replace(SCENES["tumble"], optics=LENSES["coma"])
    assert scene_named("array+defocus") == replace(SCENES["array"], optics=LENSES["defocus"])
    assert scene_named("sharp+protons") == replace(scene_named("protons"), optics=LENSES["sharp"])
    with pytest.raises(InputError, match="more than one lens"):
        scene_named("coma+sharp")
    with pytest.raises(InputError, match="coma_px must be"):
        Optics(coma_px=math.nan)
