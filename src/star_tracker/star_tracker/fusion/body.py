"""From the camera's attitude to the body's, in the form that robot_localization reads."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from star_tracker.errors import InputError
from star_tracker.maths.geometry import Array
from star_tracker.model.frame import is_real_date
from star_tracker.model.results import Attitude
from star_tracker.settings import Settings, check_limits, setting

SITE_SETTINGS = ("site", "ut1_minus_utc_s")
_MIN_COS_PITCH = 1e-3  # keeps the covariance finite where roll and yaw are one angle


@dataclass(frozen=True, kw_only=True)
class BodySettings:
    mount_rpy_deg: tuple[float, ...] = setting(
        (0.0, 0.0, 0.0),
        "roll, pitch and yaw of the optical frame on the body",
        range=(-360.0, 360.0),
    )
    body_frame: str = setting("base_link", "name of the body's frame")
    reference: str = setting(
        "icrs", "the world frame and its name; enu needs the site", choices=("icrs", "enu")
    )

    def __post_init__(self) -> None:
        check_limits(self)


def from_rpy_deg(angles_deg: tuple[float, ...]) -> Array:
    """As in URDF: about the fixed x, y and z axes, in that order."""
    if len(angles_deg) != 3:
        raise InputError(f"a mount is three angles in degrees, not {list(angles_deg)}")
    return Rotation.from_euler("xyz", angles_deg, degrees=True).as_matrix()


class Body:
    """The spacecraft: how the camera sits on it, and the world that it is placed in."""

    def __init__(self, own: BodySettings, settings: Settings) -> None:
        self.body_from_camera = from_rpy_deg(own.mount_rpy_deg)
        self.body_frame, self.world_frame = own.body_frame, own.reference
        self._site = settings.ground_site() if own.reference == "enu" else None
        if own.reference == "enu" and not self._site:
            raise InputError("reference enu needs the parameter `site`")

    def world_from_icrs(self, stamp_ns: int) -> Array | None:
        """None on the ground without a date, which the Earth's rotation needs."""
        if not self._site:
            return np.eye(3)
        return self._site.enu_from_icrs(stamp_ns) if is_real_date(stamp_ns) else None

    def pose(self, attitude: Attitude) -> tuple[Array, Array] | None:
        """The body's orientation in the world, and the covariance of its roll, pitch and yaw."""
        if (world_from_icrs := self.world_from_icrs(attitude.stamp_ns)) is None:
            return None
        mount = self.body_from_camera
        body = world_from_icrs @ attitude.icrs_from_camera @ mount.T
        return body, euler_covariance(body, mount @ attitude.covariance_rad2 @ mount.T)


def roll_pitch_rad(world_from_body: Array) -> tuple[float, float]:
    x, y, z = world_from_body[2].tolist()
    return math.atan2(y, z), math.atan2(-x, math.hypot(y, z))


def euler_covariance(world_from_body: Array, covariance_rad2: Array) -> Array:
    """The covariance of roll φ, pitch θ and yaw ψ, from that of a small turn about the body's axes.

    A turn (x, y, z) changes them by dψ = (y sin φ + z cos φ) / cos θ, dθ = y cos φ − z sin φ and
    dφ = x + dψ sin θ.
    """
    roll, pitch = roll_pitch_rad(world_from_body)
    sin, cos = math.sin(roll), math.cos(roll)
    yaw = np.array([0, sin, cos]) / max(math.cos(pitch), _MIN_COS_PITCH)
    jacobian = np.array([(1, 0, 0) + math.sin(pitch) * yaw, (0, cos, -sin), yaw])
    return jacobian @ covariance_rad2 @ jacobian.T
