"""The simulated cameras. docs/simulator.md says where each comes from."""

import math
from dataclasses import dataclass, replace

import numpy as np

from star_tracker.errors import InputError
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.model.frame import BAYER_PATTERNS
from star_tracker.simulation.canvas import Layer
from star_tracker.simulation.layers import ImageCircle
from star_tracker.simulation.motion import FLIGHT_AXIS, Vibration
from star_tracker.simulation.optics import Optics

SENSORS = ("mono", "rgb", *BAYER_PATTERNS)
_POSITIVE = ("spot_sigma_px", "e_per_count")
_NOT_NEGATIVE = (
    "exposure_s", "period_s", "zero_magnitude_e_s", "background_e", "read_noise_e",
    "particle_hits", "hot_pixels", "false_stars", "stray_light_e", "flown_deg_s",
)  # fmt: skip
_SUN_B_V = 0.65  # stands in for a colour that is not known


@dataclass(frozen=True, kw_only=True)
class Scene:
    """A camera and its sky. Names that end in `_e` are in electrons, for one pixel and one frame.

    Attributes:
        camera: The lens and the image's size.
        exposure_s: Of each row.
        period_s: From one frame to the next.
        spot_sigma_px: The σ of a star's Gaussian spot.
        zero_magnitude_e_s: Electrons a second from a star of magnitude 0.
        background_e: Sky and dark current.
        read_noise_e: RMS.
        e_per_count: The gain.
        bits: The depth of a pixel, up to 16, which sets where it saturates.
        faintest_magnitude: Fainter stars are not drawn.
        top_speed_deg_s: The speed at which most frames still solve.
        line_delay_s: From one row to the next; 0 for a global shutter.
        sensor: "mono", a Bayer pattern, or "rgb" for three detectors.
        particle_hits: Bright pixels that are new in each frame.
        hot_pixels: Bright pixels that stay.
        false_stars: Spots of magnitude 2.5 to 5.5 that are new in each frame.
        stray_light_e: At the brightest point of a glow from one side.
        layers: What else is in view or on the sensor, from `simulation.layers`, in any order.
        vibration: A shake that is added to the camera's motion.
        flown_deg_s: The speed that is part of a hard scene; 0 if the scene has none.
        optics: A lens whose spot takes the place of the Gaussian.
    """

    camera: Camera
    exposure_s: float
    period_s: float
    spot_sigma_px: float
    zero_magnitude_e_s: float
    background_e: float
    read_noise_e: float
    e_per_count: float
    bits: int
    faintest_magnitude: float
    top_speed_deg_s: float
    line_delay_s: float = 0.0
    sensor: str = "mono"
    particle_hits: int = 0
    hot_pixels: int = 0
    false_stars: int = 0
    stray_light_e: float = 0.0
    layers: tuple[Layer, ...] = ()
    vibration: Vibration | None = None
    flown_deg_s: float = 0.0
    optics: Optics | None = None

    def __post_init__(self) -> None:
        for name in (*_POSITIVE, *_NOT_NEGATIVE):
            value = getattr(self, name)
            if not 0 <= value < math.inf or (value == 0 and name in _POSITIVE):
                least = "positive" if name in _POSITIVE else "zero or more"
                raise InputError(f"a scene's {name} must be finite and {least}, not {value}")
        if not math.isfinite(self.line_delay_s):
            raise InputError("a scene's line_delay_s must be finite")
        if self.bits not in range(1, 17):
            raise InputError(f"a scene's bits must be from 1 to 16, not {self.bits}")
        if self.sensor not in SENSORS:
            raise InputError(f"unknown sensor {self.sensor!r}; use one of {', '.join(SENSORS)}")

    @property
    def full_scale_e(self) -> float:
        return (2**self.bits - 1) * self.e_per_count

    @property
    def flown_rate_deg_s(self) -> Array:
        return self.flown_deg_s * FLIGHT_AXIS if self.flown_deg_s else np.zeros(3)

    @property
    def noise_e(self) -> float:
        """Of one pixel of empty sky, rounding included."""
        return math.sqrt(self.background_e + self.read_noise_e**2 + self.e_per_count**2 / 12)


def pinhole(width: int, height: int, focal_px: float, *distortion: float) -> Camera:
    return Camera(width, height, focal_px, focal_px, (width - 1) / 2, (height - 1) / 2, distortion)


SCENES = {
    "wide": Scene(
        camera=pinhole(1024, 512, 1071.4),
        exposure_s=0.52,
        period_s=1.0,
        spot_sigma_px=0.7,
        zero_magnitude_e_s=1.9e5,
        background_e=400,
        read_noise_e=77,
        e_per_count=40,
        bits=8,
        faintest_magnitude=6.5,
        top_speed_deg_s=1.0,
    ),
    "array": Scene(
        camera=Camera(640, 480, 2000.0, 2000.0, 319.5 + 0.9, 239.5 - 2, (0.01, 0.01)),
        exposure_s=1.0,
        period_s=1.0,
        spot_sigma_px=0.85,
        zero_magnitude_e_s=1.05e6,
        background_e=700,
        read_noise_e=153,
        e_per_count=33.3,
        bits=8,
        faintest_magnitude=7.5,
        top_speed_deg_s=0.5,
    ),
    "tumble": Scene(
        camera=pinhole(1024, 1024, 2888.9),
        exposure_s=0.2,
        period_s=0.2,
        spot_sigma_px=1.0,
        zero_magnitude_e_s=7.3e6,
        background_e=6100,
        read_noise_e=50,
        e_per_count=4,
        bits=16,
        faintest_magnitude=6.5,
        top_speed_deg_s=10.0,
        particle_hits=100,
    ),
    "rolling": Scene(
        camera=pinhole(2592, 1944, 7272.7),
        exposure_s=0.1,
        period_s=0.2,
        spot_sigma_px=1.2,
        zero_magnitude_e_s=6e5,
        background_e=100,
        read_noise_e=8,
        e_per_count=2,
        bits=12,
        faintest_magnitude=7.5,
        top_speed_deg_s=1.0,
        line_delay_s=36.4e-6,
    ),
}
SCENES["colour"] = replace(SCENES["rolling"], sensor="RGGB", spot_sigma_px=1.6, top_speed_deg_s=0.5)
# An all-sky camera, whose circle of 185° is 880 px across and off the sensor's centre.
FISHEYE = Scene(
    camera=Camera(1280, 960, 285.0, 285.0, 639.5 + 45, 479.5 - 20, (-0.017,), "equidistant"),
    exposure_s=1.0,
    period_s=1.0,
    spot_sigma_px=0.9,
    zero_magnitude_e_s=8e4,
    background_e=200,
    read_noise_e=10,
    e_per_count=4,
    bits=12,
    faintest_magnitude=5.5,
    top_speed_deg_s=1.0,
    layers=(ImageCircle(),),
)

# McVittie's expected red/green and blue/green (his table 3.4), at each spectral class's B−V.
_RATIOS_BY_B_V = (
    (-0.25, 0.780, 1.285),
    (0.05, 0.839, 1.042),
    (0.15, 0.861, 1.001),
    (0.21, 0.872, 0.977),
    (0.37, 0.930, 0.909),
    (0.59, 0.974, 0.862),
    (0.85, 1.043, 0.798),
    (1.02, 1.066, 0.783),
    (1.30, 1.145, 0.745),
)


def channel_gains(b_v: Array) -> Array:
    """Red, green and blue (n, 3) of simulated stars, relative to green."""
    known, red, blue = np.array(_RATIOS_BY_B_V).T
    b_v = np.nan_to_num(b_v, nan=_SUN_B_V)
    return np.column_stack(
        [np.interp(b_v, known, red), np.ones(len(b_v)), np.interp(b_v, known, blue)]
    )
