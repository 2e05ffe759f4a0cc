"""One frame of a rolling shutter that turns too slowly to draw streaks."""

from dataclasses import replace

import numpy as np
import pytest

from helpers import render, sigmas_off
from star_tracker import Tracker


@pytest.mark.parametrize("is_mirrored", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_its_shear_is_taken_neither_for_a_roll_nor_for_the_lens(seed, is_mirrored):
    shutter = {"exposure_s": 0.05, "line_delay_s": 2e-4, "faintest_magnitude": 7}
    frame, truth = render("tumble", seed, (0.06, -0.1, 0.03), **shutter)
    if is_mirrored:
        frame = replace(frame, pixels=np.fliplr(frame.pixels))
    attitude = Tracker().solve(frame).attitude
    assert sigmas_off(attitude, truth) < 5
    assert attitude.calibration_change is None
