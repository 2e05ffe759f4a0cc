"""The pictures that the spot is learned from."""

import numpy as np

from helpers import draw_spots
from star_tracker import Camera, Centroids, Frame
from star_tracker.extraction.cutouts import cut_out


def test_known_hot_pixels_are_filled_in():
    star_px, hot_px = np.array([[30.2, 20.6]]), np.array([[35, 18], [27, 25], [2, 60]])
    star, camera = draw_spots((64, 64), star_px, [5000]), Camera.from_fov(64, 64, 10)
    pixels = star + 100
    pixels[hot_px[:, 1], hot_px[:, 0]] += (400, 400, 9000)
    found = Centroids(camera, star_px, np.eye(2)[None], np.ones(1), spot_width_px=1.0)
    (cutout,) = cut_out(Frame(pixels, camera), found, 1.0, hot_px)
    (left, top), (rows, columns) = cutout.corner_px.astype(int), cutout.pixels.shape
    assert np.abs(cutout.pixels - star[top : top + rows, left : left + columns]).max() < 1
