import numpy as np
import pytest

from star_tracker.imaging.fitting import measure_optics, new_stars


def fitted(gain, gain_weight):
    stars = new_stars(np.zeros((3, 2)), np.array([40.0, 50.0, 60.0]), 1.0, np.ones(3))
    stars["snr"], stars["gain"], stars["gain_weight"] = 5, gain, gain_weight
    stars["core_pixels"] = 5
    return stars


def test_the_shot_noise_is_what_the_fits_show():
    assert measure_optics(fitted(gain=2.0, gain_weight=1.0)).gain == pytest.approx(2.0, rel=0.2)


def test_fits_that_say_nothing_of_the_shot_noise_cannot_make_it_absurd():
    """The next frame's fits start from this value, and refuse one past 1e30."""
    assert measure_optics(fitted(gain=1e35, gain_weight=0.0)).gain <= 60


def test_a_spot_with_no_pixels_to_spare_says_nothing_of_the_shot_noise():
    stars = fitted(gain=2.0, gain_weight=1.0)
    stars["core_pixels"] = 0.5
    assert measure_optics(stars).gain == 0
