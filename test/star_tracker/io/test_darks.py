"""Dark frames in another form than the images', and those that do not fit them."""

import numpy as np
import pytest
from astropy.io import fits

from helpers import draw_spots
from star_tracker import InputError
from star_tracker.io.images import RawImage
from star_tracker.io.sequence import CameraOptions

SHAPE = 120, 160


def spots(seed, count, sigma):
    rng = np.random.default_rng(seed)
    places = rng.integers(0, SHAPE[::-1], (count, 2))
    return draw_spots(SHAPE, places, rng.uniform(300, 4000, count), sigma)


def noisy(pixels, seed, sigma):
    return np.random.default_rng(seed).normal(pixels, sigma).round().astype(np.uint16)


HOT, STARS = spots(1, 30, 0.1) + spots(2, 10, 0.7), spots(3, 20, 1.2)
IMAGE, DARK = noisy(500 + HOT + STARS, 4, 5), noisy(100 + HOT, 5, 1)


def options_with(tmp_path, *darks):
    units = [fits.ImageHDU(pixels, fits.Header(cards)) for pixels, cards in darks]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(tmp_path / "dark.fits")
    return CameraOptions(dark_file=str(tmp_path / "dark.fits"))


def worst_remainder(pixels, scale=1):
    rest = pixels / scale - STARS
    return np.abs(rest - np.median(rest)).max()


@pytest.mark.parametrize(
    ("dark", "cards", "said"),
    [
        (DARK, {}, ""),
        (DARK, {"ROWORDER": "BOTTOM-UP"}, ""),  # a label that a stacking program added
        (DARK[::-1], {"ROWORDER": "BOTTOM-UP"}, "flipped top to bottom"),
        (DARK[::-1], {}, "flipped top to bottom"),
        (DARK[::-1, ::-1], {}, "turned by 180°"),
        (DARK / 65535, {}, "multiplied by 65535"),
        (DARK[::-1] / 16383, {}, "multiplied by 16"),
        (noisy(100 + HOT / 4, 5, 0.5), {}, "multiplied by"),
        (DARK * 8, {}, "multiplied by 0.12"),
    ],
)
def test_a_dark_is_brought_to_the_images_form(tmp_path, caplog, dark, cards, said):
    options = options_with(tmp_path, (dark, cards))
    for _ in range(2):
        assert worst_remainder(options.frame(RawImage(IMAGE)).pixels) < 30
    assert caplog.text.count(said) == 1 if said else not caplog.text
    assert "leaves" not in caplog.text


def test_images_scaled_to_one_and_colour_images(tmp_path):
    options = options_with(tmp_path, (DARK, {}))
    assert worst_remainder(options.frame(RawImage(IMAGE / 65535)).pixels, 1 / 65535) < 30
    assert worst_remainder(options.frame(RawImage(np.dstack([IMAGE] * 3))).pixels[..., 2]) < 30


@pytest.mark.parametrize("exposure_s", [0.0, 1.0])
def test_a_library_gives_the_dark_of_the_images_exposure(tmp_path, caplog, exposure_s):
    darks = [(noisy(100 + s * HOT, 5, 1), {"EXPOSURE": s}) for s in (0.25, 1.0, 4.0)]
    frame = options_with(tmp_path, *darks).frame(RawImage(IMAGE, exposure_s=exposure_s))
    assert worst_remainder(frame.pixels) < 30
    assert not caplog.text


def test_the_scale_follows_a_change_of_gain(tmp_path):
    options = options_with(tmp_path, (DARK, {}))
    for gain in (1, 2):
        assert worst_remainder(options.frame(RawImage(gain * IMAGE)).pixels, gain) < 30


def test_a_blinded_first_image_settles_nothing(tmp_path):
    options = options_with(tmp_path, (DARK[::-1], {}))
    options.frame(RawImage(np.full(SHAPE, 65535, np.uint16)))
    assert worst_remainder(options.frame(RawImage(IMAGE)).pixels) < 30


@pytest.mark.parametrize(
    "other", [noisy(100 + spots(9, 40, 0.1), 5, 1), np.roll(DARK, 7, 1) / 65535]
)
def test_another_sensors_dark_is_refused_by_name(tmp_path, other):
    with pytest.raises(InputError, match=r"dark\.fits does not remove this image's hot pixels"):
        options_with(tmp_path, (other, {})).frame(RawImage(IMAGE))


@pytest.mark.parametrize("hot", [0, spots(2, 10, 0.7), HOT * (1 - 0.8 * (np.arange(160) < 60))])
def test_hot_pixels_that_are_left_are_counted(tmp_path, caplog, hot):
    options_with(tmp_path, (noisy(np.full(SHAPE, 100) + hot, 5, 1), {})).frame(RawImage(IMAGE))
    assert "dark.fits leaves" in caplog.text
