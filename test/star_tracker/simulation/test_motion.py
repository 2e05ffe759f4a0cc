import cv2
import numpy as np

from star_tracker.simulation.motion import Motion, pointing


def test_pointing_with_north_up_has_east_on_the_left():
    right, down, ahead = pointing(0, 0, 0).as_matrix().T
    np.testing.assert_allclose(
        [right, down, ahead], [(0, -1, 0), (0, 0, -1), (1, 0, 0)], atol=1e-12
    )


def test_steady_motion_is_a_turn_about_the_body_axis():
    start, rate = pointing(10, 20, 30), np.array([0.1, -0.2, 0.3])
    expected = start.as_matrix() @ cv2.Rodrigues(rate * 7.123)[0]
    found = Motion.steady(start, rate).icrs_from_camera(7.123).as_matrix()
    np.testing.assert_allclose(found, expected, atol=1e-10)
