"""Frames that are not of one instant, as the stars show: torn, or an old picture encoded again."""

import math
from collections.abc import Sequence

import numpy as np

from star_tracker.maths.correspondence import Correspondence, FramePair, Turn
from star_tracker.maths.geometry import IDENTITY, Array, chi2_and_determinant, cross
from star_tracker.model.results import Cause, NoResult

_SURPRISE_CHI2 = 12.0  # about one steady frame in 20 passes it, and is then examined
# A tear's two parts are matched as one only if stars move less than this in a frame. Otherwise it
# moves the answer by a whole frame's turn or not at all, and the share tells those apart.
_BLENDED_PX, _WHOLE_FRAME_SHARE = 4.0, 0.3
_SIDE_STARS = 3  # on each side of a tear; fewer may be blends or satellites
_TEAR_CHI2 = 40.0  # over 6σ, as every row is tried
_LEAST_FRAMES, _MOST_FRAMES = 0.4, 8.0  # of motion across a tear; a poor lens makes far less
_OUTLIER_CHI2 = 16.0
_MEDIAN_CHI2 = 2 * math.log(2)  # for two degrees of freedom
_COPY_STARS, _COPY_SHARE = 8, 0.1  # chance gives so many stars so little scatter once in 10⁴


def picture_fault(
    pair: FramePair, found: Correspondence, expected: Turn | None, frame_share: float,
    predictions: Sequence[Turn],
) -> NoResult | None:  # fmt: skip
    """`expected` is the last rate's turn, and `frame_share` a period over this pair's gap."""
    turn_rad, camera = found.turn.vector_rad, pair.later.points.camera
    has_stopped = False
    if expected:

        def moved_px(vector_rad: Array) -> float:
            x, y, z = vector_rad.tolist()
            return math.hypot(x * camera.fx, y * camera.fx, z * camera.width / 3)

        miss_rad, turn_rad = turn_rad - expected.vector_rad, expected.vector_rad
        frame_px = moved_px(turn_rad) * frame_share
        if frame_px > _BLENDED_PX and moved_px(miss_rad) < _WHOLE_FRAME_SHARE * frame_px:
            return None
        spread = found.turn.covariance_rad2 + expected.covariance_rad2
        if chi2_and_determinant(miss_rad, spread)[0] < _SURPRISE_CHI2:
            return None
        has_stopped = moved_px(found.turn.vector_rad) < _WHOLE_FRAME_SHARE * frame_px

    rate_rad_s = found.turn.vector_rad / pair.gap_s
    before, after = (view.directions_at_stamp(rate_rad_s) for view in (pair.earlier, pair.later))
    carried = before.vectors @ found.orientation.reference_from_image
    earlier, later = found.earlier, found.later
    if rest := _rest_of_sky(pair, found, carried, predictions):
        earlier, later = np.append(earlier, rest[0]), np.append(later, rest[1])
        if not expected:
            turn_rad = max(turn_rad, rest[2], key=np.linalg.norm)
    if len(later) < 2 * _SIDE_STARS:
        return None
    rows_px = pair.later.points.positions_px[later, 1]
    order = rows_px.argsort()
    earlier, later = earlier[order], later[order]
    rays, misses = after.vectors[later], carried[earlier] - after.vectors[later]
    covariances = before.covariances_rad2[earlier] + after.covariances_rad2[later]
    variances = covariances.trace(axis1=1, axis2=2) / 2
    if has_stopped and len(later) >= _COPY_STARS:
        chi2 = np.median((misses**2).sum(axis=1) / variances)
        if chi2 < _COPY_SHARE * _MEDIAN_CHI2:
            return NoResult(
                Cause.REPEATED, "repeated picture: the stars and their noise are the last frame's"
            )
    # So that no one bright star makes a step.
    weights = 1 / np.maximum(variances, np.median(variances))
    if (first := _first_past_tear(rays, misses, weights, turn_rad * frame_share)) is None:
        return None
    row = rows_px[order[first - 1 : first + 1]].mean()
    return NoResult(
        Cause.TORN, f"torn frame: the stars above and below row {row:.0f} are of different times"
    )


def _rest_of_sky(
    pair: FramePair, found: Correspondence, carried: Array, predictions: Sequence[Turn]
) -> tuple[Array, Array, Array] | None:
    """If the top or bottom rows lost their stars: those stars' own match, and its turn."""
    camera = pair.later.points.camera
    places_px = camera.project(carried)
    lost = np.ones(len(carried), bool)
    lost[found.earlier] = False
    # Stars fainter than most that were matched come and go by chance.
    stars = np.flatnonzero(camera.contains(places_px))
    stars = stars[
        pair.earlier.fluxes[stars] >= np.quantile(pair.earlier.fluxes[found.earlier], 0.2)
    ]
    stars = stars[places_px[stars, 1].argsort()]
    for run in (stars, stars[::-1]):
        leads = np.where(lost[run], 1, -1).cumsum()
        if leads.max(initial=0) < _SIDE_STARS:
            continue
        band = run[: leads.argmax() + 1]
        band, spare = np.sort(band[lost[band]]), np.delete(np.arange(len(pair.later)), found.later)
        rest = FramePair(pair.earlier.only(band), pair.later.only(spare), pair.gap_s)
        if other := rest.match(predictions, min_stars=_SIDE_STARS):
            return band[other.earlier], spare[other.later], other.turn.vector_rad
    return None


def _first_past_tear(rays: Array, misses: Array, weights: Array, turn_rad: Array) -> int | None:
    """The first star, in row order, of a part that is whole frames ahead of the rest or behind.

    A star's ray b misses by r = φ × b + τ g. φ is one small turn for all, and g = θ × b is a
    frame's motion. τ is 0 before the tear, and its size in frames from there on.

    1. Take out the best φ. With A = Σ w (I − b bᵀ), it is A⁻¹ Σ w b × r.
    2. For each place of the tear, sum over the stars from there on: u = Σ w g·r, c = Σ w b × g,
       and n = Σ w g·g − cᵀ A⁻¹ c. Then τ = u / n, and χ² falls by u² / n.
    3. Take the best place, drop the stars that still miss, and do it once more.
    """
    flows = cross(np.broadcast_to(turn_rad, rays.shape), rays)
    for _ in range(2):
        weighted = weights[:, None] * rays
        inverse = np.linalg.pinv(weights.sum() * IDENTITY - weighted.T @ rays, hermitian=True)
        turn = inverse @ cross(weighted, misses).sum(axis=0)
        left = misses - cross(np.broadcast_to(turn, rays.shape), rays)
        pulls, sizes, levers = (
            each[::-1].cumsum(axis=0)[::-1]
            for each in (
                weights * (flows * left).sum(axis=1),
                weights * (flows**2).sum(axis=1),
                cross(weighted, flows),
            )
        )
        sizes = sizes - (levers @ inverse * levers).sum(axis=1)
        counts = (weights > 0)[::-1].cumsum()[::-1]
        allowed = (counts >= _SIDE_STARS) & (counts[0] - counts >= _SIDE_STARS) & (sizes > 0)
        gains = np.divide(pulls**2, sizes, out=np.zeros(len(rays)), where=allowed)
        if gains[first := int(gains.argmax())] < _TEAR_CHI2:
            return None
        frames = pulls[first] / sizes[first]
        left += frames * cross(np.broadcast_to(inverse @ levers[first], rays.shape), rays)
        left[first:] -= frames * flows[first:]
        chi2s = weights * (left**2).sum(axis=1)
        scale = max(float(np.median(chi2s)) / _MEDIAN_CHI2, 1.0)
        weights = weights * (chi2s < _OUTLIER_CHI2 * scale)
    is_torn = gains[first] > _TEAR_CHI2 * scale and _LEAST_FRAMES < abs(frames) < _MOST_FRAMES
    return first if is_torn else None
