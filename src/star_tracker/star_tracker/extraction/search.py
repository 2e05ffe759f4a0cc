"""Search a whole frame for stars, whether they are spots or streaks."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from star_tracker.extraction import spots
from star_tracker.extraction.fixed_pattern import HotPixels
from star_tracker.extraction.measurement import Fitted, measure
from star_tracker.extraction.smear import SMEARED_WIDTHS, are_shorter, estimate_smear
from star_tracker.extraction.streak_fit import SmearGuess
from star_tracker.extraction.streaks import StreakFinder
from star_tracker.imaging.background import flatten
from star_tracker.imaging.fitting import STAR, Optics, measure_optics
from star_tracker.imaging.regions import FilteredImage
from star_tracker.model.frame import Frame
from star_tracker.model.results import Centroids
from star_tracker.settings import Settings

_SHORT_SMEAR_WIDTHS = 5.0  # up to here, a round filter finds streaks as well as a matched one
# Stars that must agree: three to call spots round or to give a short smear, which has three
# unknowns, and twice that to do without the costly search for streaks.
_AGREEING_STARS = 3
_FIXED_WIDTHS_PX = (0.3, 0.9, 2.5)  # a factor of three apart, from the sharpest lens to a soft one
_FIXED_WIDTH_STARS = 34  # as deep as the triangle search goes before it grows slow
_HUDDLE_SHARE, _HUDDLE_PX = 0.03, 25  # of the width, or at least three letters of a small font
_HUDDLE_SPOTS = 3  # this many bright spots within that reach are seldom stars


class Sensor(NamedTuple):
    """What only a whole frame shows of the sensor."""

    noise_floor: float  # from rounding alone
    # The noise that a spot meets, over that of one pixel. It is above 1 where neighbouring pixels
    # are correlated, as in a JPEG or a resampled stack.
    correlation: float


class Searched(NamedTuple):
    centroids: Centroids
    fitted: Fitted
    sensor: Sensor


def search_frame(
    frame: Frame, settings: Settings, hot_pixels: HotPixels, guess: SmearGuess | None
) -> Searched:
    image = flatten(frame.pixels, frame.bayer)
    repaired_px = hot_pixels.repair(image)
    probe = spots.probe(FilteredImage(image, spots.FILTER_WIDTH_PX), settings.threshold_snr)
    fitted = _find_stars(probe, frame, settings, guess)
    centroids, _ = measure(frame, fitted, settings)
    sharp_px = np.column_stack([probe.hot["x"], probe.hot["y"]])
    centroids = hot_pixels.sift(centroids, np.concatenate([sharp_px, repaired_px]))
    sensor = Sensor(image.noise_floor, max(probe.filtered.noise / image.noise, 1.0))
    return Searched(centroids, fitted, sensor)


def _find_stars(
    probe: spots.Probe, frame: Frame, settings: Settings, guess: SmearGuess | None
) -> Fitted:
    camera, image, smear = frame.camera, probe.filtered.image, None
    if not are_shorter(probe.stars, SMEARED_WIDTHS, _AGREEING_STARS):
        if not are_shorter(probe.stars, _SHORT_SMEAR_WIDTHS, 2 * _AGREEING_STARS) and (
            streaks := StreakFinder(probe, camera, settings.threshold_snr).find(guess)
        ):
            return streaks
        smear, agreeing = estimate_smear(probe.stars, camera)
        if smear and smear.streak_count >= _AGREEING_STARS:
            probe = replace(probe, optics=measure_optics(agreeing))
        else:
            smear = None
    probe = spots.refocus(probe, settings.threshold_snr)
    stars = spots.fit_spots(probe, camera, smear, settings.threshold_snr, settings.max_stars)
    return Fitted(image, stars, probe.optics, smear)


def search_at_fixed_widths(frame: Frame, settings: Settings) -> Iterator[Centroids]:
    """The brightest round spots of each width, whatever the frame itself suggests.

    Clutter can pass for the frame's stars, and very sharp stars for hot pixels.
    """
    image, threshold_snr = flatten(frame.pixels, frame.bayer), settings.threshold_snr
    for width_px in _FIXED_WIDTHS_PX:
        filtered = FilteredImage(image, max(width_px, spots.FILTER_WIDTH_PX))
        regions, optics = filtered.regions(threshold_snr), Optics(width_px)
        probe = spots.Probe(filtered, regions, regions[:0], np.zeros(0, STAR), optics)
        stars = spots.fit_spots(probe, frame.camera, None, threshold_snr, settings.max_stars)
        centroids, _ = measure(frame, Fitted(image, stars, optics), settings)
        yield _uncrowded(centroids).only(np.s_[:_FIXED_WIDTH_STARS])


def _uncrowded(centroids: Centroids) -> Centroids:
    """Without the huddles of bright spots that lettering or a lit structure makes."""
    plane = centroids.positions_px @ (1, 1j)
    reach_px = max(_HUDDLE_SHARE * centroids.camera.width, _HUDDLE_PX)
    near = np.abs(plane[:, None] - plane[: 2 * _FIXED_WIDTH_STARS]) < reach_px
    return centroids.only(near.sum(axis=1) < _HUDDLE_SPOTS)
