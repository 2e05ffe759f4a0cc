"""The guide as a message. Nothing is rounded, so a graph gives the offline numbers."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from sensor_msgs.msg import CameraInfo
from std_msgs.msg import Header

from star_tracker.errors import InputError
from star_tracker.io.ros_messages import camera_fields, decode_camera, decode_response
from star_tracker.model.camera import Camera
from star_tracker.model.directions import Directions, Orientation
from star_tracker.model.guide import Guide, IdentifiedStars, Lock, Spin
from star_tracker.model.lens import LensEstimate
from star_tracker.model.results import Smear
from star_tracker_msgs import msg
from star_tracker_node.publishing import nanoseconds, packed, time_message
from star_tracker_node.spot_messages import read_spot, spot_message


def guide_message(header: Header, guide: Guide | None) -> msg.Guide:
    if not guide:
        return msg.Guide(header=header)
    return msg.Guide(
        header=header,
        valid=True,
        stamp=time_message(guide.stamp_ns),
        given=_lens_message(guide.given_camera),
        learned=_lens_message(guide.camera),
        mirrored=guide.mirrored,
        unmatched=guide.is_unmatched,
        cluttered=guide.is_cluttered,
        lock=[_lock_message(guide.lock)] if guide.lock else [],
        lens_terms_px=packed(guide.lens.terms_px if guide.lens else ()),
        lens_covariance_px2=packed(guide.lens.covariance_px2 if guide.lens else ()),
        spot=[spot_message(guide.spot)] if guide.spot else [],
        wants_cutouts=guide.wants_cutouts,
        **(_star_fields(guide.stars) if guide.stars else {}),
    )


class GuideReader:
    """Gives the same camera and lens for as long as the messages do, as both have caches."""

    def __init__(self) -> None:
        self._cameras: dict[str, tuple[msg.Lens, Camera]] = {}
        self._last_lens: LensEstimate | None = None

    def read(self, message: msg.Guide) -> Guide | None:
        if not message.valid:
            return None
        return Guide(
            nanoseconds(message.stamp),
            self._camera("given", message.given),
            self._camera("learned", message.learned),
            message.mirrored,
            _read_stars(message) if message.fluxes else None,
            message.unmatched,
            message.cluttered,
            self._lock(message.lock[0]) if message.lock else None,
            self._lens(message) if message.lens_terms_px else None,
            read_spot(message.spot[0]) if message.spot else None,
            message.wants_cutouts,
        )

    def _lens(self, message: msg.Guide) -> LensEstimate:
        camera, last = self._camera("learned", message.learned), self._last_lens
        terms, covariance = np.array(message.lens_terms_px), np.array(message.lens_covariance_px2)
        if covariance.size == terms.size**2:
            covariance = covariance.reshape(terms.size, terms.size)
        if not (
            last
            and last.camera is camera
            and np.array_equal(last.terms_px, terms)
            and np.array_equal(last.covariance_px2, covariance)
        ):
            last = self._last_lens = LensEstimate(camera, terms, covariance)
        return last

    def _lock(self, message: msg.Lock) -> Lock:
        camera, variances = (
            self._camera("fitted", message.lens),
            np.array(message.star_variances_rad2),
        )
        vectors = np.reshape(message.star_vectors_icrs, (len(variances), 3))
        spin = Spin(
            message.rate_rad_s,
            message.rate_covariance_rad2_s2.reshape(3, 3),
            message.acceleration_rad_s2,
            message.acceleration_covariance_rad2_s4.reshape(3, 3),
        )
        return Lock(
            nanoseconds(message.stamp),
            Orientation(
                message.icrs_from_image.reshape(3, 3), message.covariance_rad2.reshape(3, 3)
            ),
            spin if message.has_spin else None,
            camera,
            message.scatter_px,
            message.spot_width_px,
            Directions.at_stamp(camera, vectors, variances),
            message.depth,
            message.found,
        )

    def _camera(self, role: str, message: msg.Lens) -> Camera:
        last = self._cameras[role][0] if role in self._cameras else None
        if last is not message and last != message:
            if not (camera := decode_camera(message.camera)):
                raise InputError(f"the guide has no {role} camera")
            tolerance = math.inf if message.focal_tolerance < 0 else message.focal_tolerance
            camera = replace(camera, focal_tolerance=tolerance, response=decode_response(message))
            self._cameras[role] = message, camera
        return self._cameras[role][1]


def _star_fields(stars: IdentifiedStars) -> dict[str, Any]:
    smear = stars.smear or Smear(np.zeros(3), np.zeros((3, 3)), 0)
    return {
        "positions_px": packed(stars.positions_px),
        "covariances_px2": packed(stars.covariances_px2),
        "fluxes": packed(stars.fluxes),
        "spot_width_px": stars.spot_width_px,
        "smeared": bool(stars.smear),
        "streak_count": smear.streak_count,
        "smear_rad": smear.turn_rad,
        "smear_covariance_rad2": smear.covariance_rad2.ravel(),
    }


def _read_stars(message: msg.Guide) -> IdentifiedStars:
    count = len(message.fluxes)
    smear = Smear(
        message.smear_rad, message.smear_covariance_rad2.reshape(3, 3), message.streak_count
    )
    return IdentifiedStars(
        np.reshape(message.positions_px, (count, 2)),
        np.reshape(message.covariances_px2, (count, 2, 2)),
        np.array(message.fluxes),
        message.spot_width_px,
        smear if message.smeared else None,
    )


@lru_cache(maxsize=4)
def _lens_message(camera: Camera) -> msg.Lens:
    return msg.Lens(
        camera=CameraInfo(**camera_fields(camera)),
        focal_tolerance=-1.0 if math.isinf(camera.focal_tolerance) else camera.focal_tolerance,
        colour_response=packed(camera.response.flat if camera.response else ()),
    )


def _lock_message(lock: Lock) -> msg.Lock:
    spin = {name: part.ravel() for name, part in lock.spin._asdict().items()} if lock.spin else {}
    return msg.Lock(
        stamp=time_message(lock.stamp_ns),
        icrs_from_image=lock.orientation.reference_from_image.ravel(),
        covariance_rad2=lock.orientation.covariance_rad2.ravel(),
        has_spin=bool(spin),
        lens=_lens_message(lock.camera),
        scatter_px=lock.scatter_px,
        spot_width_px=lock.spot_width_px,
        star_vectors_icrs=packed(lock.stars.vectors),
        star_variances_rad2=packed(lock.stars.covariances_rad2[:, 0, 0]),
        depth=lock.depth,
        found=lock.found,
        **spin,
    )
