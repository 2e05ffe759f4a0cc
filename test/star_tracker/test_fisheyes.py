"""Fisheyes through every stage, with a calibration and without."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from helpers import draw_spots, sigmas_off
from star_tracker import Camera, Settings, Tracker, solve
from star_tracker.array.combining import Resampling
from star_tracker.calibration.camera_array import CameraArray
from star_tracker.catalogue.apparent import Observer
from star_tracker.catalogue.stars import Catalogue
from star_tracker.extraction.matched import matched_peaks
from star_tracker.imaging.background import flatten
from star_tracker.imaging.fitting import new_stars
from star_tracker.imaging.paths import give_shape, lengths_px
from star_tracker.imaging.regions import FilteredImage
from star_tracker.io.calibration import load_camera
from star_tracker.io.images import read_image
from star_tracker.maths.geometry import from_ra_dec, unit
from star_tracker.model.results import Smear
from star_tracker.simulation.motion import Motion, pointing, random_attitude
from star_tracker.simulation.projection import project_with_opencv
from star_tracker.simulation.render import Simulator
from star_tracker.simulation.scenes import FISHEYE, pinhole
from star_tracker.simulation.scoring import chi2

# The radius at an angle from the axis, each in its closed form and not as the model's series.
LAWS = {
    "equidistant": lambda angle: angle,
    "equisolid": lambda angle: 2 * np.sin(angle / 2),
    "stereographic": lambda angle: 2 * np.tan(angle / 2),
}
SHAPE = 480, 640
SMALL = replace(
    FISHEYE,
    camera=Camera(640, 480, 150.0, 150.0, 340.0, 232.0, (-0.03,), "equidistant"),
    faintest_magnitude=4.0,
)
RATE_RAD_S = np.radians([2.0, -3.0, 1.5])


def circle(law, diameter_px, centre_px, rotation, diameter_deg=185):
    """An all-sky image, and the pixels and directions of its stars."""
    catalogue = Catalogue.hipparcos()
    stars = np.flatnonzero(catalogue.magnitudes < 3.8)
    directions = Observer.at(0).sees(catalogue, stars)
    rays = rotation.apply(directions, inverse=True)
    angles, edge = np.arccos(rays[:, 2]), math.radians(diameter_deg) / 2
    radii = diameter_px / 2 * LAWS[law](angles) / LAWS[law](edge)
    pixels = centre_px + rays[:, :2] * (radii / np.sin(angles))[:, None]
    seen = (angles < edge) & (pixels > 0).all(axis=1) & (pixels < SHAPE[::-1]).all(axis=1)
    fluxes = 3e4 * 10 ** (-0.4 * catalogue.magnitudes[stars[seen]] + 0.4)
    rows, columns = np.indices(SHAPE)
    sky = 300 * (np.hypot(columns - centre_px[0], rows - centre_px[1]) < diameter_px / 2)
    image = np.random.default_rng(0).poisson(draw_spots(SHAPE, pixels[seen], fluxes) + sky + 50)
    return image.astype(np.float32), pixels[seen], directions[seen]


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize(
    ("law", "diameter_px", "centre_px", "fov_deg"),
    [
        ("equidistant", 440, (355, 225), 170),
        ("equisolid", 300, (270, 270), 200),
        ("stereographic", 600, (300, 260), 185),
        ("equisolid", 880, (330, 230), 180),  # the frame shows only its middle
        ("equisolid", 460, (335, 245), None),
    ],
)
def test_a_circle_solves_with_no_calibration(law, diameter_px, centre_px, fov_deg, mirrored):
    image, pixels, directions = circle(law, diameter_px, centre_px, pointing(100, 25, 70))
    if mirrored:
        image, pixels = image[:, ::-1], pixels * (-1, 1) + (SHAPE[1] - 1, 0)
    attitude = solve(image, fov_deg=fov_deg)
    assert attitude, attitude
    assert attitude.mirrored == mirrored
    assert len(attitude.star_ids) > len(pixels) / 2  # at this scale many are blended
    misses_rad = np.linalg.norm(attitude.directions_icrs(pixels) - directions, axis=1)
    assert misses_rad.max() * attitude.camera.fx < 0.3


def still(camera, **changes):
    scene = replace(SMALL, camera=camera, layers=(), **changes)
    return Simulator(scene, Motion.steady(pointing(90, 10)), 3).render(0.0)


@pytest.mark.parametrize(("x", "y"), [(400, 232), (340, 290), (400, 170)])
def test_a_gap_in_the_clouds_is_enough_and_the_axis_is_stated_as_unsure(x, y):
    camera = replace(SMALL.camera, fx=200.0, fy=200.0)
    frame, truth = still(camera, faintest_magnitude=5.5)
    rows, columns = np.indices(SHAPE)
    clouds = still(camera, faintest_magnitude=-5.0)[0].pixels
    pixels = np.where(np.hypot(columns - x, rows - y) < 50, frame.pixels, clouds)
    attitude = solve(pixels, fov_deg=180)
    assert sigmas_off(attitude, truth) < 4
    assert len(attitude.star_ids) > 30


def test_streaks_measured_through_a_guessed_lens_give_an_honest_attitude():
    rng = np.random.default_rng(3)
    rate_rad_s = np.radians(8) * unit(rng.normal(size=3))
    motion = Motion.steady(random_attitude(rng), rate_rad_s)
    frame, truth = Simulator(FISHEYE, motion, 3).render(0.0)
    assert sigmas_off(solve(frame.pixels, fov_deg=180), truth) < 4


def test_an_ultra_wide_pinhole_is_searched_for():
    frame, truth = still(pinhole(640, 480, 320 / math.tan(math.radians(61))))
    attitude = solve(frame.pixels)
    assert sigmas_off(attitude, truth) < 4
    assert attitude.fov_deg == pytest.approx(122, abs=0.05)


def test_an_ordinary_field_keeps_its_axis_at_the_image_centre():
    camera = replace(SMALL.camera, fx=600.0, fy=600.0, cx=335.0, cy=226.0)
    attitude = solve(still(camera, faintest_magnitude=5.5)[0].pixels, fov_deg=70)
    assert (attitude.camera.cx, attitude.camera.cy) == (319.5, 239.5)


def test_a_pinhole_that_folds_to_fit_a_fisheye_is_not_reported():
    camera = replace(SMALL.camera, fx=300.0, fy=300.0)
    wrong_model = replace(camera, model="plumb_bob", distortion=(-0.2, 0.02))
    attitude = solve(still(camera, faintest_magnitude=4.5)[0].pixels, camera=wrong_model)
    corners = np.array([[0.0, 0.0], [639, 479]])
    assert attitude.camera.unproject(corners) == pytest.approx(camera.unproject(corners), abs=1e-3)


def test_false_stars_in_a_circle_give_nothing():
    scene = replace(SMALL, faintest_magnitude=-5.0, false_stars=30)
    frame, _ = Simulator(scene, Motion.steady(pointing(0, 0)), 4).render(0.0)
    assert "did not match" in solve(frame.pixels, fov_deg=180).reason


def test_a_streak_that_leaves_a_pinholes_horizon_has_a_bounded_length():
    camera = Camera.from_fov(640, 480, 150)
    stars = new_stars(np.array([[630.0, 240.0]]), np.ones(1), 1.0, np.ones(1))
    give_shape(stars, camera, Smear(np.array([0, 0.7, 0]), np.eye(3), 0))
    assert 200 < lengths_px(stars)[0] < 5000


@pytest.mark.parametrize("k1", [-0.03, 0.0])
def test_a_calibration_that_is_off_is_refitted_as_a_fisheye(k1):
    frame, truth = Simulator(SMALL, Motion.steady(pointing(10, -40)), 1).render(0.0)
    stale = replace(SMALL.camera, fx=151.0, fy=151.0, cx=341.0, distortion=(k1,))
    attitude = solve(frame.pixels, camera=stale)
    assert sigmas_off(attitude, truth) < 4
    pixels = truth.star_positions_px
    rays = truth.icrs_from_camera.apply(attitude.directions_icrs(pixels), inverse=True)
    assert np.median(np.abs(project_with_opencv(SMALL.camera, rays) - pixels)) < 0.05


@pytest.mark.parametrize("is_calibrated", [False, True])
def test_a_real_all_sky_frame(real_frames, is_calibrated):
    folder = real_frames / "cloudynight"
    given = {"camera": load_camera(folder / "camera.yaml")} if is_calibrated else {"fov_deg": 180}
    attitude = solve(read_image(folder / "005.fits.bz2"), **given)
    found, reference = (
        from_ra_dec(*np.radians(place))
        for place in ((attitude.ra_deg, attitude.dec_deg), (280.09, 41.04))
    )
    assert np.degrees(np.linalg.norm(found - reference)) < 0.5
    assert attitude.north_angle_deg == pytest.approx(181.9, abs=0.5)


@cache
def flight():
    return list(Simulator(SMALL, Motion.steady(pointing(250, -20), RATE_RAD_S), 2).frames(3))


def uncalibrated(frame):
    return replace(frame, camera=Camera.from_fov(*frame.camera.size, 180))


@pytest.mark.parametrize("change", [lambda frame: frame, uncalibrated], ids=["known", "rough"])
def test_streaks_give_attitudes_chords_and_rates(change):
    tracker = Tracker()
    for number, (frame, truth) in enumerate(flight()):
        report = tracker.process(change(frame))
        assert sigmas_off(report.attitude, truth) < 5
        for rate in (report.rate, report.chord_rate) if number else ():
            assert chi2(rate.rate_rad_s - RATE_RAD_S, rate.covariance_rad2_s2) < 5**2
            assert rate.rate_rad_s == pytest.approx(RATE_RAD_S, rel=0.01)


def test_no_rate_is_given_until_the_size_of_the_circle_is_known():
    tracker = Tracker(Settings(identification_method="none"))
    reports = [tracker.process(uncalibrated(frame)) for frame, _ in flight()[:2]]
    assert not any(report.rate or report.chord_rate for report in reports)
    assert "a fisheye needs a calibration" in reports[1].rate.reason


@pytest.mark.parametrize("camera", [SMALL.camera, pinhole(640, 480, 500.0)], ids=["fish", "pin"])
@pytest.mark.parametrize("sense", [1, -1])
def test_a_star_at_either_pole_of_the_spin_is_found_once(camera, sense):
    positions = np.array([[2.0, 1.0], [100, 50]]) + np.array([camera.cx, camera.cy])
    image = np.random.default_rng(0).poisson(draw_spots(SHAPE, positions, [9e4, 2e4]) + 100)
    filtered = FilteredImage(flatten(image.astype(np.uint16)), 1.0)
    found = matched_peaks(filtered, camera, np.array([0, 0, sense * 0.9]), 8.0, 50)[0]
    assert len(np.unique(found, axis=0)) == len(found) < 10


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("k1", [-0.03, -0.1])
def test_resampling_reaches_past_the_horizon_and_stops_at_a_fold(k1):
    camera, turn = replace(SMALL.camera, distortion=(k1,)), Rotation.from_rotvec([0, -0.5, 0])
    angles = np.radians([-60, 0, 60, 93])
    rays = np.column_stack([np.sin(angles), np.zeros(4), np.cos(angles)])
    image = draw_spots(SHAPE, project_with_opencv(camera, rays), np.ones(4), 1.5)
    reference = replace(SMALL.camera, distortion=())
    resampling = Resampling(reference, camera, turn.as_matrix())
    result = resampling.apply(image.astype(np.float32)) * resampling.coverage
    rows, columns = np.indices(SHAPE)
    for x, y in project_with_opencv(reference, turn.apply(rays)):
        near = np.hypot(columns - x, rows - y) < 45  # near its fold, a lens stretches a spot
        assert result[round(y), round(x)] > 0.75 * image.max()
        result[near] = 0
    # A ray from behind the second camera must not show one of its stars again.
    behind = Resampling(reference, camera, Rotation.from_rotvec([0, math.pi, 0]).as_matrix())
    assert behind.coverage[round(reference.cy), round(reference.cx)] == 0
    assert result.max() < 0.01 * image.max()


def test_stacked_fisheyes_see_more_stars():
    scene, motion = replace(SMALL, zero_magnitude_e_s=9e3), Motion.steady(pointing(40, 20))
    shots = [
        Simulator(
            replace(scene, camera=replace(scene.camera, cx=340.0 - 8 * n), faintest_magnitude=5.0),
            motion, n, 0, Rotation.from_rotvec(n * np.array([2, -3, 20]), degrees=True),
        ).render(0.0)
        for n in range(3)
    ]  # fmt: skip
    stack = CameraArray(3, Settings()).stack({n: frame for n, (frame, _) in enumerate(shots)})
    alone, stacked = (Tracker().solve(frame).attitude for frame in (shots[0][0], stack.frame))
    assert not stack.left_out
    assert len(stacked.star_ids) > 1.4 * len(alone.star_ids)
    assert sigmas_off(stacked, shots[0][1]) < 4
