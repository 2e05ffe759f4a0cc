"""Take away everything that is not a star: sky glow, vignetting, and row and column patterns."""

import math
from dataclasses import dataclass, replace

import cv2
import numpy as np

from star_tracker.maths.geometry import Array, median
from star_tracker.model.spot import Spot
from star_tracker.native import kernels

# Chosen, unless a derivation is given.
_TILE_PX = 32  # smaller tiles follow glow more closely, but take in more of a star's light
_ROW_STEP = 2  # every second row gives a tile's level, in half the time
_LINE_CLIP_SIGMAS = 3.0  # so that a star does not raise its row's or column's mean
_IQR_SIGMAS = 1.349  # the interquartile range of a Gaussian: 2 Φ⁻¹(¾)
CHANCE_TIES = 2  # pixels that may share the highest value without being clipped
_FILL_STRIDE = 17  # between the pixels whose median replaces NaN; a prime, to avoid patterns
_SAFE_RANGE = 1e-3, 1e8  # of the largest value, in which float32 holds the fit's sums of squares
_STEP_SAMPLES = 500  # pixels, among which two are very likely one count apart
_FLOAT_STEP_SHARE = 1e-5  # of the top value, for a flat float image: well above float32's rounding
_CEILING_SHARE = 0.02  # of the range: compression and dark frames leave a clipped top uneven
_UNEVEN_RATIO = 2.5  # of the noisiest tenth of the tiles to the quietest; vignetting gives less
_QUIET_FLOORS = 2.0  # a tile quieter than this many rounding errors may show no noise at all
LARGE_FRAME_PIXELS = 3_000_000  # from here, tiles and bins are twice the size
_LINE_PATTERN_RATIO = 1.6  # rows that scatter this much more than noise explains are levelled


@dataclass(frozen=True, eq=False)
class FlatImage:
    raw: Array  # one channel, as the kernels read it
    residual: Array  # float32: raw less the background
    ceiling: float  # raw values from here up are saturated
    noise_floor: float  # rounding alone makes this much noise
    noise: float  # of a typical pixel
    headroom: float  # from the typical background up to the ceiling
    blinded: bool
    is_uneven: bool = False  # whether its noise, or its structure, differs much over the frame
    # After `flatten_locally`: by what each cell of the residual was scaled, 0 where it is masked.
    weights: Array | None = None
    masked_share: float = 0.0
    ridged_share: float = 0.0  # that is sky behind spokes or bands
    spot: Spot | None = None  # that stars are fitted with; a Gaussian if None

    @property
    def clipped(self) -> bool:
        """Whether the ceiling is real, and not just the brightest pixel."""
        return bool(np.count_nonzero(self.raw == self.raw.max()) > CHANCE_TIES)


def flatten(pixels: Array, bayer: str | None = None) -> FlatImage:
    """Each of a mosaic's four planes has a background of its own."""
    raw = to_mono(pixels)
    if not bayer or pixels.ndim == 3:
        return _flatten_plane(raw)
    residual, planes = np.empty(raw.shape, np.float32), []
    for row, column in np.ndindex(2, 2):
        planes.append(_flatten_plane(np.ascontiguousarray(raw[row::2, column::2])))
        residual[row::2, column::2] = planes[-1].residual
    top = max(planes, key=lambda plane: plane.ceiling)
    noise = math.sqrt(sum(plane.noise**2 for plane in planes) / 4)
    return replace(top, raw=raw, residual=residual, noise=noise)


def _flatten_plane(raw: Array) -> FlatImage:
    """Model a pixel as a smooth level, plus an offset for its row and its column, plus noise.

    The level follows Bertin and Arnouts, "SExtractor: Software for source extraction".

    1. Take each tile's clipped mean and σ. The noise is the median σ, and at least the
       q / √12 that rounding to steps of q makes.
    2. Median-filter the means, interpolate them bilinearly, and subtract.
    3. Subtract the rows' means too, if they scatter well over noise / √length. Likewise columns.
    """
    height, width = raw.shape
    scale = 2 if raw.size > LARGE_FRAME_PIXELS else 1
    levels, sigmas = tile_statistics(raw, _TILE_PX * scale, row_step=_ROW_STEP * scale)
    top = float(raw.max())
    noise_floor = _count_step(raw, top) / math.sqrt(12)
    noise = max(median(sigmas), noise_floor)

    residual = np.empty(raw.shape, np.float32)
    row_sums, column_sums = np.empty(height, np.float32), np.zeros(width, np.float32)
    kernels.subtract_levels(
        raw, _without_outliers(levels), _LINE_CLIP_SIGMAS * noise, residual, row_sums, column_sums
    )
    for offsets, length in ((row_sums[:, None] / width, width), (column_sums / height, height)):
        ordered = np.sort(offsets, axis=None)
        low, middle, high = ordered[len(ordered) // 4 :: len(ordered) // 4][:3]
        if (high - low) / _IQR_SIGMAS > _LINE_PATTERN_RATIO * noise / math.sqrt(length):
            residual -= offsets - middle

    ceiling = ceiling_of(top, float(levels.min()))
    median_level = median(levels)
    blinded = top > 0 and median_level >= ceiling
    ordered = np.sort(sigmas, axis=None)
    quiet, noisy = ordered[[len(ordered) // 10, -1 - len(ordered) // 10]]
    is_uneven = bool(noisy > _UNEVEN_RATIO * max(quiet, _QUIET_FLOORS * noise_floor))
    return FlatImage(
        raw, residual, ceiling, noise_floor, noise, ceiling - median_level, blinded, is_uneven
    )


def ceiling_of(top: float, level: float) -> float:
    """Whatever the bit depth, the top value is the clipping level or one pixel we can spare."""
    return top - _CEILING_SHARE * (top - level)


def to_mono(pixels: Array) -> Array:
    """A contiguous uint8, uint16 or finite float32 image; mono integers are not copied."""
    if pixels.dtype.kind == "u" and pixels.itemsize <= 2:
        if pixels.ndim == 2 and pixels.dtype.isnative and pixels.flags.c_contiguous:
            return pixels
        pixels = np.ascontiguousarray(pixels, dtype=pixels.dtype.newbyteorder("="))
        if pixels.ndim == 2:
            return pixels
        total = np.uint16 if pixels.itemsize == 1 else np.float32
        return pixels[..., 0].astype(total) + pixels[..., 1] + pixels[..., 2]
    with np.errstate(over="ignore", invalid="ignore"):
        mono = np.array(pixels if pixels.ndim == 2 else pixels.mean(axis=2), np.float32, order="C")
    finite = np.isfinite(mono)
    if not finite.all():
        mono[~finite] = np.median(mono[finite][::_FILL_STRIDE]) if finite.any() else 0
    # Physical units can be so large or small that their squares leave float32's range.
    largest = max(float(mono.max()), -float(mono.min()))
    if largest and not _SAFE_RANGE[0] < largest < _SAFE_RANGE[1]:
        mono /= largest
    return mono


def tile_statistics(image: Array, tile_px: int, row_step: int) -> tuple[Array, Array]:
    """The mean and the standard deviation of each tile, with stars clipped out."""
    height, width = image.shape
    rows, columns = max(round(height / tile_px), 1), max(round(width / tile_px), 1)
    means, sigmas = np.zeros((2, rows, columns), np.float32)
    kernels.tile_statistics(image, row_step, means, sigmas)
    return means, sigmas


def _count_step(raw: Array, top: float) -> float:
    """The step between pixel values, which is not 1 when 12 bits are stored in 16."""
    values = np.sort(raw.ravel()[:: raw.size // _STEP_SAMPLES + 1].astype(np.float32))
    steps = values[1:] - values[:-1]
    steps = steps[steps > 0]
    if len(steps) > 1:
        return float(steps.min())
    return 1.0 if raw.dtype.kind == "u" else (abs(top) or 1.0) * _FLOAT_STEP_SHARE


def _without_outliers(levels: Array) -> Array:
    """A 3×3 median, so that a tile filled by a bright star does not dig a hole around it."""
    if min(levels.shape) < 3:
        return levels
    padded = cv2.copyMakeBorder(levels, 1, 1, 1, 1, cv2.BORDER_REPLICATE)
    padded = 2 * padded - cv2.copyMakeBorder(levels, 1, 1, 1, 1, cv2.BORDER_REFLECT_101)
    return cv2.medianBlur(padded, 3)[1:-1, 1:-1].copy()
