"""Lost in space by geometric voting, as Zhao uses it (after Kolomenkin and others).

Each pair of detections votes for the catalogue stars that are as far apart. It needs the scale,
so a rough field of view is stepped through.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from star_tracker.catalogue.stars import Catalogue
from star_tracker.errors import InputError
from star_tracker.identification.hypothesis import Detections, Hypothesis, hypothesis_from_pairs
from star_tracker.maths.geometry import Array, pairs_by_chord

_VOTERS = 14
_STARS_PER_FIELD = 25
_LENS_SLACK = 0.003


def search(detections: Detections, catalogue: Catalogue) -> Iterator[Hypothesis]:
    camera = detections.camera
    if math.isinf(camera.focal_tolerance):
        raise InputError("geometric voting needs a calibration or a field of view")
    half_width, half_height = detections.half_size
    depth = min(round(_STARS_PER_FIELD * math.pi / (half_width * half_height)), len(catalogue))
    widest = 2 * math.hypot(half_width, half_height) * (1 + camera.focal_tolerance)
    pairs, chords = _pair_table(catalogue, depth, round(widest, 3))
    errors = detections.error_bounds_rad()[:_VOTERS]
    slack = 0.0 if camera.calibrated else _LENS_SLACK
    steps = round(camera.focal_tolerance / _LENS_SLACK)
    for step in sorted(range(-steps, steps + 1), key=abs):
        scale = 1 + step * _LENS_SLACK
        observed = _chords(detections.rays(scale)[:_VOTERS])
        tolerances = np.maximum(errors[:, None], errors) + slack / 2 * observed
        stars = _elect(observed, tolerances, pairs, chords, depth)
        agree = np.abs(_chords(catalogue.vectors_icrs[stars]) - observed) < tolerances
        group = np.flatnonzero(agree[np.argmax(agree.sum(axis=1))])
        group = group[agree[np.ix_(group, group)].sum(axis=1) > len(group) / 2 + 1]
        if len(group) >= 3:
            seeds = group, stars[group]
            yield hypothesis_from_pairs(detections, seeds, catalogue.vectors_icrs, scale, slack)


def _chords(vectors: Array) -> Array:
    return np.linalg.norm(vectors[:, None] - vectors, axis=2)


@lru_cache(maxsize=1)
def _pair_table(catalogue: Catalogue, depth: int, widest: float) -> tuple[Array, Array]:
    """Every pair of stars that fits in the field, sorted by the chord between them."""
    return pairs_by_chord(catalogue.vectors_icrs[:depth], widest)


def _elect(observed: Array, tolerances: Array, pairs: Array, chords: Array, depth: int) -> Array:
    """The star with the most votes for each detection."""
    votes = np.zeros((len(observed), depth), dtype=np.int16)
    starts, ends = np.searchsorted(chords, [observed - tolerances, observed + tolerances])
    for one, other in zip(*np.triu_indices(len(observed), 1), strict=True):
        stars = pairs[starts[one, other] : ends[one, other]].ravel()
        votes[one, stars] += 1  # once a pair, however often the star is listed
        votes[other, stars] += 1
    return votes.argmax(axis=1)
