"""A field of view is only a hint. When frames do not match at it, others are searched."""

import math
from dataclasses import replace

from star_tracker.identification.budget import Budget
from star_tracker.model.camera import ROUGH_FOCAL_TOLERANCE, Camera
from star_tracker.model.results import Centroids

# Of a frame's work. With no field of view, none of 44 real frames needed more than 0.3%.
_CALIBRATED_SHARE, _ROUGH_SHARE = 0.01, 0.1
# The unmatched frames in a row at which a known lens is doubted: each wait is four times the last.
_FIRST_DOUBTS, _DOUBT_EVERY = (4, 16), 64


class FieldDoubt:
    """Says when a camera in a sequence may spend time on other fields, and so keep its rate."""

    def __init__(self) -> None:
        self._unmatched = 0  # frames in a row
        self._has_matched = False

    def matched(self) -> None:
        self._unmatched, self._has_matched = 0, True

    def is_due(self, camera: Camera) -> bool:
        """Count one more frame that did not match. A hint is doubted until a frame has."""
        count = self._unmatched = self._unmatched + 1
        if not self._has_matched and (count == 1 or not camera.calibrated):
            return True
        return count in _FIRST_DOUBTS or not count % _DOUBT_EVERY


def budget_for(camera: Camera, frame: Budget) -> Budget:
    """On top of a frame's own, which the search at the given field may use up."""
    share = _CALIBRATED_SHARE if camera.calibrated else _ROUGH_SHARE
    return Budget(0.0 if math.isinf(camera.focal_tolerance) else share * frame.work_left)


def of_any_field(centroids: Centroids) -> Centroids:
    camera = centroids.camera
    return replace(
        centroids, camera=replace(Camera.from_fov(*camera.size), response=camera.response)
    )


def refuted_fov_deg(given: Camera, found: Camera) -> float | None:
    """The field that was given, if the stars show one beyond a rough field's tolerance.

    What is given for an all-sky camera may be the field of its circle, and not of its frame.
    """
    if math.isinf(given.focal_tolerance) or min(given.corner_rad, found.corner_rad) > math.pi / 2:
        return None
    is_refuted = abs(math.log(found.fov_deg / given.fov_deg)) > math.log1p(ROUGH_FOCAL_TOLERANCE)
    return given.fov_deg if is_refuted else None
