"""Extract streaks: learn the smear from the brightest, then search for the rest with it."""

import math
from dataclasses import dataclass, replace

import cv2
import numpy as np

from star_tracker.extraction import tracing
from star_tracker.extraction.matched import matched_peaks
from star_tracker.extraction.smear import (
    directions,
    estimate_smear,
    give_shape,
    is_cut,
    lengths_px,
    longest_px,
    pixel_flow,
)
from star_tracker.extraction.spots import Probe, is_resolved
from star_tracker.imaging.fitting import (
    ANGLE,
    BEND,
    FLUX,
    LENGTH2,
    SKY,
    WIDTH,
    Optics,
    covariances,
    fit,
    flux_snrs,
    free_shape,
    measure_optics,
    new_stars,
)
from star_tracker.imaging.regions import FilteredImage
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.model.results import Smear

_SURE_STREAKS = 4  # this many that agree settle the smear
_MEASURED_STREAKS = 16
_MAX_STREAKS = 80
_MODEL_ERRORS = np.diag([4e-4, 1e-4])  # along a streak and across it, as shares of its length
_SCAN_STEPS = 6  # each way


@dataclass(frozen=True, eq=False)
class Streaks:
    stars: Array  # STAR records, moved to mid-exposure
    smear: Smear
    optics: Optics


class StreakFinder:
    """The search of one frame."""

    def __init__(self, look: Probe, camera: Camera, threshold_snr: float) -> None:
        self._look, self._camera, self._threshold_snr = look, camera, threshold_snr
        self._filtered = _without_hits(look)

    def find(self, last: Streaks | None) -> Streaks | None:
        """Start from the last frame's smear, the regions already found, or a cold search."""
        best = self._search(_loosened(last.smear), last.optics, trusted=True) if last else None
        pieces = self._look.stars
        for cold in (False, True):
            if _is_sure(best):
                break
            if cold:
                seeds = tracing.cold_seeds(self._filtered, self._look.optics)
                pieces = np.concatenate([pieces, seeds])
            pieces = tracing.join_pieces(self._filtered, pieces, self._look.optics)
            smear, agreeing = estimate_smear(pieces[is_resolved(pieces)], self._camera)
            if smear and (cold or smear.streak_count >= 3):
                optics = measure_optics(agreeing)
                best = _better(best, self._search(self._scan(smear, optics), optics))
        return best

    def _scan(self, smear: Smear, optics: Optics) -> Smear:
        """A streak or two leave one axis of the turn open: try along it for the most light."""
        variances, axes = np.linalg.eigh(smear.covariance_rad2)
        reach_rad = 1.5 * min(np.sqrt(variances[-1]), np.linalg.norm(smear.turn_rad)) * axes[:, -1]
        steps = min(int(longest_px(self._camera, reach_rad) / (5 * optics.width_px)), _SCAN_STEPS)
        if not steps:
            return smear
        turns = smear.turn_rad + np.linspace(-1, 1, 2 * steps + 1)[:, None] * reach_rad

        def light(turn_rad: Array) -> float:
            snrs = matched_peaks(self._filtered, self._camera, turn_rad, 4.5, _MEASURED_STREAKS)[2]
            return float(np.log(snrs / 4.5).sum())

        return replace(smear, turn_rad=max(turns, key=light))

    def _search(self, smear: Smear, optics: Optics, trusted: bool = False) -> Streaks | None:
        """Search, measure the smear from what is found, and search again if it has changed.

        A `trusted` smear fills in whatever too few streaks leave open.
        """
        prior = smear if trusted else None
        for turn in range(4):
            stars = self._candidates(smear, optics)
            brightest = stars[np.argsort(-stars["snr"])[:_MEASURED_STREAKS]]
            stretch = tracing.best_stretch(self._filtered, brightest)
            if stretch != 1 and turn < 2:
                smear, prior = replace(smear, turn_rad=stretch * smear.turn_rad), None
                continue
            free_shape(brightest)
            brightest["spread"][:, WIDTH] = 0.3 * optics.width_px
            brightest = fit(self._filtered.image, brightest, optics.gain)
            brightest = brightest[is_resolved(brightest)]
            measured, agreeing = estimate_smear(brightest, self._camera)
            if prior and (not measured or measured.streak_count < _SURE_STREAKS):
                measured, agreeing = estimate_smear(brightest, self._camera, prior)
            if not measured:
                return None
            change_px = min(
                longest_px(self._camera, measured.turn_rad + sign * smear.turn_rad)
                for sign in (1, -1)
            )
            smear, optics = measured, measure_optics(agreeing)
            if change_px < 3 * optics.width_px:
                break
        return Streaks(self._place(stars, smear, optics), smear, optics)

    def _candidates(self, smear: Smear, optics: Optics) -> Array:
        filtered = self._filtered
        positions, heights, _ = matched_peaks(
            filtered, self._camera, smear.turn_rad, self._threshold_snr, _MAX_STREAKS
        )
        stars = new_stars(
            positions, np.ones(len(heights)), optics.width_px, filtered.noise_at(positions)
        )
        give_shape(stars, self._camera, smear)
        stars["value"][:, FLUX] = heights / tracing.ridge_heights(filtered, stars)
        stars["spread"][:, SKY] *= 0.3  # a long window has little need of it, and it costs SNR
        if len(stars):
            shifts, _ = tracing.slide(filtered, stars)
            stars["value"][:, :2] += shifts[:, None] * directions(stars)[:, 0]
        stars["snr"] = stars["value"][:, FLUX] / stars["noise"] / np.sqrt(lengths_px(stars) + 3)
        return stars[self._camera.contains(stars["value"][:, :2])]

    def _place(self, starts: Array, smear: Smear, optics: Optics) -> Array:
        """Fit each streak with its shape near the smear's, and give it an honest covariance."""
        camera = self._camera
        to_mid_exposure = give_shape(starts, camera, smear)
        starts["value"][:, WIDTH] = optics.width_px
        starts["spread"][:, WIDTH] = 0.1 * optics.width_px
        # Each shape may be as far off as the smear is, which faint streaks overstate.
        flows = directions(starts) @ pixel_flow(camera, starts["value"][:, :2])
        lengths = lengths_px(starts) + 1
        unsure_px = np.sqrt(((flows @ smear.covariance_rad2) * flows).sum(axis=2))
        unsure_px[:, 0] = np.hypot(unsure_px[:, 0], 0.06 * lengths / smear.streak_count)
        starts["spread"][:, LENGTH2] = 2 * lengths * unsure_px[:, 0]
        starts["spread"][:, ANGLE] = unsure_px[:, 1] / lengths
        starts["spread"][:, BEND] = lengths * math.sqrt(smear.covariance_rad2[2, 2])
        stars = fit(self._filtered.image, starts, optics.gain)
        keep = stars["snr"] > self._threshold_snr + 0.3
        keep &= flux_snrs(stars) > 0.7 * self._threshold_snr
        stars, unsure_px, to_mid_exposure = stars[keep], unsure_px[keep, 0], to_mid_exposure[keep]
        if not len(stars):
            return stars

        axes = directions(stars)
        covariance = axes @ covariances(stars)[:, :2, :2] @ axes.transpose(0, 2, 1)
        shifts, variances = tracing.slide(self._filtered, stars)
        vague = np.maximum(variances, covariance[:, 0, 0]) > (0.7 * optics.width_px) ** 2
        vague &= lengths_px(stars) > 5 * optics.width_px
        covariance[vague, 0, 0] = np.maximum(variances[vague], (0.7 * optics.width_px) ** 2)
        covariance[vague, 0, 1] = covariance[vague, 1, 0] = 0
        # With one end out of sight, half of any error in the length goes into the middle.
        covariance[:, 0, 0] += is_cut(stars, camera, unsure_px) * unsure_px**2 / 4
        covariance += (lengths_px(stars)[:, None, None] * _MODEL_ERRORS) ** 2
        stars["value"][:, :2] += (vague * shifts)[:, None] * axes[:, 0] + to_mid_exposure
        stars["covariance"][:, :2, :2] = axes.transpose(0, 2, 1) @ covariance @ axes
        stars["misfit"] = 1  # already in the covariance
        return stars


def _loosened(smear: Smear) -> Smear:
    """A frame later the rate may have changed by a few percent."""
    change = 0.03**2 * smear.turn_rad @ smear.turn_rad * np.eye(3)
    return replace(smear, covariance_rad2=smear.covariance_rad2 + change)


def _is_sure(streaks: Streaks | None) -> bool:
    return streaks is not None and streaks.smear.streak_count >= _SURE_STREAKS


def _better(one: Streaks | None, other: Streaks | None) -> Streaks | None:
    found = [streaks for streaks in (one, other) if streaks]
    return max(found, key=lambda streaks: np.minimum(streaks.stars["snr"], 30).sum(), default=None)


def _without_hits(look: Probe) -> FilteredImage:
    """Erase hot pixels and particle hits, which a line filter would draw out into streaks."""
    image = look.filtered.image
    sharp = look.filtered.too_sharp(look.regions, look.optics.width_px)
    hits = np.concatenate([look.hot, look.regions[sharp]])
    width_px = look.optics.width_px if look.optics.width_px > 1.5 else 1.0
    if not len(hits) and width_px == look.filtered.width_px:
        return look.filtered
    residual = image.residual.copy()
    if len(hits):
        # Each bright pixel near a hit takes its neighbours' median, which spares a streak below.
        steps = np.arange(-3, 4)
        x, y = (np.round(hits[axis]).astype(int)[:, None, None] for axis in "xy")
        rows = np.clip(y + steps[:, None], 0, residual.shape[0] - 1)
        columns = np.clip(x + steps, 0, residual.shape[1] - 1)
        windows = residual[rows, columns]
        medians = cv2.medianBlur(windows.reshape(-1, len(steps)), 3).reshape(windows.shape)
        is_hit = windows > 2 * medians + 3 * hits["noise"][:, None, None]
        repaired = np.where(is_hit, medians, windows)
        residual[rows[:, 1:-1], columns[..., 1:-1]] = repaired[:, 1:-1, 1:-1]
    return FilteredImage(replace(image, residual=residual), min(width_px, 4.0))
