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
_STARS = 8  # spread from bright to faint, as the brightest spots may all be hot pixels
_COMPARED_STARS = 16  # of two pictures, to tell whether the sky has moved
_KEY_PX = 8
_REACH_PX = 6  # to each side of a star, which is past the clipped core of a bright one
_FEWEST_STARS = 2  # fewer measure nothing
_MOVED_CHI2 = 25.0  # 5σ, of one star or of their mean
_STALE_STARS = 5  # in a run of rows; faint stars in 8 bits can repeat by chance, but not in order


class _Picture(NamedTuple):
    centroids: Centroids
    strips: list[tuple[int, slice]]  # the row and the columns across each star
    values: list[bytes]
    key: bytes  # strips at fixed places, which find an older picture at little cost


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
        last_ns = last.centroids.stamp_ns
        if frame.stamp_ns < last_ns or frame.camera.size != last.centroids.camera.size:
            pictures.clear()  # as for a bag that loops
            return None
        key = _key(pixels)
        for picture in pictures:
            if (
                picture.key == key
                and picture is not last
                and all(_unchanged(picture, pixels))
                and _has_moved(picture.centroids, last.centroids)
            ):
                return _repeated(frame, picture)
        for strip, value in zip(
            last.strips[: _STARS - _STALE_STARS + 1], last.values, strict=False
        ):
            if pixels[strip].tobytes() == value:
                break
        else:  # too many have changed already, as in nearly every frame
            return None
        unchanged = _unchanged(last, pixels)
        if all(unchanged) and key == last.key:
            return _repeated(frame, last)
        # If the last frame was not solved, it may be the one that was torn, with rows of this one.
        if sum(unchanged) < _STALE_STARS or (
            guide and guide.stamp_ns == last_ns and not guide.stars
        ):
            return None
        rows = np.array([row for row, _ in last.strips])
        old, new = rows[unchanged], rows[np.logical_not(unchanged)]
        if ((old.min() < new) & (new < old.max())).any():
            return None
        where = f"rows {old.min()} to {old.max()}"
        return NoResult(Cause.TORN, f"torn frame: {where} are those of the frame before")

    def remember(self, frame: Frame, centroids: Centroids) -> None:
        """Strips are cut in plain Python: for so few, NumPy's indexing takes longer."""
        if len(centroids) < _FEWEST_STARS or not frame.timed:
            return
        pixels, places_px, strips, values = frame.pixels, centroids.positions_px, [], []
        for x, y in places_px[:: len(places_px) // _STARS or 1].tolist()[:_STARS]:
            left = int(x) - _REACH_PX if x > _REACH_PX else 0
            strips.append(strip := (int(y) % len(pixels), slice(left, left + 2 * _REACH_PX)))
            values.append(pixels[strip].tobytes())
        self._pictures.append(_Picture(centroids, strips, values, _key(pixels)))


def _key(pixels: Array) -> bytes:
    """Near the top, middle and bottom, but clear of a clock that is printed along an edge."""
    height, left = len(pixels), pixels.shape[1] // 3
    return pixels[height // 8 :: 3 * height // 8, left : left + _KEY_PX].tobytes()


def _unchanged(picture: _Picture, pixels: Array) -> list[bool]:
    pairs = zip(picture.strips, picture.values, strict=True)
    return [pixels[strip].tobytes() == value for strip, value in pairs]


def _has_moved(one: Centroids, other: Centroids) -> bool:
    """An older picture of a sky that stands still misleads no one, and test rigs cycle them."""
    moves_px = (one.positions_px[:_COMPARED_STARS] @ (1, 1j))[:, None] - other.positions_px @ (
        1,
        1j,
    )
    moves_px = moves_px[np.arange(len(moves_px)), np.abs(moves_px).argmin(axis=1)]
    weights = 1 / one.covariances_px2[:_COMPARED_STARS].trace(axis1=1, axis2=2)
    near = weights * np.abs(moves_px) ** 2 < _MOVED_CHI2
    if 2 * np.count_nonzero(near) <= len(near):
        return True
    return bool(abs(weights[near] @ moves_px[near]) ** 2 > _MOVED_CHI2 * weights[near].sum())


def _repeated(frame: Frame, picture: _Picture) -> NoResult:
    if frame.stamp_ns == picture.centroids.stamp_ns:
        return NoResult(Cause.CLOCK, "clock trouble: the picture and its stamp are repeated")
    age_s = (frame.stamp_ns - picture.centroids.stamp_ns) / 1e9
    return NoResult(Cause.REPEATED, f"repeated picture: it is the one of {age_s:.3g} s before")
