"""What each stage gives for a frame: a measurement, or the reason that there is none."""

import math
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import Literal, final

import numpy as np

from star_tracker.maths.geometry import Array, east_and_north, to_quaternion, to_ra_dec
from star_tracker.model.camera import Camera


class Cause(Enum):
    BAD_INPUT = "bad input"
    BLINDED = "blinded"
    TOO_FEW_STARS = "too few stars"
    NO_MATCH = "stars but no match"
    NO_STREAKS = "no streaks"
    NO_EARLIER_FRAME = "no earlier frame"
    NO_CALIBRATION = "no calibration"
    CLOCK = "clock trouble"


@dataclass(frozen=True)
class NoResult:
    """Nothing was measured. It is false in an `if`, where every measurement is true."""

    cause: Cause
    reason: str

    def __bool__(self) -> Literal[False]:
        return False


@dataclass(frozen=True, eq=False)
class Smear:
    """How far the camera turned during one exposure. Streaks do not show which way."""

    turn_rad: Array  # a rotation vector, or its negative
    covariance_rad2: Array
    streak_count: int


@dataclass(frozen=True, eq=False)
class Centroids:
    """The stars of one frame at mid-exposure, brightest first against the noise around each."""

    camera: Camera
    positions_px: Array  # (n, 2)
    covariances_px2: Array  # (n, 2, 2)
    fluxes: Array  # counts
    spot_width_px: float = 1.0  # σ
    stamp_ns: int = 0
    exposure_s: float = 0.0
    line_delay_s: float = 0.0
    timed: bool = True
    blinded: bool = False
    pointing_covariance_rad2: Array | None = None  # the frame's
    # For a colour camera: red/green and blue/green (n, 2), and their covariances (n, 2, 2).
    # They are NaN for a star with no colour, such as a saturated one. Fluxes are then green's.
    colours: Array | None = None
    colour_covariances: Array | None = None
    smear: Smear | None = None  # None for round spots
    mirrored: bool = False  # whether an earlier frame showed the camera's images to be

    def __len__(self) -> int:
        return len(self.positions_px)

    def only(self, stars: Array | slice) -> "Centroids":
        names = "positions_px", "covariances_px2", "fluxes", "colours", "colour_covariances"
        parts = {name: getattr(self, name) for name in names}
        return replace(
            self, **{name: part[stars] for name, part in parts.items() if part is not None}
        )

    def why_too_few(self) -> NoResult:
        if self.blinded:
            return NoResult(Cause.BLINDED, "blinded: most of the frame is saturated")
        return NoResult(Cause.TOO_FEW_STARS, f"too few stars: {len(self)} found")

    @property
    def row_delays_s(self) -> Array:
        """How long after the stamp a rolling shutter saw each star."""
        return (self.positions_px[:, 1] - self.camera.centre_px[1]) * self.line_delay_s


@final
@dataclass(frozen=True, eq=False)
class Rate:
    """The camera's rate relative to inertial space, in the optical frame."""

    rate_rad_s: Array
    covariance_rad2_s2: Array
    stamp_ns: int  # half-way between the two frames; for arcs, the frame's own
    method: str  # "gyro", "chord" or "arc"
    star_count: int
    sign_known: bool = True  # one frame's arcs look the same whichever way the camera turns


@dataclass(frozen=True, eq=False)
class RelativeAttitude:
    """The attitude with respect to the camera's own at an earlier frame."""

    reference_from_camera: Array  # 3×3
    covariance_rad2: Array
    reference_stamp_ns: int


@final
@dataclass(frozen=True, eq=False)
class Attitude:
    """A verified attitude. For a mirrored image it is that of the image flipped left to right."""

    icrs_from_camera: Array  # 3×3; takes optical-frame vectors to ICRS
    covariance_rad2: Array  # of a small rotation about the optical frame's axes
    stamp_ns: int
    camera: Camera  # as fitted; the calibration itself if the stars agree with it
    mirrored: bool
    star_ids: Array
    centroid_indices: Array  # which of the frame's centroids each star is
    star_positions_px: Array
    star_directions_icrs: Array  # apparent
    residual_px: float  # RMS
    false_match_probability: float
    calibration_error_px: float  # how far the stars put the image's corners from the calibration
    tracked: bool  # found from the previous attitude, with no search
    observer_velocity_c: Array  # whose aberration was allowed for

    @cached_property
    def quaternion_xyzw(self) -> Array:
        return to_quaternion(self.icrs_from_camera)

    @property
    def fov_deg(self) -> float:
        return self.camera.fov_deg

    @property
    def ra_deg(self) -> float:
        return self._pointing_deg[0]

    @property
    def dec_deg(self) -> float:
        return self._pointing_deg[1]

    @property
    def north_angle_deg(self) -> float:
        """From image-up to north at the image centre, counter-clockwise as displayed."""
        return self._pointing_deg[2]

    def directions_icrs(self, pixels: Array) -> Array:
        """Where the pixels (n, 2) look."""
        rays = self.camera.unproject(pixels) * (-1 if self.mirrored else 1, 1, 1)
        return rays @ self.icrs_from_camera.T

    @cached_property
    def _pointing_deg(self) -> tuple[float, float, float]:
        pixels = self.camera.centre_px + np.array([[0, 0], [1, 0], [0, 1]])
        directions = self.directions_icrs(pixels)
        ra_rad, dec_rad = to_ra_dec(directions[0])
        sky_from_pixels = np.array(east_and_north(ra_rad, dec_rad)) @ directions[1:].T
        right, down = np.linalg.solve(sky_from_pixels, (0, 1))
        north_deg = math.degrees(math.atan2(-right, -down)) % 360
        return math.degrees(ra_rad), math.degrees(dec_rad), north_deg
