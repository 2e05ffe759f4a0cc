"""The lens over the frames. The stars are placed by OpenCV, through the true camera."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from star_tracker import Camera, Frame, InputError, LensEstimate, Settings
from star_tracker.identification.identifier import Identifier
from star_tracker.identification.lens_learner import LensLearner
from star_tracker.identification.solution import Solution
from star_tracker.maths import warp
from star_tracker.rate.gyro import StellarGyro
from star_tracker.simulation.fields import simulate_centroids
from star_tracker.simulation.motion import random_attitude
from star_tracker.simulation.projection import project_with_opencv
from star_tracker.simulation.scenes import pinhole
from star_tracker.simulation.scoring import attitude_error_rad, chi2, error_ratio

GIVEN = pinhole(1024, 768, 2000.0)
STALE = pinhole(1024, 768, 2006.0, 0.03)
FISHEYE = Camera(1024, 768, 500.0, 500.0, 520.0, 380.0, (-0.02,), "equidistant")
MINUTE_NS = 60 * 10**9


def seen(true, given, attitude, rng, stamp_ns):
    faintest = 4.0 if true.is_fisheye else 6.0
    centroids = simulate_centroids(true, attitude, rng, faintest=faintest, noise_px=0.05)
    return replace(centroids, camera=given, stamp_ns=stamp_ns)


def glimpses(cameras, given, seed=0, identifier=None, start=1):
    """The attitude and its error for each true camera, at random attitudes ten minutes apart."""
    rng, identifier = np.random.default_rng(seed), identifier or Identifier(Settings())
    results = []
    for number, true in enumerate(cameras, start):
        truth = random_attitude(rng)
        centroids = seen(true, given, truth, rng, 10 * number * MINUTE_NS)
        attitude = identifier.track(centroids, None).attitude
        assert attitude, attitude
        results.append((attitude, attitude_error_rad(attitude, truth)))
    return results


def by_stated(results):
    return error_ratio([chi2(error, attitude.covariance_rad2) for attitude, error in results])


@pytest.mark.parametrize(
    ("given", "true"),
    [(GIVEN, STALE), (FISHEYE, replace(FISHEYE, fx=501.5, fy=501.5, distortion=(-0.017,)))],
    ids=["pinhole", "fisheye"],
)
def test_a_stale_lens_is_learned_until_it_is_as_good_as_a_known_one(given, true):
    learned, known = glimpses([true] * 40, given), glimpses([true] * 40, true)
    against_known = [
        chi2(error, best.covariance_rad2) / chi2(best_error, best.covariance_rad2)
        for (_, error), (best, best_error) in zip(learned[15:], known[15:], strict=True)
    ]
    assert np.median(against_known) < 1.1**2
    assert 0.7 < by_stated(learned) < 1.4
    lens = learned[-1][0].lens
    assert lens.camera.model == true.model
    assert lens.camera.fx == pytest.approx(true.fx, rel=3e-4)
    first, last = (np.trace(results[0].lens.covariance_px2[:1, :1]) for results in learned[::39])
    assert last < first / 2


def test_the_first_frames_error_includes_the_lens():
    for given in (GIVEN, Camera.from_fov(1024, 768, 30.0)):
        firsts = [glimpses([STALE], given, seed)[0] for seed in range(40)]
        assert 0.7 < by_stated(firsts) < 1.4


def test_a_true_calibration_is_held():
    results = glimpses([STALE] * 30, STALE)
    assert all(attitude.camera is STALE for attitude, _ in results)
    assert not any(attitude.calibration_change for attitude, _ in results)


def test_the_change_is_given_at_the_centre_and_at_the_corners():
    change = glimpses([STALE] * 15, GIVEN)[-1][0].calibration_change
    corner = np.array([[-0.5, -0.5]])
    ray = STALE.unproject(corner)
    assert project_with_opencv(STALE, ray) == pytest.approx(corner, abs=1e-3)
    corner_px = np.linalg.norm(project_with_opencv(GIVEN, ray) - corner)
    assert change.focal_share == pytest.approx(0.003, abs=2e-4)
    assert change.corner_px == pytest.approx(corner_px, abs=0.3)
    assert (change.centre_px, change.cause) == (0, "")


def test_a_warming_lens_is_followed():
    cameras = [pinhole(1024, 768, 2006.0 + 0.1 * number) for number in range(40)]
    results = glimpses(cameras, GIVEN)
    assert results[-1][0].calibration_change.focal_share == pytest.approx(9.9 / 2000, abs=2e-4)
    assert by_stated(results[20:]) < 1.4


def test_a_sudden_refocus_is_followed_at_once():
    results = glimpses([STALE] * 10 + [pinhole(1024, 768, 2030.0, 0.03)] * 2, GIVEN)
    for attitude, error in results[10:]:
        assert attitude.calibration_change.focal_share == pytest.approx(0.015, abs=1e-3)
        assert chi2(error, attitude.covariance_rad2) < 4**2


def test_an_image_turned_since_its_calibration_is_named():
    given = Camera(1024, 768, 1000.0, 1000.0, 541.5, 363.5, (-0.2, 0.05, 0.002, -0.001))
    true = Camera(1024, 768, 1000.0, 1000.0, 481.5, 403.5, (-0.2, 0.05, -0.002, 0.001))
    attitude, error = glimpses([true] * 3, given)[-1]
    assert attitude.calibration_change.cause == "turned by 180°"
    assert chi2(error, attitude.covariance_rad2) < 4**2


def test_an_image_cropped_since_its_calibration_is_named():
    given = Camera(1024, 768, 1000.0, 1000.0, 511.5, 383.5, (-0.1,))
    change = glimpses([replace(given, cx=451.5, cy=353.5)] * 5, given)[-1][0].calibration_change
    assert change.cause == "cropped"
    assert change.centre_px == pytest.approx(np.hypot(60, 30), rel=0.15)


def test_an_estimate_can_start_another_tracker():
    first = Identifier(Settings())
    glimpses([STALE] * 15, GIVEN, identifier=first)
    ((cold, _),) = glimpses([STALE], GIVEN, 1)
    ((warm, error),) = glimpses([STALE], GIVEN, 1, Identifier(Settings(), first.lens))
    assert warm.lens.covariance_px2[0, 0] < cold.lens.covariance_px2[0, 0] / 3
    assert chi2(error, warm.covariance_rad2) < 4**2


def test_loosening_widens_the_estimate_and_keeps_its_mean():
    identifier = Identifier(Settings())
    glimpses([STALE] * 10, GIVEN, identifier=identifier)
    before = identifier.lens
    identifier._learner.loosen(0.5)
    assert identifier.lens.camera == before.camera
    assert identifier.lens.covariance_px2[0, 0] == pytest.approx(
        before.covariance_px2[0, 0] + 0.5**2
    )


@pytest.mark.parametrize("given", [GIVEN, Camera.from_fov(1024, 768, 30.0)])
def test_rates_are_measured_through_the_learned_lens_and_are_as_unsure(given):
    rate_rad_s, chi2s = np.radians([3.0, -4.0, 1.0]), []
    for seed in range(25):
        rng, identifier, gyro = np.random.default_rng(seed), Identifier(Settings()), StellarGyro()
        start = random_attitude(rng)
        for second in (1, 2):
            truth = start * Rotation.from_rotvec(second * rate_rad_s)
            camera = identifier.guide.camera if identifier.guide else given
            centroids = seen(STALE, camera, truth, rng, second * 10**9)
            rate, _ = gyro.estimate(centroids, None, identifier.guide)
            identifier.track(centroids, rate)
        chi2s.append(chi2(rate.rate_rad_s - rate_rad_s, rate.covariance_rad2_s2))
    assert 0.7 < error_ratio(chi2s) < 1.4


def test_stars_that_scatter_in_half_the_field_leave_the_attitude_less_sure():
    """The lens has ripples of 0.1 px that no calibration holds, and the spots a floor as large."""
    chi2s = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        truth = random_attitude(rng)
        centroids = seen(GIVEN, GIVEN, truth, rng, 0)
        offsets = (centroids.positions_px - GIVEN.centre_px) / 640
        phases = offsets @ rng.normal(0, 2, (2, 2)) + rng.uniform(0, 7, 2)
        shifts_px = 0.14 * np.sin(phases) + rng.normal(0, 0.1, offsets.shape)
        centroids = replace(centroids, positions_px=centroids.positions_px + shifts_px)
        if attitude := Identifier(Settings()).identify(centroids.only(offsets[:, 0] < 0)):
            chi2s.append(chi2(attitude_error_rad(attitude, truth), attitude.covariance_rad2))
    assert len(chi2s) > 35
    assert 0.6 < error_ratio(chi2s) < 1.5


@pytest.mark.parametrize(
    ("shape", "named"),
    [((1024, 768), "turned by 90°"), ((384, 512), "binned"), ((600, 1024), "seems cropped")],
)
def test_an_image_of_another_size_is_refused_with_the_likely_cause(shape, named):
    with pytest.raises(InputError, match=named):
        Frame(np.zeros(shape), GIVEN)


def test_a_calibration_with_a_covariance_is_not_said_to_have_changed():
    start = LensEstimate(STALE, np.zeros(warp.TERM_COUNT), 0.05**2 * np.eye(warp.TERM_COUNT))
    results = glimpses([STALE] * 5, STALE, identifier=Identifier(Settings(), start))
    assert not any(attitude.calibration_change for attitude, _ in results)
    assert np.trace(results[-1][0].lens.covariance_px2) < np.trace(start.covariance_px2)


def crop_matches(count):
    """The centroids and the match of frames that were cut from a corner of a larger one."""
    true, given = Camera(640, 480, 1400.0, 1400.0, 0.0, 0.0), Camera.from_fov(640, 480, 24.2)
    rng, identifier = np.random.default_rng(0), Identifier(Settings())
    for _ in range(count):
        centroids = seen(true, given, random_attitude(rng), rng, 0)
        if attitude := identifier.identify(centroids):
            yield centroids, attitude


def keeps_any(wrong, miss_px, centroids, attitude, kept):
    """Whether the lens is fitted to any `wrong` pair, of a loose match that has those `kept`."""
    pixels = centroids.positions_px.copy()
    pixels[attitude.centroid_indices[wrong]] += miss_px
    names = "star_ids", "centroid_indices", "star_positions_px", "star_directions_icrs"
    match = replace(attitude, **{name: getattr(attitude, name)[kept] for name in names})
    loose = Solution(match, np.arange(len(match.star_ids)) + 1, scatter_px=2.5, is_refitted=True)
    fitted = LensLearner(centroids.camera).refine(replace(centroids, positions_px=pixels), loose)
    return np.isin(attitude.star_ids[wrong], fitted.attitude.star_ids).any()


def test_a_chance_pair_far_from_the_rest_does_not_bend_the_lens():
    bent = []
    for centroids, attitude in crop_matches(12):
        from_left = attitude.star_positions_px[:, 0].argsort()
        wrong = from_left[:1]
        bent.append(keeps_any(wrong, (15, 10), centroids, attitude, [*wrong, *from_left[-16:]]))
    assert len(bent) >= 10
    assert not any(bent)


def test_two_chance_pairs_do_not_hide_in_the_scatter_that_they_cause():
    bent = [keeps_any([2, 5], [(5, 0), (0, 7)], *match, slice(15)) for match in crop_matches(12)]
    assert len(bent) >= 10
    assert not any(bent)
