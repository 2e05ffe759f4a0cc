"""Lost in space: look triangles up by shape, so that neither scale nor handedness need be known."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from star_tracker.catalogue.index import load_index
from star_tracker.catalogue.stars import Catalogue
from star_tracker.identification.hypothesis import Detections, Hypothesis, hypothesis_from_pairs
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import ROUGH_FOCAL_TOLERANCE, Camera
from star_tracker.native import kernels

SEARCHED_FOV_DEG = (5.0, 90.0)
# Mirrors Hit in native/search.c.
_HIT = np.dtype(
    [("score", float), ("scale", float), ("candidates", float), ("seeds", np.int32, (2, 3))]
)
# Each lens is tried on the brightest detections before any is tried on fainter ones.
_DEPTHS = (2, 5, 8, 12, 17, 24, 34, 48, 70)
# The sky may hold this many times more stars, down to a detection's brightness, than an even
# spread would suggest: fields near the galactic poles are poor, and clouds hide stars.
_DEPTH_MARGIN = 6
_MARGIN = 2.5  # of a hit's score over the best that chance gives; verification is slower
_SLACKS = (0.003, 0.02)
_BARREL_FOV_DEG = 50.0


@dataclass
class _Attempt:
    """A search of the sky through one assumed lens."""

    given: Detections
    camera: Camera
    scale_tolerance: float
    slack: float
    budget: float  # index entries still to be scored; bounds the time spent on a hopeless frame
    delay: int = 0  # depths that likelier lenses go through first

    @cached_property
    def detections(self) -> Detections:
        return self.given.through(self.camera)

    def search(self, catalogue: Catalogue, first: int, last: int) -> Hypothesis | None:
        index, detections = load_index(catalogue), self.detections
        sines = [math.sin(math.atan(half)) for half in detections.half_size.tolist()]
        sky_share = math.asin(sines[0] * sines[1]) / math.pi
        hits: Array = np.zeros(1, _HIT)
        kernels.search_triangles(
            catalogue.vectors_icrs, index.triangles, index.shape_starts, index.voxel_stars,
            index.voxel_starts, detections.rays(), detections.error_bounds_rad(), first, last,
            self.scale_tolerance, self.slack, _DEPTH_MARGIN / sky_share, self.budget, hits,
        )  # fmt: skip
        hit = hits[0]
        self.budget -= hit["candidates"]
        by_chance = math.log(hit["candidates"] + 1)
        if hit["score"] <= by_chance + (_MARGIN if first >= _DEPTHS[2] else 0):
            return None
        seeds = hit["seeds"][0], hit["seeds"][1]
        return hypothesis_from_pairs(
            detections, seeds, catalogue.vectors_icrs, hit["scale"], self.slack
        )


def search(detections: Detections, catalogue: Catalogue) -> Iterator[Hypothesis]:
    """Hypotheses worth verifying, the cheapest to find first."""
    attempts = _attempts(detections)
    depths = [(first, last) for first, last in pairwise(_DEPTHS) if first < len(detections.points)]
    turns = [(step + attempt.delay, attempt, depth)
             for step, depth in enumerate(depths) for attempt in attempts]  # fmt: skip
    for _, attempt, depth in sorted(turns, key=lambda turn: turn[0]):
        if attempt.budget > 0 and (hypothesis := attempt.search(catalogue, *depth)):
            yield hypothesis


def _attempts(detections: Detections) -> list[_Attempt]:
    camera = detections.camera
    tight, loose = _SLACKS
    if camera.calibrated:
        return [
            _Attempt(detections, camera, 0.0, 0.0, 3e4),
            _Attempt(detections, camera, 0.06, tight, 1e4, delay=len(_DEPTHS)),
            _Attempt(detections, camera, 0.06, loose, 1.5e4, delay=len(_DEPTHS) + 1),
        ]
    cameras, tolerance, budget = [camera], camera.focal_tolerance, 8e5
    if math.isinf(tolerance):
        cameras, tolerance, budget = _ladder(camera), ROUGH_FOCAL_TOLERANCE, 2e5
    attempts = []
    if camera.fov_deg > _BARREL_FOV_DEG:  # so wide a lens is often nearer a fisheye than a pinhole
        half_rad = math.radians(camera.fov_deg) / 2
        zoom = math.tan(half_rad) / half_rad
        fisheye = replace(camera, fx=zoom * camera.fx, fy=zoom * camera.fy, model="equidistant",
                         distortion=())  # fmt: skip
        attempts.append(_Attempt(detections, fisheye, tolerance, loose, budget, delay=1))
    for lens in cameras:
        attempts.append(_Attempt(detections, lens, tolerance, tight, budget))
        attempts.append(_Attempt(detections, lens, tolerance, loose, budget, delay=2))
        # One field of an interlaced camera has pixels twice as tall as they are wide.
        field = replace(lens, fy=lens.fy / 2)
        if camera.height < 0.6 * camera.width:
            attempts.append(_Attempt(detections, field, tolerance, loose, budget, delay=3))
    return attempts


def _ladder(camera: Camera) -> list[Camera]:
    """Lenses whose tolerances together cover every field of view that is searched for."""
    narrow, wide = np.tan(np.radians(SEARCHED_FOV_DEG) / 2)
    count = math.ceil(math.log(wide / narrow) / math.log(1 + 1.8 * ROUGH_FOCAL_TOLERANCE)) + 1
    fovs_deg = 2 * np.degrees(np.arctan(np.geomspace(wide, narrow, count)))
    return [Camera.from_fov(camera.width, camera.height, fov_deg) for fov_deg in fovs_deg]
