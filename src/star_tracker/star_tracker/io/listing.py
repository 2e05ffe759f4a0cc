"""Which files of a folder are its frames, and in what order."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path

from star_tracker.errors import InputError
from star_tracker.io.images import STILL_SUFFIXES, read_header
from star_tracker.io.movies.opening import MOVIE_SUFFIXES
from star_tracker.io.numbering import name_order, pattern_of
from star_tracker.io.own_outputs import is_own_output
from star_tracker.io.stills import camera_raw, fits, heif, npy, tiff

# Of two files of one exposure, the one whose kind comes first is nearer to what the sensor gave.
_KINDS = (
    fits.SUFFIXES, camera_raw.SUFFIXES, npy.SUFFIXES, tiff.SUFFIXES, (".pgm", ".ppm", ".pnm"),
    (".png",), (".bmp",), heif.SUFFIXES,
)  # fmt: skip
_PREVIEW_WORD = re.compile(r"(?<![a-z])(preview|thumb|thumbnail|thn)(?![a-z])")


def list_images(folder: str | Path, warn: Callable[[str], None] = lambda _: None) -> list[Path]:
    """A folder's frames, by their own times, or else by the values of the numbers in their names.

    Our own outputs and previews are passed over.
    """
    try:
        files = [path for path in Path(folder).iterdir() if not path.name.startswith(".")]
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None
    paths = [path for path in files if path.name.lower().endswith(STILL_SUFFIXES)]
    paths = [path for path in paths if not path.is_dir()]
    if not paths:
        movies = sorted(path for path in files if path.name.lower().endswith(MOVIE_SUFFIXES))
        hint = f"; a recording is given by its own name, as {movies[0]}" if movies else ""
        raise InputError(f"{folder}: no image files in this folder{hint}")
    paths = [paths[index] for index in name_order([path.name for path in paths])]
    frames = without_own_outputs(paths)
    if not frames:
        raise InputError(f"{folder}: no image files in this folder, other than our own plots")
    if previews := _previews(frames):
        example = next(path.name for path in frames if path in previews)
        warn(f"{folder}: passing over {len(previews)} of its files as previews, such as {example}")
    return _by_time([path for path in frames if path not in previews])


def without_own_outputs(paths: list[Path]) -> list[Path]:
    """A WCS file holds its frame's pixels, and so stands in for it if there is nothing else."""
    patterns = [pattern_of(path.name) for path in paths]
    counts = Counter(patterns)
    most = max(counts.values())
    # Decoding every frame twice would be slow, so the one commonest pattern of name is trusted.
    is_tied = most == 1 or list(counts.values()).count(most) > 1
    frames = [
        path
        for path, pattern in zip(paths, patterns, strict=True)
        if not is_own_output(path, look_at_pixels=is_tied or counts[pattern] < most)
    ]
    return frames or [path for path in paths if path.name.lower().endswith(fits.SUFFIXES)]


def _previews(paths: list[Path]) -> set[Path]:
    """Those that are named as previews, or are a poorer kind of file under a frame's name."""
    named = {path for path in paths if _PREVIEW_WORD.search(path.name.lower())}
    named = named if len(named) < len(paths) else set()
    by_stem = defaultdict(list)
    for path in paths:
        if path not in named:
            by_stem[_stem(path.name)].append(path)
    twins = {
        path for group in by_stem.values() for path in group if _rank(path) > min(map(_rank, group))
    }
    # Where most of a pattern are previews, one whose frame is gone is a preview too.
    totals = Counter(pattern_of(path.name) for path in paths)
    twinned = Counter(pattern_of(path.name) for path in twins)
    patterns = {pattern for pattern, count in twinned.items() if 2 * count > totals[pattern]}
    return named | twins | {path for path in paths if pattern_of(path.name) in patterns}


def _stem(name: str) -> str:
    """Without every suffix of an image, as in light.fit.jpg."""
    while endings := [suffix for suffix in STILL_SUFFIXES if name.lower().endswith(suffix)]:
        name = name[: -max(map(len, endings))]
    return name.lower()


def _rank(path: Path) -> int:
    name = path.name.lower()
    return next((rank for rank, kind in enumerate(_KINDS) if name.endswith(kind)), len(_KINDS))


def _by_time(paths: list[Path]) -> list[Path]:
    """Files with equal times keep their order, and those with none keep their places."""
    stamps_ns = {path: stamp for path in paths if (stamp := _stamp_ns(path)) is not None}
    timed = iter(sorted(stamps_ns, key=stamps_ns.__getitem__))
    return [next(timed) if path in stamps_ns else path for path in paths]


def _stamp_ns(path: Path) -> int | None:
    try:
        return read_header(path).timing.stamp_ns if path.is_file() else None
    except InputError:  # it is reported in its turn
        return None
