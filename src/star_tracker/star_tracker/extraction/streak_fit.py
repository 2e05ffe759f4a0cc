"""Fit streaks whose rough places are known: first for their smear, then each for its position."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from star_tracker.extraction import tracing
from star_tracker.extraction.measurement import Fitted
from star_tracker.extraction.smear import are_shorter, estimate_smear, is_cut, pixel_flow
from star_tracker.extraction.spots import is_resolved
from star_tracker.imaging.background import FlatImage
from star_tracker.imaging.fitting import (
    ANGLE,
    BEND,
    FLUX,
    LENGTH2,
    SKY,
    WIDTH,
    Optics,
    fit,
    flux_snrs,
    free_shape,
    measure_optics,
    new_stars,
    position_covariances,
    widened,
)
from star_tracker.imaging.paths import directions, give_shape, lengths_px
from star_tracker.imaging.regions import Filtered
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.model.results import Smear

SURE_STREAKS = 4  # this many that agree settle the smear: two fix it, and two more check it
MEASURED_STREAKS = 16  # fainter ones add little to the smear, and their ends mislead
LONG_WIDTHS = 5.0  # from here, only a streak's ends place it along its length
BROAD_WIDTHS = 1.6  # of the frame's: 3σ for the faintest streak
_SKY_SHARE = 0.3  # of a spot's freedom in the sky level, which costs a long streak its faint light
_FREE_WIDTH_SHARE, _HELD_WIDTH_SHARE = 0.3, 0.1  # σ of a width while the smear is measured; after
_LENGTH_DOUBT = 0.06  # of a length that one faint streak gave; it falls with their number
_MODEL_ERRORS = np.diag([4e-4, 1e-4])  # along a streak and across it, as shares of its length
_FIT_GAIN_SNR = 0.3  # what noise gains from being fitted, on top of the threshold
_FLUX_SNR_SHARE = 0.7  # of the threshold: the flux's own ratio is lowered by the free sky and shape
_CONTRADICTION_CHI2 = 25.0  # 5σ between a prediction and the streaks, which then count alone
_SHRUNK_SHARE = 0.5  # chosen: of the predicted length, far below what noise does to a clear streak
_VAGUE_WIDTHS = 0.7  # an error larger than this is beyond the reach of the fit's own estimate


class SmearGuess(NamedTuple):
    smear: Smear
    optics: Optics
    is_predicted: bool = False  # by a lock, whose covariance holds for this very frame
    measured: Smear | None = None  # what this frame's streaks alone say, if that differs


def start_streaks(
    filtered: Filtered,
    camera: Camera,
    positions_px: Array,
    heights: Array,
    noises: Array,
    smear: Smear,
    optics: Optics,
) -> Array:
    """STAR records of the smear's shape, slid to their likeliest places, the clearest first."""
    stars = new_stars(positions_px, np.ones(len(heights)), optics.width_px, noises)
    give_shape(stars, camera, smear)
    stars["value"][:, FLUX] = heights / tracing.ridge_heights(filtered, stars)
    stars["spread"][:, SKY] *= _SKY_SHARE
    if len(stars):
        shifts, _ = tracing.slide(filtered, stars)
        stars["value"][:, :2] += shifts[:, None] * directions(stars)[:, 0]
    areas_px2 = lengths_px(stars) + 3  # up to a factor; 3 px is a round spot's own length
    stars["snr"] = stars["value"][:, FLUX] / stars["noise"] / np.sqrt(areas_px2)
    stars = stars[camera.contains(stars["value"][:, :2])]
    if filtered.image.weights is not None:  # what is left of glare or a limb is broader than stars
        free = fit(filtered.image, stars, optics.gain)
        stars = stars[
            (free["value"][:, WIDTH] < BROAD_WIDTHS * optics.width_px) | (free["saturated"] > 0)
        ]
    return stars[np.argsort(-stars["snr"], kind="stable")]


def measure_smear(
    image: FlatImage, camera: Camera, starts: Array, optics: Optics, prior: SmearGuess | None
) -> SmearGuess | None:
    """From free fits of the first streaks. A `prior` fills in what too few of them leave open.

    In a fast turn a lock knows the smear better than a few faint streaks do, so the two are
    combined unless they contradict each other.
    """
    stars = starts[:MEASURED_STREAKS].copy()
    free_shape(stars)
    stars["spread"][:, WIDTH] = _FREE_WIDTH_SHARE * optics.width_px
    stars = fit(image, stars, optics.gain)
    stars = stars[is_resolved(stars)]
    smear, agreeing = estimate_smear(stars, camera)
    is_sure = smear and smear.streak_count >= SURE_STREAKS
    if prior and prior.is_predicted:
        if not (smear and is_sure):
            return prior if len(stars) and not _have_shrunk(stars, starts, optics) else None
        if combined := _combined(prior.smear, smear):
            return SmearGuess(combined, measure_optics(agreeing), True, smear)
    elif prior and not is_sure:
        smear, agreeing = estimate_smear(stars, camera, prior.smear)
    return SmearGuess(smear, measure_optics(agreeing)) if smear else None


def _have_shrunk(stars: Array, starts: Array, optics: Optics) -> bool:
    """Whether clear stars are far shorter than predicted, as when the camera has just stopped."""
    widths = float(np.median(lengths_px(starts))) / optics.width_px
    return are_shorter(stars, _SHRUNK_SHARE * widths, SURE_STREAKS)


def _combined(predicted: Smear, measured: Smear) -> Smear | None:
    """A Kalman update of the prediction, which also knows the sense of the turn."""
    sign = math.copysign(1, measured.turn_rad @ predicted.turn_rad)
    miss_rad = sign * measured.turn_rad - predicted.turn_rad
    precision = np.linalg.inv(predicted.covariance_rad2 + measured.covariance_rad2)
    if miss_rad @ precision @ miss_rad > _CONTRADICTION_CHI2:
        return None
    gain = predicted.covariance_rad2 @ precision
    covariance = gain @ measured.covariance_rad2
    turn_rad = predicted.turn_rad + gain @ miss_rad
    return replace(measured, turn_rad=turn_rad, covariance_rad2=(covariance + covariance.T) / 2)


def place_streaks(
    filtered: Filtered, camera: Camera, starts: Array, guess: SmearGuess, threshold_snr: float
) -> Fitted:
    """Fit each streak with its shape near the smear's, and give it an honest covariance.

    1. The priors on length, direction and bend are the smear's covariance, seen at that star.
    2. A faint streak's place along its length is the mean over all likely places, with their
       variance. The nearest optimum would overstate what is known.
    3. With one end out of sight, half of any error in the length goes into the middle.
    4. The position moves from the streak's middle to where its star was at mid-exposure.
    """
    smear, optics = guess.smear, guess.optics
    starts = starts.copy()
    to_mid_exposure = give_shape(starts, camera, smear)
    starts["value"][:, WIDTH] = optics.width_px
    starts["spread"][:, WIDTH] = _HELD_WIDTH_SHARE * optics.width_px
    flows = directions(starts) @ pixel_flow(camera, starts["value"][:, :2])
    lengths = lengths_px(starts) + 1
    unsure_px = np.sqrt(((flows @ smear.covariance_rad2) * flows).sum(axis=2))
    if not guess.is_predicted:
        unsure_px[:, 0] = np.hypot(
            unsure_px[:, 0], _LENGTH_DOUBT * lengths / max(smear.streak_count, 1)
        )
    starts["spread"][:, LENGTH2] = 2 * lengths * unsure_px[:, 0]
    starts["spread"][:, ANGLE] = unsure_px[:, 1] / lengths
    starts["spread"][:, BEND] = lengths * math.sqrt(smear.covariance_rad2[2, 2])
    stars = fit(filtered.image, starts, optics.gain)
    keep = stars["snr"] > threshold_snr + _FIT_GAIN_SNR
    keep &= flux_snrs(stars) > _FLUX_SNR_SHARE * threshold_snr
    stars, unsure_px, to_mid_exposure = stars[keep], unsure_px[keep, 0], to_mid_exposure[keep]
    fitted = Fitted(filtered.image, stars, optics, guess.measured or smear, are_streaks=True)
    if not len(stars):
        return fitted

    axes, lengths = directions(stars), lengths_px(stars)
    covariance = axes @ position_covariances(stars) @ axes.transpose(0, 2, 1)
    shifts, variances = tracing.slide(filtered, stars)
    least_vague = (_VAGUE_WIDTHS * optics.width_px) ** 2
    vague = np.maximum(variances, covariance[:, 0, 0]) > least_vague
    vague &= lengths > LONG_WIDTHS * optics.width_px
    covariance[vague, 0, 0] = np.maximum(variances[vague], least_vague)
    covariance[vague, 0, 1] = covariance[vague, 1, 0] = 0
    covariance[:, 0, 0] += is_cut(stars, camera, unsure_px) * unsure_px**2 / 4
    covariance += (lengths[:, None, None] * _MODEL_ERRORS) ** 2
    stars["value"][:, :2] += (vague * shifts)[:, None] * axes[:, 0] + to_mid_exposure
    stars["covariance"][:, :2, :2] = axes.transpose(0, 2, 1) @ covariance @ axes
    # The misfit is in the covariance already, and would be put there again.
    stars["covariance"][:, :2, :2] /= widened(
        np.ones((len(stars), 1, 1)), stars["misfit"], stars["core_pixels"]
    )
    return fitted
