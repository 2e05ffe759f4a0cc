"""What `solve` makes of a file's date and of an undeclared mosaic."""

import time

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from astropy.wcs import WCS
from PIL import Image

from helpers import astropy_sky, render, run_json
from star_tracker.imaging.mosaic import seeming_pattern
from star_tracker.io.images import RawImage
from star_tracker.io.sequence import CameraOptions
from star_tracker.model.frame import BAYER_PATTERNS, channel_tile

# From the site, this field is 22° up at the first time, and under the ground 12 hours later.
SKY, TRUE_WCS = astropy_sky((300, 400), 84.0, -2.0, 20.0, 16.0, 6.0)
DATE, SITE = "2020-03-20T20:30:00", ("--site", 48, 11, 500)
WRONG_DATE = "2020-03-21T08:30:00"


@pytest.fixture
def solve(capsys):
    def run(*arguments):
        status, (record,), errors = run_json(capsys, "solve", *arguments, "--fov", 16)
        return status, record, errors

    return run


def photograph(path, taken):
    exif = Image.Exif()
    exif[34665] = {36867: taken}
    Image.fromarray(np.minimum(SKY, 65535).astype(np.uint16)).save(path, exif=exif)
    return path


@pytest.mark.parametrize("date", [DATE, DATE[:10]])
def test_the_files_date_serves_as_time_does(tmp_path, solve, date):
    fits.writeto(tmp_path / "dated.fits", SKY, fits.Header({"DATE-OBS": date}))
    fits.writeto(tmp_path / "plain.fits", SKY)
    own, given, none = (
        [solve(*words)[1][key] for key in ("ra_deg", "dec_deg")]
        for words in (
            [tmp_path / "dated.fits"],
            [tmp_path / "plain.fits", "--time", DATE],
            [tmp_path / "plain.fits"],
        )
    )
    assert 3600 * np.abs(np.subtract(own, given)).max() < 0.2
    assert 3600 * np.abs(np.subtract(own, none)).max() > 5


def test_a_site_needs_the_zone_of_a_local_time(tmp_path, solve):
    path = photograph(tmp_path / "a.png", "2020:03:20 21:30:00")
    status, record, errors = solve(path, *SITE)
    assert (status, record["solved"], "--time-zone" in errors) == (2, False, True)
    expected = solve(path, *SITE, "--time", DATE)[1]
    for zone in ("+01:00", "Europe/Berlin"):
        record = solve(path, *SITE, "--time-zone", zone)[1]
        assert (record["time"], record["ra_deg"]) == (expected["time"], expected["ra_deg"])


def test_a_local_time_is_this_computers_by_default(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "EST5")
        time.tzset()
        frame = CameraOptions().frame(RawImage(SKY, 1_600_000_000 * 10**9, local_time=True))
    time.tzset()
    assert frame.stamp_ns == 1_600_018_000 * 10**9


def test_the_end_of_summer_time_opens_no_gap():
    options, three_s = CameraOptions(time_zone="Europe/Berlin"), 1_603_594_800  # 2020-10-25 03:00
    before, after = (
        options.frame(RawImage(SKY, (three_s + s) * 10**9, local_time=True)) for s in (-1, 1)
    )
    assert after.stamp_ns - before.stamp_ns == 2 * 10**9


def test_a_field_below_the_horizon_is_named(tmp_path, solve):
    np.save(tmp_path / "sky.npy", SKY)
    status, record, _ = solve(tmp_path / "sky.npy", *SITE, "--time", WRONG_DATE)
    assert (status, "below the horizon" in record["reason"]) == (1, True)
    assert "--site is not used" in solve(tmp_path / "sky.npy", *SITE)[2]


def test_a_wcs_from_a_site_gives_catalogue_places(tmp_path, solve):
    np.save(tmp_path / "sky.npy", SKY)
    words = tmp_path / "sky.npy", *SITE, "--time", DATE, "--wcs", tmp_path / "a.fits"
    record = solve(*words)[1]
    centre = WCS(fits.getheader(tmp_path / "a.fits")).pixel_to_world(199.5, 149.5)
    assert centre.separation(TRUE_WCS.pixel_to_world(199.5, 149.5)).arcsec < 10

    # Seen through astropy's air, the WCS's centre is where the attitude points.
    air = {"temperature": 10 * units.deg_C, "relative_humidity": 0.5, "obswl": 0.55 * units.um}
    place = {"obstime": Time(DATE), "location": EarthLocation(lat=48, lon=11, height=500)}
    with iers.conf.set_temp("auto_download", False):
        seen = centre.transform_to(AltAz(pressure=955 * units.hPa, **air, **place))
        lifted = SkyCoord(seen.az, seen.alt, frame=AltAz(**place)).gcrs
    pointed = SkyCoord(record["ra_deg"], record["dec_deg"], unit="deg")
    assert pointed.separation(SkyCoord(lifted.ra, lifted.dec)).arcsec < 2


def test_an_undeclared_mosaic_is_solved_and_named(tmp_path, solve):
    gains = np.tile(np.array([0.8, 1.0, 0.3])[channel_tile("GBRG")], (150, 200))
    np.save(tmp_path / "sky.npy", (SKY + 2000) * gains)
    status, record, errors = solve(tmp_path / "sky.npy")
    assert (status, "looks like a raw colour mosaic" in errors) == (0, True)
    _, declared, errors = solve(tmp_path / "sky.npy", "--bayer", "GBRG")
    assert (declared["quaternion_xyzw"], errors) == (record["quaternion_xyzw"], "")
    assert CameraOptions(bayer="MONO").frame(RawImage(SKY * gains)).bayer is None


@pytest.mark.parametrize("pattern", BAYER_PATTERNS)
@pytest.mark.parametrize("levels", [(30, 40, 20), (60, 40, 20), (44, 50, 43)])
def test_a_mosaic_shows_its_pattern(pattern, levels):
    sky = np.tile(np.array(levels)[channel_tile(pattern)], (60, 80))
    pixels = np.random.default_rng(0).normal(sky, 2).round().astype(np.uint8)
    pixels[:, :100] = 0  # outside a window
    assert seeming_pattern(pixels) == pattern


def test_mono_images_show_none():
    y, x = np.indices((120, 160))
    noise = np.random.default_rng(0).normal(100, 2, y.shape)
    images = [
        noise,
        noise + 30 * (x % 2),
        noise + 30 * (y % 2),
        noise[:16, :16],
        0 * x,
        noise * np.nan,
    ]
    images += [noise + 40 * (x + y), 0.1 * (x + y), SKY, render()[0].pixels]
    assert [seeming_pattern(image) for image in images] == [None] * len(images)
