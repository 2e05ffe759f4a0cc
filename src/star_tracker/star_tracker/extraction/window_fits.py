"""Find and fit one star in each window: a spot in a box, or a streak in a chain of boxes.

A star is sought wherever its prediction allows, and its fit starts from the highest point there,
never from the prediction. So whatever is not the star lands anywhere in the window alike, which
is what verification assumes. Each function also gives the areas that were searched.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from star_tracker.extraction import streak_fit, tracing
from star_tracker.extraction.measurement import Fitted
from star_tracker.extraction.search import Sensor
from star_tracker.extraction.smear import longest_px
from star_tracker.extraction.spots import FILTER_WIDTH_PX, are_stars
from star_tracker.imaging.background import FlatImage
from star_tracker.imaging.boxes import BoxReader
from star_tracker.imaging.fitting import (
    WIDTH,
    WIDTH_PRIOR_SHARE,
    Optics,
    fit,
    fit_radius_px,
    measure_optics,
    new_stars,
)
from star_tracker.imaging.paths import directions, give_shape, lengths_px
from star_tracker.imaging.regions import Filtered
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.model.spot import Spot

_REACH_SIGMAS = 4.0  # of the prediction: one star in 10,000 lies further off
_MAX_REACH_PX = 40.0  # beyond this, the windows cost as much as a search and prove less
_WIDEST_FILTER_PX = 6.0  # as for a search
_HIDDEN_SMEAR_PX = 0.5  # a shorter smear widens even the sharpest spot by only 6%
_OUTWARDS = np.array([-1.0, -1.0, 1.0, 1.0])

_BLOOMED_PIXELS = 10  # saturated, from which a star outgrows the usual fit's radius
_BLOOM_REACH_PX = 24.0  # holds a saturated disc of 1,000 pixels, with sky around it
_BLOOM_MARGIN_PX = 3.0  # of unsaturated wing, beyond the disc

# The least of a streak's path in each box, if it needs several. Where it crosses a box's rim it
# tilts that box's background, so the joints must stay far from its ends, which are what place it.
_LINK_PX = 40.0
_END_SLACK_SHARE = 0.12  # of its length, by which noise may move a faint streak's ends
_SMEAR_SLACK_SHARE = 0.15  # a smear further than this from the expected one outgrew its windows
_MIN_INSIDE_SHARE = 0.25  # of a streak in the frame; a stub would be mistaken for any spot


class Windows(NamedTuple):
    """Where to look in one frame."""

    reader: BoxReader
    raw: Array
    is_mosaic: bool
    sensor: Sensor
    centres_px: Array
    gates_px2: Array
    scatter_px: float
    least_reach_px: float
    spot: Spot | None

    def reaches_px(self, variances_px2: Array) -> Array:
        sigmas_px = np.sqrt(variances_px2 + self.scatter_px**2)
        return np.maximum(_REACH_SIGMAS * sigmas_px, self.least_reach_px)

    def margin_px(self, optics: Optics) -> float:
        """Around where a star may lie, for its fit; a mosaic needs more for its four skies."""
        return fit_radius_px(optics.width_px, self.spot) + 2 * self.is_mosaic

    def flatten(self, boxes: Array, optics: Optics) -> tuple[FlatImage, Array]:
        image, noises = self.reader.flatten(
            self.raw, self.is_mosaic, boxes, optics.width_px, self.sensor.noise_floor
        )
        if self.spot:
            image = replace(image, spot=self.spot)
        return image, noises * self.sensor.correlation


def fit_spot_windows(
    windows: Windows, camera: Camera, guess: streak_fit.SmearGuess, threshold_snr: float
) -> tuple[Fitted, Array] | None:
    optics = guess.optics
    centres, width_px = windows.centres_px, optics.width_px
    reaches = windows.reaches_px(windows.gates_px2.diagonal(axis1=1, axis2=2))
    if reaches.max() > _MAX_REACH_PX:
        return None
    searched = np.concatenate([centres - reaches, centres + reaches], axis=1)
    image, noises = windows.flatten(searched + windows.margin_px(optics) * _OUTWARDS, optics)
    filtered, peaks = windows.reader.filter(image, searched, _filter_width_px(optics))

    lit = (peaks[:, 2] > threshold_snr * filtered.noise_gain * noises).nonzero()[0]
    peaks = peaks.take(lit, axis=0)
    fluxes = peaks[:, 2] * (2 * math.pi * (width_px**2 + filtered.width_px**2))
    starts = new_stars(peaks[:, :2], fluxes, width_px, noises[lit])
    starts["spread"][:, WIDTH] = WIDTH_PRIOR_SHARE * width_px
    if windows.spot and longest_px(camera, guess.smear.turn_rad) > _HIDDEN_SMEAR_PX:
        give_shape(starts, camera, guess.smear)
    stars = fit(image, starts, optics.gain)
    for star in (stars["saturated"] >= _BLOOMED_PIXELS).nonzero()[0]:
        stars[star] = _fit_bloomed(windows, image, stars[star : star + 1], optics)[0]

    height, width = image.raw.shape
    lows, highs = np.maximum(searched[lit, :2], -0.5), searched[lit, 2:]
    highs = np.minimum(highs, (width - 0.5, height - 0.5))
    inside = (stars["value"][:, :2] > lows) & (stars["value"][:, :2] < highs)
    kept = (inside[:, 0] & inside[:, 1] & are_stars(stars, width_px, threshold_snr)).nonzero()[0]
    stars, sizes = stars.take(kept), highs - lows
    return Fitted(image, stars, measure_optics(stars)), (sizes[:, 0] * sizes[:, 1])[kept]


def _filter_width_px(optics: Optics) -> float:
    """In steps of half a pixel, which loses under 1% of the signal to noise."""
    return min(max(math.floor(2 * optics.width_px) / 2, FILTER_WIDTH_PX), _WIDEST_FILTER_PX)


def _fit_bloomed(windows: Windows, image: FlatImage, star: Array, optics: Optics) -> Array:
    """Read a larger box, and start again from the saturated disc, with the width free."""
    box = np.tile(star["value"][:, :2], 2) + _BLOOM_REACH_PX * _OUTWARDS
    windows.flatten(box, optics)
    left, top, right, bottom = np.maximum(np.round(box[0]), 0).astype(int)
    rows, columns = np.nonzero(image.raw[top:bottom, left:right] >= image.ceiling)
    if not len(rows):
        return star
    radius_px = math.sqrt(len(rows) / math.pi)
    width_px = max(optics.width_px, radius_px / 2)
    peak = image.headroom * math.exp(0.5 * (radius_px / width_px) ** 2)
    middle = np.array([[left + np.median(columns), top + np.median(rows)]])
    start = new_stars(middle, np.array([2 * math.pi * width_px**2 * peak]), width_px, star["noise"])
    start["min_radius"] = radius_px + _BLOOM_MARGIN_PX
    return fit(image, start, optics.gain)


def fit_streak_windows(
    windows: Windows, camera: Camera, prior: streak_fit.SmearGuess, threshold_snr: float
) -> tuple[Fitted, Array] | None:
    """The smear is measured afresh, so that a frame's arcs stay a measurement of its own."""
    count, smear, optics = len(windows.centres_px), prior.smear, prior.optics
    expected = new_stars(windows.centres_px, np.ones(count), optics.width_px, np.ones(count))
    expected["value"][:, :2] -= give_shape(expected, camera, smear)
    axes, lengths = directions(expected), lengths_px(expected)
    if not lengths.max() < math.hypot(*camera.size):  # no streak would have both ends in view
        return None
    reaches = windows.reaches_px(((axes @ windows.gates_px2) * axes).sum(axis=2))
    if reaches.max() > _MAX_REACH_PX:
        return None
    reaches[:, 0] += _END_SLACK_SHARE * lengths
    reaches = np.ceil(reaches.max(axis=0))

    boxes = _chains(expected, lengths / 2 + reaches[0], reaches[1] + windows.margin_px(optics))
    is_read = ((boxes[..., 2:] > 0) & (boxes[..., :2] < 2 * camera.centre_px)).all(axis=2)
    if not is_read.any():
        return None
    image, box_noises = windows.flatten(boxes[is_read], optics)
    filtered, _ = windows.reader.filter(image, boxes[is_read], _filter_width_px(optics))
    noises = np.zeros(is_read.shape)
    noises[is_read] = box_noises**2
    noises = np.sqrt(noises.sum(axis=1) / np.maximum(is_read.sum(axis=1), 1))

    offsets, heights, snrs = _best_offsets(filtered, expected, reaches)
    lit = (snrs > threshold_snr * noises) & (noises > 0)
    positions = expected["value"][:, :2] + (offsets[:, None] @ axes)[:, 0]
    starts = streak_fit.start_streaks(
        filtered, camera, positions[lit], heights[lit], noises[lit], smear, optics
    )
    starts = tracing.without_repeats(starts)
    guess = streak_fit.measure_smear(image, camera, starts, optics, prior)
    if not guess:
        return None
    # Streaks do not show their sense, but the lock does.
    turn_rad = guess.smear.turn_rad * math.copysign(1, guess.smear.turn_rad @ smear.turn_rad)
    slack_px = _SMEAR_SLACK_SHARE * lengths.max() + 3 * optics.width_px
    if longest_px(camera, turn_rad - smear.turn_rad) > slack_px:
        return None
    fitted = streak_fit.place_streaks(filtered, camera, starts, guess, threshold_snr)

    misses = np.einsum(
        "wij,swj->swi", axes, fitted.stars["value"][:, None, :2] - windows.centres_px
    )
    stars = fitted.stars[(np.abs(misses) < reaches).all(axis=2).any(axis=1)]
    is_long = lengths.max() > streak_fit.LONG_WIDTHS * optics.width_px
    areas_px2 = np.full(len(stars), 4 * reaches.prod())
    return fitted._replace(stars=stars, are_streaks=is_long), areas_px2


def _chains(stars: Array, half_lengths_px: Array, margin_px: float) -> Array:
    """Boxes (n, links, 4) that cover each star's path, to this far either side of its middle."""
    links = max(math.floor(2 * half_lengths_px.max() / _LINK_PX), 1)
    path = tracing.path_px(stars, half_lengths_px[:, None] * np.linspace(-1, 1, links + 1))
    lows, highs = np.minimum(path[:, :-1], path[:, 1:]), np.maximum(path[:, :-1], path[:, 1:])
    return np.concatenate([lows - margin_px, highs + margin_px], axis=2)


def _best_offsets(
    filtered: Filtered, stars: Array, reaches_px: Array
) -> tuple[Array, Array, Array]:
    """Slide each streak along its path and across, to where it covers the most light.

    Returns those offsets (n, 2), the mean height there, and its signal to noise if a pixel's noise
    were 1. A mean over m filtered pixels has the noise of one, times (1 + (m / 2√π σ)²)^−¼.
    """
    along, across = reaches_px.astype(int)
    halves = np.round(lengths_px(stars) / 2).astype(int)
    end = halves.max() + along
    sideways = np.arange(-across, across + 1.0)
    samples, inside = tracing.sample_along(
        filtered, stars, np.arange(-end - 1, end + 1.0), sideways
    )
    firsts = (end - halves)[:, None, None] + np.arange(-along, along + 1)
    lasts = firsts + 2 * halves[:, None, None] + 1
    sums, counts = (
        np.take_along_axis(totals, lasts, axis=2) - np.take_along_axis(totals, firsts, axis=2)
        for totals in (samples.cumsum(axis=2), inside.cumsum(axis=2, dtype=np.float32))
    )
    heights = sums / np.maximum(counts, 1)
    spread_px = 2 * math.sqrt(math.pi) * filtered.width_px
    snrs = heights * np.sqrt(np.sqrt(1 + (counts / spread_px) ** 2)) / filtered.noise_gain
    snrs[counts < _MIN_INSIDE_SHARE * (lasts - firsts)] = 0
    rows, columns = np.divmod(snrs.reshape(len(stars), -1).argmax(axis=1), 2 * along + 1)
    best = np.arange(len(stars)), rows, columns
    return np.column_stack([columns - along, sideways[rows]]), heights[best], snrs[best]
