import numpy as np

from star_tracker.model.response import TYPICAL


def test_the_typical_response_follows_mcvitties_table():
    found = np.exp(TYPICAL.expected(np.array([0.15, 0.59, 1.02]), np.zeros(3), 0))[:, :2]
    np.testing.assert_allclose(found, [(0.861, 1.001), (0.974, 0.862), (1.066, 0.783)], rtol=0.05)
