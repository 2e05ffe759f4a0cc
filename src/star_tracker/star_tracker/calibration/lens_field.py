"""The part of an image where a lens must hold, and how much of it the stars have tested."""

import cv2
import numpy as np

from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera, pixel_grid

_GRID_POINTS = 41  # along each side, which gives a share to about 2%
_FOLD_PX = 0.01  # a pixel that comes back further off than this has no inverse
# Fifty stars at random span about 80% of a frame. Those within its inscribed circle span under 79%
# however many they are, and leave the corners, where distortion is greatest, untested.
_ENOUGH_SHARE = 0.75


def field_px(camera: Camera, stars_px: Array) -> Array:
    """A grid over the image. A fisheye's ends at 90° from the axis, or at its furthest star."""
    pixels = pixel_grid(camera, _GRID_POINTS)
    least_cosine = camera.unproject(stars_px)[:, 2].min(initial=0)
    return pixels[camera.unproject(pixels)[:, 2] >= least_cosine]


def folds_back(camera: Camera, stars_px: Array) -> bool:
    """Whether some of the field is reached by no ray."""
    pixels = np.concatenate([field_px(camera, stars_px), stars_px])
    return not np.abs(camera.project(camera.unproject(pixels)) - pixels).max() < _FOLD_PX


def outline_px(stars_px: Array) -> Array:
    """The corners (n, 2) of the stars' convex hull. Outside it, a lens is extrapolated."""
    return cv2.convexHull(stars_px.astype(np.float32))[:, 0]


def covered_share(camera: Camera, stars_px: Array) -> float:
    """Of the field, that lies within the stars' outline."""
    outline, pixels = outline_px(stars_px), field_px(camera, stars_px)
    # Points on the image's edge would count against even a frame that is full of stars.
    inner = pixels - (pixels - camera.centre_px) / _GRID_POINTS
    inside = sum(cv2.pointPolygonTest(outline, point, False) >= 0 for point in inner.tolist())
    return inside / max(len(inner), 1)


def coverage_warning(share: float) -> str:
    """Empty if the share is enough."""
    if share >= _ENOUGH_SHARE:
        return ""
    return (
        f"the stars cover only {share:.0%} of the field, and the lens is a guess beyond them: "
        "add frames with stars near the edges and corners"
    )
