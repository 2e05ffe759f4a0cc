"""Image files and their headers."""

import cv2
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from helpers import render
from star_tracker import InputError, read_image
from star_tracker.io.images import parse_time, read_image_file
from star_tracker.io.listing import list_images

FRAME = render()[0]


@pytest.mark.parametrize("suffix", ["png", "jpg", "tiff", "bmp", "pgm", "fits", "npy"])
def test_a_truncated_file_is_named(tmp_path, suffix):
    path = tmp_path / f"cut.{suffix}"
    writers = {"fits": fits.writeto, "npy": np.save}
    writers.get(suffix, lambda to, data: cv2.imwrite(str(to), data))(path, FRAME.pixels)
    path.write_bytes(path.read_bytes()[:30000])
    with pytest.raises(InputError, match=rf"cut\.{suffix}: .*(truncated|not an image)"):
        read_image(path)


@given(st.datetimes().filter(lambda moment: 1971 < moment.year < 2200))
def test_times_agree_with_numpy(moment):
    expected = int(np.datetime64(moment, "ns").astype(np.int64))
    assert abs(parse_time(moment.isoformat() + "Z") - expected) <= 1000
    assert abs(parse_time(moment.isoformat() + "+01:00") - expected + 3600 * 10**9) <= 1000


def test_natural_order(tmp_path):
    for name in ("f10.PNG", "f2.png", "f1.png", "notes.txt", "._f1.png"):
        (tmp_path / name).touch()
    assert [path.name for path in list_images(tmp_path)] == ["f1.png", "f2.png", "f10.PNG"]


@pytest.mark.parametrize("suffix", ["png", "jpg", "tiff"])
def test_colours_come_in_rgb_order(tmp_path, suffix):
    Image.new("RGB", (20, 16), (200, 100, 30)).save(path := tmp_path / f"a.{suffix}")
    np.testing.assert_allclose(read_image(path)[3, 3], (200, 100, 30), atol=2)


def test_a_header_stamps_the_middle_of_the_exposure(tmp_path):
    header = fits.Header({"DATE-OBS": "2001-09-09T01:46:40", "EXPTIME": 3.0, "BAYERPAT": "GRBG"})
    fits.writeto(tmp_path / "a.fits", FRAME.pixels, header)
    exif = Image.Exif()
    exif[34665] = {33434: 3.0, 36867: "2001:09:09 03:46:40", 36881: "+02:00"}
    Image.fromarray(FRAME.pixels).save(tmp_path / "a.jpg", exif=exif)
    for name, bayer in (("a.fits", "GRBG"), ("a.jpg", None)):
        image = read_image_file(tmp_path / name)
        assert image.stamp_ns == 1_000_000_001_500_000_000
        assert (image.exposure_s, image.bayer) == (3, bayer)
