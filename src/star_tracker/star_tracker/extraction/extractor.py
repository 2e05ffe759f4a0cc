"""The extraction stage: one frame in, its centroids out, whether they are spots or streaks."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from star_tracker.extraction import spots
from star_tracker.extraction.colour import fit_colours
from star_tracker.extraction.fixed_pattern import HotPixels
from star_tracker.extraction.smear import SMEARED_WIDTHS, are_shorter, estimate_smear
from star_tracker.extraction.streaks import StreakFinder, Streaks
from star_tracker.imaging.background import FlatImage, flatten
from star_tracker.imaging.fitting import (
    FLUX,
    STAR,
    Optics,
    centres_of_gravity,
    covariances,
    measure_optics,
)
from star_tracker.imaging.regions import FilteredImage
from star_tracker.maths.geometry import Array, median
from star_tracker.model.frame import Frame
from star_tracker.model.results import Centroids, Smear
from star_tracker.settings import Settings

_MODEL_ERROR_PX = 0.002  # no spot is so exactly Gaussian as to be placed better than this
_SHORT_SMEAR_WIDTHS = 5.0  # up to here, a round filter finds streaks as well as a matched one
_MEMORY_FRAMES = 5  # for which a smear is still tried, across a poor patch of sky
_SECOND_LOOK_WIDTHS_PX = (0.3, 0.9, 2.5)
_SECOND_LOOK_STARS = 34


class Extractor:
    """Remembers the last frame's smear, as a place to start, and the sensor's hot pixels."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.reset()

    def reset(self) -> None:
        self._last_streaks: Streaks | None = None
        self._memory_frames = 0
        self._hot_pixels = HotPixels()

    def extract(self, frame: Frame) -> Centroids:
        image = flatten(frame.pixels, frame.bayer)
        repaired_px = self._hot_pixels.repair(image)
        look = spots.probe(FilteredImage(image, 1.0), self._settings.threshold_snr)
        centroids = self._measure(frame, look.filtered, *self._find_stars(look, frame))
        sharp_px = np.column_stack([look.hot["x"], look.hot["y"]])
        return self._hot_pixels.sift(centroids, np.concatenate([sharp_px, repaired_px]))

    def second_looks(self, frame: Frame) -> Iterator[Centroids]:
        """The brightest round spots of each width, whatever the frame itself suggests.

        Clutter can pass for the frame's stars, and very sharp stars for hot pixels.
        """
        image, threshold_snr = flatten(frame.pixels, frame.bayer), self._settings.threshold_snr
        for width_px in _SECOND_LOOK_WIDTHS_PX:
            filtered, optics = FilteredImage(image, max(width_px, 1.0)), Optics(width_px)
            regions = filtered.regions(threshold_snr)
            look = spots.Probe(filtered, regions, regions[:0], np.zeros(0, STAR), optics)
            stars = spots.fit_spots(
                look, frame.camera, None, threshold_snr, self._settings.max_stars
            )
            found = self._measure(frame, filtered, stars, optics, None)
            yield _uncrowded(found).only(np.s_[:_SECOND_LOOK_STARS])

    def _measure(
        self,
        frame: Frame,
        filtered: FilteredImage,
        stars: Array,
        optics: Optics,
        smear: Smear | None,
    ) -> Centroids:
        method, image = self._settings.centroid_method, filtered.image
        if method == "psf" or smear:
            positions, covariance = stars["value"][:, :2], covariances(stars)[:, :2, :2]
        else:
            positions, covariance = centres_of_gravity(
                image, stars, optics, method == "weighted_cog"
            )

        centroids = Centroids(
            camera=frame.camera,
            positions_px=positions,
            covariances_px2=covariance,
            fluxes=stars["value"][:, FLUX],
            spot_width_px=optics.width_px,
            stamp_ns=frame.stamp_ns,
            exposure_s=frame.exposure_s,
            line_delay_s=frame.line_delay_s,
            timed=frame.timed,
            blinded=image.blinded,
            smear=smear,
            pointing_covariance_rad2=frame.pointing_covariance_rad2,
        )
        is_streaked = smear and self._last_streaks
        if (frame.bayer or frame.pixels.ndim == 3) and len(centroids) and not is_streaked:
            # On a mosaic the first look, with its free shapes, is a poor measure of the width.
            centroids = replace(centroids, spot_width_px=measure_optics(stars).width_px)
            centroids = _in_colour(centroids, frame, image, self._settings.colour_method)
        return _brightest(centroids, filtered, self._settings.max_stars)

    def _find_stars(self, look: spots.Probe, frame: Frame) -> tuple[Array, Optics, Smear | None]:
        settings, camera = self._settings, frame.camera
        last, self._last_streaks = self._last_streaks, None
        smear = None
        if not are_shorter(look.stars, SMEARED_WIDTHS, count=3):
            if not are_shorter(look.stars, _SHORT_SMEAR_WIDTHS, count=6):
                self._last_streaks = StreakFinder(look, camera, settings.threshold_snr).find(last)
                if streaks := self._last_streaks:
                    self._memory_frames = _MEMORY_FRAMES
                    return streaks.stars, streaks.optics, streaks.smear
                self._memory_frames -= 1
                self._last_streaks = last if self._memory_frames > 0 else None
            smear, agreeing = estimate_smear(look.stars, camera)
            if smear and smear.streak_count >= 3:
                look = replace(look, optics=measure_optics(agreeing))
            else:
                smear = None
        look = spots.refocus(look, settings.threshold_snr)
        stars = spots.fit_spots(look, camera, smear, settings.threshold_snr, settings.max_stars)
        return stars, look.optics, smear


def _uncrowded(centroids: Centroids) -> Centroids:
    """Without the huddles of bright spots that lettering or a lit structure makes."""
    plane = centroids.positions_px @ (1, 1j)
    reach_px = max(0.03 * centroids.camera.width, 25)  # three letters of a small font
    near = np.abs(plane[:, None] - plane[: 2 * _SECOND_LOOK_STARS]) < reach_px
    return centroids.only(near.sum(axis=1) <= 2)


def _in_colour(grey: Centroids, frame: Frame, image: FlatImage, method: str) -> Centroids:
    fit = fit_colours(frame, image, grey.positions_px, grey.spot_width_px, method)
    coloured = np.isfinite(fit.ratios[:, 0])
    scale = median(fit.green_fluxes[coloured] / grey.fluxes[coloured]) if coloured.any() else 1.0
    fluxes = np.where(coloured, fit.green_fluxes, grey.fluxes * scale)
    found = replace(
        grey, fluxes=fluxes, colours=fit.ratios, colour_covariances=fit.ratio_covariances
    )
    if frame.pixels.ndim == 2:  # the sum of three whole channels is unbiased as it is
        # A spot that is saturated far and wide is better placed by the grey fit's larger window.
        near = np.abs(fit.positions_px - grey.positions_px).max(axis=1) < grey.spot_width_px
        near &= coloured | (fit.covariances_px2[:, 0, 0] < 4 * grey.covariances_px2[:, 0, 0])
        found = replace(
            found,
            positions_px=np.where(near[:, None], fit.positions_px, grey.positions_px),
            covariances_px2=np.where(
                near[:, None, None], fit.covariances_px2, grey.covariances_px2
            ),
        )
    # Behind a colour filter all stars are in one channel, and then it says nothing.
    return found.only(~fit.one_channel) if np.count_nonzero(~fit.one_channel) >= 4 else found


def _brightest(centroids: Centroids, filtered: FilteredImage, count: int) -> Centroids:
    """Against the noise around each, which puts clutter such as a lit tree behind the stars."""
    covariance = centroids.covariances_px2 + _MODEL_ERROR_PX**2 * np.eye(2)
    usable = centroids.camera.contains(centroids.positions_px)
    usable &= np.isfinite(covariance[:, 0, 0] + covariance[:, 1, 1])
    order = np.argsort(
        -centroids.fluxes / filtered.noise_at(np.nan_to_num(centroids.positions_px)), kind="stable"
    )
    return replace(centroids, covariances_px2=covariance).only(order[usable[order]][:count])
