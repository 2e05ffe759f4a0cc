"""Calibrating a lens on the sky."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from helpers import render
from star_tracker import Camera, InputError, Settings, Tracker, load_camera
from star_tracker.calibration.lens import fit_lens, residuals_px
from star_tracker.cli import main
from star_tracker.extraction.extractor import Extractor
from star_tracker.model.camera import pixel_grid
from star_tracker.simulation.scenes import pinhole
from star_tracker_benchmarks.cameras import DISTORTED, calibrate_simulated


@pytest.mark.parametrize("lens", [DISTORTED, pinhole(1024, 768, 800.0, -0.33, 0.12, 0, 0, -0.015)])
def test_calibration_reproduces_a_distorted_lens(lens):
    assert calibrate_simulated(lens, np.random.default_rng(0))[1] < 0.1


def test_calibrate_fits_no_term_that_a_perfect_lens_lacks(tmp_path, capsys):
    for seed in range(3):
        cv2.imwrite(str(tmp_path / f"{seed}.png"), render("tumble", seed)[0].pixels)
    assert main(["calibrate", str(tmp_path), "--output", str(tmp_path / "out" / "lens.yaml")]) == 0
    camera = load_camera(tmp_path / "out" / "lens.yaml")
    assert (camera.fx, camera.cx) == pytest.approx((2888.9, 511.5), abs=0.1)
    assert not any(camera.distortion)
    assert (tmp_path / "out" / "lens.residuals.png").exists()
    assert "px before" in capsys.readouterr().out


@pytest.fixture(scope="module")
def centroids():
    return Tracker().solve(render("tumble")[0]).centroids


def test_a_few_misplaced_stars_do_not_bend_the_lens(centroids):
    fit = fit_lens([centroids], Settings())
    match, offsets_px = fit.matches[0], np.zeros_like(fit.after_px)
    offsets_px[:3] = (5, 0)  # the brightest, which would weigh most
    moved = replace(match.centroids, positions_px=match.centroids.positions_px + offsets_px)
    found_px = residuals_px(fit.camera, [replace(match, centroids=moved)])
    np.testing.assert_allclose(found_px, fit.after_px + offsets_px, atol=0.02)


@pytest.mark.parametrize("count", [4, 5])
def test_a_handful_of_stars_give_the_focal_length_alone(centroids, count):
    camera = fit_lens([centroids.only(np.s_[:count])], Settings()).camera
    corners = pixel_grid(camera, 2)
    np.testing.assert_allclose(
        camera.project(centroids.camera.unproject(corners)), corners, atol=0.5
    )


def uncalibrated(lens):
    frame = render("wide", 1, camera=lens)[0]
    rough = Camera.from_fov(lens.width, lens.height, lens.fov_deg)
    return Extractor(Settings()).extract(replace(frame, camera=rough))


def test_the_match_spreads_to_the_corners_of_a_very_distorted_lens():
    found = uncalibrated(pinhole(1024, 768, 600.0, -0.3, 0.1, 0, 0, -0.01))
    assert len(fit_lens([found], Settings()).after_px) > 0.95 * len(found)


def test_central_stars_alone_give_no_lens_that_folds_back_before_the_corners():
    found = uncalibrated(pinhole(1024, 768, 800.0, -0.33, 0.12, 0, 0, -0.015))
    central = found.only(np.linalg.norm(found.positions_px - (512, 384), axis=1) < 256)
    camera = fit_lens([central], Settings()).camera
    corners = pixel_grid(camera, 2)
    np.testing.assert_allclose(camera.project(camera.unproject(corners)), corners, atol=0.1)


def test_the_centre_is_matched_alone_if_the_edges_are_of_no_use(centroids):
    clutter = np.random.default_rng(0).uniform(0, 1023, (300, 2))
    clutter = clutter[np.linalg.norm(clutter - 512, axis=1) > 320]
    cluttered = centroids.only(np.r_[[0] * len(clutter), : len(centroids)])
    cluttered.positions_px[: len(clutter)] = clutter
    assert fit_lens([cluttered], Settings()).camera.fx == pytest.approx(2888.9, abs=1)


def test_mirrored_frames_give_the_same_lens(centroids):
    flipped = replace(centroids, positions_px=(1023, 0) + centroids.positions_px * (-1, 1))
    fit = fit_lens([flipped], Settings())
    assert fit.camera.fx == pytest.approx(2888.9, abs=0.2)
    assert np.median(np.abs(fit.after_px)) < 0.05


def test_stars_that_fix_no_attitude_are_named(centroids):
    match = fit_lens([centroids], Settings()).matches[0]
    one = replace(
        match, centroids=match.centroids.only(np.s_[:1]), directions_icrs=np.array([[0, 0, 1.0]]),
        icrs_from_camera=np.eye(3),
    )  # fmt: skip
    with pytest.raises(InputError, match="too few"):
        residuals_px(centroids.camera, [one])
