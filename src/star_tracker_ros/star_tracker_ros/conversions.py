"""Between the core's results and messages."""

import math
from dataclasses import replace

import numpy as np
from geometry_msgs.msg import Quaternion
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import CameraInfo
from std_msgs.msg import Header

from camera_drivers.publishing import packed, quaternion
from star_tracker.files.encodings import camera_fields, decode_camera, stamp_ns
from star_tracker.geometry import Array
from star_tracker.results import Attitude, Cause, Centroids, NoResult
from star_tracker_msgs import msg

_UNMEASURED_VARIANCE = 1e6
_CENTROID_FIELDS = ("exposure_s", "line_delay_s", "spot_width_px")
_SOLUTION_FIELDS = (
    "ra_deg", "dec_deg", "north_angle_deg", "fov_deg", "mirrored", "tracked", "residual_px",
    "false_match_probability", "calibration_error_px",
)  # fmt: skip


def centroids_message(header: Header, centroids: Centroids) -> msg.Centroids:
    tolerance = centroids.camera.focal_tolerance
    return msg.Centroids(
        header=header,
        camera=CameraInfo(header=header, **camera_fields(centroids.camera)),
        focal_tolerance=-1.0 if math.isinf(tolerance) else tolerance,
        timed=centroids.timed,
        blinded=centroids.blinded,
        positions_px=packed(centroids.positions_px),
        covariances_px2=packed(centroids.covariances_px2),
        fluxes=packed(centroids.fluxes),
        **{name: float(getattr(centroids, name)) for name in _CENTROID_FIELDS},
    )


def read_centroids(message: msg.Centroids) -> Centroids | NoResult:
    camera = None if message.error else decode_camera(message.camera)
    if camera is None:
        return NoResult(Cause.BAD_INPUT, message.error or "the centroids came with no camera")
    tolerance = math.inf if message.focal_tolerance < 0 else message.focal_tolerance
    count = len(message.fluxes)
    return Centroids(
        camera=replace(camera, focal_tolerance=tolerance),
        positions_px=np.reshape(message.positions_px, (count, 2)),
        covariances_px2=np.reshape(message.covariances_px2, (count, 2, 2)),
        fluxes=np.array(message.fluxes),
        stamp_ns=stamp_ns(message),
        timed=message.timed,
        blinded=message.blinded,
        **{name: getattr(message, name) for name in _CENTROID_FIELDS},
    )


def solution_message(header: Header, attitude: Attitude | NoResult) -> msg.Solution:
    if isinstance(attitude, NoResult):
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


def angular_covariance(covariance: Array) -> Array:
    """The 6×6 covariance of a pose or twist whose linear part is not measured."""
    full = np.eye(6) * _UNMEASURED_VARIANCE
    full[3:, 3:] = covariance
    return full.ravel()


def rotation(message: Quaternion) -> Rotation:
    return Rotation.from_quat([message.x, message.y, message.z, message.w])
