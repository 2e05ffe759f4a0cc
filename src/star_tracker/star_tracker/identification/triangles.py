"""Lost in space: look triangles up by shape, so that neither scale nor handedness need be known."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product

import numpy as np

from star_tracker.catalogue.index import load_index
from star_tracker.catalogue.stars import Catalogue
from star_tracker.identification import fisheye_search
from star_tracker.identification.budget import (
    CALIBRATED_CROWD_WORK,
    CROWD_HYPOTHESIS_WORK,
    HYPOTHESIS_WORK,
    Budget,
)
from star_tracker.identification.hypothesis import Detections, Hypothesis, hypothesis_from_pairs
from star_tracker.maths.geometry import Array, angles_from_axis
from star_tracker.model.camera import ROUGH_FOCAL_TOLERANCE, Camera
from star_tracker.native import kernels

SEARCHED_FOV_DEG = (5.0, 90.0)
_ULTRA_WIDE_FOV_DEG = (102.0, 113.0, 123.0)  # further rungs, for rare lenses that are tried later
# Mirrors Hit in native/search.c.
_HIT = np.dtype(
    [
        ("score", float),
        ("scale", float),
        ("candidates", float),
        ("work", float),
        ("seeds", np.int32, (2, 3)),
        ("witnesses", np.int32, (2, 24)),
        ("witness_count", np.int64),
    ]
)
# Each round takes the triangles whose faintest corner lies between two of these places by
# brightness. They grow by about √2, so that no lens gets far ahead of the others.
_ROUNDS = tuple(pairwise((2, 5, 8, 12, 17, 24, 34, 48, 70)))
# The sky may hold this many times more stars, down to a detection's brightness, than an even
# spread would suggest: fields near the galactic poles are poor, and clouds hide stars.
_DEPTH_MARGIN = 6
# By how much a hit's log odds must beat the best that chance gives. One chance hit in e^2.5 = 12
# then goes on to verification, which is slow. Among the brightest few detections there is no
# margin, since they may be all the stars there are.
_MARGIN = 2.5
_DETECTIONS_WITHOUT_MARGIN = 8

# The share of a triangle's size by which a lens may distort it: an ordinary lens, and a cheap wide
# one. The candidates grow as its square, so the loose slack is tried later and less deep.
_TIGHT_SLACK, _LOOSE_SLACK = 0.003, 0.02
# A calibration that fails is tried with its focal length this far off, as after refocusing.
_STALE_FOCAL_TOLERANCE = 0.06
# Rungs of the ladder are this many tolerances apart. At 2 they would only just meet.
_RUNG_TOLERANCES = 1.8
# One field of an interlaced camera has pixels twice as tall as they are wide. Its height over its
# width is at most 0.5. Few other images are so flat; up to 0.6 it may be a cropped field.
_LIKELY_FIELD_ASPECT, _POSSIBLE_FIELD_ASPECT = 0.5, 0.6
# Rounds that each less likely lens waits, in order of how common such lenses are.
_FISHEYE_DELAY, _LIKELY_FIELD_DELAY, _LOOSE_DELAY, _POSSIBLE_FIELD_DELAY = 1, 1, 2, 3
_RARE_DELAY = 3  # for a fisheye or an ultra-wide pinhole, when no field of view is given

# The candidates that one lens may score, so that none takes the whole budget. More get past more
# false stars. A calibrated camera has few, because it must give up before its next frame.
_CALIBRATED_CANDIDATES = 3e4
_STALE_TIGHT_CANDIDATES, _STALE_LOOSE_CANDIDATES = 1e4, 1.5e4
_ROUGH_CANDIDATES = 8e5
_RUNG_CANDIDATES = 2e5
_FISHEYE_RUNG_CANDIDATES = 5e4

_MAX_CROWD = 512  # detections, as in native/search.c
# Each pass through a crowd is (span, partners): a detection forms triangles with so many partners,
# the nearest among the `span` before it by brightness. A short span finds stars that follow one
# another in the list, and a long one those in a clear part of the frame. The triangles double or
# so from pass to pass.
_CROWD_PASSES = ((6, 6), (60, 6), (20, 12), (40, 20), (80, 32), (160, 50))
_CROWD_CORNERS = 25  # to a round, of which only the best candidate can be verified
# The catalogue's stars in an average frame, down to the depth that a crowd is searched to. A star's
# place in the list says nothing of its magnitude there. It holds the best 30 of a poor field.
_CROWD_STARS = 80
_CROWD_MARGIN = 4.0  # above _MARGIN, since there are more rounds and verifying a crowd is slower


@dataclass
class _Attempt:
    """A search of the sky through one assumed lens."""

    given: Detections
    camera: Camera
    scale_tolerance: float
    slack: float
    candidates_left: float
    delay: int = 0  # rounds that likelier lenses go through first

    @cached_property
    def detections(self) -> Detections:
        return self.given.through(self.camera)

    @cached_property
    def _is_patch(self) -> bool:
        """Whether only the field's middle is searched, as for a fisheye that is not known."""
        return self.camera.is_fisheye and self.scale_tolerance > 0

    @cached_property
    def _searched(self) -> tuple[Array, Array, Array]:
        """The detections that are searched: their indices, rays and errors."""
        rays, errors = self.detections.rays(), self.detections.error_bounds_rad()
        if not self._is_patch:
            return np.arange(len(rays)), rays, errors
        chosen = np.flatnonzero(angles_from_axis(rays) < fisheye_search.PATCH_RAD)
        return chosen, rays[chosen], errors[chosen]

    @cached_property
    def sky_share(self) -> float:
        patch_share = (1 - math.cos(fisheye_search.PATCH_RAD)) / 2 if self._is_patch else 1
        return min(self.detections.sky_share, patch_share)

    def search(
        self, catalogue: Catalogue, first: int, last: int, budget: Budget
    ) -> Hypothesis | None:
        index, (chosen, rays, errors) = load_index(catalogue), self._searched
        hits: Array = np.zeros(1, _HIT)
        kernels.search_triangles(
            catalogue.vectors_icrs, index.triangles, index.shape_starts, index.cell_places,
            index.cell_stars, rays, errors, first, last,
            self.scale_tolerance, self.slack, _DEPTH_MARGIN / self.sky_share, self.candidates_left,
            budget.work_left, hits,
        )  # fmt: skip
        hit = hits[0]
        self.candidates_left -= hit["candidates"]
        budget.spend(hit["work"])
        by_chance = math.log(hit["candidates"] + 1)
        if hit["score"] <= by_chance + (_MARGIN if first >= _DETECTIONS_WITHOUT_MARGIN else 0):
            return None
        budget.spend(HYPOTHESIS_WORK)
        seeds = chosen[hit["seeds"][0]], hit["seeds"][1]
        return hypothesis_from_pairs(
            self.detections, seeds, catalogue.vectors_icrs, hit["scale"], self.slack
        )

    def search_crowd(
        self, catalogue: Catalogue, first: int, span: int, partners: int, budget: Budget
    ) -> Hypothesis | None:
        index, (chosen, rays, errors) = load_index(catalogue), self._searched
        hits: Array = np.zeros(1, _HIT)
        kernels.search_crowd(
            catalogue.vectors_icrs, index.triangles, index.shape_starts, index.cell_places,
            index.cell_stars, rays, errors, first,
            min(first + _CROWD_CORNERS, _MAX_CROWD), self.scale_tolerance, self.slack,
            _CROWD_STARS / self.sky_share, span, partners, budget.work_left, hits,
        )  # fmt: skip
        hit = hits[0]
        budget.spend(hit["work"])
        if hit["score"] <= math.log(hit["candidates"] + 1) + _CROWD_MARGIN:
            return None
        budget.spend(CROWD_HYPOTHESIS_WORK)
        seen, stars = np.hstack([hit["seeds"], hit["witnesses"][:, : hit["witness_count"]]])
        return hypothesis_from_pairs(
            self.detections, (chosen[seen], stars), catalogue.vectors_icrs, hit["scale"], self.slack
        )


def search(detections: Detections, catalogue: Catalogue, budget: Budget) -> Iterator[Hypothesis]:
    """Hypotheses worth verifying, the cheapest to find first, until the budget is spent.

    The model: some of the detections are catalogue stars, seen through one of a list of lenses,
    and the rest lie at random. For each round of fainter detections, and each lens:

    1. Each detection forms triangles with pairs of its nearest brighter ones, as stars do in the
       index. A triangle of sides a ≤ b ≤ c has the error e = slack·c + its corners' largest.
    2. Its candidates are the indexed triangles whose a/c and b/c are within e/c of its own, and
       whose size is within the lens's tolerance. Each fixes a scale s and an attitude.
    3. The nearest other detections are witnesses. One at a distance d from the middle of side c
       should lie within r = s·(its own error + e·(½ + d/c)) of a star.
    4. A circle of radius r is r²/4 of the sky, so it holds one of the k brightest stars by chance
       with probability p = 2k·r²/4, where the 2 allows for rich fields. k is the rank of the star
       that is found, or of the faintest corner if that is fainter. If half of all witnesses are
       stars, a candidate's odds against chance are the product of ½ + ½/p for each that finds a
       star, and ½ for each that does not.
    5. The best of n false candidates has odds of about n. The round's best candidate is a
       hypothesis if its odds are above that by a margin.

    These odds only choose what is verified; they are no part of the false-match probability.
    Steps 1 to 4 are in native/search.c.
    """
    attempts = _attempts(detections)
    rounds = [(first, last) for first, last in _ROUNDS if first < len(detections.points)]
    turns = [(number + attempt.delay, attempt, corners)
             for number, corners in enumerate(rounds) for attempt in attempts]  # fmt: skip
    for _, attempt, (first, last) in sorted(turns, key=lambda turn: turn[0]):
        if budget.exhausted:
            return
        if attempt.candidates_left > 0 and (
            found := attempt.search(catalogue, first, last, budget)
        ):
            yield found


def search_deeply(
    detections: Detections, catalogue: Catalogue, budget: Budget
) -> Iterator[Hypothesis]:
    """Hypotheses for a crowd: a list in which most detections, or all the brightest, are false.

    The steps are those of `search`, through the likeliest lenses only, with these changes:

    1. Every detection is a corner. Its partners are the nearest of those just before it by
       brightness, and more of them in each pass. If one detection in ten is a star, one triangle
       in a thousand is of stars, and the passes over a list of 300 form 400,000.
    2. The catalogue is searched to one depth, whatever a detection's place in the list.
    3. The witnesses are the 128 nearest to the faintest corner, of about its brightness.
    4. A tenth of them are taken to be stars, so the factors are 0.9 + 0.1/p and 0.9.
    5. The witnesses that found a star are seeds too. From three seeds alone the first gates would
       be so wide that chance pairs outnumbered the true ones.
    """
    if detections.camera.calibrated and not budget.exhausted:
        budget = budget.part(min(CALIBRATED_CROWD_WORK / budget.work_left, 1))
    attempts = [attempt for attempt in _attempts(detections) if not attempt.delay]
    firsts = range(0, min(len(detections.points), _MAX_CROWD), _CROWD_CORNERS)
    for (span, partners), first, attempt in product(_CROWD_PASSES, firsts, attempts):
        if budget.exhausted:
            return
        if found := attempt.search_crowd(catalogue, first, span, partners, budget):
            yield found


def _attempts(detections: Detections) -> list[_Attempt]:
    camera = detections.camera
    if camera.calibrated:
        stale, after = _STALE_FOCAL_TOLERANCE, len(_ROUNDS)
        return [
            _Attempt(detections, camera, 0.0, 0.0, _CALIBRATED_CANDIDATES),
            _Attempt(detections, camera, stale, _TIGHT_SLACK, _STALE_TIGHT_CANDIDATES, after),
            _Attempt(detections, camera, stale, _LOOSE_SLACK, _STALE_LOOSE_CANDIDATES, after + 1),
        ]
    cameras, tolerance, candidates = [camera], camera.focal_tolerance, _ROUGH_CANDIDATES
    if math.isinf(tolerance):
        cameras, tolerance, candidates = _ladder(camera), ROUGH_FOCAL_TOLERANCE, _RUNG_CANDIDATES
    aspect = camera.height / camera.width
    field_delay = _LIKELY_FIELD_DELAY if aspect <= _LIKELY_FIELD_ASPECT else _POSSIBLE_FIELD_DELAY
    lenses = []
    for lens in () if camera.is_fisheye else cameras:
        lenses += [(lens, _TIGHT_SLACK, 0), (lens, _LOOSE_SLACK, _LOOSE_DELAY)]
        if aspect < _POSSIBLE_FIELD_ASPECT:
            lenses.append((replace(lens, fy=lens.fy / 2), _LOOSE_SLACK, field_delay))
    if math.isinf(camera.focal_tolerance):
        for fov_deg in _ULTRA_WIDE_FOV_DEG:
            lenses.append((Camera.from_fov(*camera.size, fov_deg), _LOOSE_SLACK, _RARE_DELAY))
    return _fisheye_attempts(detections) + [
        _Attempt(detections, lens, tolerance, slack, candidates, delay)
        for lens, slack, delay in lenses
    ]


def _fisheye_attempts(detections: Detections) -> list[_Attempt]:
    camera = detections.camera
    lenses = fisheye_search.lenses(detections.centroids, camera)
    candidates = _FISHEYE_RUNG_CANDIDATES if len(lenses) > 1 else _ROUGH_CANDIDATES
    delay = _RARE_DELAY if math.isinf(camera.focal_tolerance) else _FISHEYE_DELAY
    delay = 0 if camera.is_fisheye else delay
    return [
        _Attempt(detections, lens, lens.focal_tolerance, _LOOSE_SLACK, candidates, delay)
        for lens in lenses
    ]


def _ladder(camera: Camera) -> list[Camera]:
    """Lenses whose tolerances together cover every field of view that is searched for."""
    narrow, wide = np.tan(np.radians(SEARCHED_FOV_DEG) / 2)
    rung = 1 + _RUNG_TOLERANCES * ROUGH_FOCAL_TOLERANCE
    count = math.ceil(math.log(wide / narrow) / math.log(rung)) + 1
    fovs_deg = 2 * np.degrees(np.arctan(np.geomspace(wide, narrow, count)))
    return [Camera.from_fov(camera.width, camera.height, fov_deg) for fov_deg in fovs_deg]
