"""Between the shapes of streaks and the turn that drew them."""

import numpy as np

from star_tracker.imaging.fitting import ANGLE, BEND, LENGTH2, WIDTH, covariances, flux_snrs
from star_tracker.maths.geometry import Array, rotate
from star_tracker.model.camera import Camera, pixel_grid
from star_tracker.model.results import Smear

_MIN_SNR = 4.5
_MAX_STREAKS = 24
_SEED_STREAKS = 8
_OUTLIER_CHI2 = 12.0
SMEARED_WIDTHS = 2.2  # a shorter smear is a slightly wider spot


def directions(stars: Array) -> Array:
    """Unit vectors (n, 2, 2) along each streak and across it."""
    cos, sin = np.cos(stars["value"][:, ANGLE]), np.sin(stars["value"][:, ANGLE])
    return np.stack([cos, sin, -sin, cos], axis=1).reshape(-1, 2, 2)


def lengths_px(stars: Array) -> Array:
    return np.sqrt(stars["value"][:, LENGTH2])


def is_cut(stars: Array, camera: Camera, margins_px: Array | float = 0) -> Array:
    """Whether an end of each streak lies at the frame's edge or beyond."""
    half = np.abs(directions(stars)[:, 0]) * (lengths_px(stars) / 2 + 2 + margins_px)[:, None]
    return (np.abs(stars["value"][:, :2] - camera.centre_px) + half > camera.centre_px).any(axis=1)


def pixel_flow(camera: Camera, positions_px: Array) -> Array:
    """How stars move on the image per radian that the camera turns: (n, 2, 3)."""
    return camera.project_with_flows(camera.unproject(positions_px))[1]


def longest_px(camera: Camera, turn_rad: Array) -> float:
    """The longest streak that a turn draws in the field."""
    return float(np.linalg.norm(pixel_flow(camera, pixel_grid(camera, 2)) @ turn_rad, axis=1).max())


def give_shape(stars: Array, camera: Camera, smear: Smear) -> Array:
    """Set and hold each star's length, direction and bend.

    Returns the step from the middle of each streak to where its star was at mid-exposure: the
    two differ because a star's speed changes across the field.
    """
    value = stars["value"]
    rays = camera.unproject(value[:, :2])
    start, end = camera.project(rotate(rays, smear.turn_rad * np.array([[[0.5]], [[-0.5]]])))
    chords = end - start
    value[:, LENGTH2] = (chords**2).sum(axis=1)
    value[:, ANGLE] = np.arctan2(chords[:, 1], chords[:, 0])
    axes = directions(stars)
    along, across = np.einsum("nij,nj->in", axes, (start + end) / 2 - value[:, :2])
    value[:, BEND] = 4 * across
    stars["spread"][:, LENGTH2:] = 0
    return -along[:, None] * axes[:, 0]


def are_shorter(stars: Array, widths: float, count: int) -> bool:
    """Whether `count` clear stars, and most of those there are, are shorter than this many σ."""
    clear = stars["value"][stars["snr"] > 9]
    short = clear[:, LENGTH2] < (widths * np.maximum(clear[:, WIDTH], 0.8)) ** 2
    return bool(np.count_nonzero(short) >= max(count, 0.7 * len(clear)))


def estimate_smear(
    stars: Array, camera: Camera, expected: Smear | None = None
) -> tuple[Smear | None, Array]:
    """The turn that explains the most of these freely fitted streaks, and the streaks it explains.

    The smear is None if no turn does better than standing still.
    """
    snrs = flux_snrs(stars)
    order = np.argsort(-snrs, kind="stable")[: min(np.count_nonzero(snrs > _MIN_SNR), _MAX_STREAKS)]
    stars = stars[order]
    if not len(stars):
        return None, stars
    lengths, weights = lengths_px(stars), _shape_weights(stars, camera)
    # Along its own axes a streak is (±length, 0), and the turn predicts design @ turn.
    design = directions(stars) @ pixel_flow(camera, stars["value"][:, :2])
    normals = np.einsum("nai,na,naj->nij", design, weights, design)
    pulls = design[:, 0] * (weights[:, 0] * lengths)[:, None]
    # Any one streak leaves the turn about its own star open; prefer little of it.
    prior = np.eye(3) / (4 * (lengths.max() + 1) / camera.fx) ** 2
    prior_pull = np.zeros(3)
    if expected:
        prior = np.linalg.inv(expected.covariance_rad2)
        prior_pull = prior @ expected.turn_rad

    def chi2(turns: Array) -> Array:
        along, across = np.einsum("nai,...i->a...n", design, turns)
        return weights[:, 0] * (np.abs(along) - lengths) ** 2 + weights[:, 1] * across**2

    one, other = np.triu_indices(min(len(stars), _SEED_STREAKS))
    signed = pulls[one] + np.array([1, -1])[:, None, None] * pulls[other]
    turns = np.linalg.solve(normals[one] + normals[other] + prior, signed[..., None]).reshape(-1, 3)
    say = np.minimum(snrs[order], 20)
    turn = turns[np.argmin(np.minimum(chi2(turns), _OUTLIER_CHI2) @ say)]
    turn = expected.turn_rad if expected else turn
    for _ in range(3):
        inliers = chi2(turn) < _OUTLIER_CHI2
        covariance = np.linalg.inv(normals[inliers].sum(axis=0) + prior)
        turn = covariance @ (np.sign(design[inliers, 0] @ turn) @ pulls[inliers] + prior_pull)

    whole = inliers & ~is_cut(stars, camera)
    smeared = np.abs(design[:, 0] @ turn) > SMEARED_WIDTHS * stars["value"][:, WIDTH]
    convincing = say @ whole > (0 if expected else 9)  # one faint streak may be noise
    still = chi2(np.zeros(3)) < _OUTLIER_CHI2
    if not convincing or say @ (whole & smeared) <= 0.5 * say @ still:
        return None, stars[:0]
    scatter = chi2(turn)[inliers].sum() / max(2 * np.count_nonzero(inliers) - 3, 1)
    return Smear(turn, covariance * max(scatter, 1), int(whole.sum())), stars[inliers]


def _shape_weights(stars: Array, camera: Camera) -> Array:
    """1/σ² of each streak's extent, along it and across."""
    covariance, lengths2 = covariances(stars), stars["value"][:, LENGTH2]
    widths, sigma_length2 = stars["value"][:, WIDTH], np.sqrt(covariance[:, LENGTH2, LENGTH2])
    along = sigma_length2**2 / (4 * lengths2 + sigma_length2)
    # The ends of a faint streak are less sure than the slope of the likelihood says.
    along += (4 * along / widths) ** 2 * (lengths2 > (4 * widths) ** 2)
    along[is_cut(stars, camera)] = 1e6
    across = (lengths2 + sigma_length2) * covariance[:, ANGLE, ANGLE]
    # What the model lacks: aberrations that stretch a spot, and a lens not quite known.
    floor = (0.3 * widths) ** 2 * widths**2 / (widths**2 + lengths2 / 12)
    floor += (0.003 if camera.calibrated else 0.02) ** 2 * lengths2
    return 1 / (np.column_stack([along, across]) + floor[:, None])
