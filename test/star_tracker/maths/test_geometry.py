import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from star_tracker import Camera
from star_tracker.fusion.body import euler_covariance
from star_tracker.maths.geometry import (
    from_plane,
    plane_flow,
    principal_axes,
    rotate,
    rotation_vector,
    to_plane,
    to_quaternion,
)
from star_tracker.maths.pairing import pair_up
from star_tracker.simulation.motion import Motion, pointing
from star_tracker.simulation.render import project_with_opencv

vectors = st.tuples(*[st.floats(-1.5, 1.5)] * 3).map(np.array)
points = st.tuples(*[st.floats(-0.5, 0.5)] * 2).map(lambda point: np.array([point]))
LENSES = [
    ("plumb_bob", (-0.25, 0.05, 1e-3, -2e-3, 0.01)),
    ("rational_polynomial", (0.3, 0.02, 1e-3, 1e-3, 0.0, 0.5, 0.01, 0.002)),
    ("equidistant", (0.05, -0.01, 0.002, 0.0)),
]


@given(vectors, vectors)
def test_rotate_agrees_with_scipy(vector, turn):
    np.testing.assert_allclose(
        rotate(vector, turn), Rotation.from_rotvec(turn).apply(vector), atol=1e-12
    )


@given(vectors, st.sampled_from([1e-9, 1, np.pi - 1e-9]))
def test_quaternions_and_rotation_vectors_agree_with_scipy(axis, angle):
    turn = Rotation.from_rotvec(angle * (axis + 2) / np.linalg.norm(axis + 2) * (1, -1, 1))
    np.testing.assert_allclose(
        to_quaternion(turn.as_matrix()), turn.as_quat(canonical=True), atol=1e-14
    )
    np.testing.assert_allclose(rotation_vector(turn.as_matrix()), turn.as_rotvec(), atol=1e-14)


@given(points, vectors)
def test_flow_is_the_derivative_of_turning_the_camera(point, axis):
    moved = to_plane(Rotation.from_rotvec(1e-7 * axis).apply(from_plane(point), inverse=True))
    np.testing.assert_allclose((moved - point) / 1e-7, plane_flow(point) @ axis, atol=1e-5)


@given(vectors)
def test_principal_axes_rebuild_the_covariance(numbers):
    root = np.array([[numbers[0], 0], numbers[1:]])
    [variances], [axes] = principal_axes((root @ root.T)[None])
    np.testing.assert_allclose(axes.T @ np.diag(variances) @ axes, root @ root.T, atol=1e-12)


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


@given(vectors)
def test_euler_covariance_agrees_with_numerical_derivatives(angles):
    body = Rotation.from_euler("xyz", angles)
    turned = (body * Rotation.from_rotvec(1e-7 * np.eye(3))).as_euler("xyz")
    jacobian, covariance = (turned - angles).T / 1e-7, np.diag([1.0, 2.0, 9.0])
    expected = jacobian @ covariance @ jacobian.T
    found = euler_covariance(body.as_matrix(), covariance)
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


@given(st.integers(0, 2**32))
def test_each_point_pairs_with_the_nearest_partner_that_no_nearer_point_wants(seed):
    rng = np.random.default_rng(seed)
    places, partners = rng.uniform(0, 10, (2, 20, 2))
    shapes = rng.normal(0, 0.2, (20, 2, 2))
    gates = shapes @ shapes.transpose(0, 2, 1) + 0.01 * np.eye(2)
    offsets = places[:, None] - partners
    chi2 = np.einsum("npi,nij,npj->np", offsets, np.linalg.inv(gates), offsets)
    winners = {}
    for place in np.argsort(chi2.min(axis=1)):
        if chi2[place].min() < 16:
            winners.setdefault(chi2[place].argmin(), place)
    paired, found = pair_up(places, gates, partners, np.zeros_like(gates), area=1e9)
    assert dict(zip(found, paired, strict=True)) == winners
