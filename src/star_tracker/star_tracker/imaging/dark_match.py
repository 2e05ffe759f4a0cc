"""Compare a dark frame with an image by their hot pixels, which mark a sensor like a print."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from star_tracker.maths.geometry import Array, median

# Chosen, unless a derivation is given.
_HOT_SIGMAS = 6.0  # noise alone passes this in one pixel of 10⁹
_MOST_SITES = 200  # the hottest
_FEWEST_SITES = 3  # one or two could fall on stars
_SEEN_SIGMAS = 3.0  # at a given place, which noise passes one time in 700
_PLAIN_SIGMAS = 8.0  # a hot pixel that should stand this high cannot be overlooked
_SPIKE_SHARE = 0.1  # of a pixel's light: a star of σ over 0.5 px puts more on its neighbours
_NOISE_SAMPLES = 10_000
_MAD_SIGMAS = 0.6745  # the median of a Gaussian's absolute values
_MEDIAN_ERROR = 1.25  # of a Gaussian's median, over that of its mean: √(π/2)
# Two pixels away, so that they are of the same colour in a mosaic and clear of a wide defect.
_RING = np.array([(x, y) for x in (-2, 0, 2) for y in (-2, 0, 2) if x or y])


@dataclass(frozen=True, eq=False)
class HotPixels:
    """A dark frame's, hottest first."""

    places_px: Array  # (n, 2) as x, y
    excesses: Array  # over their surroundings
    is_clipped: Array

    @classmethod
    def of(cls, dark: Array) -> "HotPixels":
        dark = _mono(dark)
        above = dark - _ring_level(dark)
        is_peak = (above > _HOT_SIGMAS * _noise(dark)) & (above >= cv2.dilate(above, None))
        y, x = np.nonzero(is_peak)
        order = np.argsort(-above[y, x], kind="stable")[: 4 * _MOST_SITES]
        places = np.column_stack([x[order], y[order]])
        values, levels = _values_and_levels(dark, places)
        hot = np.flatnonzero(values - levels > _HOT_SIGMAS * _noise(dark))[:_MOST_SITES]
        is_top = values[hot] == dark.max()
        return cls(places[hot], (values - levels)[hot], is_top & (np.count_nonzero(is_top) > 1))


@dataclass(frozen=True)
class Match:
    """How an image bears out a dark frame's hot pixels."""

    seen: int  # of them, in the image
    plain: int  # that the image would have shown beyond doubt, at the scale expected
    scale: float = math.nan  # of the image's over the dark's; NaN if too few are seen
    scale_error: float = math.nan

    @property
    def is_found(self) -> bool:
        return not math.isnan(self.scale)

    @property
    def is_refuted(self) -> bool:
        return not self.is_found and self.plain >= _FEWEST_SITES


def match_dark(hot: HotPixels, pixels: Array, expected_scale: float) -> Match:
    """The image's excess at each of the dark's hot pixels is the scale times the dark's.

    The hot pixels are there if the image shows most of the hottest n, for some n of at least 3.
    Stars and noise fall on few of them, so the scale is the median of the ratios.
    """
    values, levels = _values_and_levels(pixels, hot.places_px)
    top, noise = _top(pixels), _noise(pixels)
    usable = np.isfinite(values - levels) & (levels + _PLAIN_SIGMAS * noise < top)
    excesses, darks = (values - levels)[usable], hot.excesses[usable]
    is_seen = excesses > _SEEN_SIGMAS * noise
    plain = int(np.count_nonzero(expected_scale * darks > _PLAIN_SIGMAS * noise))
    seen = np.cumsum(is_seen)
    enough = np.flatnonzero(
        is_seen & (seen >= _FEWEST_SITES) & (2 * seen > np.arange(len(seen)) + 1)
    )
    if not len(enough):
        return Match(int(is_seen.sum()), plain)
    count = int(seen[enough[-1]])  # the hottest so many: to pick the seen ones would bias the scale
    is_whole = ((values < top) & ~hot.is_clipped)[usable][:count]
    ratios = (excesses / darks)[:count][is_whole]
    if len(ratios) < _FEWEST_SITES:  # saturated ones say nothing of the scale
        return Match(count, plain, expected_scale, math.inf)
    scale = median(ratios)
    scatter = max(median(np.abs(ratios - scale)) / _MAD_SIGMAS, noise / median(darks[:count]))
    return Match(count, plain, scale, _MEDIAN_ERROR * scatter / math.sqrt(len(ratios)))


def spike_count(pixels: Array) -> int:
    """How many bright pixels are too sharp for stars."""
    image = _mono(pixels)
    above = image - _ring_level(image)
    y, x = np.nonzero(above[1:-1, 1:-1] > 2 * _HOT_SIGMAS * _noise(image))
    beside = above[y, x + 1] + above[y + 2, x + 1] + above[y + 1, x] + above[y + 1, x + 2]
    return int(np.count_nonzero(np.abs(beside) / 4 < _SPIKE_SHARE * above[y + 1, x + 1]))


def left_count(hot: HotPixels, before: Array, after: Array) -> tuple[int, int]:
    """Of the dark's hot pixels that were plain in an image: how many still are, and of how many."""
    was, now = (np.subtract(*_values_and_levels(each, hot.places_px)) for each in (before, after))
    plain = was > _PLAIN_SIGMAS * _noise(before)
    is_left = now > np.maximum(_PLAIN_SIGMAS * _noise(after), was / 4)
    return int(np.count_nonzero(plain & is_left)), int(np.count_nonzero(plain))


def _mono(pixels: Array) -> Array:
    return np.nan_to_num(_grey(pixels, 2))


def _grey(values: Array, axes: int) -> Array:
    return values.mean(axis=-1, dtype="f4") if values.ndim > axes else values.astype("f4")


def _top(pixels: Array) -> float:
    return float(np.fmax.reduce(pixels, axis=None))


def _ring_level(image: Array) -> Array:
    kernel = np.zeros((5, 5), np.float32)
    kernel[tuple(_RING.T + 2)] = 1 / len(_RING)
    return cv2.filter2D(image, -1, kernel)


def _values_and_levels(pixels: Array, places_px: Array) -> tuple[Array, Array]:
    last = np.array(pixels.shape[1::-1]) - 1
    ring = last - np.abs(last - np.abs(places_px[:, None] + _RING))  # reflected at the edges
    around = _grey(pixels[ring[..., 1], ring[..., 0]], 2)
    return _grey(pixels[places_px[:, 1], places_px[:, 0]], 1), np.median(around, axis=1)


def _noise(pixels: Array) -> float:
    """From differences within a colour; if most are zero, from the least that is not."""
    step = max(int(math.sqrt(pixels.shape[0] * pixels.shape[1] / _NOISE_SAMPLES)), 1)
    pairs = _grey(pixels[::step, 2::step], 2) - _grey(pixels[::step, :-2:step], 2)
    sizes = np.abs(pairs[np.isfinite(pairs)])
    if not sizes.any():
        return 0.0
    is_rounded = np.count_nonzero(sizes) > len(sizes) / 100  # rather than clean but for defects
    floor = float(sizes[sizes > 0].min()) / 2 if is_rounded else 0.0
    return max(median(sizes) / _MAD_SIGMAS / math.sqrt(2), floor)
