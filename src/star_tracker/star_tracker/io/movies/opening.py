"""Choose a sequence's reader by its contents, and turn its faults into messages."""

from itertools import chain
from pathlib import Path

from star_tracker.errors import InputError
from star_tracker.io.images import STILL_SUFFIXES
from star_tracker.io.movies.containers import container_of
from star_tracker.io.movies.cube import has_several_frames, open_cube
from star_tracker.io.movies.movie import ONE_PICTURE, Images, Movie, Warn
from star_tracker.io.movies.pages import open_pages
from star_tracker.io.movies.ser import open_ser
from star_tracker.io.movies.video import open_video
from star_tracker.io.stills import fits, heif, tiff
from star_tracker.io.stills.image import named_errors

MOVIE_SUFFIXES = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".ser")
_KINDS = "a video (MP4, AVI, MKV), SER file, FITS cube or many-page TIFF"


def is_movie(path: str | Path) -> bool:
    """Whether a file holds several frames, for commands that take single images too."""
    if str(path).lower().endswith(MOVIE_SUFFIXES):
        return True
    try:
        with named_errors(path):
            if str(path).lower().endswith(tiff.SUFFIXES):
                return open_pages(Path(path), lambda _: None).total > 0
            return str(path).lower().endswith(fits.SUFFIXES) and has_several_frames(Path(path))
    except InputError:
        return False


def open_movie(path: str | Path, warn: Warn) -> Movie:
    """A file that gives no frame at all is refused now. A later fault ends it with a warning."""

    def warn_by_name(problem: str) -> None:
        warn(f"{path}: {problem}")

    with named_errors(path):
        count, images = _open(Path(path), warn_by_name)
        if not (first := next(images, None)):
            raise InputError("holds no frame that can be read")
    return Movie(count, chain([first], _until_cut(path, images, first[0], warn)))


def _open(path: Path, warn: Warn) -> Movie:
    with path.open("rb") as file:
        start = file.read(16)
    if not start:
        raise InputError("the file is empty")
    if start.startswith(fits.SIGNATURES):
        return open_cube(path, warn)
    if start.startswith(tiff.SIGNATURES):
        return open_pages(path, warn)
    if (container := container_of(start)) and not heif.is_heif(start):
        return open_video(path, container, warn)
    if start.startswith(b"LUCAM-RECORDER") or path.suffix.lower() == ".ser":  # some leave it blank
        return open_ser(path, warn)
    if path.name.lower().endswith(STILL_SUFFIXES):
        raise InputError(ONE_PICTURE)
    raise InputError(f"not a folder of frames, a bag, or {_KINDS}")


def _until_cut(path: str | Path, images: Images, number: int, warn: Warn) -> Images:
    while True:
        try:
            with named_errors(f"{path}: cut short or damaged after frame {number}"):
                item = next(images, None)
        except InputError as error:
            return warn(str(error))
        if item is None:
            return None
        number = item[0]
        yield item
