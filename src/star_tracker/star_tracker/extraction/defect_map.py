"""The sensor's own marks: sources that stay on one pixel while the sky turns."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from star_tracker.errors import InputError
from star_tracker.extraction.spots import FILTER_WIDTH_PX
from star_tracker.imaging.background import FlatImage, flatten
from star_tracker.imaging.defects import erase_hits, fill_pixels
from star_tracker.imaging.regions import FilteredImage
from star_tracker.maths.geometry import Array, kd_tree, pairs_by_chord, triads
from star_tracker.model.camera import Camera
from star_tracker.model.results import Centroids

_SAME_PLACE_PX = 0.6  # a hot pixel's fitted place wanders by less
_TURNED_PX = 3.0  # of the sky at a source's place, so that no star is still where it was
_KNOWN_VOTES = 2  # turns of the sky that a source must sit through
_MAX_VOTES = 6  # and so the turns after which one that has gone is forgotten
_BLEND_PX = 1.2  # a centroid this near a defect that looks like a star is that defect
_MAX_DEFECTS = 1_000_000  # bounds memory and the file's size
_DARK_SNR = 6.0  # Gaussian noise passes it in one pixel of 10⁹
# To recognise one frame's stars in another: the brightest that are compared, whose cost grows as
# the fourth power; how many must agree, two more than fix a rotation; and how closely.
_COMPARED_STARS, _AGREEING_STARS, _SAME_STAR_PX = 10, 4, 1.0
_VOTES, _STARLIKE = 2, 3  # columns of the rows


class SolvedFrame(NamedTuple):
    """What a search of a whole frame found, once its stars have been identified."""

    camera: Camera
    icrs_from_image: Array | None  # None with tracking off
    stars_px: Array
    starlike_px: Array  # the other sources that look like stars
    sharp_px: Array  # and those too sharp to be

    @property
    def sources_px(self) -> Array:
        return np.concatenate([self.starlike_px, self.sharp_px])


def _no_rows() -> Array:
    return np.zeros((0, 4), np.int32)


@dataclass
class DefectMap:
    """`rows` holds each defect's x, y, votes, and whether it looks like a star.

    Those that do are left out of the centroids. The sharp ones are filled in, so that they shift no
    star. `size` is the sensor's width and height, or None while nothing is known. `source` names
    the file that the map came from, if any.
    """

    size: tuple[int, int] | None = None
    rows: Array = field(default_factory=_no_rows)
    source: str = ""

    def __post_init__(self) -> None:
        self._key: SolvedFrame | None = None
        self._keep(self.rows)

    @classmethod
    def from_dark(cls, pixels: Array, source: str = "") -> "DefectMap":
        """A dark frame holds no stars, so all that stands out of its noise is a defect.

        1. Pixels that are too sharp for any optics are the sharp defects.
        2. With those filled in, the peaks under the matched filter are the star-like ones.
        """
        image = flatten(pixels)
        cleaned = replace(image, residual=image.residual.copy())
        erase_hits(cleaned, None)
        sharp_px = np.argwhere(image.residual - cleaned.residual > _DARK_SNR * image.noise)[:, ::-1]
        peaks = FilteredImage(cleaned, FILTER_WIDTH_PX).regions(_DARK_SNR)
        places_px = np.concatenate([np.column_stack([peaks["x"], peaks["y"]]), sharp_px])
        size = pixels.shape[1], pixels.shape[0]
        return cls(size, _new_rows(places_px, len(peaks), _MAX_VOTES, size), source)

    @property
    def known_count(self) -> int:
        return int(np.count_nonzero(self.rows[:, _VOTES] >= _KNOWN_VOTES))

    @property
    def sharp_px(self) -> Array:
        return self._sharp_px

    def check_size(self, width: int, height: int, what: str = "the frame") -> None:
        """A map that the user gave is never dropped in silence, nor overwritten by another's."""
        if self.source and self.size and self.size != (width, height):
            raise InputError(
                f"{self.source}: its defects are for a sensor of {self.size[0]}×{self.size[1]} "
                f"pixels, but {what} has {width}×{height}; give each sensor its own file"
            )

    def repair(self, image: FlatImage) -> Array:
        """Returns the places of those that were lit."""
        self.check_size(image.raw.shape[1], image.raw.shape[0])
        if not len(self._sharp_px) or image.raw.shape[::-1] != self.size:
            return self._sharp_px[:0]
        return self._sharp_px[fill_pixels(image, self._sharp_px)]

    def sift(self, centroids: Centroids) -> Centroids:
        if self._starlike is None or centroids.camera.size != self.size or not len(centroids):
            return centroids
        is_defect = self._starlike.query(centroids.positions_px)[0] < _BLEND_PX
        return centroids.only(~is_defect) if is_defect.any() else centroids

    def learn(self, frame: SolvedFrame) -> None:
        """Compare a frame's sources with those of the key frame, which it then replaces.

        1. Find the turn between the two. Wait, if most stars have not yet left their places.
        2. Each source that is still in its place gains a vote, and every other defect loses one.
        3. Near the axis of the turn, as in a roll, the sky itself stays. Nothing changes there.
        """
        if frame.camera.size != self.size:
            self.size, self._key = frame.camera.size, None
            self._keep(_no_rows())
        if self._key and (turn := _turn_between(self._key, frame)) is not None:
            if _has_sky_moved(frame.stars_px, frame.camera, turn).mean() < 0.5:
                return
            self._vote(self._key, frame, turn)
        self._key = frame

    def _vote(self, key: SolvedFrame, frame: SolvedFrame, turn: Array) -> None:
        camera, rows, sources_px = frame.camera, self.rows.copy(), frame.sources_px
        stayed = _nearest(sources_px, key.sources_px, _SAME_PLACE_PX) >= 0
        stayed &= _has_sky_moved(sources_px, camera, turn)
        seen = _new_rows(sources_px, len(frame.starlike_px), 1, camera.size)[stayed]
        # A star-like defect between two pixels rounds either way, and must not split its votes.
        wide, known_px = np.flatnonzero(seen[:, _STARLIKE]), rows[rows[:, _STARLIKE] == 1, :2]
        nearest = _nearest(sources_px[stayed][wide], known_px, _BLEND_PX)
        seen[wide[nearest >= 0], :2] = known_px[nearest[nearest >= 0]]

        _, old, new = np.intersect1d(_places(rows), _places(seen), return_indices=True)
        seen[new, _VOTES] = np.minimum(rows[old, _VOTES], _MAX_VOTES - 1) + 1
        rows[:, _VOTES] -= _has_sky_moved(rows[:, :2], camera, turn)
        self._keep(np.concatenate([seen, rows]))

    def _keep(self, rows: Array) -> None:
        """Of rows with the same place, the one with the most votes."""
        rows = rows[np.argsort(-rows[:, _VOTES], kind="stable")[:_MAX_DEFECTS]]
        rows = rows[np.unique(_places(rows), return_index=True)[1]]
        self.rows = rows[rows[:, _VOTES] > 0]
        known = rows[rows[:, _VOTES] >= _KNOWN_VOTES]
        is_starlike = known[:, _STARLIKE] == 1
        self._sharp_px = known[~is_starlike, :2]
        self._starlike = kd_tree(known[is_starlike, :2]) if is_starlike.any() else None


def _new_rows(places_px: Array, starlike_count: int, votes: int, size: tuple[int, int]) -> Array:
    """The star-like places come first."""
    rows = np.empty((len(places_px), 4), np.int32)
    rows[:, :2] = np.clip(np.round(places_px), 0, np.array(size) - 1)
    rows[:, _VOTES], rows[:, _STARLIKE] = votes, np.arange(len(rows)) < starlike_count
    return rows


def _places(rows: Array) -> Array:
    """One number for each pixel."""
    return rows[:, 1].astype(np.int64) << 32 | rows[:, 0]


def _nearest(points_px: Array, others_px: Array, reach_px: float) -> Array:
    """For each point, the index of the nearest of the others, or −1 if none is within reach."""
    if not (len(points_px) and len(others_px)):
        return np.full(len(points_px), -1)
    distances_px, indices = kd_tree(others_px).query(points_px, distance_upper_bound=reach_px)
    return np.where(distances_px < reach_px, indices, -1)


def _has_sky_moved(places_px: Array, camera: Camera, turn: Array) -> Array:
    rays = camera.unproject(places_px.astype(float))
    return np.linalg.norm(rays @ turn.T - rays, axis=1) * camera.fx > _TURNED_PX


def _turn_between(key: SolvedFrame, frame: SolvedFrame) -> Array | None:
    """The rotation from the frame's axes to the key frame's, or None if it cannot be told.

    Without attitudes it comes from the stars. Each two pairs of them, one from each frame and
    equally far apart, give a rotation. The one that brings most stars onto stars is taken.
    """
    if key.icrs_from_image is not None and frame.icrs_from_image is not None:
        return key.icrs_from_image.T @ frame.icrs_from_image
    old, new = (frame.camera.unproject(each.stars_px[:_COMPARED_STARS]) for each in (key, frame))
    (old_pairs, old_chords), (new_pairs, new_chords) = (pairs_by_chord(s, 2.0) for s in (old, new))
    reach_rad = _SAME_STAR_PX / frame.camera.fx
    before, after = np.nonzero(np.abs(old_chords[:, None] - new_chords) < reach_rad)
    if not len(before):
        return None
    starts = np.concatenate([old_pairs[before], old_pairs[before, ::-1]])  # either way round
    ends = np.tile(new_pairs[after], (2, 1))
    turns = triads(*old[starts.T]) @ triads(*new[ends.T]).swapaxes(1, 2)
    agreeing = (old @ turns @ new.T > np.cos(reach_rad)).any(axis=1).sum(axis=1)
    return turns[agreeing.argmax()] if agreeing.max() >= _AGREEING_STARS else None
