import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from star_tracker.fusion.body import euler_covariance

vectors = st.tuples(*[st.floats(-1.5, 1.5)] * 3).map(np.array)


@given(vectors)
def test_euler_covariance_agrees_with_numerical_derivatives(angles):
    body = Rotation.from_euler("xyz", angles)
    turned = (body * Rotation.from_rotvec(1e-7 * np.eye(3))).as_euler("xyz")
    jacobian, covariance = (turned - angles).T / 1e-7, np.diag([1.0, 2.0, 9.0])
    expected = jacobian @ covariance @ jacobian.T
    found = euler_covariance(body.as_matrix(), covariance)
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)
