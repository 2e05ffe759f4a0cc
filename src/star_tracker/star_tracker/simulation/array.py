"""An array of simulated cameras on one mount."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from star_tracker.errors import InputError
from star_tracker.simulation.motion import Motion
from star_tracker.simulation.render import Simulator
from star_tracker.simulation.scenes import Scene

# Zhao's table 4.5: focal length in mm, centre offset in px, k1, k2, p1, p2.
_ZHAO = (
    (12.0, (1.0, 2.0), (0.010, 0.010, 0.0, 0.0)),
    (12.1, (0.9, -2.0), (0.009, 0.015, 1e-4, 1e-4)),
    (12.2, (-1.1, 1.2), (0.020, 0.011, 2e-4, 1e-4)),
    (11.9, (-0.8, 0.9), (0.012, 0.008, 1e-4, 0.0)),
)
_NOMINAL_FOCAL_MM = 12
_MISALIGNMENT_DEG = 2  # a mount made without care, whose fields still mostly overlap


def unlike_cameras(
    scene: Scene, motion: Motion, count: int, seed: int, start_ns: int = 0
) -> list[Simulator]:
    """Variants of the scene's camera, all but the first misaligned by up to 2° an axis."""
    if not 1 <= count <= len(_ZHAO):
        raise InputError(f"a simulated array has 1 to {len(_ZHAO)} cameras, not {count}")
    rng, base, simulators = np.random.default_rng(seed), scene.camera, []
    for number, (focal_mm, offset_px, distortion) in enumerate(_ZHAO[:count]):
        focal_px = base.fx * focal_mm / _NOMINAL_FOCAL_MM
        cx, cy = (base.centre_px + offset_px).tolist()
        camera = replace(base, fx=focal_px, fy=focal_px, cx=cx, cy=cy, distortion=distortion)
        turn_deg = rng.uniform(-_MISALIGNMENT_DEG, _MISALIGNMENT_DEG, 3)
        mount = Rotation.from_rotvec(turn_deg * bool(number), degrees=True)
        simulators.append(
            Simulator(replace(scene, camera=camera), motion, seed + number, start_ns, mount)
        )
    return simulators
