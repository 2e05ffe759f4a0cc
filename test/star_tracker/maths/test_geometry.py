import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from star_tracker.maths.geometry import (
    chi2_and_determinant,
    from_plane,
    inverse_right_jacobian,
    plane_flow,
    principal_axes,
    rotate,
    rotation_matrix,
    rotation_vector,
    to_plane,
    to_quaternion,
)

vectors = st.tuples(*[st.floats(-1.5, 1.5)] * 3).map(np.array)
points = st.tuples(*[st.floats(-0.5, 0.5)] * 2).map(lambda point: np.array([point]))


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


@given(vectors, st.sampled_from([1e-200, 1e-9, 1e-3, 1, 10]))
def test_rotation_matrix_agrees_with_scipy(turn, scale):
    expected = Rotation.from_rotvec(scale * turn).as_matrix()
    np.testing.assert_allclose(rotation_matrix(scale * turn), expected, atol=1e-13)


@given(vectors, st.sampled_from([1e-9, 1e-3, 1]))
def test_inverse_right_jacobian_is_the_derivative_of_a_further_turn(turn, scale):
    start, steps = Rotation.from_rotvec(scale * turn), 1e-6 * np.eye(3)
    after, before = ((start * Rotation.from_rotvec(s)).as_rotvec() for s in (steps, -steps))
    expected = (after - before).T / 2e-6
    np.testing.assert_allclose(inverse_right_jacobian(scale * turn), expected, atol=1e-8)


@given(vectors, vectors, vectors, st.sampled_from([1e-12, 1]))
def test_chi2_and_determinant_agree_with_numpy(vector, turn, exponents, scale):
    axes, variances = Rotation.from_rotvec(turn).as_matrix(), scale * 100**exponents
    covariance = axes * variances @ axes.T
    expected = vector @ np.linalg.solve(covariance, vector), variances.prod()
    np.testing.assert_allclose(
        chi2_and_determinant(vector, covariance), expected, rtol=1e-8, atol=1e-200
    )


@pytest.mark.parametrize("variances", [(-1.0, -1, 1), (1.0, -1, 1), (1.0, 1, 0)])
def test_chi2_refuses_what_is_no_covariance(variances):
    with pytest.raises(np.linalg.LinAlgError):
        chi2_and_determinant(np.ones(3), np.diag(variances))


@given(points, vectors)
def test_flow_is_the_derivative_of_turning_the_camera(point, axis):
    moved = to_plane(Rotation.from_rotvec(1e-7 * axis).apply(from_plane(point), inverse=True))
    np.testing.assert_allclose((moved - point) / 1e-7, plane_flow(point) @ axis, atol=1e-5)


@given(vectors)
def test_principal_axes_rebuild_the_covariance(numbers):
    root = np.array([[numbers[0], 0], numbers[1:]])
    [variances], [axes] = principal_axes((root @ root.T)[None])
    np.testing.assert_allclose(axes.T @ np.diag(variances) @ axes, root @ root.T, atol=1e-12)
