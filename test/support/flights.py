"""Short sequences of small frames, for the tests of the loop."""

from dataclasses import replace

import numpy as np

from helpers import sigmas_off, simulator
from star_tracker import Camera, Tracker
from star_tracker.simulation.scenes import SCENES, pinhole

# `tumble`'s field and sensor, in a quarter of its pixels.
SMALL = replace(SCENES["tumble"], camera=pinhole(512, 512, 1444.4), particle_hits=0)
AXIS = np.array([0.6, -0.64, 0.48])
DRIFT_DEG_S = 0.1 * AXIS  # stars stay round
TURN_DEG_S = 4 * AXIS  # streaks of 18 px


def sky(rate_deg_s=DRIFT_DEG_S, seed=0, start=None, **changes):
    return simulator("tumble", seed, rate_deg_s, start, **vars(SMALL) | changes)


def fly(shots, tracker=None):
    """The reports of (frame, truth) pairs."""
    tracker = tracker or Tracker()
    return [tracker.process(frame) for frame, _ in shots]


def all_sigmas_off(reports, shots):
    """Every frame must have been solved."""
    pairs = zip(reports, shots, strict=True)
    return np.array([sigmas_off(report.attitude, truth) for report, (_, truth) in pairs])


def mirrored(frame):
    return replace(frame, pixels=frame.pixels[:, ::-1].copy())


def uncalibrated(frame, fov_deg=21.0):
    return replace(frame, camera=Camera.from_fov(*frame.camera.size, fov_deg))
