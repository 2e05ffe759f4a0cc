"""From the camera's attitude to the body's, in the form that robot_localization reads."""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from star_tracker.geometry import Array

_MIN_COS_PITCH = 1e-3  # keeps the covariance finite where roll and yaw are one angle


def roll_pitch_rad(world_from_body: Rotation) -> tuple[float, float]:
    x, y, z = world_from_body.as_matrix()[2]
    return math.atan2(y, z), math.atan2(-x, math.hypot(y, z))


def euler_covariance(world_from_body: Rotation, covariance_rad2: Array) -> Array:
    """The covariance of roll, pitch and yaw, from that of a small turn about the body's axes."""
    roll, pitch = roll_pitch_rad(world_from_body)
    sin, cos = math.sin(roll), math.cos(roll)
    yaw = np.array([0, sin, cos]) / max(math.cos(pitch), _MIN_COS_PITCH)
    jacobian = np.array([(1, 0, 0) + math.sin(pitch) * yaw, (0, cos, -sin), yaw])
    return jacobian @ covariance_rad2 @ jacobian.T
