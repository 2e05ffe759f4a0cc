"""The pattern index: triangles of stars, filed by shape, for every field of view at once.

Each star forms triangles with pairs of its nearest *brighter* stars. Bright stars are far apart
and faint ones close together, so the brightest stars of any field, wide or narrow, form some.

The index also answers "which is the brightest star within r of here?" with one read from memory.
The sky is projected straight onto the six faces of a cube, and each face is cut into cells. A cell
lists the brightest stars that are in it or within its grid's reach of it. Coarser grids reach
further, and so list only brighter stars: in a wide circle a faint star is no evidence anyway.
"""

import logging
import os
import tempfile
import zipfile
from dataclasses import dataclass, fields
from functools import lru_cache
from pathlib import Path

import numpy as np

from star_tracker.catalogue.stars import Catalogue
from star_tracker.errors import InputError
from star_tracker.maths.geometry import Array, kd_tree

FORMAT_VERSION = 2
# The next five are the layout, which native/search.c shares.
# Finer bins give a search fewer entries to try in each, and more bins to visit.
SHAPE_BINS = 256  # along each of a triangle's two ratios of sides
# (cells across a face, reach in radians). The finest holds nearly all of Hipparcos; finer ones
# would cost memory. The others double the reach, so that no circle is much smaller than its grid's.
_GRIDS = ((96, 0.002), (64, 0.004), (48, 0.008), (32, 0.016), (24, 0.032), (16, 0.05))
_SLOTS = 8  # stars in a cell: as many 16-bit numbers as one vector instruction compares
_FACE_HALF_WIDTH = 0.5**0.5  # no coordinate of a unit vector but its largest is beyond this
_STEPS_PER_UNIT = 32767.5  # coordinates from −1 to 1 fill 16 bits
_PATTERN_STARS = 2**16 - 1  # so that a corner fits in 16 bits
# (stars down to this rank, neighbours each): bright stars get more, for fields with few stars.
_NEIGHBOURS = ((6000, 18), (20000, 11), (_PATTERN_STARS, 8))
_DOUBLE_STAR_RAD = 3e-4  # 1′: closer pairs are one spot to any camera we serve
_BATCH_STARS = 2000  # bounds the memory used in building
_SPARE_NEIGHBOURS = 16  # asked for beyond twice the need, as by chance over half may be fainter
_ABOVE_LONGEST_SIDE = 2.001  # a chord of the unit sphere is at most 2


@dataclass(frozen=True, eq=False)
class PatternIndex:
    triangles: Array  # (t, 3) stars opposite the shortest, middle and longest side
    shape_starts: Array  # where each shape bin begins in `triangles`; a bin is sorted by size
    cell_places: Array  # (cells, 2, slots) the coordinates of each cell's stars on its face
    cell_stars: Array  # (cells, slots) brightest first; an empty slot holds the number of stars
    brighter_neighbour: Array  # for each star, the nearest that is brighter


def cache_folder() -> Path:
    root = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("STAR_TRACKER_CACHE") or Path(root) / "star_tracker")


@lru_cache(maxsize=2)
def load_index(catalogue: Catalogue) -> PatternIndex:
    """The catalogue's index from the cache, built first if it is missing or damaged."""
    path = cache_folder() / f"triangles-{FORMAT_VERSION}-{catalogue.fingerprint}.npz"
    try:
        with open(path, "rb") as stream, np.load(stream) as file:  # zip checks each array's CRC
            return PatternIndex(*(file[field.name] for field in fields(PatternIndex)))
    except (OSError, ValueError, KeyError, EOFError, TypeError, RuntimeError, zipfile.BadZipFile):
        index = _build(catalogue.vectors_icrs)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            np.savez(Path(folder) / path.name, **vars(index))
            os.replace(Path(folder) / path.name, path)
    except OSError as error:
        logging.getLogger(__name__).warning("cannot cache the pattern index: %s", error)
    return index


def _build(vectors: Array) -> PatternIndex:
    """Make the triangles, and file them so that a search needs no focal length.

    1. Leave out each star that a brighter one hides, and all beyond `_PATTERN_STARS`.
    2. Join each star with every pair of its nearest brighter neighbours.
    3. With sides a ≤ b ≤ c, a triangle's shape is (a/c, b/c), which no scale changes. Sort by the
       shape's bin, then by c, so that a known field of view selects one run within a bin.
    4. Sort all stars by voxel, for finding those near a direction.
    """
    from tqdm import tqdm

    brighter_neighbour = np.zeros(len(vectors), dtype=np.int32)
    brighter_neighbour[1:] = _nearest_brighter(vectors, 1, len(vectors), 1)[:, 0]
    single = np.linalg.norm(vectors - vectors[brighter_neighbour], axis=1) > _DOUBLE_STAR_RAD
    single[0] = True
    stars = np.flatnonzero(single[:_PATTERN_STARS]).astype(np.uint16)

    if len(stars) < 3:
        raise InputError("the catalogue has fewer than three stars that a camera could tell apart")

    batches = []
    title = "Indexing the catalogue"
    with tqdm(total=len(stars), desc=title, unit=" stars", leave=False, disable=None) as bar:
        first = 2
        while first < len(stars):
            last = min(2 * first, first + _BATCH_STARS, len(stars))
            count = next(count for rank, count in _NEIGHBOURS if first < rank)
            batches.append(
                _file_by_shape(vectors, stars[_triangles(vectors[stars], first, last, count)])
            )
            bar.update(last - first)
            first = last
        triangles, keys = (np.concatenate(parts) for parts in zip(*batches, strict=True))
        del batches
        triangles = triangles[np.argsort(keys)]
        keys.sort()
    shape_starts = np.searchsorted(keys, np.arange(SHAPE_BINS**2 + 1)).astype(np.int32)

    faces = [_face_cells(vectors, face, *grid) for grid in _GRIDS for face in range(6)]
    cell_places, cell_stars = (np.concatenate(parts) for parts in zip(*faces, strict=True))
    return PatternIndex(triangles, shape_starts, cell_places, cell_stars, brighter_neighbour)


def _face_cells(vectors: Array, face: int, width: int, reach_rad: float) -> tuple[Array, Array]:
    """One grid's cells on one face. The faces look along +x, −x, +y, −y, +z and −z."""
    normal, u, v = np.roll(vectors, -(face // 2), axis=1).T
    # A face ends at its corners, where all three coordinates are √⅓.
    stars = np.flatnonzero((-normal if face % 2 else normal) > 3**-0.5 - reach_rad)
    places = np.column_stack([u[stars], v[stars]])
    low, high = (
        np.floor(((places + shift) / _FACE_HALF_WIDTH + 1) / 2 * width).astype(int)
        for shift in (-reach_rad, reach_rad)
    )
    span = int((high - low).max(initial=0)) + 1
    covered = low[:, None] + np.argwhere(np.ones((span, span)))
    reached = (covered <= high[:, None]) & (covered >= 0) & (covered < width)
    members, offsets = np.nonzero(reached.all(axis=2))
    cells = covered[members, offsets] @ (width, 1)
    order = np.argsort(cells, kind="stable")  # which keeps the brightest first
    members, cells = members[order], cells[order]
    slots = np.arange(len(cells)) - np.searchsorted(cells, cells)
    members, cells, slots = (each[slots < _SLOTS] for each in (members, cells, slots))

    cell_places = np.zeros((width**2, 2, _SLOTS), np.uint16)
    cell_stars = np.full((width**2, _SLOTS), len(vectors), np.int32)
    cell_places[cells, :, slots] = np.rint((places[members] + 1) * _STEPS_PER_UNIT)
    cell_stars[cells, slots] = stars[members]
    return cell_places, cell_stars


def _nearest_brighter(vectors: Array, first: int, last: int, count: int) -> Array:
    """For stars `first` to `last`, the `count` nearest that come before; −1 where there is none."""
    parts = []
    while first < last:
        end = min(2 * first, last)
        # At least half of this tree is brighter than any star asked about.
        asked = list(range(1, 2 * count + _SPARE_NEIGHBOURS + 1))
        found = kd_tree(vectors[:end]).query(vectors[first:end], k=asked)[1]
        fainter = found >= np.arange(first, end)[:, None]
        order = np.argsort(fainter, axis=1, kind="stable")[:, :count]
        parts.append(np.take_along_axis(np.where(fainter, -1, found), order, axis=1))
        first = end
    return np.concatenate(parts)


def _triangles(vectors: Array, first: int, last: int, count: int) -> Array:
    neighbours = _nearest_brighter(vectors, first, last, count)
    one, other = np.triu_indices(count, 1)
    faintest = np.repeat(np.arange(first, last), len(one))
    corners = np.stack([faintest, neighbours[:, one].ravel(), neighbours[:, other].ravel()], axis=1)
    return corners[(corners >= 0).all(axis=1)]


def _file_by_shape(vectors: Array, corners: Array) -> tuple[Array, Array]:
    """Order each triangle's corners, and give it a key: its shape bin plus a fraction for size."""
    points = vectors[corners]
    sides = np.linalg.norm(points[:, [1, 2, 0]] - points[:, [2, 0, 1]], axis=2)
    corners = np.take_along_axis(corners, np.argsort(sides, axis=1), axis=1)
    sides.sort(axis=1)
    bins = np.minimum((sides[:, :2] / sides[:, 2:] * SHAPE_BINS).astype(int), SHAPE_BINS - 1)
    return corners, bins @ (SHAPE_BINS, 1) + sides[:, 2] / _ABOVE_LONGEST_SIDE
