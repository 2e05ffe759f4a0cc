"""What each stage gives for a frame: a measurement, or the reason that there is none."""

import math
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import Literal, final

import numpy as np

from star_tracker.maths.geometry import Array, east_and_north, to_quaternion, to_ra_dec
from star_tracker.model.camera import Camera
from star_tracker.model.lens import CalibrationChange, LensEstimate
from star_tracker.model.spot import Cutout


class Cause(Enum):
    """Why nothing was measured, for programs. Each value is a short fixed phrase."""

    BAD_INPUT = "bad input"
    BLINDED = "blinded"
    TOO_FEW_STARS = "too few stars"
    NO_MATCH = "stars but no match"
    NO_STREAKS = "no streaks"
    NO_EARLIER_FRAME = "no earlier frame"
    NO_CALIBRATION = "no calibration"
    CLOCK = "clock trouble"
    REPEATED = "repeated picture"
    TORN = "torn frame"


@dataclass(frozen=True)
class NoResult:
    """Nothing was measured. It is false in an `if`, where every measurement is true.

    Attributes:
        cause: For programs.
        reason: A sentence for people.
    """

    cause: Cause
    reason: str

    def __bool__(self) -> Literal[False]:
        return False


@dataclass(frozen=True, eq=False)
class Smear:
    """How far the camera turned during one exposure. Streaks do not show which way.

    Attributes:
        turn_rad: A rotation vector, or its negative.
        covariance_rad2: Of that vector.
        streak_count: How many whole streaks it was measured from.
    """

    turn_rad: Array
    covariance_rad2: Array
    streak_count: int


@dataclass(frozen=True, eq=False)
class Centroids:
    """The stars of one frame at mid-exposure, brightest first against the noise around each.

    Attributes:
        camera: The frame's, or the lens that earlier frames showed if that was not calibrated.
        positions_px: x and y of each star, (n, 2).
        covariances_px2: Of those positions, (n, 2, 2).
        fluxes: In counts; green's, for a colour camera.
        spot_width_px: σ of a spot.
        stamp_ns: As in the frame.
        exposure_s: As in the frame.
        line_delay_s: As in the frame.
        timed: As in the frame.
        blinded: Whether most of the frame is saturated or masked.
        pointing_covariance_rad2: As in the frame.
        colours: Red/green and blue/green, (n, 2); None for a mono camera. They are NaN for a
            star with no colour, such as a saturated one.
        colour_covariances: Of those ratios, (n, 2, 2).
        smear: The turn that drew the streaks; None for round spots.
        mirrored: Whether an earlier frame showed the camera's images to be.
        window_count: How many windows were read; 0 if the whole frame was searched.
        false_match_probability: That the windows hold something other than the expected stars;
            0 if the whole frame was searched.
        inter_coded: As in the frame.
        masked_share: Of the frame that is plainly not sky, such as the sunlit Earth. For a frame
            read in windows, it is that of the last one searched.
        cutouts: The pixels around the brightest stars, while the tracker is learning the spot.
        stamp_resolution_s: As in the frame.
    """

    camera: Camera
    positions_px: Array
    covariances_px2: Array
    fluxes: Array
    spot_width_px: float = 1.0
    stamp_ns: int = 0
    exposure_s: float = 0.0
    line_delay_s: float = 0.0
    timed: bool = True
    blinded: bool = False
    pointing_covariance_rad2: Array | None = None
    colours: Array | None = None
    colour_covariances: Array | None = None
    smear: Smear | None = None
    mirrored: bool = False
    window_count: int = 0
    false_match_probability: float = 0.0
    inter_coded: bool = False
    masked_share: float = 0.0
    cutouts: tuple[Cutout, ...] = ()
    stamp_resolution_s: float = 0.0

    def __len__(self) -> int:
        return len(self.positions_px)

    def only(self, stars: Array | slice) -> "Centroids":
        """The same frame with only these stars, given as indices, a mask or a slice."""
        names = "positions_px", "covariances_px2", "fluxes", "colours", "colour_covariances"
        parts = {name: getattr(self, name) for name in names}
        return replace(
            self, **{name: part[stars] for name, part in parts.items() if part is not None}
        )

    def through(self, camera: Camera) -> "Centroids":
        """The same spots, taken to be another lens's. Streaks as long then mean another turn."""
        if camera is self.camera:
            return self
        if smear := self.smear:
            zooms = np.array([self.camera.fy / camera.fy, self.camera.fx / camera.fx, 1])
            covariance = smear.covariance_rad2 * np.outer(zooms, zooms)
            smear = Smear(smear.turn_rad * zooms, covariance, smear.streak_count)
        return replace(self, camera=camera, smear=smear)

    def why_too_few(self) -> NoResult:
        """The reason to give when there are too few stars to measure anything."""
        if self.blinded:
            return NoResult(Cause.BLINDED, "blinded: most of the frame is saturated, or is not sky")
        return NoResult(Cause.TOO_FEW_STARS, f"too few stars: {len(self)} found")

    @property
    def row_delays_s(self) -> Array:
        """How long after the stamp a rolling shutter saw each star."""
        return (self.positions_px[:, 1] - self.camera.centre_px[1]) * self.line_delay_s


@final
@dataclass(frozen=True, eq=False)
class Rate:
    """The camera's rate relative to inertial space, in the optical frame.

    Attributes:
        rate_rad_s: About x, y and z.
        covariance_rad2_s2: Of that rate.
        stamp_ns: Half-way between the two frames; for arcs, the frame's own.
        method: `gyro`, `chord` or `arc`.
        star_count: How many stars it was measured from.
        sign_known: False for one frame's arcs, which look the same whichever way the camera turns.
        verified: Whether the spots that were followed are catalogue stars. If not, they may be
            anything that moves as one, such as town lights.
        stamp_sigma_s: The σ of the frames' stamps, as learned so far; 0 if they are exact. The
            covariance allows for it.
    """

    rate_rad_s: Array
    covariance_rad2_s2: Array
    stamp_ns: int
    method: str
    star_count: int
    sign_known: bool = True
    verified: bool = False
    stamp_sigma_s: float = 0.0


@dataclass(frozen=True, eq=False)
class RelativeAttitude:
    """The attitude with respect to the camera's own at an earlier frame. It needs no catalogue.

    Attributes:
        reference_from_camera: The 3×3 matrix that takes this optical frame's vectors to that one's.
        covariance_rad2: Of a small rotation about this optical frame's axes.
        reference_stamp_ns: That frame's. It changes whenever the stars were lost in between.
    """

    reference_from_camera: Array
    covariance_rad2: Array
    reference_stamp_ns: int


@final
@dataclass(frozen=True, eq=False)
class Attitude:
    """A verified attitude. For a mirrored image it is that of the image flipped left to right.

    Attributes:
        icrs_from_camera: The 3×3 matrix that takes optical-frame vectors to ICRS.
        covariance_rad2: Of a small rotation about the optical frame's axes.
        stamp_ns: The frame's.
        camera: As fitted; the calibration itself if the stars agree with it.
        mirrored: Whether the image is.
        star_ids: The catalogue's numbers of the identified stars.
        centroid_indices: Which of the frame's centroids each star is.
        star_positions_px: Where each was measured, (n, 2).
        star_directions_icrs: Where each appears on the sky, as unit vectors (n, 3).
        residual_px: The RMS distance from each star to where this attitude puts it.
        false_match_probability: A bound on the chance that random points match as well.
        calibration_error_px: How far the stars put the image's corners from the calibration.
        tracked: Whether it was found from the previous attitude, with no search of the sky.
        observer_velocity_c: The velocity whose aberration was allowed for, over that of light.
        lens: As the stars have shown it, with its covariance; None while a calibration is held.
        calibration_change: How that differs from the calibration; None if it does not.
        refuted_fov_deg: The field of view that was given, if `fov_deg` is over 12% from it.
    """

    icrs_from_camera: Array
    covariance_rad2: Array
    stamp_ns: int
    camera: Camera
    mirrored: bool
    star_ids: Array
    centroid_indices: Array
    star_positions_px: Array
    star_directions_icrs: Array
    residual_px: float
    false_match_probability: float
    calibration_error_px: float
    tracked: bool
    observer_velocity_c: Array
    lens: LensEstimate | None = None
    calibration_change: CalibrationChange | None = None
    refuted_fov_deg: float | None = None

    @cached_property
    def quaternion_xyzw(self) -> Array:
        """The attitude as a Hamilton quaternion."""
        return to_quaternion(self.icrs_from_camera)

    @property
    def fov_deg(self) -> float:
        """The fitted field of view, across the image's width."""
        return self.camera.fov_deg

    @property
    def ra_deg(self) -> float:
        """The right ascension of the image centre."""
        return self._pointing_deg[0]

    @property
    def dec_deg(self) -> float:
        """The declination of the image centre."""
        return self._pointing_deg[1]

    @property
    def north_angle_deg(self) -> float:
        """From image-up to north at the image centre, counter-clockwise as displayed."""
        return self._pointing_deg[2]

    def directions_icrs(self, pixels: Array) -> Array:
        """Where the pixels (n, 2) look."""
        if self.lens:
            pixels = self.lens.straighten(np.reshape(pixels, (-1, 2)))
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
