"""The sensor's own marks: sources that stay on one pixel while the sky turns."""

from dataclasses import dataclass, field

import numpy as np

from star_tracker.imaging.background import FlatImage
from star_tracker.imaging.defects import fill_pixels
from star_tracker.maths.geometry import Array, kd_tree, rotation_vector
from star_tracker.model.camera import Camera
from star_tracker.model.results import Centroids

_SAME_PLACE_PX = 0.6  # a hot pixel's fitted place wanders by less
_TURNED_PX = 3.0  # of the boresight, so that no star is still where it was
_KNOWN_VOTES = 2  # turns of the sky that a source must sit through
MAX_VOTES = 6  # and so the turns after which one that has gone is forgotten
_BLEND_PX = 1.2  # a centroid this near a defect that looks like a star is that defect
MAX_DEFECTS = 1_000_000


def _no_rows() -> Array:
    return np.zeros((0, 4), np.int32)


@dataclass
class DefectMap:
    """`rows` holds each defect's x, y, votes, and whether it looks like a star.

    Those that do are left out of the centroids. The sharp ones are filled in, so that they shift no
    star. `size` is the sensor's width and height, or None while nothing is known.
    """

    size: tuple[int, int] | None = None
    rows: Array = field(default_factory=_no_rows)

    def __post_init__(self) -> None:
        self._key: tuple[Array, Array] | None = None  # a solved frame's attitude and sources
        self._index()

    def _index(self) -> None:
        known = self.rows[self.rows[:, 2] >= _KNOWN_VOTES]
        self._sharp_px, starlike_px = known[known[:, 3] == 0, :2], known[known[:, 3] == 1, :2]
        self._starlike = kd_tree(starlike_px) if len(starlike_px) else None

    def repair(self, image: FlatImage) -> Array:
        """Returns the places of those that were lit."""
        if not len(self._sharp_px) or image.raw.shape[::-1] != self.size:
            return self._sharp_px[:0]
        return self._sharp_px[fill_pixels(image, self._sharp_px)]

    def sift(self, centroids: Centroids) -> Centroids:
        if self._starlike is None or centroids.camera.size != self.size or not len(centroids):
            return centroids
        is_defect = self._starlike.query(centroids.positions_px)[0] < _BLEND_PX
        return centroids.only(~is_defect) if is_defect.any() else centroids

    def learn(
        self, camera: Camera, icrs_from_image: Array, starlike_px: Array, sharp_px: Array
    ) -> None:
        """From the sources of the frame last searched, less its stars, once it has been solved.

        If the sky has turned since the key frame, each source that is still in its place gains a
        vote, and every other defect loses one.
        """
        if camera.size != self.size:
            self.size, self.rows, self._key = camera.size, _no_rows(), None
        sources_px = np.concatenate([starlike_px, sharp_px])
        if self._key:
            turn_rad = rotation_vector(self._key[0].T @ icrs_from_image)
            if np.hypot(*turn_rad[:2]) * camera.fx < _TURNED_PX:
                return
            stayed = np.zeros(0, dtype=int)
            if len(self._key[1]) and len(sources_px):
                stayed = np.flatnonzero(kd_tree(self._key[1]).query(sources_px)[0] < _SAME_PLACE_PX)
            self._vote(np.round(sources_px[stayed]).astype(np.int32), stayed < len(starlike_px))
        self._key = icrs_from_image, sources_px

    def _vote(self, places_px: Array, are_starlike: Array) -> None:
        votes = {(x, y): (count - 1, kind) for x, y, count, kind in self.rows.tolist()}
        stayed = dict(zip(map(tuple, places_px.tolist()), are_starlike.tolist(), strict=True))
        for place, kind in stayed.items():
            votes[place] = min(votes.get(place, (-1, kind))[0] + 2, MAX_VOTES), kind
        rows = [(*place, count, kind) for place, (count, kind) in votes.items() if count > 0]
        self.rows = np.array(rows[:MAX_DEFECTS], np.int32).reshape(-1, 4)
        self._index()
