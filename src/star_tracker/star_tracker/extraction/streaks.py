"""Search a frame for streaks: learn the smear from the brightest, then find the rest with it."""

from dataclasses import replace

import numpy as np

from star_tracker.extraction import tracing
from star_tracker.extraction.matched import matched_peaks
from star_tracker.extraction.measurement import Fitted
from star_tracker.extraction.smear import estimate_smear, longest_px
from star_tracker.extraction.spots import FILTER_WIDTH_PX, SOFT_WIDTH_PX, Probe, is_resolved
from star_tracker.extraction.streak_fit import (
    BROAD_WIDTHS,
    MEASURED_STREAKS,
    SURE_STREAKS,
    SmearGuess,
    measure_smear,
    place_streaks,
    start_streaks,
)
from star_tracker.imaging.defects import erase_hits
from star_tracker.imaging.fitting import WIDTH, Optics, measure_optics
from star_tracker.imaging.regions import FilteredImage
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.model.results import Smear
from star_tracker.settings import Settings

_MAX_STREAKS = 80  # more would cover much of a frame, and cost more than they tell
_SEARCH_ROUNDS, _STRETCH_ROUNDS = 4, 2
_SETTLED_WIDTHS = 3.0  # a smear that changes by less leaves the matched filter on its streaks
_SCAN_STEPS = 6  # each way
_SCAN_SIGMAS = 1.5
_SCAN_STEP_WIDTHS = 5.0  # at the ends of the longest streak, which keeps most of it in the filter
_SCAN_SNR = 4.5  # just above the highest peaks of noise
_CAPPED_SNR = 30.0  # so that one bright trail cannot outweigh a field of streaks
_WIDEST_FILTER_PX = 4.0


class StreakFinder:
    """The search of one frame."""

    def __init__(self, probe: Probe, camera: Camera, threshold_snr: float) -> None:
        self._probe, self._camera, self._threshold_snr = probe, camera, threshold_snr
        self._filtered = _without_hits(probe)

    def find(self, guess: SmearGuess | None) -> Fitted | None:
        """Start from the guess, then from the regions already found, then from a cold search."""
        best = self._search(guess, trusted=True) if guess else None
        if best and guess and guess.is_predicted and len(best.stars) >= SURE_STREAKS:
            return best
        pieces = self._probe.stars
        for cold in (False, True):
            if best and best.smear and best.smear.streak_count >= SURE_STREAKS:
                break
            if cold:
                seeds = tracing.cold_seeds(self._filtered, self._probe.optics)
                pieces = np.concatenate([pieces, seeds])
            pieces = tracing.join_pieces(self._filtered, pieces, self._probe.optics)
            smear, agreeing = estimate_smear(_narrowest(pieces), self._camera)
            if smear and (cold or smear.streak_count >= SURE_STREAKS - 1):
                optics = measure_optics(agreeing)
                best = _better(best, self._search(SmearGuess(self._scan(smear, optics), optics)))
        return best if best and len(best.stars) else None

    def _scan(self, smear: Smear, optics: Optics) -> Smear:
        """A streak or two leave one axis of the turn open: try along it for the most light."""
        variances, axes = np.linalg.eigh(smear.covariance_rad2)
        sigma_rad = min(np.sqrt(max(variances[-1], 0)), np.linalg.norm(smear.turn_rad))
        reach_rad = _SCAN_SIGMAS * sigma_rad * axes[:, -1]
        step_px = _SCAN_STEP_WIDTHS * optics.width_px
        steps = min(int(longest_px(self._camera, reach_rad) / step_px), _SCAN_STEPS)
        if not steps:
            return smear
        turns = smear.turn_rad + np.linspace(-1, 1, 2 * steps + 1)[:, None] * reach_rad

        def light(turn_rad: Array) -> float:
            peaks = matched_peaks(
                self._filtered, self._camera, turn_rad, _SCAN_SNR, MEASURED_STREAKS
            )
            return float(np.log(peaks[2] / _SCAN_SNR).sum())

        return replace(smear, turn_rad=max(turns, key=light))

    def _search(self, guess: SmearGuess, trusted: bool = False) -> Fitted | None:
        """Search, measure the smear from what is found, and search again if it has changed.

        A `trusted` smear fills in whatever too few streaks leave open.
        """
        filtered, camera = self._filtered, self._camera
        prior = guess if trusted else None
        for done in range(_SEARCH_ROUNDS):
            smear, optics = guess.smear, guess.optics
            positions, heights, _ = matched_peaks(
                filtered, camera, smear.turn_rad, self._threshold_snr, _MAX_STREAKS
            )
            noises = filtered.noise_at(positions)
            stars = start_streaks(filtered, camera, positions, heights, noises, smear, optics)
            may_stretch = done < _STRETCH_ROUNDS and not guess.is_predicted
            stretch = tracing.best_stretch(filtered, stars[:MEASURED_STREAKS]) if may_stretch else 1
            if stretch != 1:
                guess = SmearGuess(replace(smear, turn_rad=stretch * smear.turn_rad), optics)
                prior = None
                continue
            if not (measured := measure_smear(filtered.image, camera, stars, optics, prior)):
                return None
            change_px = min(
                longest_px(camera, measured.smear.turn_rad + sign * smear.turn_rad)
                for sign in (1, -1)
            )
            guess = measured
            if change_px < _SETTLED_WIDTHS * guess.optics.width_px:
                break
        return place_streaks(filtered, camera, stars, guess, self._threshold_snr)


def find_known_streaks(
    filtered: FilteredImage, camera: Camera, guess: SmearGuess, settings: Settings
) -> Fitted:
    """Hold the smear as it is given. Measuring it would follow the brightest, which are clutter."""
    smear, threshold_snr = replace(guess.smear, streak_count=0), settings.threshold_snr
    positions, heights, _ = matched_peaks(
        filtered, camera, smear.turn_rad, threshold_snr, settings.max_stars
    )
    noises = filtered.noise_at(positions)
    stars = start_streaks(filtered, camera, positions, heights, noises, smear, guess.optics)
    return place_streaks(
        filtered, camera, stars, SmearGuess(smear, guess.optics, True), threshold_snr
    )


def _narrowest(pieces: Array) -> Array:
    """Those as thin as the thinner ones. What is left of glare is broader than stars."""
    pieces = pieces[is_resolved(pieces)]
    if not len(pieces):
        return pieces
    widths_px = pieces["value"][:, WIDTH]
    return pieces[widths_px < BROAD_WIDTHS * max(np.percentile(widths_px, 25), FILTER_WIDTH_PX)]


def _better(one: Fitted | None, other: Fitted | None) -> Fitted | None:
    return max(
        filter(None, (one, other)),
        key=lambda fitted: np.minimum(fitted.stars["snr"], _CAPPED_SNR).sum(),
        default=None,
    )


def _without_hits(probe: Probe) -> FilteredImage:
    """Erase hot pixels and particle hits, which a line filter would draw out into streaks."""
    image, spot_width_px = probe.filtered.image, probe.optics.width_px
    width_px = spot_width_px if spot_width_px > SOFT_WIDTH_PX else FILTER_WIDTH_PX
    if image.weights is None:  # a locally flattened image has none left
        image = replace(image, residual=image.residual.copy())
        erase_hits(image, spot_width_px)
    elif width_px == probe.filtered.width_px:
        return probe.filtered
    return FilteredImage(image, min(width_px, _WIDEST_FILTER_PX))
