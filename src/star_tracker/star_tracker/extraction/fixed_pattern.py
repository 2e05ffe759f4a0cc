"""What belongs to the sensor and not the sky: hot pixels, learned on the way."""

from dataclasses import replace

import numpy as np

from star_tracker.imaging.background import FlatImage
from star_tracker.imaging.defects import fill_pixels
from star_tracker.maths.correspondence import FramePair, View
from star_tracker.maths.geometry import Array, kd_tree
from star_tracker.model.results import Centroids

_SAME_PLACE_PX = 0.6
_MOVED_PX = 3.0
_MOVING_STARS = 4
_VOTES = 2  # moves of the sky that a source must sit through
_MAX_VOTES = 6  # and so the moves after which one that has gone is forgotten


class HotPixels:
    """Sources that stay on one pixel while the sky moves as a whole."""

    def __init__(self) -> None:
        self._key: tuple[Centroids, Array] | None = None
        self._votes: dict[tuple[int, int], int] = {}
        self.known_px = np.zeros((0, 2), dtype=int)

    def repair(self, image: FlatImage) -> Array:
        """Fill in each known pixel, so that it shifts no star. Returns those that were lit."""
        if not len(self.known_px):
            return self.known_px
        return self.known_px[fill_pixels(image, self.known_px, contrast=1.0)]

    def sift(self, centroids: Centroids, sharp_px: Array) -> Centroids:
        """Learn from this frame's spots and sharp points, and drop the spots known to be hot."""
        sources_px = np.concatenate([centroids.positions_px, sharp_px])
        if (
            not self._key
            or self._key[0].camera != centroids.camera
            or self._learn(centroids, sources_px)
        ):
            self._key = centroids, sources_px
        if not len(self.known_px) or not len(centroids):
            return centroids
        return centroids.only(kd_tree(self.known_px).query(centroids.positions_px)[0] > 1.2)

    def _learn(self, centroids: Centroids, sources_px: Array) -> bool:
        """Compare with the key frame. Returns whether this frame should replace it."""
        assert self._key
        key, key_sources_px = self._key
        if min(len(key), len(centroids)) < _MOVING_STARS:
            return len(key) < _MOVING_STARS
        distances_px = kd_tree(key_sources_px).query(sources_px)[0]
        stayed = {
            (round(x), round(y)) for x, y in sources_px[distances_px < _SAME_PLACE_PX].tolist()
        }
        if not stayed and not self._votes:
            return True
        moved = centroids.only(distances_px[: len(centroids)] > _MOVED_PX)
        if np.count_nonzero(moved.fluxes >= np.median(centroids.fluxes)) < _MOVING_STARS:
            return False
        left = key.only(kd_tree(sources_px).query(key.positions_px)[0] > _MOVED_PX)
        views = (View.of(replace(side, line_delay_s=0.0), key.camera) for side in (left, moved))
        if FramePair(next(views), next(views), 1.0).match([], min_stars=_MOVING_STARS):
            for pixel in stayed | set(self._votes):
                self._votes[pixel] = min(
                    self._votes.get(pixel, 0) + (1 if pixel in stayed else -1), _MAX_VOTES
                )
            self._votes = {pixel: votes for pixel, votes in self._votes.items() if votes > 0}
            known = [pixel for pixel, votes in self._votes.items() if votes >= _VOTES]
            self.known_px = np.array(known, dtype=int).reshape(-1, 2)
        return True
