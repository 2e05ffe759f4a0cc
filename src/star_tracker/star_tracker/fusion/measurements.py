"""What the filter takes in: samples of a MEMS gyro, and what each frame's stars measure."""

from dataclasses import dataclass

from star_tracker.maths.geometry import Array, right_jacobian, rotation_matrix
from star_tracker.model.results import Rate


@dataclass(frozen=True, eq=False)
class GyroSample:
    """One reading of the gyro, about the body's axes, with the covariance of its white noise."""

    stamp_ns: int
    rate_rad_s: Array
    covariance_rad2_s2: Array


@dataclass(frozen=True, eq=False)
class StarMeasurement:
    """The body's attitude at one frame, or else its turn since an earlier frame.

    Attributes:
        stamp_ns: The frame's.
        matrix: `icrs_from_body` for an attitude, and `earlier_body_from_body` for a turn.
        covariance_rad2: Of a small rotation about the body's axes.
        since_ns: For a turn, the earlier frame's stamp.
        stamp_sigma_s: The σ of the frames' stamps; None if this frame does not say.
    """

    stamp_ns: int
    matrix: Array
    covariance_rad2: Array
    since_ns: int | None = None
    stamp_sigma_s: float | None = None


def star_measurement(
    stamp_ns: int, attitude: tuple[Array, Array] | None, rate: Rate | None, body_from_camera: Array
) -> StarMeasurement | None:
    """A frame's attitude and its covariance or, failing that, its rate.

    Never both, as they come from the same stars. A rate ω is the mean over the time t since the
    earlier frame, and is stamped half-way. It gives the turn exp(ω t), whose covariance is that
    of ω t taken through the right Jacobian of the exponential.
    """
    mount = body_from_camera
    sigma_s = rate.stamp_sigma_s if rate and rate.method == "gyro" else None
    if attitude:
        covariance = mount @ attitude[1] @ mount.T
        return StarMeasurement(stamp_ns, attitude[0] @ mount.T, covariance, None, sigma_s)
    if not rate or rate.method != "gyro":
        return None
    gap_ns = 2 * (stamp_ns - rate.stamp_ns)
    turn_rad = rate.rate_rad_s * gap_ns / 1e9
    jacobian = mount @ right_jacobian(turn_rad) * gap_ns / 1e9
    covariance = jacobian @ rate.covariance_rad2_s2 @ jacobian.T
    turn = rotation_matrix(mount @ turn_rad)
    return StarMeasurement(stamp_ns, turn, covariance, stamp_ns - gap_ns, sigma_s)
