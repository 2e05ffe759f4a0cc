"""Spread a match over the field as its lens is learned.

A search fits a lens of a few terms, which may hold over only part of a cheap or cropped one. The
stars of that part give a better lens, that finds stars further out, and so on.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from star_tracker.identification.lens_learner import LensLearner
from star_tracker.identification.solution import Solution
from star_tracker.identification.solver import FrameSolver
from star_tracker.maths.geometry import Array
from star_tracker.model.results import Centroids

_MAX_ROUNDS = 5  # each reaches about a third further out
_SURE_PX = 2.0  # σ of the lens at a spot. Where it is more, a chance pair could bend the lens to it
_KEPT_SHARE = 0.7  # of the stars; a match that loses more has gone astray
_NEW_SHARE = 0.1  # fewer changed pairs than this are not worth another fit


def learn_and_spread(
    learner: LensLearner, centroids: Centroids, verified: Solution,
    solver_of: Callable[[Centroids], FrameSolver],
) -> tuple[LensLearner, Solution]:  # fmt: skip
    """The learner after this frame, and the frame's attitude. The match keeps its odds."""
    if not verified.is_refitted:
        return learner, learner.refine(centroids, verified)
    taught = copy.copy(learner)  # each round starts afresh, so that no star counts twice
    solution = taught.refine(centroids, verified)
    for _ in range(_MAX_ROUNDS):
        if not (lens := taught.correction):
            break
        doubts_px2 = lens.pixel_covariances_px2(centroids.positions_px).trace(axis1=1, axis2=2) / 2
        is_sure = doubts_px2 < _SURE_PX**2
        is_sure[solution.attitude.centroid_indices] = True
        solver = solver_of(taught.straightened(centroids))
        wider = solver.match_again(solution, np.flatnonzero(is_sure))
        if not (wider and _is_worth_fitting(wider.attitude.star_ids, solution.attitude.star_ids)):
            break
        attitude = replace(
            wider.attitude, tracked=verified.attitude.tracked,
            false_match_probability=verified.attitude.false_match_probability,
            covariance_rad2=verified.attitude.covariance_rad2,  # which has a fitted axis's error
        )  # fmt: skip
        scatter_px = math.hypot(wider.scatter_px, taught.noise.floor_px)
        taught = copy.copy(learner)
        solution = taught.refine(
            centroids, wider._replace(attitude=attitude, scatter_px=scatter_px, is_refitted=True)
        )
    return taught, solution


def _is_worth_fitting(stars: Array, before: Array) -> bool:
    kept = len(np.intersect1d(stars, before))
    changed = len(stars) + len(before) - 2 * kept
    return kept >= _KEPT_SHARE * len(before) and changed > _NEW_SHARE * len(before)
