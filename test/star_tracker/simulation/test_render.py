"""The renderer and its bound, against hand calculations."""

import math
from dataclasses import replace

import numpy as np
import pytest

from helpers import render, simulator
from star_tracker import InputError
from star_tracker.catalogue.stars import Catalogue
from star_tracker.simulation.array import unlike_cameras
from star_tracker.simulation.imu import SimulatedGyro
from star_tracker.simulation.motion import Motion, named_motion, pointing
from star_tracker.simulation.scenes import SCENES, pinhole
from star_tracker.simulation.scoring import chi2

SIRIUS = pointing(101.283, -16.725)
SIRIUS_SHARE = 10 ** (-0.4 * Catalogue.hipparcos().magnitudes[0])
# Sirius alone, in the middle of a small frame.
ONE_STAR = {
    "camera": pinhole(200, 200, 1000.0), "faintest_magnitude": -0.9, "particle_hits": 0,
    "exposure_s": 0.1, "spot_sigma_px": 2.0, "background_e": 6400, "read_noise_e": 60,
}  # fmt: skip


def sirius(flux_e, rate_deg_s=(0, 0, 0), start=SIRIUS, **changes):
    changes = ONE_STAR | {"zero_magnitude_e_s": flux_e / 0.1 / SIRIUS_SHARE} | changes
    return render("tumble", 0, rate_deg_s, start, **changes)


def test_a_streak_has_its_star_s_light_and_its_turn_s_length():
    frame, truth = sirius(4e6, (0, math.degrees(0.3), 0))  # 30 px along the rows
    light_e = 4.0 * frame.pixels[88:112, 70:130] - 6400
    assert light_e.sum() == pytest.approx(4e6, rel=0.005)
    for places, profile, centre, variance in zip(
        (np.arange(70, 130), np.arange(88, 112)),
        (light_e.sum(axis=0), light_e.sum(axis=1)),
        truth.star_positions_px[0],
        (30**2 / 12 + 4 + 1 / 12, 4 + 1 / 12),
        strict=True,
    ):
        offsets = places - centre
        assert np.average(offsets, weights=profile) == pytest.approx(0, abs=0.05)
        assert np.average(offsets**2, weights=profile) == pytest.approx(variance, rel=0.03)


@pytest.mark.parametrize("background_e", [6400, 64])
def test_the_sky_has_poisson_and_read_noise(background_e):
    read_noise_e = 0.2 * math.sqrt(background_e) + 4
    frame, _ = sirius(0, background_e=background_e, read_noise_e=read_noise_e, e_per_count=1)
    assert frame.pixels.mean() == pytest.approx(background_e, rel=0.005)
    assert frame.pixels.var() == pytest.approx(background_e + read_noise_e**2, rel=0.025)


def test_the_bound_of_a_faint_spot_is_the_textbook_s():
    truth, width2_px2 = sirius(5000)[1], 4 + 1 / 12  # the noise is 100 e⁻
    assert truth.star_snrs[0] == pytest.approx(50 / math.sqrt(4 * math.pi * width2_px2), rel=0.01)
    expected = 1000**2 * 50**2 / (8 * math.pi * width2_px2**2)
    found = np.diag(truth.information_rad2)
    assert found == pytest.approx([expected, expected, 0], abs=0.02 * expected)
    assert not sirius(3000)[1].information_rad2.any()  # too faint to be found


def test_clipped_pixels_add_nothing_to_the_bound():
    # A bright star's own photons limit it to σ²/F. Clipped at 1/100 of its peak, far less is left.
    photon_limit = 1000**2 * 6.4e8 / (4 + 1 / 12)
    unclipped = sirius(6.4e8, e_per_count=1000)[1].information_rad2[0, 0]
    assert 0.9 * photon_limit < unclipped < photon_limit  # the sky's noise costs the wings
    assert sirius(6.4e8)[1].information_rad2[0, 0] < 0.1 * photon_limit


def test_a_rolling_shutter_shows_each_row_at_its_own_time():
    start, rate_deg_s = pointing(101.283, -16.725 + 4), (0, math.degrees(0.1), 0)  # 100 px/s
    [[x, y]] = sirius(1e5, rate_deg_s, start)[1].star_positions_px
    [[rolled_x, _]] = sirius(1e5, rate_deg_s, start, line_delay_s=1e-3)[1].star_positions_px
    assert y > 160
    assert rolled_x - x == pytest.approx(-100 * (y - 99.5) * 1e-3, rel=0.01)


def test_hot_pixels_stay_and_particle_hits_do_not():
    for fault, stays in (("hot_pixels", True), ("particle_hits", False)):
        camera = simulator("tumble", **ONE_STAR | {"faintest_magnitude": -5, fault: 50})
        first, second = (frame.pixels > 1600 + 250 for frame, _ in camera.frames(2))
        assert first.sum() > 35
        assert ((first & second).sum() > 35) == stays


def test_a_changing_rate_is_integrated():
    motion = Motion(SIRIUS, lambda time_s: np.array([0, 0, 0.1 * time_s]))
    turn = SIRIUS.inv() * motion.icrs_from_camera(5.005)
    assert turn.as_rotvec() == pytest.approx([0, 0, 0.05 * 5.005**2], abs=1e-5)
    assert motion.mean_rate_rad_s(1, 3) == pytest.approx([0, 0, 0.2], abs=1e-9)
    assert motion.mean_rate_rad_s(3, 3) == pytest.approx([0, 0, 0.3])


@pytest.mark.parametrize(
    "change",
    [
        {"spot_sigma_px": 0}, {"e_per_count": 0}, {"exposure_s": math.nan}, {"bits": 17},
        {"background_e": -1}, {"line_delay_s": math.inf}, {"sensor": "CMYK"}, {"hot_pixels": -1},
    ],
    ids=str,
)  # fmt: skip
def test_an_impossible_scene_is_refused_by_its_field(change):
    with pytest.raises(InputError, match=next(iter(change))):
        replace(SCENES["wide"], **change)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "change",
    [
        {"exposure_s": 0}, {"background_e": 0, "read_noise_e": 0}, {"zero_magnitude_e_s": 1e25},
        {"bits": 1, "hot_pixels": 5}, {"faintest_magnitude": -5}, {"rate_deg_s": (0, 5000, 0)},
    ],
    ids=str,
)  # fmt: skip
def test_an_extreme_scene_still_renders(change):
    frame, truth = sirius(1e5, **change)
    assert frame.pixels.shape == (200, 200)
    assert np.isfinite(truth.information_rad2).all()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Motion.steady(SIRIUS, (0, math.nan, 0)), "three finite numbers"),
        (lambda: Motion.steady(SIRIUS, (0, 1)), "three finite numbers"),
        (lambda: Motion.steady(SIRIUS, (0, 400, 0)), "must stay under"),
        (lambda: named_motion("spin", SIRIUS, 1), "unknown motion"),
        (lambda: simulator().render(math.nan), "must be finite"),
        (lambda: simulator(camera=pinhole(10**5, 10**5, 1e5)), "over the limit"),
        (lambda: SimulatedGyro(Motion.steady(SIRIUS), np.eye(3), 0, rate_hz=0), "positive"),
        (lambda: unlike_cameras(SCENES["array"], Motion.steady(SIRIUS), 5, 0), "1 to 4"),
    ],
)
def test_what_cannot_be_simulated_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_a_singular_covariance_makes_any_error_a_wrong_answer():
    assert chi2(np.ones(3), np.diag([1.0, 4.0, 0.5])) == 3.25
    assert chi2(np.ones(3), np.zeros((3, 3))) == math.inf


def test_the_gyro_measures_in_the_body_s_frame_with_its_stated_errors():
    body_from_camera = np.array([[0, 0, 1], [-1, 0, 0], [0, -1, 0]])
    gyro = SimulatedGyro(Motion.steady(SIRIUS, np.radians([1, 2, 3])), body_from_camera, 0)
    rates_deg_s = np.degrees([sample.rate_rad_s for sample in gyro.samples_until(9.995)])
    assert len(rates_deg_s) == 1000
    assert np.abs(rates_deg_s.mean(axis=0) - (3, -1, -2)) == pytest.approx(0.2, abs=0.006)
    assert rates_deg_s.std(axis=0) == pytest.approx(0.05, rel=0.1)
