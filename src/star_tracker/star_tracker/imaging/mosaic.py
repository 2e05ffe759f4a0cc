"""Tell a raw colour mosaic from a mono image, by the sky's level under each filter."""

from functools import lru_cache

import numpy as np

from star_tracker.maths.geometry import Array, median

_WINDOWS_A_SIDE = 32  # half are used, which gives each level to 0.06 of the noise
_LEAST_SPREAD_SIGMAS = 1.0  # a weaker pattern may be a mono sensor's own, and does little harm
_GREENS_SHARE = 0.25  # of the spread, to which the two greens must agree: 4 errors at the least
_MAD_SIGMAS = 0.6745  # the median of a Gaussian's absolute values
_COUNT_NOISE = 0.5  # what rounding can hide
# From a 3×3 window, row by row: the mean of each of the mosaic's four planes, all centred on the
# middle pixel so that a gradient cancels; and a difference within one plane, with a pixel's noise.
_FILTERS = np.array(
    [
        [1, 0, 1, 0, 0, 0, 1, 0, 1],
        [0, 2, 0, 0, 0, 0, 0, 2, 0],
        [0, 0, 0, 2, 0, 2, 0, 0, 0],
        [0, 0, 0, 0, 4, 0, 0, 0, 0],
        [2, 0, -2, 0, 0, 0, -2, 0, 2],
    ]
) / 4  # fmt: skip


def seeming_pattern(pixels: Array) -> str | None:
    """The Bayer pattern that a one-channel image shows, if any.

    Under a mosaic the four planes' levels differ, but those on one diagonal, the greens, agree.
    Stripes on alternate rows or columns have no such diagonal. Pixels cannot tell red from blue,
    so the brighter is taken for red, as in a town's sky. Positions do not depend on that.
    """
    windows = pixels[_window_indices(*pixels.shape)].astype(float)
    sums = windows.sum(axis=1)
    is_live = np.isfinite(sums) & (sums != 9 * windows[:, 4])  # not saturated, or masked with zeros
    if np.count_nonzero(is_live) < _WINDOWS_A_SIDE:
        return None
    # The brighter half, since a fisheye's surround has no light to show the filters.
    filtered = _FILTERS @ windows[is_live & (sums >= median(sums[is_live]))].T
    levels = np.array([0.0, *(median(plane - filtered[0]) for plane in filtered[1:4])])
    noise = max(median(np.abs(filtered[4])) / _MAD_SIGMAS, _rounding_noise(windows, pixels))
    spread = float(np.ptp(levels))
    error = noise * np.sqrt(_WINDOWS_A_SIDE**2 / 2 / filtered.shape[1])  # if few were live
    if spread <= _LEAST_SPREAD_SIGMAS * error:
        return None
    diagonals = [
        (levels[a] + levels[b], a)
        for a, b in ((0, 3), (1, 2))
        if abs(levels[a] - levels[b]) <= _GREENS_SHARE * spread
    ]
    if not diagonals:
        return None
    if max(diagonals)[1]:  # if both agree, green is the brighter
        return "RGGB" if levels[0] >= levels[3] else "BGGR"
    return "GRBG" if levels[1] >= levels[2] else "GBRG"


def _rounding_noise(windows: Array, pixels: Array) -> float:
    if pixels.dtype.kind == "f":
        return 4 * float(np.finfo(pixels.dtype).eps) * median(np.abs(np.nan_to_num(windows[:, 4])))
    return _COUNT_NOISE


@lru_cache(maxsize=4)
def _window_indices(height: int, width: int) -> tuple[Array, Array]:
    """The rows and columns (n, 9) of windows that start at even pixels, all over the image."""
    rows, columns = (
        2 * np.unique(np.linspace(0, (side - 3) // 2, _WINDOWS_A_SIDE).astype(int))
        for side in (height, width)
    )
    y, x = np.meshgrid(rows, columns, indexing="ij")
    down, across = np.divmod(np.arange(9), 3)
    return y.reshape(-1, 1) + down, x.reshape(-1, 1) + across
