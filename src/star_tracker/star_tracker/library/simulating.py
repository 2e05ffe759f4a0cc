"""Simulated frames, each with its truth."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
from numpy.typing import ArrayLike

from star_tracker.errors import InputError
from star_tracker.library import checks
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.model.frame import BAYER_PATTERNS, Frame, check_size
from star_tracker.simulation.hard_scenes import scene_named
from star_tracker.simulation.motion import Motion, pointing, random_attitude
from star_tracker.simulation.render import Simulator

_SENSORS = ("mono", "rgb", *BAYER_PATTERNS)
# The limits of `star-tracker simulate`.
_MAX_FRAMES, _MAX_FAULTS, _MAX_RATE_DEG_S = 10**6, 10**4, 500.0
_EXPOSURE_RANGE_S = 1e-6, 4.0  # the motion starts 2 s before the first frame's middle
_PERIOD_RANGE_S = 1e-6, 60.0  # the motion is integrated in small steps, so longer ones are slow


@dataclass(frozen=True, eq=False)
class SimulatedFrame:
    """A frame, and the truth at the middle of its exposure.

    Attributes:
        frame: What the camera gives, with its true calibration.
        icrs_from_camera: The attitude, as a 3×3 rotation.
        rate_rad_s: The rate, about the optical frame's axes.
        star_ids: The Hipparcos numbers of the stars in the frame, however faint, unless hidden.
        star_positions_px: Where those stars are, (n, 2).
    """

    frame: Frame
    icrs_from_camera: Array
    rate_rad_s: Array
    star_ids: Array
    star_positions_px: Array


def simulate(
    scene: str = "tumble",
    *,
    frames: int = 1,
    pointing_deg: ArrayLike | None = None,
    rate_deg_s: ArrayLike | None = None,
    time: datetime | str | None = None,
    seed: int = 0,
    camera: Camera | None = None,
    exposure_s: float | None = None,
    period_s: float | None = None,
    sensor: str | None = None,
    hot_pixels: int = 0,
    false_stars: int = 0,
) -> Iterator[SimulatedFrame]:
    """Frames of a camera that turns at a steady rate, rendered one at a time.

    Args:
        scene: The camera and its noise: `wide`, `array`, `tumble`, `rolling`, `colour` or
            `fisheye`. Layers such as `day-earth`, `night-earth`, `flakes`, `glare`, `protons` and
            `aged` are added with `+`, as in `array+protons+flakes`. So is a lens: `defocus`,
            `doughnut`, `coma`, `astigmatism` or `sharp`. Without a camera they are on `tumble`.
        frames: How many.
        pointing_deg: The first frame's right ascension, declination and north angle. The default
            is drawn from `seed`.
        rate_deg_s: About the optical frame's x, y and z. The default is at rest, but layers
            that are named without a camera have a speed of their own.
        time: The date of the first frame. Without one, stamps count from 0.
        seed: For the noise. The same seed gives the frames of `star-tracker simulate`.
        camera: A size and lens to use in place of the scene's.
        exposure_s: In place of the scene's.
        period_s: From frame to frame, in place of the scene's.
        sensor: `mono`, `rgb` or a Bayer pattern such as `RGGB`, in place of the scene's.
        hot_pixels: How many the sensor has.
        false_stars: How many are added to each frame.
    """
    named = scene_named(scene)
    if sensor not in (None, *_SENSORS):
        raise InputError(f"sensor must be one of {', '.join(_SENSORS)}, not {sensor!r}")
    chosen = replace(
        named,
        sensor=sensor or named.sensor,
        hot_pixels=checks.integer("hot_pixels", hot_pixels, 0, _MAX_FAULTS),
        false_stars=checks.integer("false_stars", false_stars, 0, _MAX_FAULTS),
    )
    if camera is not None:
        chosen = replace(chosen, camera=checks.instance("camera", camera, Camera))
        check_size(camera.width, camera.height)
    if exposure_s is not None:
        exposure_s = checks.number("exposure_s", exposure_s, *_EXPOSURE_RANGE_S)
        chosen = replace(chosen, exposure_s=exposure_s)
    if period_s is not None:
        chosen = replace(chosen, period_s=checks.number("period_s", period_s, *_PERIOD_RANGE_S))

    count = checks.integer("frames", frames, 1, _MAX_FRAMES)
    seed = checks.integer("seed", seed, 0, math.inf)
    if rate_deg_s is None:
        rate_deg_s = named.flown_rate_deg_s
    rate = checks.numbers("rate_deg_s", rate_deg_s, (3,))
    rate_rad_s = np.radians(checks.within("rate_deg_s", rate, -_MAX_RATE_DEG_S, _MAX_RATE_DEG_S))
    if pointing_deg is None:
        start = random_attitude(np.random.default_rng(seed))
    else:
        ra_deg, dec_deg, north_deg = checks.numbers("pointing_deg", pointing_deg, (3,))
        start = pointing(ra_deg, checks.number("the declination", dec_deg, -90, 90), north_deg)
    simulator = Simulator(chosen, Motion.steady(start, rate_rad_s), seed, checks.stamp_of(time))
    return (
        SimulatedFrame(
            frame, truth.icrs_from_camera.as_matrix(), rate_rad_s.copy(), truth.star_ids,
            truth.star_positions_px,
        )
        for frame, truth in simulator.frames(count)
    )  # fmt: skip
