"""A turn so large that two frames share only a strip of sky."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from star_tracker import Settings
from star_tracker.identification.identifier import Identifier
from star_tracker.rate.gyro import StellarGyro
from star_tracker.simulation.fields import simulate_centroids
from star_tracker.simulation.motion import random_attitude
from star_tracker.simulation.scenes import pinhole
from star_tracker.simulation.scoring import chi2, error_ratio

CAMERA = pinhole(1024, 768, 2900.0)
TURN = Rotation.from_rotvec([0.16, 15.0, 1.0], degrees=True)


def test_every_star_of_both_frames_measures_it():
    by_both_attitudes, by_stated = [], []
    for seed in range(40):
        rng, identifier, gyro = np.random.default_rng(seed), Identifier(Settings()), StellarGyro()
        start, covariance = random_attitude(rng), 0
        for second, truth in enumerate((start, start * TURN), 1):
            centroids = simulate_centroids(CAMERA, truth, rng, faintest=6.0)
            centroids = replace(centroids, stamp_ns=second * 10**9)
            rate, relative = gyro.estimate(centroids, None, identifier.guide)
            attitude = identifier.track(centroids, rate).attitude
            turn = TURN.as_matrix()
            covariance = turn.T @ (covariance * np.ones((3, 3))) @ turn + attitude.covariance_rad2
        if relative:
            error = (TURN.inv() * Rotation.from_matrix(relative.reference_from_camera)).as_rotvec()
            by_both_attitudes.append(chi2(error, covariance))
            by_stated.append(chi2(error, relative.covariance_rad2))
    assert len(by_stated) >= 20
    assert error_ratio(by_both_attitudes) < 1.4
    assert 0.7 < error_ratio(by_stated) < 1.4
