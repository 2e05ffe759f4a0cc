"""Between the shapes of streaks and the turn that drew them."""

import numpy as np

from star_tracker.imaging.fitting import ANGLE, LENGTH2, WIDTH, covariances, flux_snrs
from star_tracker.imaging.paths import directions, lengths_px
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera, field_grid
from star_tracker.model.results import Smear

_MIN_SNR = 4.5  # of a streak's flux; a fainter one's shape is mostly noise
_MAX_STREAKS = 24  # the brightest, which hold nearly all that is known of the turn
_SEED_STREAKS = 8  # whose 36 pairs, each in two senses, give the turns to choose from
_OUTLIER_CHI2 = 12.0  # of two degrees of freedom, which one true streak in 400 exceeds
_REFITS = 3  # tuned: each lets the inliers follow the turn
_MAX_VOTE = 20.0  # tuned: a streak votes with its SNR, up to this, so that no one trail decides
_CONVINCING_VOTES = 2 * _MIN_SNR  # one faint streak may be noise, and two that agree are not
_SMEARED_VOTE_SHARE = 0.5  # tuned, and below 1 because faint streaks also pass for round spots
_PRIOR_LENGTHS = 4.0  # σ of the turn, in longest streaks: too wide to bias what they do fix
_CLEAR_SNR = 9.0  # tuned: from here a fit tells a short streak from a spot
_CLEAR_SHARE = 0.7  # tuned: "most", leaving room for doubles and trails
_LEAST_WIDTH_PX = 0.8  # a sharper spot's fitted length says more of the pixels than of the star
_EDGE_PX = 2.0  # an end this near the frame's edge may lie beyond it
_CUT_VARIANCE_PX2 = 1e6  # a cut streak's length is unknown
_ENDS_WIDTHS = 4.0  # a streak longer than this many σ has two separate ends
_ENDS_DOUBT = 4.0  # tuned: the weight of the second-order term in a faint streak's length
_ABERRATION_WIDTHS = 8.0  # chosen: no usable lens stretches a spot to more σ than this
_STRETCH_WIDTHS = 0.3  # tuned: σ of the length that aberrations give a round spot
# σ of a streak's length, as a share of it. They are the triangle search's two slacks of a lens.
_CALIBRATED_LENS_ERROR, _ROUGH_LENS_ERROR = 0.003, 0.02
SMEARED_WIDTHS = 2.2  # a shorter smear is a slightly wider spot


def is_cut(stars: Array, camera: Camera, margins_px: Array | float = 0) -> Array:
    """Whether an end of each streak lies at the frame's edge or beyond."""
    reaches_px = lengths_px(stars) / 2 + _EDGE_PX + margins_px
    half = np.abs(directions(stars)[:, 0]) * reaches_px[:, None]
    return (np.abs(stars["value"][:, :2] - camera.centre_px) + half > camera.centre_px).any(axis=1)


def pixel_flow(camera: Camera, positions_px: Array) -> Array:
    """How stars move on the image per radian that the camera turns: (n, 2, 3)."""
    return camera.project_with_flows(camera.unproject(positions_px))[1]


def longest_px(camera: Camera, turn_rad: Array) -> float:
    """The longest streak that a turn draws in the field."""
    return float(np.linalg.norm(pixel_flow(camera, field_grid(camera, 2)) @ turn_rad, axis=1).max())


def are_shorter(stars: Array, widths: float, count: int) -> bool:
    """Whether `count` clear stars, and most of those there are, are shorter than this many σ."""
    clear = stars["value"][stars["snr"] > _CLEAR_SNR]
    short = clear[:, LENGTH2] < (widths * np.maximum(clear[:, WIDTH], _LEAST_WIDTH_PX)) ** 2
    return bool(np.count_nonzero(short) >= max(count, _CLEAR_SHARE * len(clear)))


def estimate_smear(
    stars: Array, camera: Camera, expected: Smear | None = None
) -> tuple[Smear | None, Array]:
    """The turn that explains the most of these freely fitted streaks, and the streaks it explains.

    The model: during the exposure the camera turns by a small rotation vector t. Along and across
    its own axes, streak i then has the extent Dᵢ t, where Dᵢ (2 × 3) is the pixel flow at its
    middle in those axes, and dᵢ is the first row. The extent that was measured is (sᵢ Lᵢ, 0), with
    the weights Wᵢ = diag(wᵢ, w′ᵢ). The sense sᵢ = ±1 is unknown: a streak has no arrow. So

        χ²ᵢ(t) = wᵢ (|dᵢ·t| − Lᵢ)² + w′ᵢ (Dᵢ t)₂²

    and for given senses, with a prior of mean t₀ and precision P, the least-squares turn is

        t = C (Σ sᵢ wᵢ Lᵢ dᵢ + P t₀),   C = (Σ Dᵢᵀ Wᵢ Dᵢ + P)⁻¹.

    1. Start from the `expected` turn. Without one, solve each pair of the brightest streaks in both
       relative senses, and take the turn with the least Σ vᵢ min(χ²ᵢ, limit). The vote vᵢ is the
       streak's SNR, capped.
    2. Take the streaks with χ²ᵢ under the limit, set sᵢ = sign(dᵢ·t), solve, and repeat.
    3. Compare the votes of the whole streaks that t explains as smeared with those of the streaks
       that t = 0 explains. The smear is None if standing still does as well. Where t is as short as
       a lens's aberrations, the short streaks that deny it vote for standing still too.
    4. Scale C by the inliers' χ² per degree of freedom, if that is above 1.

    Without an `expected` turn, t and −t are alike, and either may be returned.
    """
    snrs = flux_snrs(stars)
    order = np.argsort(-snrs, kind="stable")[: min(np.count_nonzero(snrs > _MIN_SNR), _MAX_STREAKS)]
    stars, votes = stars[order], np.minimum(snrs[order], _MAX_VOTE)
    if not len(stars):
        return None, stars
    lengths, weights = lengths_px(stars), _shape_weights(stars, camera)
    design = directions(stars) @ pixel_flow(camera, stars["value"][:, :2])  # D
    normal_matrices = np.einsum("nai,na,naj->nij", design, weights, design)  # Dᵀ W D
    right_sides = design[:, 0] * (weights[:, 0] * lengths)[:, None]  # w L d
    # Any one streak leaves the turn about its own star open; prefer little of it.
    prior_precision = np.eye(3) / (_PRIOR_LENGTHS * (lengths.max() + 1) / camera.fx) ** 2
    prior_right_side = np.zeros(3)
    if expected:
        prior_precision = np.linalg.inv(expected.covariance_rad2)
        prior_right_side = prior_precision @ expected.turn_rad

    def chi2(turns_rad: Array) -> Array:
        along, across = np.einsum("nai,...i->a...n", design, turns_rad)
        return weights[:, 0] * (np.abs(along) - lengths) ** 2 + weights[:, 1] * across**2

    if expected:
        turn_rad = expected.turn_rad
    else:
        turns_rad = _turns_of_pairs(normal_matrices, right_sides, prior_precision)
        turn_rad = turns_rad[np.argmin(np.minimum(chi2(turns_rad), _OUTLIER_CHI2) @ votes)]
    for _ in range(_REFITS):
        inliers = chi2(turn_rad) < _OUTLIER_CHI2
        senses = np.sign(design[inliers, 0] @ turn_rad)
        covariance = np.linalg.inv(normal_matrices[inliers].sum(axis=0) + prior_precision)
        turn_rad = covariance @ (senses @ right_sides[inliers] + prior_right_side)

    whole = inliers & ~is_cut(stars, camera)
    widths, explained = stars["value"][:, WIDTH], np.abs(design[:, 0] @ turn_rad)
    smeared = explained > SMEARED_WIDTHS * widths
    still = chi2(np.zeros(3)) < _OUTLIER_CHI2
    still |= ~inliers & (np.maximum(explained, lengths) < _ABERRATION_WIDTHS * widths)
    is_convincing = votes @ whole > (0 if expected else _CONVINCING_VOTES)
    if not is_convincing or votes @ (whole & smeared) <= _SMEARED_VOTE_SHARE * votes @ still:
        return None, stars[:0]
    degrees_of_freedom = max(2 * np.count_nonzero(inliers) - 3, 1)
    reduced_chi2 = chi2(turn_rad)[inliers].sum() / degrees_of_freedom
    return Smear(turn_rad, covariance * max(reduced_chi2, 1), int(whole.sum())), stars[inliers]


def _turns_of_pairs(normal_matrices: Array, right_sides: Array, prior_precision: Array) -> Array:
    """The turn (n, 3) that each pair of the first streaks gives, in each relative sense.

    A streak is also paired with itself, for a frame that has only one true streak.
    """
    one, other = np.triu_indices(min(len(right_sides), _SEED_STREAKS))
    signed = right_sides[one] + np.array([1, -1])[:, None, None] * right_sides[other]
    matrices = normal_matrices[one] + normal_matrices[other] + prior_precision
    return np.linalg.solve(matrices, signed[..., None]).reshape(-1, 3)


def _shape_weights(stars: Array, camera: Camera) -> Array:
    """1/σ² of each streak's extent, along it and across.

    The fit gives L² with an error e, so σ² of L is e² / 4L². An e in the divisor keeps that finite
    for a round spot. Across, σ² is (L² + e) times the variance of the streak's angle.
    """
    covariance, lengths2 = covariances(stars), stars["value"][:, LENGTH2]
    widths, sigma_length2 = stars["value"][:, WIDTH], np.sqrt(covariance[:, LENGTH2, LENGTH2])
    along = sigma_length2**2 / (4 * lengths2 + sigma_length2)
    # The ends of a faint streak are less sure than the slope of the likelihood says.
    along += (_ENDS_DOUBT * along / widths) ** 2 * (lengths2 > (_ENDS_WIDTHS * widths) ** 2)
    along[is_cut(stars, camera)] = _CUT_VARIANCE_PX2
    across = (lengths2 + sigma_length2) * covariance[:, ANGLE, ANGLE]
    # What the model lacks. Aberrations stretch a spot, which matters less as the streak's own
    # variance, L² / 12, outgrows the spot's. And the lens is not quite known.
    floor = (_STRETCH_WIDTHS * widths) ** 2 * widths**2 / (widths**2 + lengths2 / 12)
    floor += (_CALIBRATED_LENS_ERROR if camera.calibrated else _ROUGH_LENS_ERROR) ** 2 * lengths2
    return 1 / (np.column_stack([along, across]) + floor[:, None])
