"""Pictures of single stars, stacked so that they can be fitted and compared with a spot at once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from star_tracker.imaging.background import FlatImage
from star_tracker.imaging.fitting import (
    FLUX,
    SKY,
    WIDTH,
    WIDTH_PRIOR_SHARE,
    Y,
    fit,
    fit_with_tables,
    unexplained_shares,
)
from star_tracker.imaging.pixel_phase import fit_phase_px, phase_errors_px
from star_tracker.maths.geometry import Array, median
from star_tracker.model.spot import Cutout, Spot, field_places
from star_tracker.native import kernels

FREE_WIDTH_SHARE = 0.5  # a prior that leaves the width to the star
_MEDIAN_SIGMAS = 1.86  # σ of a median of n, in median deviations over √n: 1.4826 √(π / 2)
_NEAR_SHARE = 0.1  # chosen: of the image, over which a spot changes little
_NO_CEILING = 1e30  # saturated stars are never cut out


class Exhibit(NamedTuple):
    """An identified star's picture."""

    cutout: Cutout
    start: Array  # a STAR record (1,) with the path that it drew
    expected_px: Array  # where its frame's attitude puts it
    star_id: int


class Likeness(NamedTuple):
    """How stars compare with a spot."""

    width_px: float  # their median, with its σ
    width_sigma_px: float
    misfit_share: float  # of a bright star's light, by its square, that the fit leaves


class Gallery:
    """`stars` are the latest fits. They and `expected_px` are placed within their own pictures."""

    def __init__(self, exhibits: Sequence[Exhibit], size_px: tuple[int, int]) -> None:
        cutouts = [exhibit.cutout for exhibit in exhibits]
        rows, columns = np.max([cutout.pixels.shape for cutout in cutouts], axis=0)
        self.pictures = np.zeros((len(cutouts), rows, columns), np.float32)
        self.is_real = np.zeros(self.pictures.shape, bool)
        for picture, is_real, cutout in zip(self.pictures, self.is_real, cutouts, strict=True):
            part = tuple(slice(side) for side in cutout.pixels.shape)
            picture[part], is_real[part] = cutout.pixels, True
        self.places_px = np.array([cutout.position_px for cutout in cutouts])
        # How many pictures show each one's star in much the same place. They share its companions.
        ids, plane = np.array([exhibit.star_id for exhibit in exhibits]), self.places_px @ (1, 1j)
        is_near = np.abs(plane[:, None] - plane) < _NEAR_SHARE * max(size_px)
        self.copies = np.count_nonzero(is_near & (ids[:, None] == ids), axis=1)
        self.size_px, self.field = size_px, field_places(self.places_px, size_px)
        self.stars = np.concatenate([exhibit.start for exhibit in exhibits])
        corners_px = self._corners_px = np.array([cutout.corner_px for cutout in cutouts])
        self.stars["value"][:, :2] -= corners_px
        self.expected_px = np.array([exhibit.expected_px for exhibit in exhibits]) - corners_px
        self.stars["spread"][:, SKY] = 0  # the rim gave it, and a free one would take the halo
        sheet = self.pictures.reshape(-1, columns)
        self._sheet = FlatImage(sheet, sheet, _NO_CEILING, 0.0, 0.0, _NO_CEILING, False)

    def __len__(self) -> int:
        return len(self.pictures)

    @property
    def distinct_count(self) -> float:
        return float(np.sum(1 / self.copies))

    def likeness(self, spot: Spot | None) -> Likeness:
        """With the spot, or else with a Gaussian. Only the brighter half of the stars count."""
        self.fit(spot, FREE_WIDTH_SHARE)
        stars = self.stars[self.stars["snr"] >= median(self.stars["snr"])]
        width_px = median(stars["value"][:, WIDTH])
        scatter_px = median(np.abs(stars["value"][:, WIDTH] - width_px))
        sigma_px = _MEDIAN_SIGMAS * scatter_px / math.sqrt(len(stars))
        return Likeness(width_px, sigma_px, max(median(unexplained_shares(stars)), 0.0))

    def phase_px(self) -> Array:
        """As `Spot.phase_px`, of the latest fits."""
        return fit_phase_px(self.stars, self.expected_px, self.field, self.copies)

    def shifts_px(self, spot: Spot | None) -> Array:
        """From each star's centroid to where this spot places it."""
        self.fit(spot, WIDTH_PRIOR_SHARE)
        shifts_px = self.stars["value"][:, :2] + self._corners_px - self.places_px
        if spot:
            shifts_px += spot.offsets_at(self.places_px) - phase_errors_px(spot, self.stars)
        return shifts_px

    def fit(self, spot: Spot | None, width_share: float = 0.0) -> None:
        """Fit each star's place and flux, and its width with a prior of this share of it."""
        starts, tops_px = self.stars.copy(), np.arange(len(self)) * self.pictures.shape[1]
        starts["value"][:, Y] += tops_px
        if spot:
            starts["value"][:, WIDTH] = spot.width_px
        starts["spread"][:, WIDTH] = width_share * starts["value"][:, WIDTH]
        if spot:
            stars = fit_with_tables(self._sheet, starts, 0.0, spot, spot.tables_at(self.places_px))
        else:
            stars = fit(self._sheet, starts, gain=0.0)
        stars["value"][:, Y] -= tops_px
        # A fit that is lost starts again from where it was.
        is_lost = ~((stars["snr"] > 0) & (stars["value"][:, FLUX] > 0))
        stars["value"][is_lost], stars["snr"][is_lost] = self.stars["value"][is_lost], 0
        self.stars = stars

    def compare(self, spot: Spot, radius_px: float) -> tuple[Array, Array]:
        """The fitted stars as drawn, and what they leave, within this radius of their paths."""
        drawn, tables = np.empty_like(self.pictures), spot.tables_at(self.places_px)
        lengths_px = spot.step_px, spot.width_px, radius_px
        kernels.draw_stamped_stars(self.stars, tables, *lengths_px, drawn)
        return drawn, np.where(self.is_real & (drawn != 0), self.pictures - drawn, 0)
