"""The fisheyes that an uncalibrated frame may have been taken through.

Near its axis every fisheye is nearly equidistant, and an error in its focal length or its centre
hardly changes the shape of a triangle. So a search takes only a patch around the assumed axis,
and fisheye_matching.py spreads the match from there.
"""

import math
from dataclasses import replace

import numpy as np

from star_tracker.model.camera import Camera
from star_tracker.model.results import Centroids

# An equidistant lens draws shapes θ² / 6 wider than long. At this angle, an equisolid lens or a
# focal length 8% off changes that by 4% and 1.3%; at the middle star of the patch, by half.
PATCH_RAD = math.radians(40)
RUNG_TOLERANCE = 0.08  # of the focal length
_RUNG = 1 + 1.8 * RUNG_TOLERANCE  # at 2 tolerances apart, rungs would only just meet
_BARREL_FOV_DEG = 50.0  # a wider lens is often nearer a fisheye than a pinhole
_CIRCLE_FOV_DEG = 120.0  # from here the lens may draw a circle inside the frame
# A circle's diameter is from this share of the frame's shorter side to this share of its width,
# at which the frame shows only the middle of it.
_SMALLEST_CIRCLE, _LARGEST_CIRCLE = 0.55, 1.45
_MOST_RUNGS = 15  # enough for a frame three times as wide as it is high
MOST_LENSES = 2 * _MOST_RUNGS  # each at two centres
_SEARCHED_FOV_DEG = 100.0, 190.0  # when none is given: across the width, and across a circle
_OFF_CENTRE_RAD = 0.1  # an axis that is assumed this near the true one bends shapes by under 2%
_CENTRE_POINTS = 20  # fewer say nothing of where the sky is


def lenses(centroids: Centroids, camera: Camera) -> list[Camera]:
    """Equidistant lenses that together cover what `camera` allows, the likeliest first.

    Each one's `focal_tolerance` is the share by which a search should let its scale be off.
    """
    if camera.is_fisheye and any(camera.distortion):  # learned from earlier frames
        return [camera]
    if math.isinf(camera.focal_tolerance):
        widthwise_deg, circle_deg = _SEARCHED_FOV_DEG
    elif camera.fov_deg > _BARREL_FOV_DEG:
        widthwise_deg = circle_deg = camera.fov_deg
    else:
        return []
    widthwise_px = camera.width / math.radians(widthwise_deg)
    fisheye = replace(camera, model="equidistant", distortion=())
    if circle_deg < _CIRCLE_FOV_DEG:
        return [replace(fisheye, fx=widthwise_px, fy=widthwise_px * camera.fy / camera.fx)]

    shortest_px = _SMALLEST_CIRCLE * min(camera.size) / math.radians(circle_deg)
    longest_px = max(_LARGEST_CIRCLE * camera.width / math.radians(circle_deg), widthwise_px)
    first, last = (round(math.log(px / widthwise_px, _RUNG)) for px in (shortest_px, longest_px))
    steps = sorted(range(first, last + 1), key=abs)[:_MOST_RUNGS]
    focals_px = [widthwise_px * _RUNG**step for step in steps]
    return [
        replace(fisheye, fx=focal_px, fy=focal_px, cx=x, cy=y, focal_tolerance=RUNG_TOLERANCE)
        for focal_px in focals_px
        for x, y in _centres(centroids, camera, focal_px)
    ]


def _centres(centroids: Centroids, camera: Camera, focal_px: float) -> list[tuple[float, float]]:
    """The frame's own, and the middle of its detections if that is well away from it."""
    centres = [(camera.cx, camera.cy)]
    if len(centroids) >= _CENTRE_POINTS:
        x, y = np.percentile(centroids.positions_px, [10, 90], axis=0).mean(axis=0).tolist()
        if math.hypot(x - camera.cx, y - camera.cy) > _OFF_CENTRE_RAD * focal_px:
            centres.append((x, y))
    return centres
