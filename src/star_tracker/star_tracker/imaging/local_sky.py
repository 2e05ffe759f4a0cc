"""Flatten a frame that holds more than sky: the Earth, glare, ghosts, or dead margins.

The background follows anything wider than about 20 pixels, the noise is local, and what is plainly
not sky is masked. So each of those things costs only its own pixels. It takes several times as long
as `flatten`, and costs a faint star about a tenth of its light.
"""

import cv2
import numpy as np

from star_tracker.imaging.background import (
    CHANCE_TIES,
    LARGE_FRAME_PIXELS,
    FlatImage,
    tile_statistics,
)
from star_tracker.imaging.regions import MAX_REMAP_PX
from star_tracker.imaging.steps import find_steps, large_patches
from star_tracker.maths.geometry import Array, median

_CELL_PX = 4  # a star fills at most a quarter of the 5×5 cells whose median is the background
_MEDIAN_CELLS, _SMOOTH_CELLS = 5, 1.3  # the smoothing takes out the median's own steps and noise
_LEVEL_ROUNDS = 3  # each fits what the last left of a ridge or a bend
_PAD_CELLS = 16
_INSIDE = np.s_[_PAD_CELLS:-_PAD_CELLS, _PAD_CELLS:-_PAD_CELLS]
_NOISE_TILE_CELLS = 6  # a tile's noise is then known to 4%, and to 2% after a median
_SAME_NOISE_SHARE = 0.12  # tiles this near the typical one differ only by chance
_LIVE_SHARE = 0.05  # of the tiles; if fewer show any noise, the sky is simply black
# Cells scatter about the background as their pixels' noise predicts, unless they hold clouds, an
# edge or a structure. Chance does not triple that scatter over 25 cells.
_TEXTURE_RATIO = 3.0
_RIDGED_RATIO = 1.45  # from here a ridge would pass for a streak
_RIDGE_CELLS = (4, 5.5, 7, 8.5, 10, 11.5, 13)  # past the ends of a usual streak
_RIDGE_ROUNDS = 2  # the second takes what a slightly wrong direction left
_HIGH_PASS_CELLS = 6.0  # σ; the background follows what is wider, and more would spread each edge
_RIDGE_BLUR = 0.55  # σ in half cells
_RIDGE_NOISE = 0.09  # of a pixel's: somewhat more than what is left of it in a ridge's estimate
_DISCORD_SNR = 3.0  # of a pixel's noise, which is six times a sample's
_DIRECTION_CELLS = 5.0  # σ, about the spacing of spokes
_SCATTER_CELLS, _CLIPPED_MISS = 2.5, 10.0  # σ of the neighbourhood, which gives the scatter to 13%
# The smoothest quarter of the frame shows how correlated the noise is; by chance it is a tenth low.
_SMOOTH_PERCENTILE, _SMOOTH_SHARE = 25, 0.9
_WEIGHT_CELLS = 6.0  # σ, so that the weight hardly changes along a streak
_DOUBTED_RATIO = 1.25  # 2σ; from here a cell's weight falls as the square of its scatter
_MOST_CORRELATION = 3.0  # in a JPEG; more than this is a frame that is textured all over
_STAR_CELLS = 120  # a masked patch smaller than this may be a bright star's halo, and is kept
_BLINDED_SHARE = 0.9
_FLOOR_SHARE = 0.85  # of the noise, so that a tile which is partly masked does not seem quiet


def flatten_locally(image: FlatImage, is_mosaic: bool) -> FlatImage:
    """From what `flatten` gave. The residual is scaled so that its noise is the same everywhere.

    1. Average cells of pixels, and take out their sharp steps. The background is their smoothed
       running median, repeated on what it leaves.
    2. A tile's noise is the clipped σ of the differences between pixels two apart, which a slope
       or a texture hardly changes.
    3. Where cells scatter about that background, subtract whatever runs on in a line.
    4. Mask cells whose neighbourhood scatters about the background far more than that noise
       explains, and those that are saturated.
    5. Weigh each pixel by the typical noise over its own, or by 0 where it is masked.
    """
    cell_px = _CELL_PX * (2 if image.raw.size > LARGE_FRAME_PIXELS else 1)
    height, width = image.raw.shape
    pixels = image.raw.astype(np.float32)
    for row, column in np.ndindex(2, 2) if is_mosaic else ():
        plane = pixels[row::2, column::2]
        plane -= median(plane[::cell_px, ::cell_px])
    pixels = cv2.copyMakeBorder(
        pixels, 0, -height % cell_px, 0, -width % cell_px, cv2.BORDER_REFLECT
    )
    size = pixels.shape[::-1]
    grid = size[0] // cell_px, size[1] // cell_px
    noises, typical = _noises(pixels, cell_px, grid, image.noise_floor)
    cells, edges = _cells(pixels, grid), np.zeros(grid[::-1], dtype=bool)
    saturated = cv2.medianBlur(cells, _MEDIAN_CELLS) >= image.ceiling
    if found := find_steps(cells, noises):
        steps, edges = found
        cells = cells - steps
        pixels -= cv2.resize(steps, size, interpolation=cv2.INTER_LINEAR)
        on_edge = cv2.resize(edges.astype(np.float32), size, interpolation=cv2.INTER_LINEAR) > 0
        np.copyto(pixels, cv2.resize(cells, size, interpolation=cv2.INTER_LINEAR), where=on_edge)
    levels = _levels(cells)
    scatter = _scatter((cells - levels) * cell_px / noises)
    ridged = large_patches(scatter > _RIDGED_RATIO, _STAR_CELLS)
    if ridged.any() and max(size) <= MAX_REMAP_PX:
        # A median breaks ridges into steps, so they are taken from a plain high-pass instead.
        smooth = _smoothed(cells)
        detail = pixels - cv2.resize(smooth, size, interpolation=cv2.INTER_LINEAR)
        pixels -= _ridges(detail, cells - smooth, noises)
        noises, typical = _noises(pixels, cell_px, grid, image.noise_floor)
        cells = _cells(pixels, grid)
        levels = _levels(cells)
        scatter = _scatter((cells - levels) * cell_px / noises)
    pixels -= cv2.resize(levels, size, interpolation=cv2.INTER_LINEAR)
    masked = scatter > _TEXTURE_RATIO
    if not is_mosaic and np.count_nonzero(image.raw >= image.ceiling) > CHANCE_TIES:
        masked |= saturated
    masked = large_patches(masked, _STAR_CELLS) | edges

    scatter = cv2.GaussianBlur(np.minimum(scatter, _TEXTURE_RATIO), (0, 0), _WEIGHT_CELLS)
    weights = np.where(
        masked, 0, typical / noises / np.maximum(scatter / _DOUBTED_RATIO, 1) ** 2
    ).astype(np.float32)
    pixels *= cv2.resize(weights, size, interpolation=cv2.INTER_LINEAR)
    residual = np.ascontiguousarray(pixels[:height, :width])
    share = float(masked.mean())
    floor = max(image.noise_floor, _FLOOR_SHARE * typical)
    return FlatImage(
        image.raw, residual, image.ceiling, floor, typical, image.headroom, share > _BLINDED_SHARE,
        weights=weights, masked_share=share, ridged_share=float((ridged & ~masked).mean()),
        spot=image.spot,
    )  # fmt: skip


def _cells(pixels: Array, grid: tuple[int, int]) -> Array:
    """Without lone bright pixels, which would make the cells of an aged sensor scatter."""
    return cv2.resize(cv2.medianBlur(pixels, 3), grid, interpolation=cv2.INTER_AREA)


def _padded(cells: Array) -> Array:
    """Reflected through the border's own value, so that a slope carries on."""
    return np.pad(cells, _PAD_CELLS, mode="reflect", reflect_type="odd")


def _levels(cells: Array) -> Array:
    padded = _padded(cells)
    levels = np.zeros_like(padded)
    for _ in range(_LEVEL_ROUNDS):
        levels += cv2.GaussianBlur(
            cv2.medianBlur(padded - levels, _MEDIAN_CELLS), (0, 0), _SMOOTH_CELLS
        )
    return np.ascontiguousarray(levels[_INSIDE])


def _smoothed(cells: Array) -> Array:
    """Blurring twice and extrapolating keeps the curve of a glow."""
    once = cv2.GaussianBlur(_padded(cells), (0, 0), _HIGH_PASS_CELLS)
    return (2 * once - cv2.GaussianBlur(once, (0, 0), _HIGH_PASS_CELLS))[_INSIDE]


def _noises(
    pixels: Array, cell_px: int, grid: tuple[int, int], floor: float
) -> tuple[Array, float]:
    """Of one pixel in each cell, and the typical one. Tiles with no noise at all get that."""
    _, sigmas = tile_statistics(pixels[:, 2:] - pixels[:, :-2], _NOISE_TILE_CELLS * cell_px, 1)
    sigmas = cv2.medianBlur(sigmas, 3) / np.float32(np.sqrt(2))
    live = sigmas > floor
    typical = median(sigmas[live]) if live.mean() > _LIVE_SHARE else floor
    sigmas[~live | (np.abs(sigmas - typical) < _SAME_NOISE_SHARE * typical)] = typical
    return cv2.resize(sigmas, grid, interpolation=cv2.INTER_LINEAR), typical


def _scatter(misses: Array) -> Array:
    """Of the cells around each, over that of empty sky. `misses` is in units of white noise.

    Only misses below the background count. Stars make none, and anything else that the background
    fails to follow makes as many below as above.
    """
    below = np.clip(misses, -_CLIPPED_MISS, 0)
    scatter = np.sqrt(2 * cv2.GaussianBlur(below * below, (0, 0), _SCATTER_CELLS))
    usual = np.percentile(scatter[::2, ::2], _SMOOTH_PERCENTILE) / _SMOOTH_SHARE
    return scatter / np.float32(usual if 1 < usual < _MOST_CORRELATION else 1)


def _ridges(detail: Array, cells: Array, noises: Array) -> Array:
    """What goes on along a line far to both sides of each pixel, as a spoke or airglow does.

    The line's direction is that of least change, from the structure tensor of the `cells` of
    detail. The value is the median, over several distances, of the mean of the two samples at that
    distance. Where it is no more than noise would give, it is shrunk to nothing (Wiener).
    """
    misses = cells / noises
    slopes = [cv2.Scharr(misses, -1, *order) for order in ((1, 0), (0, 1))]
    length2 = slopes[0] ** 2 + slopes[1] ** 2
    length2 += median(length2) + 1e-12  # so that one edge does not decide for all around it
    plus, cross = (
        cv2.GaussianBlur(part / length2, (0, 0), _DIRECTION_CELLS)
        for part in (slopes[1] ** 2 - slopes[0] ** 2, -2 * slopes[0] * slopes[1])
    )
    size = detail.shape[::-1]
    half = 2 * misses.shape[1], 2 * misses.shape[0]  # two samples a cell hold the narrowest spoke
    angles = np.arctan2(cv2.resize(cross, half), cv2.resize(plus, half)) / 2
    along = np.dstack([np.cos(angles), np.sin(angles)])
    places = np.dstack(np.meshgrid(*(np.arange(side, dtype=np.float32) for side in half)))
    image = cv2.resize(detail, half, interpolation=cv2.INTER_AREA)
    steps = [along * np.float32(2 * distance) for distance in _RIDGE_CELLS]
    paths = [(places + step, places - step) for step in steps]
    ridges, noises = np.zeros_like(image), cv2.resize(noises, half)
    for _ in range(_RIDGE_ROUNDS):
        found = cv2.GaussianBlur(
            _median_of_pairs(image - ridges, paths, noises), (0, 0), _RIDGE_BLUR
        )
        energy = cv2.GaussianBlur(found * found, (0, 0), _DIRECTION_CELLS)
        ridges += found * np.maximum(1 - (_RIDGE_NOISE * noises) ** 2 / (energy + 1e-30), 0)
    return cv2.resize(ridges, size, interpolation=cv2.INTER_CUBIC)


def _median_of_pairs(image: Array, paths: list[tuple[Array, Array]], noises: Array) -> Array:
    sums, limits = [], _DISCORD_SNR * noises + np.abs(image)
    for places in paths:
        ahead, behind = (
            cv2.remap(image, at, None, cv2.INTER_LINEAR, borderValue=np.nan) for at in places
        )
        # Past the frame's edge, or across a ghost's, the sample on this side must do for both.
        high, low = np.fmax(ahead, behind), np.fmin(ahead, behind)
        nearer = np.where(high + low > 2 * image, low, high)
        sums.append(cv2.patchNaNs(np.where(high - low > limits, 2 * nearer, high + low), 0))
    for done in range(len(sums) // 2 + 1):  # a bubble sort, as far as the median
        for n in range(len(sums) - 1 - done):
            sums[n : n + 2] = np.minimum(*sums[n : n + 2]), np.maximum(*sums[n : n + 2])
    return sums[len(sums) // 2] / 2
