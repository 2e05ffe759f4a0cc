"""Search a whole frame for stars, without betting it on one reading.

A reading takes one guess at what stars look like in this frame, and lists all that fits it. The
brightest things may be clutter with a shape of its own, so a frame offers several readings, and
the catalogue decides among them. All but the first are worked out only when asked for.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from star_tracker.extraction import spots, tracing
from star_tracker.extraction.defect_map import DefectMap
from star_tracker.extraction.measurement import Fitted, measure
from star_tracker.extraction.smear import SMEARED_WIDTHS, are_shorter, estimate_smear, longest_px
from star_tracker.extraction.streak_fit import LONG_WIDTHS, SmearGuess
from star_tracker.extraction.streaks import StreakFinder, find_known_streaks
from star_tracker.imaging.background import FlatImage, flatten
from star_tracker.imaging.defects import erase_hits
from star_tracker.imaging.fitting import STAR, WIDTH, Optics, measure_optics, unexplained_shares
from star_tracker.imaging.local_sky import flatten_locally
from star_tracker.imaging.paths import lengths_px
from star_tracker.imaging.regions import FilteredImage
from star_tracker.maths.geometry import Array
from star_tracker.model.frame import Frame
from star_tracker.model.results import Centroids, Smear
from star_tracker.model.spot import Spot
from star_tracker.settings import Settings

# Stars that must agree: three to call spots round or to give a short smear, which has three
# unknowns, and twice that to do without the costly search for streaks.
_AGREEING_STARS = 3
_CROWDED_PEAKS_PER_PX = 8e-4  # over twice what the Milky Way and a few hits give a usual camera
_CROWDED_PEAKS = 300  # and a small frame may hold as many stars as a large one
_PEELS = 2  # kinds of clutter that may outshine the stars
_PEELED_SHARE = 0.1  # of a spot's light; one that its fit explains less well is of another kind
_PEELED_WIDTHS = 3.5  # from its path, beyond which a bright spot is down to 0.2%
_FIXED_WIDTHS_PX = (0.9, 0.3, 2.5)  # a factor of three apart, from the sharpest lens to a soft one


class Sensor(NamedTuple):
    """What only a whole frame shows of the sensor."""

    noise_floor: float  # from rounding alone
    # The noise that a spot meets, over that of one pixel. It is above 1 where neighbouring pixels
    # are correlated, as in a JPEG or a resampled stack.
    correlation: float
    masked_share: float
    ridged_share: float


class FrameSearch:
    """`first` is the likeliest reading, with `optics` and `sensor` as it found them."""

    def __init__(
        self,
        frame: Frame,
        settings: Settings,
        defects: DefectMap,
        guess: SmearGuess | None,
        known: Optics | None = None,
        spot: Spot | None = None,
    ) -> None:
        """With `known` optics, the `guess` is taken for the stars' shape, and none means round."""
        self._frame, self._settings, self._defects, self._guess = frame, settings, defects, guess
        self._image = flatten(frame.pixels, frame.bayer)
        if spot:
            self._image = replace(self._image, spot=spot)
        self._repaired_px = defects.repair(self._image)
        self._known = known
        self._is_plain = not (
            known
            or self._image.is_uneven
            or len(self._regions)
            > max(_CROWDED_PEAKS_PER_PX * self._image.raw.size, _CROWDED_PEAKS)
        )
        if self._is_plain:
            fitted = self._fit(spots.probe(self._filtered, settings.threshold_snr, self._regions))
        else:
            fitted = self._fit_known(known) if known else self._cleaned_fit
        unsifted, _ = measure(frame, fitted, settings, by_likeness=not self._is_plain)
        self.first, self.optics = defects.sift(unsifted), fitted.optics
        self.spots_px = unsifted.positions_px  # known defects too
        filtered = self._filtered if self._is_plain else self._cleaned
        correlation = max(filtered.noise / filtered.image.noise, 1.0)
        self.sensor = Sensor(
            self._image.noise_floor,
            correlation,
            filtered.image.masked_share,
            filtered.image.ridged_share,
        )

    @property
    def sharp_px(self) -> Array:
        """Peaks that are too sharp for stars, and known ones that were lit."""
        sharp = self._regions[self._filtered.too_sharp(self._regions, spots.SHARPEST_SPOT_PX)]
        return np.concatenate([np.column_stack([sharp["x"], sharp["y"]]), self._repaired_px])

    def others(self) -> Iterator[Centroids]:
        """The cleaned frame; that with each reading's own spots taken out; then round spots."""
        threshold_snr, fitted = self._settings.threshold_snr, self._cleaned_fit
        if self._is_plain or self._known:
            yield self._reading(fitted)
        if self._cleaned.image.blinded:
            return
        for _ in range(_PEELS):
            if not (image := _peeled(fitted)):
                break
            fitted = self._fit(
                spots.probe(FilteredImage(image, spots.FILTER_WIDTH_PX), threshold_snr)
            )
            # Faint stars may have passed for the clutter's shape, so round ones are sought anew.
            is_round = not fitted.smear and fitted.optics.width_px <= spots.SOFT_WIDTH_PX
            yield self._reading(
                self._fit_spots(self._cleaned, None, fitted.optics) if is_round else fitted
            )
        if not self._is_plain:  # cleaning erases stars as sharp as hits, and the widest ones
            probe = spots.probe(self._filtered, threshold_snr, self._regions)
            yield self._reading(self._fit(probe))
        for width_px in _FIXED_WIDTHS_PX:
            filtered = self._filtered
            if width_px > filtered.width_px:
                filtered = FilteredImage(self._image, width_px)
            yield self._reading(self._fit_spots(filtered, None, Optics(width_px)))

    @cached_property
    def _filtered(self) -> FilteredImage:
        return FilteredImage(self._image, spots.FILTER_WIDTH_PX)

    @cached_property
    def _regions(self) -> Array:
        return self._filtered.regions(self._settings.threshold_snr)

    @cached_property
    def _cleaned(self) -> FilteredImage:
        is_mosaic = bool(self._frame.bayer) and self._frame.pixels.ndim == 2
        image = flatten_locally(self._image, is_mosaic)
        self._defects.repair(image)
        erase_hits(image, self._known.width_px if self._known else None, is_mosaic)
        return FilteredImage(image, spots.FILTER_WIDTH_PX)

    @cached_property
    def _cleaned_fit(self) -> Fitted:
        return self._fit(spots.probe(self._cleaned, self._settings.threshold_snr))

    def _reading(self, fitted: Fitted) -> Centroids:
        centroids, _ = measure(self._frame, fitted, self._settings, by_likeness=True)
        return self._defects.sift(centroids)

    def _fit(self, probe: spots.Probe) -> Fitted:
        """Take the shape that the highest peaks agree on."""
        camera, settings, smear = self._frame.camera, self._settings, None
        if not are_shorter(probe.stars, SMEARED_WIDTHS, _AGREEING_STARS):
            if not are_shorter(probe.stars, LONG_WIDTHS, 2 * _AGREEING_STARS) and (
                streaks := StreakFinder(probe, camera, settings.threshold_snr).find(self._guess)
            ):
                return streaks
            smear, agreeing = estimate_smear(probe.stars, camera)
            if smear and smear.streak_count >= _AGREEING_STARS:
                probe = replace(probe, optics=measure_optics(agreeing))
            else:
                smear = None
        probe = spots.refocus(probe, settings.threshold_snr)
        stars = spots.fit_spots(probe, camera, smear, settings.threshold_snr, settings.max_stars)
        return Fitted(probe.filtered.image, stars, probe.optics, smear)

    def _fit_known(self, optics: Optics) -> Fitted:
        camera, guess, filtered = self._frame.camera, self._guess, self._cleaned
        if guess and longest_px(camera, guess.smear.turn_rad) > LONG_WIDTHS * optics.width_px:
            return find_known_streaks(filtered, camera, guess, self._settings)
        if optics.width_px > spots.SOFT_WIDTH_PX:
            filtered = FilteredImage(filtered.image, optics.width_px)
        return self._fit_spots(filtered, guess.smear if guess else None, optics)

    def _fit_spots(self, filtered: FilteredImage, smear: Smear | None, optics: Optics) -> Fitted:
        settings = self._settings
        probe = _bare_probe(filtered, optics, settings.threshold_snr)
        stars = spots.fit_spots(
            probe, self._frame.camera, smear, settings.threshold_snr, settings.max_stars
        )
        # A smear that was only assumed is no measurement of this frame.
        return Fitted(
            filtered.image, stars, optics, replace(smear, streak_count=0) if smear else None
        )


def _bare_probe(filtered: FilteredImage, optics: Optics, threshold_snr: float) -> spots.Probe:
    regions = filtered.regions(threshold_snr)
    return spots.Probe(filtered, regions, np.zeros(0, STAR), optics)


def _peeled(fitted: Fitted) -> FlatImage | None:
    """The image without the spots or streaks that a reading explains; None if there are none."""
    stars = fitted.stars[unexplained_shares(fitted.stars) < _PEELED_SHARE]
    if not len(stars):
        return None
    residual, halves_px = fitted.image.residual.copy(), lengths_px(stars)[:, None] / 2
    paths = np.round(tracing.path_px(stars, halves_px * np.linspace(-1, 1, 9))).astype(np.int32)
    for path, width_px in zip(paths, stars["value"][:, WIDTH], strict=True):
        cv2.polylines(residual, [path], False, 0, round(2 * _PEELED_WIDTHS * width_px) + 1)
    return replace(fitted.image, residual=residual)
