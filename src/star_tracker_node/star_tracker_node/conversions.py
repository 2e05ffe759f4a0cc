"""Between the core's results and messages."""

import math
from dataclasses import replace

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Quaternion, TwistWithCovarianceStamped, Vector3
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import CameraInfo
from std_msgs.msg import Header

from star_tracker.io.ros_messages import camera_fields, decode_camera, decode_response, stamp_ns
from star_tracker.maths.geometry import Array, to_quaternion
from star_tracker.model.results import (
    Attitude,
    Cause,
    Centroids,
    NoResult,
    Rate,
    RelativeAttitude,
    Smear,
)
from star_tracker_msgs import msg
from star_tracker_node.publishing import (
    flat_or_zeros,
    nanoseconds,
    packed,
    quaternion,
    time_message,
    vector,
)
from star_tracker_node.spot_messages import cutout_message, read_cutout

_UNMEASURED_VARIANCE = 1e6  # large enough that a filter gives that part no weight
UNVERIFIED = "unverified: the spots that were followed are not known to be stars"
UNEVEN = "the stamps are not exact: see `timing`"
_CENTROID_FIELDS = ("exposure_s", "line_delay_s", "spot_width_px")
_SOLUTION_FIELDS = (
    "ra_deg", "dec_deg", "north_angle_deg", "fov_deg", "mirrored", "tracked", "residual_px",
    "false_match_probability", "calibration_error_px",
)  # fmt: skip


def centroids_message(header: Header, centroids: Centroids) -> msg.Centroids:
    tolerance = centroids.camera.focal_tolerance
    smear = centroids.smear or Smear(np.zeros(3), np.zeros((3, 3)), 0)
    return msg.Centroids(
        header=header,
        pointing_covariance_rad2=flat_or_zeros(centroids.pointing_covariance_rad2),
        mirrored=centroids.mirrored,
        streak_count=smear.streak_count,
        smear_rad=smear.turn_rad,
        smear_covariance_rad2=smear.covariance_rad2.ravel(),
        camera=CameraInfo(header=header, **camera_fields(centroids.camera)),
        focal_tolerance=-1.0 if math.isinf(tolerance) else tolerance,
        timed=centroids.timed,
        blinded=centroids.blinded,
        positions_px=packed(centroids.positions_px),
        covariances_px2=packed(centroids.covariances_px2),
        fluxes=packed(centroids.fluxes),
        colours=packed(() if centroids.colours is None else centroids.colours),
        colour_covariances=packed(
            () if centroids.colours is None else centroids.colour_covariances
        ),
        colour_response=packed(response.flat if (response := centroids.camera.response) else ()),
        **{name: float(getattr(centroids, name)) for name in _CENTROID_FIELDS},
    )


def extraction_message(
    header: Header, centroids: Centroids, image_stamp: Time | None = None
) -> msg.Extraction:
    return msg.Extraction(
        header=header,
        image_stamp=image_stamp or header.stamp,
        window_count=centroids.window_count,
        false_match_probability=centroids.false_match_probability,
        masked_share=centroids.masked_share,
        cutouts=[cutout_message(cutout) for cutout in centroids.cutouts],
    )


def with_extraction(centroids: Centroids, message: msg.Extraction | None) -> Centroids:
    """Centroids are safe without it, as the extractor gives windows only once they are verified."""
    if not message:
        return centroids
    return replace(
        centroids,
        window_count=message.window_count,
        false_match_probability=message.false_match_probability,
        masked_share=message.masked_share,
        cutouts=tuple(read_cutout(cutout) for cutout in message.cutouts),
    )


def read_centroids(message: msg.Centroids) -> Centroids | NoResult:
    camera = None if message.error else decode_camera(message.camera)
    if camera is None:
        named = (cause for cause in Cause if message.error.startswith(f"{cause.value}:"))
        reason = message.error or "the centroids came with no camera"
        return NoResult(next(named, Cause.BAD_INPUT), reason)
    tolerance = math.inf if message.focal_tolerance < 0 else message.focal_tolerance
    count = len(message.fluxes)
    colour_covariances = np.reshape(message.colour_covariances, (-1, 2, 2))
    smear = Smear(
        message.smear_rad, message.smear_covariance_rad2.reshape(3, 3), message.streak_count
    )
    return Centroids(
        smear=smear if smear.turn_rad.any() else None,
        pointing_covariance_rad2=message.pointing_covariance_rad2.reshape(3, 3),
        mirrored=message.mirrored,
        camera=replace(camera, focal_tolerance=tolerance, response=decode_response(message)),
        positions_px=np.reshape(message.positions_px, (count, 2)),
        covariances_px2=np.reshape(message.covariances_px2, (count, 2, 2)),
        fluxes=np.array(message.fluxes),
        colours=np.reshape(message.colours, (count, 2)) if message.colours else None,
        colour_covariances=colour_covariances if message.colours else None,
        stamp_ns=stamp_ns(message),
        timed=message.timed,
        blinded=message.blinded,
        **{name: getattr(message, name) for name in _CENTROID_FIELDS},
    )


def solution_message(header: Header, attitude: Attitude | NoResult) -> msg.Solution:
    if not attitude:
        return msg.Solution(header=header, cause=attitude.cause.value, reason=attitude.reason)
    return msg.Solution(
        header=header,
        solved=True,
        icrs_from_camera=quaternion(attitude.quaternion_xyzw),
        covariance_rad2=attitude.covariance_rad2.ravel(),
        star_ids=packed(attitude.star_ids, "q"),
        star_positions_px=packed(attitude.star_positions_px),
        **{name: getattr(attitude, name) for name in _SOLUTION_FIELDS},
    )


def rate_message(header: Header, rate: Rate | NoResult) -> msg.Rate:
    if not rate:
        return msg.Rate(header=header, cause=rate.cause.value, reason=rate.reason)
    return msg.Rate(
        header=header,
        method=rate.method,
        rate_stamp=time_message(rate.stamp_ns),
        rate_rad_s=vector(rate.rate_rad_s),
        covariance_rad2_s2=rate.covariance_rad2_s2.ravel(),
        sign_known=rate.sign_known,
        star_count=rate.star_count,
        reason="; ".join([UNVERIFIED] * (not rate.verified) + [UNEVEN] * (rate.stamp_sigma_s > 0)),
    )


def read_rate(message: msg.Rate) -> Rate | NoResult:
    if not message.method:
        return NoResult(Cause(message.cause), message.reason)
    return Rate(
        xyz(message.rate_rad_s),
        message.covariance_rad2_s2.reshape(3, 3),
        nanoseconds(message.rate_stamp),
        message.method,
        message.star_count,
        message.sign_known,
        verified=UNVERIFIED not in message.reason,
    )


def twist_message(frame_id: str, rate: Rate) -> TwistWithCovarianceStamped:
    message = TwistWithCovarianceStamped(
        header=Header(stamp=time_message(rate.stamp_ns), frame_id=frame_id)
    )
    message.twist.twist.angular = vector(rate.rate_rad_s)
    message.twist.covariance = angular_covariance(rate.covariance_rad2_s2)
    return message


def relative_message(header: Header, attitude: RelativeAttitude) -> msg.RelativeAttitude:
    return msg.RelativeAttitude(
        header=header,
        reference_stamp=time_message(attitude.reference_stamp_ns),
        reference_from_camera=quaternion(to_quaternion(attitude.reference_from_camera)),
        covariance_rad2=attitude.covariance_rad2.ravel(),
    )


def xyz(message: Vector3) -> Array:
    return np.array([message.x, message.y, message.z])


def angular_covariance(covariance: Array) -> Array:
    """The 6×6 covariance of a pose or twist whose linear part is not measured."""
    full = np.eye(6) * _UNMEASURED_VARIANCE
    full[3:, 3:] = covariance
    return full.ravel()


def rotation(message: Quaternion) -> Rotation:
    return Rotation.from_quat([message.x, message.y, message.z, message.w])
