"""Spiller and Curti's chord method, and the estimate from one frame's arcs.

A star circles the spin axis, so the axis lies on the perpendicular bisector of any chord of its
path. On the sphere bisectors are great circles and always meet, so an axis across the boresight,
whose image is at infinity, is no special case.

Source: Spiller and Curti, "Angular rate determination using star sensors and novel algorithms
based on geometrical investigations".
"""

import numpy as np

from star_tracker.maths.correspondence import Correspondence, FramePair, Turn, View
from star_tracker.maths.geometry import Array, cross, unit
from star_tracker.maths.rates import arc_rate
from star_tracker.model.guide import Guide
from star_tracker.model.results import Cause, Centroids, NoResult, Rate
from star_tracker.rate.history import History, as_published, lens_covariance, rate_of_turn
from star_tracker.settings import Settings

_CHORDS = 12  # chosen: the number of intersections grows as its square
_MIN_CHORDS = 3  # two give the axis, and a third checks it
_TRIM = 2.5  # times the median distance; chosen to drop what near-parallel bisectors give
_TRIM_ROUNDS = 3  # chosen: each starts from a better axis, and costs a median
_TINY = 1e-150  # gives identical bisectors a point to meet at; its square is still a float
_REPLICAS = 64  # n noisy copies give a σ to 1 / √(2n), or 9%


class ChordEstimator:
    """The rate from chords between two frames' streaks or, failing that, from one frame's arcs."""

    def __init__(self, settings: Settings) -> None:
        self._weighted = settings.chord_method == "weighted"
        self._history = History()

    def reset(self) -> None:
        self._history = History()

    def skip(self, why: NoResult) -> NoResult:
        """For a frame that has this in place of centroids. It is the frame's result."""
        self._history.skip(why)
        return why

    def estimate(self, centroids: Centroids, guide: Guide | None = None) -> Rate | NoResult:
        history = self._history
        pair = history.advance(centroids, guide)
        if not centroids.smear:
            return NoResult(Cause.NO_STREAKS, "the stars are not streaks")
        rate = from_lens = None
        if isinstance(pair, FramePair):
            predictions = history.predictions(centroids, pair.gap_s)
            if found := pair.match(predictions, min_stars=_MIN_CHORDS):
                if (refusal := history.refusal(guide, len(found.later))) is not None:
                    return refusal
                interval = history.interval(pair, found, centroids, predictions)
                if isinstance(interval, NoResult):
                    return interval
                turn = chord_turn(pair, found, self._weighted)
                from_lens, stars = lens_covariance(pair, found), min(len(found.later), _CHORDS)
                rate = rate_of_turn(
                    turn, pair, interval, centroids, "chord", stars, history.follows_stars
                )
        if not rate and (arc := arc_rate(centroids)):
            rate = history.signed(arc)
        if not rate:
            unpaired = NoResult(Cause.NO_MATCH, "too few streaks are in both frames")
            return pair if isinstance(pair, NoResult) else unpaired
        if rate.sign_known:
            history.last_rate = rate
        return as_published(rate, centroids, from_lens)


def chord_turn(pair: FramePair, found: Correspondence, weighted: bool) -> Turn:
    """The turn, with a covariance from repeating the method on copies with fresh noise.

    A star's rays a and b in the two frames are the ends of its chord.

    1. Find the axis u where the chords' bisectors meet.
    2. Each star's angle about it is atan2((b × a)·u, a·b − (a·u)(b·u)). Scale that to the gap
       between the frames, as a rolling shutter times a star by its row.
    3. Average the angles, weighted by the squared sine of each star's distance from the axis.
    4. Repeat on copies with the centroids' noise added. The covariance is that of the
       least-squares turn, plus half the copies' mean square about it: they hold the noise twice.
    """
    earlier, later = (
        pair.earlier.only(found.earlier[:_CHORDS]),
        pair.later.only(found.later[:_CHORDS]),
    )
    noise = np.random.default_rng(0).normal(size=(2, _REPLICAS + 1, len(later), 2, 1))
    noise[:, 0] = 0
    starts, ends = (
        _with_noise(view, draws) for view, draws in zip((earlier, later), noise, strict=True)
    )
    axes = _intersect_bisectors(starts, ends, weighted)[:, None]
    # The camera turns against the stars' motion.
    sines = (cross(ends, starts) * axes).sum(axis=2)
    cosines = (starts * ends).sum(axis=2) - (starts * axes).sum(axis=2) * (ends * axes).sum(axis=2)
    rows_px = later.points.positions_px[:, 1] - earlier.points.positions_px[:, 1]
    angles = np.arctan2(sines, cosines) / (1 + rows_px * later.line_delay_s / pair.gap_s)
    levers = np.hypot(sines, cosines)  # a star at the axis does not constrain the angle
    turns = axes[:, 0] * ((angles * levers).sum(axis=1) / levers.sum(axis=1))[:, None]
    # The copies scatter about the truth as the pairs' best fit knows it, bias included.
    deviations = turns[1:] - found.turn.vector_rad
    return Turn(turns[0], deviations.T @ deviations / (2 * _REPLICAS) + found.turn.covariance_rad2)


def _with_noise(view: View, draws: Array) -> Array:
    """A copy of the view's rays for each set of standard normal draws (copies, n, 2, 1)."""
    camera, positions_px, covariances_px2 = view.points
    noisy_px = positions_px + (np.linalg.cholesky(covariances_px2) @ draws)[..., 0]
    return camera.unproject(noisy_px).reshape(len(draws), -1, 3)


def _intersect_bisectors(starts: Array, ends: Array, weighted: bool) -> Array:
    """The trimmed mean of the points where two bisectors meet, for each set of chords.

    1. A chord's bisector has the normal n = b − a, so two meet at ±(nᵢ × nⱼ), normalised.
    2. Start from the principal eigenvector of Σ p pᵀ over these points, which ignores their signs.
    3. Drop the points far from the axis, average the rest on its side of the sphere, and repeat.
    """
    one, other = np.triu_indices(starts.shape[1], 1)
    normals = ends - starts
    points = unit(cross(normals[:, one], normals[:, other]) + _TINY)
    weights = np.ones(points.shape[:2])
    if weighted:  # the paper favours chords near the image centre
        off_centre = np.linalg.norm((starts + ends)[..., :2], axis=2)
        weights /= off_centre[:, one] + off_centre[:, other] + 1e-12
    axes = np.linalg.eigh(points.transpose(0, 2, 1) @ points)[1][:, :, -1]
    for _ in range(_TRIM_ROUNDS):
        cosines = (points @ axes[:, :, None])[..., 0]
        distances = np.sqrt(np.maximum(1 - cosines**2, 0))
        kept = distances <= _TRIM * np.median(distances, axis=1, keepdims=True)
        axes = unit(((weights * kept * np.sign(cosines))[..., None] * points).sum(axis=1))
    return axes
