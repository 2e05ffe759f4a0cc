"""Take sharp steps out of a coarse image: a ghost's edge, a limb, or the margin of a subframe.

Any smooth background spreads a step far to both sides. With the step gone, it costs only the cells
on its own edge.
"""

import cv2
import numpy as np

from star_tracker.maths.geometry import Array

_STEP_SNR = 3.0  # of one pixel's noise; the background follows a lower step well enough
_PLATEAU_RATIO = 4.0  # of a step to the slopes on either side; a spoke's flank has less
_EVEN_SHARE = 0.7  # of all the ups and downs within a jump, that go its way
_SLOPE_CELLS = 3.0  # σ of the neighbourhood whose slope is carried across an edge
_SHORTEST_EDGE_CELLS = 60  # in area: a saturated star's own rim has fewer


def find_steps(cells: Array, noises: Array) -> tuple[Array, Array] | None:
    """The image of the steps alone, and which cells lie on an edge; None if there are none.

    1. An edge is a jump across four cells that is far larger than the slopes on both sides of it.
       A star or a streak comes down again within those cells, and makes none.
    2. On edges, the step is the image's gradient less that of the cells around.
    3. The image whose gradient is nearest those steps solves Poisson's equation, ∇²s = div g.
    """
    edges = large_patches(_jumps(cells, noises) | _jumps(cells.T, noises.T).T, _SHORTEST_EDGE_CELLS)
    if not edges.any():
        return None
    outside = (~edges).astype(np.float32)
    divergence = np.zeros(cells.shape)
    for axis in (0, 1):
        slopes = np.diff(cells, axis=axis, append=cells.take([-1], axis))
        is_clear = outside * np.roll(outside, -1, axis)
        sums, counts = (
            cv2.GaussianBlur(part, (0, 0), _SLOPE_CELLS) for part in (slopes * is_clear, is_clear)
        )
        steps = (slopes - sums / np.maximum(counts, 1e-6)) * (1 - is_clear)
        np.moveaxis(steps, axis, 0)[-1] = 0
        divergence += np.diff(steps, axis=axis, prepend=0)
    return _solve_poisson(divergence).astype(np.float32), edges


def large_patches(marked: Array, least_cells: int) -> Array:
    """The connected patches of at least this many cells, each grown by one."""
    _, labels, statistics, _ = cv2.connectedComponentsWithStats(marked.astype(np.uint8))
    is_large = statistics[:, cv2.CC_STAT_AREA] >= least_cells
    is_large[0] = False  # what is not marked
    return cv2.dilate(is_large[labels].astype(np.uint8), np.ones((3, 3), np.uint8)) > 0


def _jumps(cells: Array, noises: Array) -> Array:
    """Cells in the middle of a jump down the columns."""
    slopes = np.diff(np.pad(cells, ((3, 3), (0, 0)), mode="edge"), axis=0)
    before, after = np.abs(slopes[:-5]), np.abs(slopes[5:])
    jumps = np.abs(slopes[1:-4] + slopes[2:-3] + slopes[3:-2] + slopes[4:-1])
    is_middle = np.abs(slopes[2:-3] + slopes[3:-2]) > jumps / 2
    is_even = jumps > _EVEN_SHARE * sum(np.abs(slopes[n : n - 5]) for n in range(1, 5))
    return is_middle & is_even & (jumps > _STEP_SNR * noises + _PLATEAU_RATIO * (before + after))


def _solve_poisson(divergence: Array) -> Array:
    """With no flow through the borders, which mirroring turns into a periodic problem."""
    rows, columns = divergence.shape
    spectrum = np.fft.rfft2(np.pad(divergence, ((0, rows), (0, columns)), mode="symmetric"))
    down, across = np.pi * np.arange(2 * rows) / rows, np.pi * np.arange(columns + 1) / columns
    laplacian = 2 * np.cos(down)[:, None] + 2 * np.cos(across) - 4
    laplacian[0, 0] = 1  # the mean is free
    return np.fft.irfft2(spectrum / laplacian, (2 * rows, 2 * columns))[:rows, :columns]
