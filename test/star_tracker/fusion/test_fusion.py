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
from star_tracker.fusion.body import Body, BodySettings
from star_tracker.fusion.measurements import star_measurement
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


def test_an_outlier_is_ignored_but_a_wrong_start_is_given_up():
    measure = camera(WANDER, turn=lambda t: 0.1 * (t < 2 or 10 < t < 10.3))
    times_s, score, _ = fly_filter(WANDER, measure, 15, 0)
    assert sizes_arcsec(score)[times_s > 5].max() < 60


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
