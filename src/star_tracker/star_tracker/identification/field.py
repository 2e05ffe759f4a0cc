"""The catalogue's stars around the camera's field, kept from frame to frame while they serve."""

import math
from typing import NamedTuple

from star_tracker.catalogue.apparent import Observer, field_stars
from star_tracker.catalogue.stars import Catalogue
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.model.directions import Directions

_SPARE_SHARE = 0.1  # of the field's radius, which the camera can turn before a new list is needed
_SPARE_DEPTH = 1.25  # so that a few more detections need no new list either
_WIDTH_CHANGE = 0.15  # of the spot's width, from which other double stars blend


class Field(NamedTuple):
    stars: Array  # catalogue indices
    directions: Directions


class _Cover(NamedTuple):
    """What a list of stars is good for."""

    camera: Camera
    epoch: tuple[object, ...]
    centre_icrs: Array
    spare_rad: float
    depth: int
    spot_width_px: float


class FieldCache:
    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._kept: tuple[_Cover, Field] | None = None

    def clear(self) -> None:
        self._kept = None

    def around(
        self,
        camera: Camera,
        observer: Observer,
        centre_icrs: Array,
        margin_rad: float,
        depth: int,
        spot_width_px: float,
    ) -> Field:
        """About `depth` stars to a frame, for any boresight within `margin_rad` of the centre."""
        if self._kept:
            cover, field = self._kept
            moved_rad = math.acos(min(cover.centre_icrs.dot(centre_icrs), 1))
            if (
                moved_rad + margin_rad <= cover.spare_rad
                and depth <= cover.depth
                and abs(spot_width_px / cover.spot_width_px - 1) < _WIDTH_CHANGE
                and observer.epoch == cover.epoch
                and (camera is cover.camera or camera == cover.camera)
            ):
                return field
        spare_rad = margin_rad + _SPARE_SHARE * camera.corner_rad
        depth = math.ceil(_SPARE_DEPTH * depth)
        radius_rad = min(camera.corner_rad + spare_rad, math.pi)
        cone_share = 2 * math.pi * (1 - math.cos(radius_rad)) / camera.solid_angle_sr
        spots = field_stars(
            self._catalogue, observer, centre_icrs, radius_rad, math.ceil(depth * cone_share),
            spot_width_px / camera.fx,
        )  # fmt: skip
        directions = Directions.at_stamp(camera, spots.vectors_icrs, spots.blend_variances_rad2)
        cover = _Cover(camera, observer.epoch, centre_icrs, spare_rad, depth, spot_width_px)
        self._kept = cover, Field(spots.stars, directions)
        return self._kept[1]
