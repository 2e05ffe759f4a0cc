"""What solved frames teach. It goes one way: from the identifier to the extractor and the gyro."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from star_tracker.maths.geometry import Array, rotation_matrix
from star_tracker.model.camera import Camera
from star_tracker.model.directions import Directions, Orientation
from star_tracker.model.frame import Frame
from star_tracker.model.lens import LensEstimate
from star_tracker.model.results import Smear
from star_tracker.model.spot import Spot

_STILL_PX = 3.0  # σ of a camera's move to the next frame, while its rate is not known


class Spin(NamedTuple):
    """The camera's angular rate and acceleration, about the axes of its images as stored."""

    rate_rad_s: Array
    rate_covariance_rad2_s2: Array
    acceleration_rad_s2: Array
    acceleration_covariance_rad2_s4: Array

    def turn(self, start_s: float, end_s: float) -> tuple[Array, Array]:
        """The rotation vector from one time to another, and its covariance.

        With the times counted from this spin's own, θ = ω (t₁ − t₀) + α (t₁² − t₀²) / 2.
        """
        span_s, square_s2 = end_s - start_s, (end_s**2 - start_s**2) / 2
        return (
            self.rate_rad_s * span_s + self.acceleration_rad_s2 * square_s2,
            self.rate_covariance_rad2_s2 * span_s**2
            + self.acceleration_covariance_rad2_s4 * square_s2**2,
        )


@dataclass(frozen=True, eq=False)
class Lock:
    """Enough to predict a coming frame.

    Attributes:
        stamp_ns: Of the last frame that was solved.
        orientation: That frame's, in ICRS.
        spin: At that time; None until two frames have shown it.
        camera: The lens as it was known after that frame.
        scatter_px: σ of what that lens leaves unexplained, on each axis.
        spot_width_px: σ of that frame's spots.
        stars: Those around the coming field, as they appear in ICRS.
        depth: How many of the brightest stars in a field are worth looking for.
        found: How many of those the last frame showed.
    """

    stamp_ns: int
    orientation: Orientation
    spin: Spin | None
    camera: Camera
    scatter_px: float
    spot_width_px: float
    stars: Directions
    depth: int
    found: int

    def predict(self, stamp_ns: int) -> Orientation:
        matrix, covariance = self.orientation
        if not self.spin:
            return Orientation(matrix, covariance + (_STILL_PX / self.camera.fx) ** 2 * np.eye(3))
        turn_rad, spread = self.spin.turn(0.0, (stamp_ns - self.stamp_ns) / 1e9)
        return Orientation(matrix @ rotation_matrix(turn_rad), covariance + spread)

    def rate_at(self, stamp_ns: int) -> Array | None:
        if not self.spin:
            return None
        ahead_s = (stamp_ns - self.stamp_ns) / 1e9
        return self.spin.rate_rad_s + self.spin.acceleration_rad_s2 * ahead_s


class IdentifiedStars(NamedTuple):
    """Those of a frame's centroids that were catalogue stars, and the shape that they had."""

    positions_px: Array
    covariances_px2: Array
    fluxes: Array
    spot_width_px: float
    smear: Smear | None


@dataclass(frozen=True, eq=False)
class Guide:
    """What the identifier knows after a frame, for the stages that work on the next.

    Attributes:
        stamp_ns: Of that frame.
        given_camera: The camera that the frames came with. The guide holds only for it.
        camera: That camera as learned: a calibration as it is while the stars agree, or else
            the lens that they show. Rates need its focal length, and cannot find it.
        mirrored: Whether a solved frame has shown the camera's images to be.
        stars: That frame's; None if it was not solved.
        is_unmatched: Whether it was not, though it had spots enough for a sky to match.
        is_cluttered: Whether the brightest things in a recent frame were not its stars.
        lock: None until a frame is solved, and with tracking off.
        lens: What `camera` leaves out, and how sure it is; None while it is the one given.
        spot: The shape to fit stars with; None until it is learned, and while a Gaussian will do.
        wants_cutouts: Whether the next frame's centroids should bring pictures of their stars.
    """

    stamp_ns: int
    given_camera: Camera
    camera: Camera
    mirrored: bool = False
    stars: IdentifiedStars | None = None
    is_unmatched: bool = False
    is_cluttered: bool = False
    lock: Lock | None = None
    lens: LensEstimate | None = None
    spot: Spot | None = None
    wants_cutouts: bool = False

    def holds_for(self, frame: Frame) -> bool:
        """Not if the camera has changed, nor if time has gone back, as in a looped bag."""
        camera, given = frame.camera, self.given_camera
        return frame.stamp_ns >= self.stamp_ns and (camera is given or camera == given)

    def knows(self, camera: Camera) -> bool:
        """Whether this is the guide's camera, as given or as learned."""
        return camera in (self.camera, self.given_camera)
