"""Attitude and rate from plain lists. The lists come from astropy and SciPy."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy.spatial.transform import Rotation

from helpers import astropy_sky
from star_tracker import Camera, Cause, InputError, rate_from_centroids, solve_centroids
from star_tracker.catalogue.apparent import Observer
from star_tracker.catalogue.stars import Catalogue

SIZE, FOV_DEG = (800, 600), 20.0
FOCAL_PX = 400 / np.tan(np.radians(10))
CAMERA = Camera(*SIZE, FOCAL_PX, FOCAL_PX, 399.5, 299.5)


@pytest.fixture(scope="module")
def orion():
    """Positions, fluxes and Hipparcos numbers, brightest first."""
    wcs, catalogue = (
        astropy_sky(SIZE[::-1], 84, -1, 30, FOV_DEG, faintest=1)[1],
        Catalogue.hipparcos(),
    )
    stars = np.flatnonzero(catalogue.magnitudes < 5.5)
    sky = SkyCoord(*Observer.at(0).sees(catalogue, stars).T, representation_type="cartesian")
    near = sky.separation(SkyCoord(84, -1, unit="deg")).deg < 15
    positions, stars = np.column_stack(wcs.world_to_pixel(sky[near])), stars[near]
    shown = ((positions > 5) & (positions < np.subtract(SIZE, 5))).all(axis=1)
    stars = stars[shown]
    return positions[shown], 10 ** (-0.4 * catalogue.magnitudes[stars]), catalogue.ids[stars]


def assert_points_at_orion(attitude):
    assert attitude, attitude
    assert (attitude.ra_deg, attitude.dec_deg) == pytest.approx((84, -1), abs=0.01)
    assert attitude.north_angle_deg == pytest.approx(30, abs=0.05)


@pytest.mark.parametrize(
    "lens", [{"camera": CAMERA}, {"size_px": SIZE, "fov_deg": np.float32(21)}, {"size_px": SIZE}]
)
@pytest.mark.parametrize(
    "form",
    [np.float32, np.asfortranarray, lambda xy: np.rint(xy).astype(int).tolist()],
    ids=["float32", "by columns", "integer lists"],
)
def test_a_plain_list_solves(orion, form, lens):
    assert_points_at_orion(solve_centroids(form(orion[0]), **lens))


def test_fluxes_put_the_stars_before_clutter_and_indices_are_the_lists_own(orion):
    positions, fluxes, ids = orion
    clutter = np.random.default_rng(0).uniform(0, 599, (400, 2))
    attitude = solve_centroids(
        [*clutter, *positions[::-1]], fluxes=[1e-5] * 400 + [*fluxes[::-1]], camera=CAMERA
    )
    assert_points_at_orion(attitude)
    listed = np.array([0] * 400 + [*ids[::-1]])[attitude.centroid_indices]
    assert np.mean(listed == attitude.star_ids) > 0.9  # a close double may go by either name


def test_each_stars_error_sets_its_weight(orion):
    positions, rng, chi2 = orion[0], np.random.default_rng(0), []
    errors = np.where(np.arange(len(positions))[:, None] % 2, (0.5, 0.05), (0.05, 0.5))
    exact = solve_centroids(positions, errors_px=errors, camera=CAMERA)
    plain = solve_centroids(positions, camera=CAMERA)
    assert exact.covariance_rad2.trace() < 0.25 * plain.covariance_rad2.trace()
    for _ in range(30):
        found = solve_centroids(rng.normal(positions, errors), errors_px=errors, camera=CAMERA)
        miss = Rotation.from_matrix(exact.icrs_from_camera.T @ found.icrs_from_camera).as_rotvec()
        chi2.append(miss @ np.linalg.solve(found.covariance_rad2, miss))
    assert 1.5 < np.mean(chi2) < 4.5  # 3 is expected


def test_the_time_stamps_the_attitude_and_brings_aberration(orion):
    attitude = solve_centroids(orion[0], camera=CAMERA, time="2026-03-20T00:00:00Z")
    assert attitude.stamp_ns == 1773964800 * 10**9
    assert np.linalg.norm(attitude.observer_velocity_c) == pytest.approx(1e-4, rel=0.03)


@pytest.mark.parametrize(
    "positions",
    [[], [(5, 5)], [(5, 5)] * 9, [(n, n) for n in range(0, 500, 50)],
     np.random.default_rng(0).uniform(0, 599, (30, 2))],
    ids=["none", "one", "all the same", "a line", "random"],
)  # fmt: skip
def test_lists_that_are_no_sky_get_a_reason(positions):
    assert solve_centroids(positions, camera=CAMERA).reason


def test_three_stars_are_not_matched_by_a_brightness_that_was_never_given(orion):
    assert solve_centroids(orion[0][:3], camera=CAMERA).reason == "too few stars: 3 found"


FOUR = [(10, 20), (700, 30), (300, 500), (90, 400)]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"positions_px": [*FOUR, (np.nan, 1)]}, "positions_px holds a number that is not finite"),
        ({"positions_px": np.transpose(FOUR)}, r"shape \(n, 2\), not \(2, 4\)"),
        ({"positions_px": [(1, 2), (3,)]}, "positions_px must be an array of real numbers"),
        ({"positions_px": "stars.csv"}, "positions_px must be an array of real numbers"),
        ({"positions_px": np.ma.masked_less(FOUR, 15)}, "masked"),
        ({"positions_px": np.fliplr(FOUR)}, r"row 1 .* outside the 800×600 image"),
        ({"fluxes": [1, 2, 3]}, r"fluxes must have the shape \(4,\)"),
        ({"fluxes": [1, 2, 3, -1]}, "fluxes must be from"),
        ({"errors_px": 0}, "errors_px must be from"),
        ({"errors_px": [1, 1, 1, np.inf]}, "errors_px holds"),
        ({"size_px": None}, "give a camera"),
        ({"size_px": (800.5, 600)}, "whole pixels"),
        ({"size_px": (0, 600)}, "too small"),
        ({"camera": CAMERA}, "not both"),
        ({"camera": "camera.yaml", "size_px": None}, "camera must be a Camera, not a str"),
        ({"fov_deg": np.nan}, "fov_deg holds"),
        ({"fov_deg": 400}, "field of view must be"),
        ({"time": "noon"}, "ISO 8601"),
        ({"settings": {}}, "settings must be a Settings"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        solve_centroids(**{"positions_px": FOUR, "size_px": SIZE} | changes)


def two_lists(rate_rad_s):
    """Stars that are in no catalogue, seen 0.25 s apart with 0.2 px of noise."""
    rng = np.random.default_rng(1)
    earlier = rng.uniform(-100, 900, (70, 2))
    rays = np.column_stack([earlier - (399.5, 299.5), np.full(70, FOCAL_PX)])
    rays = Rotation.from_rotvec(np.multiply(rate_rad_s, 0.25)).apply(rays, inverse=True)
    later = FOCAL_PX * rays[:, :2] / rays[:, 2:] + (399.5, 299.5)
    fluxes, lists = np.geomspace(1e4, 10, 70), []
    for positions in (earlier, later):
        shown = ((positions > 1) & (positions < np.subtract(SIZE, 2))).all(axis=1)
        lists.append((rng.normal(positions[shown], 0.2), fluxes[shown]))
    return zip(*lists, strict=True)


def sigmas_off(rate, true_rad_s):
    assert rate, rate
    miss = rate.rate_rad_s - true_rad_s
    return np.sqrt(miss @ np.linalg.solve(rate.covariance_rad2_s2, miss))


@pytest.mark.parametrize("true_rad_s", [(0.1, -0.05, 0.3), (0, 0, 0)])
@pytest.mark.parametrize("lens", [{"camera": CAMERA}, {"size_px": SIZE, "fov_deg": 21}])
def test_two_lists_give_the_rate(true_rad_s, lens):
    rate = rate_from_centroids(*next(two_lists(true_rad_s)), 0.25, **lens)
    assert sigmas_off(rate, true_rad_s) < 4
    np.testing.assert_allclose(rate.rate_rad_s, true_rad_s, atol=2e-3 if "camera" in lens else 0.01)
    assert rate.stamp_ns == 125_000_000


def test_the_lists_may_be_in_any_order_given_fluxes_and_may_be_mirrored():
    (earlier, later), fluxes = two_lists(true_rad_s := (0.1, -0.05, 0.3))
    earlier, later = (np.array([799, 0]) + each * (-1, 1) for each in (earlier, later[::-1]))
    rate = rate_from_centroids(
        earlier, later, 0.25, fluxes=(fluxes[0], fluxes[1][::-1]),
        errors_px=(0.2, [0.2] * len(later)), camera=CAMERA, mirrored=True,
    )  # fmt: skip
    assert sigmas_off(rate, true_rad_s) < 4


def test_a_rate_that_cannot_be_had_gets_a_reason():
    earlier, later = next(two_lists((0.1, 0, 0)))
    unrelated = np.random.default_rng(2).uniform(0, 599, (30, 2))
    assert rate_from_centroids(earlier, unrelated, 1, camera=CAMERA).cause == Cause.NO_MATCH
    assert rate_from_centroids(earlier, later, 1, size_px=SIZE).cause == Cause.NO_CALIBRATION
    assert rate_from_centroids([], later, 1, camera=CAMERA).cause == Cause.TOO_FEW_STARS
    assert rate_from_centroids(earlier, [], 1, camera=CAMERA).cause == Cause.TOO_FEW_STARS
    assert not rate_from_centroids([(5, 5)] * 9, [(6, 5)] * 9, 1, camera=CAMERA)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"interval_s": 0}, "interval_s must be from"),
        ({"interval_s": "1"}, "interval_s must be a number"),
        ({"later_px": [1, 2]}, "later_px must have the shape"),
        ({"fluxes": [1, 2, 3, 4]}, "fluxes must be a pair"),
    ],
)
def test_bad_input_for_a_rate_is_named(changes, message):
    given = {"earlier_px": FOUR, "later_px": FOUR, "interval_s": 1, "camera": CAMERA}
    with pytest.raises(InputError, match=message):
        rate_from_centroids(**given | changes)
