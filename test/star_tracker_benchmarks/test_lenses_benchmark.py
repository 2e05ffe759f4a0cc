"""The frames that the lens benchmark gives a tracker."""

import numpy as np

from star_tracker.simulation.scenes import SCENES
from star_tracker.simulation.scoring import attitude_error_rad
from star_tracker_benchmarks.lenses import _glimpses


def test_glimpses_are_ten_minutes_apart_and_point_anywhere():
    attitudes, truths = zip(*_glimpses(SCENES["array"], np.random.default_rng(0), 3), strict=True)
    assert [attitude.stamp_ns / 60e9 for attitude in attitudes] == [0, 10, 20]
    for attitude, truth in zip(attitudes, truths, strict=True):
        assert np.abs(attitude_error_rad(attitude, truth.icrs_from_camera)).max() < 1e-3
    assert np.linalg.norm(attitude_error_rad(attitudes[1], truths[0].icrs_from_camera)) > 0.5
