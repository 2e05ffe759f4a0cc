"""Calibrating fisheyes, and what a calibration says of its errors, coverage and failures."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from helpers import render
from star_tracker import Camera, Cause, Settings, calibrate
from star_tracker.calibration import bundle
from star_tracker.calibration.lens import fit_lens
from star_tracker.calibration.lens_field import covered_share, folds_back
from star_tracker.cli import main
from star_tracker.simulation.fields import simulate_centroids
from star_tracker.simulation.motion import random_attitude
from star_tracker.simulation.scenes import pinhole

LENS = Camera(1024, 768, 1100.0, 1102.0, 520.0, 377.0, (-0.1,))
FISHEYE = Camera(1280, 960, 285.0, 285.0, 690.0, 455.0, (-0.03, 0.004), "equidistant")


def lists_of_stars(lens, count, **options):
    rng = np.random.default_rng(0)
    return [simulate_centroids(lens, random_attitude(rng), rng, **options) for _ in range(count)]


def test_the_covariance_is_that_of_scipys_fit_through_opencv():
    fit = fit_lens(lists_of_stars(LENS, 3, noise_px=0.2), Settings())
    matches, zero = list(fit.matches.values()), np.zeros(3)

    def sigmas(values):
        matrix = np.array([[values[0], 0, values[2]], [0, values[1], values[3]], [0, 0, 1]])
        errors = []
        for match, turn in zip(matches, values[9:].reshape(-1, 3), strict=True):
            rays = Rotation.from_rotvec(turn).apply(match.directions_icrs @ match.icrs_from_camera)
            pixels = cv2.projectPoints(rays, zero, zero, matrix, values[4:9])[0][:, 0]
            errors.append((pixels - match.centroids.positions_px).ravel() / 0.2)
        return np.concatenate(errors)

    start = np.r_[1100, 1102, 520, 377, LENS.distortion, np.zeros(9)]
    jacobian = least_squares(sigmas, start, x_scale="jac").jac
    expected = np.linalg.inv(jacobian.T @ jacobian)[:9, :9]
    scales = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    # Cauchy's weights are 0.87 on average.
    np.testing.assert_allclose(0.87 * fit.covariance / scales, expected / scales, atol=0.12)


def test_the_covariance_grows_with_errors_that_the_centroids_do_not_state():
    noisy = lists_of_stars(LENS, 3, noise_px=0.3)
    boastful = [replace(each, covariances_px2=each.covariances_px2 / 9) for each in noisy]
    honest, grown = (fit_lens(each, Settings()).covariance[0, 0] for each in (noisy, boastful))
    assert grown == pytest.approx(honest, rel=0.3)


def test_a_fisheye_may_fold_back_outside_its_circle_only():
    stars_px = np.array([[700.0, 500.0]])
    assert not folds_back(replace(FISHEYE, distortion=(-0.1,)), stars_px)  # at 105°
    assert folds_back(replace(FISHEYE, distortion=(-0.2,)), stars_px)  # at 74°


def test_coverage_is_the_area_among_the_stars():
    triangle = np.array([[0, 0], [1023, 0], [0, 767], [100, 100]], float)
    assert covered_share(LENS, triangle) == pytest.approx(0.5, abs=0.03)


def test_calibrate_warns_of_stars_in_one_part_of_the_field(tmp_path, capsys):
    frame = render("wide", 1)[0]
    pixels = frame.pixels.copy()
    pixels[:, 512:] = render("wide", faintest_magnitude=-5)[0].pixels[:, 512:]
    cv2.imwrite(str(tmp_path / "0.png"), pixels)
    assert main(["calibrate", str(tmp_path), "--fov", "51", "-o", str(tmp_path / "c.yaml")]) == 0
    assert "the stars cover only" in capsys.readouterr().err
    half, whole = (
        calibrate(images, fov_deg=51) for images in ([pixels], [pixels, frame.pixels[::-1, ::-1]])
    )
    assert half.covered_share < 0.5 and "cover only" in half.warning
    assert whole.covered_share > 0.75 and not whole.warning


def test_frames_of_different_lenses_are_refused(tmp_path, capsys):
    for seed, focal_px in enumerate((1000.0, 1060.0, 1120.0)):
        frame = render("wide", seed, camera=pinhole(1024, 512, focal_px))[0]
        cv2.imwrite(str(tmp_path / f"{seed}.png"), frame.pixels)
    assert main(["calibrate", str(tmp_path), "--fov", "51", "-o", str(tmp_path / "c.yaml")]) == 1
    assert "no lens fits the identified stars: the best misses" in capsys.readouterr().err
    assert not (tmp_path / "c.yaml").exists()


def test_a_fit_that_has_not_settled_is_refused(monkeypatch):
    frames = lists_of_stars(LENS, 1)
    monkeypatch.setattr(bundle, "_ITERATIONS", 1)
    refusal = fit_lens(frames, Settings())
    assert refusal.cause == Cause.NO_CALIBRATION
    assert "diverged" in refusal.reason


def test_a_spot_on_a_known_defect_is_left_out(tmp_path):
    frame, truth = render("wide", 1)
    place_px = truth.star_positions_px[2]
    rows, columns = np.indices(frame.pixels.shape)
    blemish = 100 * np.exp(-((columns - place_px[0]) ** 2 + (rows - place_px[1]) ** 2) / 3)
    dark = np.random.default_rng(0).normal(20, 2, blemish.shape) + blemish
    cv2.imwrite(str(tmp_path / "dark.png"), dark.astype(np.uint8))
    plain, sifted = (
        calibrate([frame], settings=Settings(defects_dark_file=dark_file))
        for dark_file in ("", str(tmp_path / "dark.png"))
    )
    assert np.linalg.norm(plain.star_positions_px - place_px, axis=1).min() < 0.5
    assert np.linalg.norm(sifted.star_positions_px - place_px, axis=1).min() > 3
