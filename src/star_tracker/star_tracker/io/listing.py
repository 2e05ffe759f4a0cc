"""Which files of a folder are its frames, and in what order."""

from pathlib import Path

from star_tracker.errors import InputError
from star_tracker.io.images import STILL_SUFFIXES
from star_tracker.io.text import natural_order


def list_images(folder: str | Path) -> list[Path]:
    """The image files in a folder, in natural order: frame2 comes before frame10."""
    try:
        paths = [path for path in Path(folder).iterdir() if not path.name.startswith(".")]
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None
    paths = [path for path in paths if path.name.lower().endswith(STILL_SUFFIXES)]
    if not paths:
        raise InputError(f"{folder}: no image files in this folder")
    return sorted(paths, key=lambda path: natural_order(path.name.lower()))
