"""Notice a picture that has been sent before, whole or in part, by its pixels.

No two exposures have the same noise. Only the pixels across each star are compared: they are few,
and they differ even where a dark sky is clipped to black.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from star_tracker.maths.geometry import Array
from star_tracker.model.frame import Frame
from star_tracker.model.guide import Guide
from star_tracker.model.results import Cause, Centroids, NoResult

_KEPT_PICTURES = 8  # twice the buffers that most drivers cycle through
_STARS = 24
_ACROSS_PX = np.arange(-5, 6)  # past the clipped core of a bright star
_MOVED_CHI2 = 25.0  # 5σ, of one star or of their mean
_STALE_STARS = 5  # in a run of rows; faint stars in 8 bits can repeat by chance, but not in order


class _Picture(NamedTuple):
    stamp_ns: int
    centroids: Centroids
    shape: tuple[int, ...]
    key: int  # of the middle row, which finds an older picture at little cost
    rows: Array
    columns: Array
    values: Array


class PictureMemory:
    """Ask `fault` before a frame is measured, and `remember` it afterwards."""

    def __init__(self) -> None:
        self._pictures: deque[_Picture] = deque(maxlen=_KEPT_PICTURES)

    def fault(self, frame: Frame, guide: Guide | None) -> NoResult | None:
        """Why the frame holds no new measurement, if it does not."""
        pictures, pixels = self._pictures, frame.pixels
        if not (pictures and frame.timed):
            return None
        last = pictures[-1]
        if frame.stamp_ns < last.stamp_ns or pixels.shape != last.shape:  # as a bag that loops
            pictures.clear()
            return None
        key = _key(pixels)
        for picture in pictures:
            if (
                picture.key == key
                and picture is not last
                and _unchanged(picture, pixels).all()
                and _has_moved(picture.centroids, last.centroids)
            ):
                return _repeated(frame, picture)
        unchanged = _unchanged(last, pixels)
        count = np.count_nonzero(unchanged)
        if count == len(unchanged) and (key == last.key or count >= _STALE_STARS):
            return _repeated(frame, last)
        # If the last frame was not solved, it may be the one that was torn, with rows of this one.
        if count < _STALE_STARS or (guide and guide.stamp_ns == last.stamp_ns and not guide.stars):
            return None
        rows = last.rows[:, 0]
        old, new = rows[unchanged], rows[~unchanged]
        if not ((old.min() < new) & (new < old.max())).any():
            where = f"rows {old.min()} to {old.max()}"
            return NoResult(Cause.TORN, f"torn frame: {where} are those of the frame before")
        return None

    def remember(self, frame: Frame, centroids: Centroids) -> None:
        if not (len(centroids) and frame.timed):
            return
        pixels, places = frame.pixels, centroids.positions_px[:_STARS].astype(np.intp)
        rows = places[:, 1:] % pixels.shape[0]
        columns = (places[:, :1] + _ACROSS_PX) % pixels.shape[1]
        values = pixels[rows, columns]
        self._pictures.append(
            _Picture(frame.stamp_ns, centroids, pixels.shape, _key(pixels), rows, columns, values)
        )


def _key(pixels: Array) -> int:
    return hash(pixels[len(pixels) // 2].tobytes())


def _unchanged(picture: _Picture, pixels: Array) -> Array:
    """For each of the picture's stars. A NaN counts as the same as anything."""
    now, then = pixels[picture.rows, picture.columns], picture.values
    differs = (now < then) | (now > then) if pixels.dtype.kind == "f" else now != then
    return np.logical_not(differs.reshape(len(now), -1).any(axis=1))


def _has_moved(one: Centroids, other: Centroids) -> bool:
    """An older picture of a sky that stands still misleads no one, and test rigs cycle them."""
    moves_px = (one.positions_px[:_STARS] @ (1, 1j))[:, None] - other.positions_px @ (1, 1j)
    moves_px = moves_px[np.arange(len(moves_px)), np.abs(moves_px).argmin(axis=1)]
    weights = 1 / one.covariances_px2[:_STARS].trace(axis1=1, axis2=2)
    near = weights * np.abs(moves_px) ** 2 < _MOVED_CHI2
    if 2 * np.count_nonzero(near) <= len(near):
        return True
    return bool(abs(weights[near] @ moves_px[near]) ** 2 > _MOVED_CHI2 * weights[near].sum())


def _repeated(frame: Frame, picture: _Picture) -> NoResult:
    if frame.stamp_ns == picture.stamp_ns:
        return NoResult(Cause.CLOCK, "clock trouble: the picture and its stamp are repeated")
    age_s = (frame.stamp_ns - picture.stamp_ns) / 1e9
    return NoResult(Cause.REPEATED, f"repeated picture: it is the one of {age_s:.3g} s before")
