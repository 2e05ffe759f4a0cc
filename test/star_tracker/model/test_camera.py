import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from star_tracker import Camera
from star_tracker.maths.geometry import (
    from_plane,
)
from star_tracker.simulation.render import project_with_opencv

points = st.tuples(*[st.floats(-0.5, 0.5)] * 2).map(lambda point: np.array([point]))
LENSES = [
    ("plumb_bob", (-0.25, 0.05, 1e-3, -2e-3, 0.01)),
    ("rational_polynomial", (0.3, 0.02, 1e-3, 1e-3, 0.0, 0.5, 0.01, 0.002)),
    ("equidistant", (0.05, -0.01, 0.002, 0.0)),
]


@pytest.mark.parametrize(("model", "distortion"), LENSES)
@given(point=points)
def test_projection_agrees_with_opencv_and_inverts(model, distortion, point):
    camera = Camera(1000, 800, 900.0, 910.0, 505.0, 395.0, distortion, model)
    pixel = camera.project(from_plane(point))
    np.testing.assert_allclose(pixel, project_with_opencv(camera, from_plane(point)), atol=1e-8)
    np.testing.assert_allclose(camera.unproject(pixel), from_plane(point), atol=1e-7)


def test_field_of_view_by_hand():
    camera = Camera.from_fov(200, 100, 90)
    assert (camera.fx, camera.cx, camera.cy) == pytest.approx((100, 99.5, 49.5))
    assert camera.fov_deg == pytest.approx(90)


@pytest.mark.parametrize(("model", "distortion"), LENSES)
@given(point=points)
def test_flows_are_the_derivatives_of_opencvs_projection(model, distortion, point):
    camera = Camera(1000, 800, 900.0, 910.0, 505.0, 395.0, distortion, model)
    ray, steps = from_plane(point), 1e-5 * np.eye(3)
    after, before = (
        project_with_opencv(camera, Rotation.from_rotvec(step).apply(ray[0], inverse=True))
        for step in (steps, -steps)
    )
    pixels, flows = camera.project_with_flows(ray)
    np.testing.assert_allclose(pixels, project_with_opencv(camera, ray), atol=1e-8)
    np.testing.assert_allclose(flows[0], (after - before).T / 2e-5, atol=1e-2)


@pytest.mark.parametrize(("model", "distortion"), LENSES)
@given(point=points)
def test_slopes_undo_the_derivatives_of_opencvs_projection(model, distortion, point):
    camera = Camera(1000, 800, 900.0, 910.0, 505.0, 395.0, distortion, model)
    [ray], [slopes] = camera.unproject_with_slopes(project_with_opencv(camera, from_plane(point)))
    after, before = (project_with_opencv(camera, ray + px * slopes.T) for px in (0.01, -0.01))
    np.testing.assert_allclose(ray, from_plane(point)[0], atol=1e-7)
    np.testing.assert_allclose((after - before) / 0.02, np.eye(2), atol=1e-5)
    np.testing.assert_allclose(ray @ slopes, 0, atol=1e-12)  # the ray stays a unit vector
