"""The picture of a frame's stars."""

import numpy as np
import pytest

from star_tracker.io.annotate import annotate


def test_rings_are_drawn_around_their_stars_in_a_shrunken_frame():
    pixels = np.zeros((1000, 4000), np.uint8)
    pixels[600:602, 3000:3002] = 200
    detected, identified = np.array([[1000.5, 400.5]]), np.array([[3000.5, 600.5]])
    picture = annotate(pixels, detected, identified, np.zeros(0), "").astype(int)
    assert picture.shape == (500, 2000, 3)
    assert picture[300, 1500].tolist() == [255, 255, 255]
    red_over_green = picture[..., 0] - picture[..., 1]
    assert np.argwhere(red_over_green > 20).mean(axis=0) == pytest.approx((200, 500), abs=0.3)
    assert np.argwhere(red_over_green < -20).mean(axis=0) == pytest.approx((300, 1500), abs=0.3)


@pytest.mark.parametrize(
    ("shape", "expected"), [((16, 200_000), (1, 2000, 3)), ((200_000, 16), (2000, 1, 3))]
)
def test_a_very_thin_frame_keeps_one_line(shape, expected):
    star = np.array([[8.0, 8.0]])
    assert annotate(np.ones(shape, np.uint8), star, star, np.array([1]), "thin").shape == expected


def test_the_sky_in_a_fisheyes_circle_is_dark_although_its_surround_is_darker():
    rows, columns = np.indices((400, 600))
    in_circle = np.hypot(rows - 200, columns - 300) < 170  # 38% of the frame
    pixels = np.random.default_rng(0).poisson(20 + 800 * in_circle)
    stars = np.array([[250.0, 150.0], [380.0, 230.0]])
    pixels[150, 250] = pixels[230, 380] = 2000
    picture = annotate(pixels.astype(np.uint16), stars, stars, np.zeros(0), "")
    assert np.median(picture[in_circle]) < 64
    assert picture[150, 250].tolist() == [255, 255, 255]
