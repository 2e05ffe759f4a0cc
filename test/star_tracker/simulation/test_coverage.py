"""The coverage planner, against hand calculations and the rendered pipeline."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import pytest

from star_tracker.catalogue.stars import Catalogue
from star_tracker.cli import main
from star_tracker.simulation.coverage import Planner, even_attitudes
from star_tracker.simulation.fields import stars_in_view
from star_tracker.simulation.scenes import SCENES
from star_tracker_benchmarks.coverage import nth_magnitudes, rendered

Capture = pytest.CaptureFixture[str]


def plan(capsys: Capture, arguments: str, status: int = 0) -> Any:
    assert main(["coverage", "--json", "--fields", "10", *arguments.split()]) == status
    return json.loads(capsys.readouterr().out)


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


def test_a_camera_from_its_data_sheet(capsys: Capture) -> None:
    record = plan(
        capsys,
        "--size 1000 800 --pixel-pitch 5 --focal-length 20 --f-number 2 --exposure 0.01 "
        "--quantum-efficiency 0.6 --read-noise 8 --background 3600 --spot-sigma 2 --gain 0.1 "
        "--bits 16",
        status=1,  # too few stars to solve
    )
    assert record["fov_deg"] == pytest.approx(math.degrees(2 * math.atan(2.5 / 20)))
    # 78.5 mm² collect 11,310 e⁻ at magnitude 0. The noise is 10 e⁻ over 4π 2² pixels: SNR 160.
    assert record["limiting_magnitude"] == pytest.approx(2.5 * math.log10(160 / 5), abs=0.1)


def test_a_slew_draws_streaks_and_costs_stars(capsys: Capture) -> None:
    still, slewing = plan(capsys, ""), plan(capsys, "--rate 1")
    assert still["limiting_magnitude"] == pytest.approx(5.75, abs=0.15)  # Rawashdeh's
    assert slewing["streak_px"] == pytest.approx(math.radians(0.1) * 7272.7, rel=0.02)
    assert slewing["median_stars"] < still["median_stars"]


def test_a_camera_that_sees_nothing_says_so(capsys: Capture, tmp_path: Path) -> None:
    record = plan(capsys, f"--exposure 1e-6 --plot {tmp_path / 'maps/sky.png'}", status=1)
    assert (record["share_solved"], record["rms_arcsec"]) == (0, None)
    red = (cv2.imread(str(tmp_path / "maps/sky.png")) == (40, 39, 214)).all(axis=2)
    assert red.mean() > 0.15


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--rate 400", "run out of the frame"),
        ("--exposure 100", "saturates"),
        ("--axis 0 0 0", "direction"),
        ("--focal-length 5000", "field of view"),
    ],
)
def test_impossible_cameras_are_refused(capsys: Capture, arguments: str, message: str) -> None:
    assert main(["coverage", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
