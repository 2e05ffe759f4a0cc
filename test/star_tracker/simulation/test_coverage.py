"""The coverage planner, against hand calculations and the rendered pipeline."""

import math
from dataclasses import replace

import numpy as np
import pytest

from star_tracker import InputError
from star_tracker.catalogue.stars import Catalogue
from star_tracker.simulation.coverage import Planner, even_attitudes
from star_tracker.simulation.fields import stars_in_view
from star_tracker.simulation.motion import pointing
from star_tracker.simulation.scenes import SCENES, pinhole
from star_tracker_benchmarks.coverage import nth_magnitudes, rendered


def test_faint_spots_and_streaks_follow_the_textbook_formulas() -> None:
    scene, flux_e, length_px = replace(SCENES["tumble"], spot_sigma_px=3.0), 100.0, 900.0
    snrs, sigmas_px = Planner(scene).photometry(np.full(2, flux_e), np.array([0, length_px]))
    ratio = flux_e / scene.noise_e
    assert snrs[0] == pytest.approx(ratio / math.sqrt(4 * math.pi * 9), rel=0.01)
    assert sigmas_px[0] == pytest.approx(math.sqrt(8 * math.pi) * 9 / ratio, rel=0.02)
    area_px2 = 2 * math.sqrt(math.pi) * 3 * length_px
    assert snrs[1] == pytest.approx(ratio / math.sqrt(area_px2), rel=0.01)


@pytest.mark.parametrize("speed_deg_s", [0.0, 1.0])
def test_predictions_agree_with_rendered_frames(speed_deg_s: float) -> None:
    scene, rng = replace(SCENES["wide"], period_s=0.6), np.random.default_rng(1)
    rate_rad_s, lattice = np.radians([0, speed_deg_s, 0]), even_attitudes(12, rng)
    attitudes = [lattice[n] for n in range(len(lattice))]
    survey = Planner(scene, rate_rad_s).survey(attitudes * 4, rng)
    counts, score = rendered(scene, rate_rad_s, attitudes)
    assert survey.star_counts.mean() == pytest.approx(counts.mean(), rel=0.12)
    assert survey.solved.mean() == pytest.approx(len(score.errors) / score.trials, abs=0.1)
    assert 0.6 < np.linalg.norm(survey.rms_rad) / np.linalg.norm(score.rms) < 1.6


def test_the_survey_sees_the_share_of_the_catalogue_that_its_solid_angle_holds() -> None:
    scene, rng = replace(SCENES["tumble"], faintest_magnitude=4.005), np.random.default_rng(2)
    attitudes, planner = even_attitudes(500, rng), Planner(scene)
    counts = [len(planner.centroids(attitudes[n], rng)) for n in range(len(attitudes))]
    solid_angle = 4 * math.asin(math.sin(math.atan(512 / 2888.9)) ** 2)
    stars = np.count_nonzero(Catalogue.hipparcos().magnitudes < 4.005)
    assert np.mean(counts) == pytest.approx(stars * solid_angle / (4 * math.pi), rel=0.05)


def test_the_fast_count_finds_the_stars_that_opencv_projects() -> None:
    camera, attitudes = SCENES["rolling"].camera, even_attitudes(20, np.random.default_rng(3))
    for n, found in enumerate(nth_magnitudes(camera, attitudes, 4, 4.505)):
        stars = stars_in_view(camera, attitudes[n], 4.505)[0][:4]
        assert (
            found[np.isfinite(found)].tolist() == Catalogue.hipparcos().magnitudes[stars].tolist()
        )


def test_saturated_pixels_tell_nothing_of_a_position() -> None:
    deep = replace(SCENES["array"], bits=16)
    flux_e, length_px = np.array([3e5]), np.zeros(1)  # peaks at 7 times what 8 bits hold
    clipped = Planner(SCENES["array"]).photometry(flux_e, length_px)[1]
    assert (clipped > 1.3 * Planner(deep).photometry(flux_e, length_px)[1]).all()


def test_what_cannot_be_planned_is_refused() -> None:
    with pytest.raises(InputError, match="no light"):
        Planner(replace(SCENES["wide"], exposure_s=0))
    with pytest.raises(InputError, match="finite"):
        Planner(SCENES["wide"], (0, math.nan, 0))
    with pytest.raises(InputError, match="at least one field"):
        Planner(SCENES["wide"]).survey([], np.random.default_rng(0))


def test_a_close_double_is_planned_as_one_spot() -> None:
    scene = replace(SCENES["tumble"], faintest_magnitude=1.5, camera=pinhole(64, 64, 2888.9))
    found = Planner(scene).centroids(pointing(219.85, -60.83), np.random.default_rng(0))
    catalogue = Catalogue.hipparcos()
    magnitudes = catalogue.magnitudes[np.isin(catalogue.ids, (71683, 71681))]  # α Centauri
    assert found.fluxes == pytest.approx([7.3e6 * 0.2 / 4 * sum(10 ** (-0.4 * magnitudes))], 0.01)
