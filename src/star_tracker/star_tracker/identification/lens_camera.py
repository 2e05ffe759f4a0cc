"""Between a warp and a camera: put the one into the other, and compare with a calibration."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from star_tracker.errors import InputError
from star_tracker.identification.lens_evidence import Evidence, symmetric
from star_tracker.maths import warp
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera, pixel_grid
from star_tracker.model.lens import CalibrationChange, LensEstimate

_GRID = 13  # pixels along each side: several to each bend of the warp's highest order
_STEP = 1e-6  # for slopes by differences; a camera's pixels are linear in each of its numbers
_ROUNDS = 2  # and so only their products need a second round
_ODD_ASPECT = 0.05  # pixels that seem this far from square are really so
_WIDE_RADIUS = 0.7  # of the corners, in focal lengths; within it the warp alone holds any lens
_FREE_PX = 30.0  # σ of the symmetric terms, while the centre is sought
_CLEAR_CENTRE_LOG_ODDS = 8.0  # 4σ
_TURNED_LOG_ODDS = 12.0  # over the calibration as it stands: more than a stray frame can give
_RIVAL_LOG_ODDS = -2.0  # over a centre that is free; the true place gains about 3, by Occam's razor
# Warming and refocusing change a focal length by a few percent at most, and move no centre so far.
_CROPPED_FOCAL_SHARE, _CROPPED_CENTRE_SHARE = 0.08, 0.03


class Grid:
    """Pixels over the part of a camera's image where stars have been, and the warp at each."""

    def __init__(self, camera: Camera, reach_px: float) -> None:
        pixels = pixel_grid(camera, _GRID)
        offsets = pixels - (camera.cx, camera.cy)
        radii_px = np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), reach_px)
        self.camera, self.reach_px = camera, reach_px
        self.pixels = (camera.cx, camera.cy) + offsets * reach_px / radii_px
        self.basis = warp.basis(camera, self.pixels)

    def rays(self, terms_px: Array) -> Array:
        return self.camera.unproject(self.pixels + self.basis @ terms_px)

    def terms_for(self, camera: Camera, rays: Array) -> Array:
        """The warp with which `camera`, turned as need be, sees these rays at the grid's pixels."""
        projected, flows = camera.project_with_flows(rays)
        design = np.concatenate([warp.basis(camera, self.pixels), flows], axis=2)
        shifts = (projected - self.pixels).ravel()
        return np.linalg.lstsq(design.reshape(len(shifts), -1), shifts, rcond=None)[0][:-3]

    def nearest_camera(self, terms_px: Array) -> Camera | None:
        """That needs the least warp, with the same principal point; None if its model folds."""
        camera, rays = self.camera, self.rays(terms_px)
        count = 2 if camera.is_fisheye else 4  # k1 and k2, and Brown's p1 and p2

        def changed(steps: Array) -> Camera:
            distortion = *(camera.distortion[:count] + steps[2:]), *camera.distortion[count:]
            fx, fy = (camera.fx, camera.fy) * (1 + steps[:2])
            return replace(camera, fx=fx, fy=fy, distortion=distortion)

        moved = [changed(step).project(rays) for step in _STEP * np.eye(2 + count)]
        slopes = (np.array(moved) - camera.project(rays)).reshape(2 + count, -1).T / _STEP
        try:
            for _ in range(_ROUNDS):
                misses = (self.pixels - camera.project(rays)).ravel()
                camera = changed(np.linalg.lstsq(slopes, misses, rcond=None)[0])
        except InputError:
            return None
        return camera if camera.has_rays(self.pixels).all() else None


def plain_lens(fitted: Camera, given: Camera) -> Camera:
    """From which to learn a warp: the lens that a match fitted, without what may be its noise.

    Only a wide lens keeps its distortion, and only a fisheye's circle keeps its own centre.
    """
    if not has_odd_pixels(fitted):
        fitted = replace(fitted, fy=fitted.fx)
    if warp.corner_px(fitted) < _WIDE_RADIUS * fitted.fx:
        return replace(fitted, cx=given.cx, cy=given.cy, distortion=(), model="plumb_bob")
    return fitted if fitted.is_fisheye else replace(fitted, distortion=fitted.distortion[:2])


def has_odd_pixels(camera: Camera) -> bool:
    return abs(camera.fy / camera.fx - 1) > _ODD_ASPECT


def turned_camera(grid: Grid, evidence: Evidence) -> tuple[Camera, str] | None:
    """The calibration turned, and by how much, if that is plainly what the stars show.

    A lens that is symmetric about the middle of its image looks the same turned, and needs no
    correction. Any other has its centre, its aspect and its tangential terms in a new place.
    """
    camera, free = grid.camera, symmetric(_FREE_PX)[None]
    zero = np.zeros(warp.TERM_COUNT)
    as_given = evidence.weigh(zero, free)[0][0]
    least = max(
        as_given + _TURNED_LOG_ODDS, as_given + _centre(grid, evidence)[1] + _RIVAL_LOG_ODDS
    )
    best = None
    for turned, name in _turns(camera):
        log = evidence.weigh(_as_warp(grid, turned), free)[0][0]
        if log > least:
            least, best = log, (turned, name)
    return best


def compare(
    given: Camera, lens: LensEstimate, reach_px: float, off_centre_px: Array, cause: str
) -> CalibrationChange:
    """Stars have been seen out to `reach_px`, and show a centre that far from the lens's own."""
    corners = pixel_grid(given, 3)
    corners = corners[np.linalg.norm(corners - (given.cx, given.cy), axis=1) <= 2 * reach_px]
    rays = lens.camera.unproject(lens.straighten(corners))
    corner_px = np.linalg.norm(given.project(rays) - corners, axis=1).max(initial=0)
    scale = 1 + lens.terms_px[0] / warp.corner_px(lens.camera)
    focal_share = math.sqrt(lens.camera.fx * lens.camera.fy / (given.fx * given.fy)) / scale - 1
    centre_px = np.add(off_centre_px, (lens.camera.cx, lens.camera.cy))
    moved_px = math.dist(centre_px, (given.cx, given.cy))
    is_cropped = (
        focal_share > _CROPPED_FOCAL_SHARE or moved_px > _CROPPED_CENTRE_SHARE * given.width
    )
    cause = cause or ("cropped" if is_cropped else "")
    return CalibrationChange(float(focal_share), moved_px, float(corner_px), cause)


def moved_centre_px(grid: Grid, evidence: Evidence) -> Array:
    """From the principal point to the centre of the lens, if the stars show that clearly."""
    shift_px, log_odds = _centre(grid, evidence)
    return shift_px if log_odds > _CLEAR_CENTRE_LOG_ODDS else np.zeros(2)


def _centre(grid: Grid, evidence: Evidence) -> tuple[Array, float]:
    """How far the lens's centre has moved, and the log of the odds that it has."""
    camera, step_px = grid.camera, _CROPPED_CENTRE_SHARE * grid.camera.width
    shifted = replace(camera, cx=camera.cx + step_px), replace(camera, cy=camera.cy + step_px)
    slopes = np.column_stack([_as_warp(grid, each) for each in shifted])
    reach = 1 / _CROPPED_CENTRE_SHARE / 10  # in steps: σ is a tenth of the width
    free = symmetric(_FREE_PX)
    priors = np.array([free, free + reach**2 * slopes @ slopes.T])
    logs, means, _ = evidence.weigh(np.zeros(warp.TERM_COUNT), priors)
    lopsided = free.diagonal() == 0
    steps = np.linalg.lstsq(slopes[lopsided], means[1, lopsided], rcond=None)[0]
    return steps * step_px, float(logs[1] - logs[0])


def _as_warp(grid: Grid, other: Camera) -> Array:
    """The terms that make the grid's camera see as another does, but for a turn."""
    camera = grid.camera
    axis = other.unproject(np.array([camera.cx, camera.cy]))[0]
    across = np.array([1 + axis[2], 0, 0]) - axis[0] * (axis + np.array([0, 0, 1]))
    across /= np.linalg.norm(across)  # x, after the shortest turn that takes z to that axis
    axes = np.column_stack([across, np.cross(axis, across), axis])
    return grid.terms_for(camera, other.unproject(grid.pixels) @ axes)


def _turns(camera: Camera) -> Iterator[tuple[Camera, str]]:
    """The calibrations of the image turned by one, two and three right angles, where they fit."""
    turned = camera
    for name in ("90° clockwise", "180°", "90° anticlockwise"):
        distortion = turned.distortion
        if not turned.is_fisheye:  # (p2, p1) is a vector, and turns with the image
            distortion = *distortion[:2], distortion[3], -distortion[2], *distortion[4:]
        turned = replace(
            turned, width=turned.height, height=turned.width, fx=turned.fy, fy=turned.fx,
            cx=turned.height - 1 - turned.cy, cy=turned.cx, distortion=distortion,
        )  # fmt: skip
        if turned.size == camera.size:
            yield turned, f"turned by {name}"
