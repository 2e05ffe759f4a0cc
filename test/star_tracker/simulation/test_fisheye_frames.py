"""Simulated fisheyes at and past 90° from the axis, against hand calculations."""

import math
from dataclasses import replace

import cv2
import numpy as np
import pytest

from star_tracker.model.camera import Camera
from star_tracker.simulation.fields import stars_in_view
from star_tracker.simulation.hard_scenes import scene_named
from star_tracker.simulation.motion import Motion, pointing
from star_tracker.simulation.projection import project_with_opencv
from star_tracker.simulation.render import Simulator

SIRIUS_RA_DEG, SIRIUS_DEC_DEG = 101.283, -16.725
LENS = Camera(400, 400, 100.0, 100.0, 199.5, 199.5, model="equidistant")


def sirius_at(angle_deg, rate_deg_s=(0, 0, 0), camera=LENS):
    """A frame with Sirius alone, this far below the axis."""
    scene = replace(scene_named("fisheye"), camera=camera, layers=(), faintest_magnitude=-0.9)
    scene = replace(scene, zero_magnitude_e_s=2e4)  # so that it does not saturate
    start = pointing(SIRIUS_RA_DEG, SIRIUS_DEC_DEG + angle_deg, 0)
    return Simulator(scene, Motion.steady(start, np.radians(rate_deg_s))).render(0.0)


def test_the_radius_follows_the_polynomial_on_both_sides_of_90_degrees():
    k = -0.03, 0.004, -0.0005, 0.00002
    camera = replace(LENS, fy=110.0, cx=180.0, distortion=k)
    angles = np.radians([0, 30, 89, 90, 92.5, 130])
    rays = np.column_stack([0.6 * np.sin(angles), -0.8 * np.sin(angles), np.cos(angles)])
    radii = angles * np.polynomial.polynomial.polyval(angles**2, [1, *k])
    pixels = project_with_opencv(camera, 3 * rays)
    np.testing.assert_allclose(
        pixels, np.outer(radii, (60, -88)) + np.array([180, 199.5]), atol=1e-8
    )
    zero = np.zeros(3)
    in_front = cv2.fisheye.projectPoints(rays[None, :3], zero, zero, camera.matrix, np.array(k))
    np.testing.assert_allclose(pixels[:3], in_front[0][0], atol=1e-8)


@pytest.mark.parametrize("angle_deg", [60, 90, 100])
def test_a_streak_and_its_bound_are_right_far_from_the_axis(angle_deg):
    angle = math.radians(angle_deg)
    frame, truth = sirius_at(angle_deg, (10, 0, 0))
    np.testing.assert_allclose(truth.star_positions_px, [(199.5, 199.5 + 100 * angle)], atol=0.05)
    profile = (frame.pixels[:, 197:203] - 50.0).sum(axis=1)
    lit = np.flatnonzero(profile > profile.max() / 2)
    assert len(lit) == pytest.approx(100 * math.radians(10), abs=1)
    assert lit.mean() == pytest.approx(199.5 + 100 * angle, abs=0.6)

    # A turn about x moves the star f px a radian, and one about z moves it f θ.
    information = sirius_at(angle_deg)[1].information_rad2
    on_axis = sirius_at(0)[1].information_rad2[0, 0]
    assert information[0, 0] == pytest.approx(on_axis, rel=0.02)
    assert information[2, 2] == pytest.approx(on_axis * angle**2, rel=0.02)


def test_no_star_is_drawn_from_beyond_a_fold():
    folded = replace(LENS, distortion=(-0.13,))  # the radius is largest at 91.7°
    assert len(sirius_at(90, camera=folded)[1].star_ids) == 1
    assert len(sirius_at(95, camera=folded)[1].star_ids) == 0


def test_the_fisheye_scene_is_an_off_centre_circle_of_185_degrees():
    scene, start = scene_named("fisheye"), pointing(40, 20, 10)
    frame, truth = Simulator(scene, Motion.steady(start, np.zeros(3))).render(0.0)
    rim_px, horizon_px = (285 * (a - 0.017 * a**3) for a in np.radians([92.5, 90]))
    rows, columns = np.nonzero(frame.pixels > 150)
    assert (columns.mean(), rows.mean()) == pytest.approx((684.5, 459.5), abs=0.1)
    assert math.sqrt(len(rows) / math.pi) == pytest.approx(rim_px, abs=0.3)

    radii_px = np.linalg.norm(truth.star_positions_px - (684.5, 459.5), axis=1)
    assert radii_px.max() < rim_px + 1.3
    listed_px = np.linalg.norm(stars_in_view(scene.camera, start, 5.5)[1] - (684.5, 459.5), axis=1)
    behind = [((horizon_px < r) & (r < rim_px - 1)).sum() for r in (radii_px, listed_px)]
    assert behind[0] == behind[1] > 20
