"""Body and the filter."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers
from scipy.spatial.transform import Rotation

from helpers import attitude_of, render
from star_tracker import Rate, Settings
from star_tracker.catalogue.apparent import Observer
from star_tracker.catalogue.stars import Catalogue
from star_tracker.fusion.body import Body, BodySettings, euler_covariance
from star_tracker.fusion.filter import GyroSettings, KalmanFilter
from star_tracker.fusion.measurements import GyroSample, StarMeasurement, star_measurement
from star_tracker.maths.geometry import ARCSEC_RAD
from star_tracker.model.site import Site
from star_tracker.simulation.motion import Motion, named_motion, pointing
from star_tracker.simulation.scoring import error_ratio
from star_tracker_benchmarks.fusion import MOUNT, fly_filter

SIGMAS = np.array([2, 3, 10]) * ARCSEC_RAD
WANDER = named_motion("wander", pointing(10, 20), np.radians(3))


def camera(
    motion, solved=lambda time_s: True, blind=lambda time_s: False, turn=lambda time_s: 0, seed=0
):
    """Noisy attitudes and the rates between them, with no pixels."""
    rng, last = np.random.default_rng(seed), []

    def measure(time_s):
        noise = rng.normal(0, SIGMAS) + turn(time_s)
        last.append(motion.icrs_from_camera(time_s) * Rotation.from_rotvec(noise))
        stamp_ns, covariance = round(time_s * 1e9), np.diag(SIGMAS**2)
        if blind(time_s) or len(last) < 2:
            return None
        rate = Rate(
            (last[-2].inv() * last[-1]).as_rotvec() / 0.2,
            covariance * 50,
            stamp_ns - 10**8,
            "gyro",
            9,
        )
        return star_measurement(
            stamp_ns, (last[-1].as_matrix(), covariance) if solved(time_s) else None, rate, MOUNT
        )

    return measure


def sizes_arcsec(score):
    return np.linalg.norm(score.errors, axis=1) / ARCSEC_RAD


def test_the_filter_learns_the_bias_and_coasts_truthfully():
    tracking, coasting = [], []
    for seed in range(6):
        times_s, score, bias = fly_filter(
            WANDER, camera(WANDER, blind=lambda t: t % 20 > 10, seed=seed), 50, seed
        )
        assert bias[times_s > 30].max() < 0.005
        assert np.nanmax(sizes_arcsec(score)[times_s > 20]) < 400
        tracking += list(np.array(score.by_stated)[(times_s % 20 > 2) & (times_s % 20 < 10)])
        coasting += list(np.array(score.by_stated)[times_s % 20 > 12])
    assert 0.7 < error_ratio(tracking) < 1.4
    assert 0.7 < error_ratio(coasting) < 1.4


def test_it_is_smooth_through_90_degrees_of_pitch():
    start = Rotation.from_euler("y", 80, degrees=True) * Rotation.from_matrix(MOUNT)
    motion = Motion.steady(start, MOUNT.T @ np.radians([0, 1, 0]))
    times_s, score, _ = fly_filter(motion, camera(motion), 20, 0)
    assert sizes_arcsec(score)[times_s > 3].max() < 60


def test_stellar_rates_alone_find_the_bias():
    times_s, score, bias = fly_filter(WANDER, camera(WANDER, solved=lambda _: False), 40, 0)
    assert np.isnan(score.errors).all()
    assert bias[times_s > 30].max() < 0.005


def test_stellar_rates_hold_the_attitude_when_the_catalogue_fails():
    times_s, score, _ = fly_filter(WANDER, camera(WANDER, solved=lambda t: t < 5), 60, 0)
    assert max(np.array(score.by_stated)[times_s > 3]) < 20
    blind = fly_filter(WANDER, camera(WANDER, blind=lambda t: t >= 5), 60, 0)[1]
    assert sizes_arcsec(score)[times_s > 55].max() < 0.2 * sizes_arcsec(blind)[times_s > 55].max()


def test_an_outlier_is_ignored_but_a_wrong_start_is_given_up():
    measure = camera(WANDER, turn=lambda t: 0.1 * (t < 2 or 10 < t < 10.3))
    times_s, score, _ = fly_filter(WANDER, measure, 15, 0)
    assert sizes_arcsec(score)[times_s > 5].max() < 60


def at_rest(until_ms=1000, **settings):
    """A filter with a 100 Hz gyro that reads zero, and an exact attitude at 10 ms."""
    fusion = KalmanFilter(GyroSettings(**settings))
    for stamp_ms in range(0, until_ms + 1, 10):
        fusion.add_gyro(sample(stamp_ms))
        if stamp_ms == 10:
            fusion.add_stars(StarMeasurement(10**7, np.eye(3), np.zeros((3, 3))))
    return fusion


def sample(stamp_ms, rate_rad_s=(0.0, 0.0, 0.0), variance=1e-6):
    return GyroSample(stamp_ms * 10**6, np.array(rate_rad_s), variance * np.eye(3))


def test_the_covariance_grows_as_the_gyros_errors_say():
    covariance = at_rest(4010, gyro_bias_deg_s=0.003, gyro_drift_deg_s=0.003).current.covariance
    bias2 = drift2 = np.radians(0.003) ** 2
    # After t = 4 s: the angle's random walk, the first bias, and the integral of the bias's walk.
    assert covariance[0, 0] == pytest.approx(1e-8 * 4 + bias2 * 4**2 + drift2 * 4**3 / 3, rel=0.01)
    assert covariance[3, 3] == pytest.approx(bias2 + drift2 * 4, rel=0.01)


def test_a_scale_error_and_a_gap_in_the_samples_add_to_the_covariance():
    def variance(step_ms, rate_rad_s):
        fusion = at_rest(10, gyro_bias_deg_s=1e-6, gyro_drift_deg_s=0.0, gyro_scale_error=0.01)
        for stamp_ms in range(10 + step_ms, 811, step_ms):
            fusion.add_gyro(sample(stamp_ms, (rate_rad_s, 0, 0), variance=0))
        return fusion.current.covariance[0, 0]

    assert variance(10, 2.0) == pytest.approx(0.8 * 0.02**2, rel=0.02)
    assert variance(10, 0.0) < ARCSEC_RAD**2 < (100 * ARCSEC_RAD) ** 2 < variance(400, 0.0)


def test_a_frame_ahead_of_the_gyro_waits_for_it():
    fusion, turned = at_rest(), Rotation.from_rotvec((0.01, 0, 0)).as_matrix()
    fusion.add_stars(StarMeasurement(1015 * 10**6, turned, np.eye(3) * ARCSEC_RAD**2))
    assert fusion.add_gyro(sample(1010)).icrs_from_body[2, 1] == 0
    assert fusion.add_gyro(sample(1020)).icrs_from_body[2, 1] == pytest.approx(0.01, rel=0.02)


def test_a_turn_from_a_frame_whose_attitude_was_taken_is_not_used():
    fusion = at_rest()
    before = fusion.current.covariance
    fusion.add_stars(StarMeasurement(5 * 10**8, np.eye(3), np.eye(3) * 1e-10, since_ns=10**7))
    np.testing.assert_allclose(fusion.current.covariance, before)


def test_a_jump_of_the_gyros_stamps_loses_the_attitude():
    fusion = at_rest()
    assert fusion.add_gyro(sample(1400)).has_attitude
    assert not fusion.add_gyro(sample(1900)).has_attitude
    assert "jumped" in fusion.notices.pop()


def test_a_frame_is_used_up_to_five_seconds_late_and_no_more_is_kept():
    fusion = at_rest(10_020)
    fusion.add_stars(StarMeasurement(4 * 10**9, np.eye(3), np.eye(3) * 1e-10))
    assert "does not fit" in fusion.notices.pop()
    before = fusion.current.covariance[0, 0]
    fusion.add_stars(StarMeasurement(51 * 10**8, np.eye(3), np.eye(3) * 1e-10))
    assert fusion.current.covariance[0, 0] < before / 100


@pytest.mark.parametrize("covariance", [-np.eye(3), np.full((3, 3), np.nan)])
def test_a_measurement_with_no_covariance_is_ignored(covariance):
    fusion, turned = at_rest(), Rotation.from_rotvec((1e-3, 0, 0)).as_matrix()
    fusion.add_stars(StarMeasurement(10**9, turned, covariance))
    assert fusion.add_gyro(GyroSample(101 * 10**7, np.ones(3), covariance)) is None
    np.testing.assert_array_equal(fusion.current.icrs_from_body, np.eye(3))


def test_an_exact_attitude_that_contradicts_an_exact_state_is_an_outlier():
    fusion = KalmanFilter(GyroSettings())
    fusion.add_gyro(sample(0))
    state = replace(fusion.current, covariance=np.zeros((6, 6)), has_attitude=True)
    turned = Rotation.from_rotvec((1e-3, 0, 0)).as_matrix()
    assert fusion._take_attitude(state, StarMeasurement(0, turned, np.zeros((3, 3)))) is state


def test_a_frames_covariance_is_turned_to_the_bodys_axes_and_arcs_are_not_taken():
    mount = np.array([[0, 0, 1], [1, 0, 0], [0, 1, 0]])  # the boresight is the body's x
    covariance = np.diag([1.0, 2.0, 50.0])
    measured = star_measurement(0, (np.eye(3), covariance), None, mount)
    np.testing.assert_allclose(measured.covariance_rad2, np.diag([50, 1, 2]))
    rate = Rate(np.zeros(3), covariance, 10**9, "gyro", 9)  # over the 2 s before the frame
    measured = star_measurement(2 * 10**9, None, rate, mount)
    np.testing.assert_allclose(measured.covariance_rad2, np.diag([200, 4, 8]))
    assert star_measurement(10**9, None, replace(rate, method="arc"), mount) is None


def test_the_covariance_of_roll_pitch_and_yaw_agrees_with_scipys_angles():
    body = Rotation.from_euler("xyz", (40, 60, -100), degrees=True)
    steps = (body * Rotation.from_rotvec(np.diag(SIGMAS))).as_euler("xyz") - body.as_euler("xyz")
    found = euler_covariance(body.as_matrix(), np.diag(SIGMAS**2))
    np.testing.assert_allclose(found, steps.T @ steps, rtol=1e-3)


def test_the_body_turns_about_z_whatever_the_mount():
    # The camera is rolled 180° and yawed 90°: its x is the body's y, and its z the body's −z.
    mount = Rotation.from_matrix([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
    frame, _ = render("tumble", start=Rotation.from_euler("z", 10, degrees=True) * mount)
    body, covariance = Body(BodySettings(mount_rpy_deg=(180, 0, 90)), Settings()).pose(
        attitude_of(frame)
    )
    angles_deg = Rotation.from_matrix(body).as_euler("xyz", degrees=True)
    np.testing.assert_allclose(angles_deg, (0, 0, 10), atol=0.005)
    assert covariance[2, 2] > 10 * covariance[0, 0]  # yaw is about the boresight


def test_east_north_up_agrees_with_astropy():
    catalogue, stars = Catalogue.hipparcos(), np.arange(300)
    with iers.conf.set_temp("auto_download", False):
        time = Time("2022-09-10T22:15:00")
        site = Site(48.2, -11.6, 800.0, float(time.delta_ut1_utc))
        observer = Observer.at(round(time.unix * 1e9), site=site)
        places = replace(observer, velocity_c=np.zeros(3), ground=None).sees(catalogue, stars)
        air = {"pressure": 921.2 * u.hPa, "temperature": 10 * u.deg_C, "relative_humidity": 0.5}
        where = EarthLocation.from_geodetic(-11.6, 48.2, 800)
        local = AltAz(obstime=time, location=where, obswl=0.55 * u.micron, **air)
        sky = SkyCoord(*places.T, representation_type="cartesian").transform_to(local)
    north, east, up = sky.cartesian.xyz.value
    found = observer.sees(catalogue, stars) @ site.enu_from_icrs(round(time.unix * 1e9)).T
    misses = np.linalg.norm(found - np.column_stack([east, north, up]), axis=1)[sky.alt.deg > 15]
    assert len(misses) > 50
    assert misses.max() / ARCSEC_RAD == pytest.approx(0, abs=1)  # polar motion is left out
