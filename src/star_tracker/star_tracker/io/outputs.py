"""Write files whole or not at all, and mark pictures as ours so that none is taken for a frame."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any
from uuid import uuid4

from star_tracker.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# It goes in a PNG's or JPEG's Software, a PDF's or SVG's Creator, and a FITS header's CREATOR.
MARK = "star-tracker output"
_EXIF_SOFTWARE = 305
_FORMATS = {".png": "png", ".jpg": "jpeg", ".jpeg": "jpeg", ".pdf": "pdf", ".svg": "svg"}
_DPI = 110
_OPEN_FILES = ("/dev/stdout", "/dev/stderr", "/dev/fd/")


@contextmanager
def whole_file(path: str | Path, what: str) -> Iterator[IO[bytes]]:
    """A file that takes the path's place only once the block has ended without an exception.

    So a full disk, an interruption or a power cut never costs the last good file.
    """
    target = Path(os.path.realpath(path))  # a link stays one
    partial = target.with_name(f".star-tracker-{uuid4().hex[:8]}.partial")
    try:
        if is_stream(path):
            with open(path, "ab") as file:
                yield file
            return
        if target.exists():
            target.open("a").close()  # renaming alone would pass over a file's write protection
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot save {what}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def is_stream(path: str | Path) -> bool:
    """A pipe or a device cannot be replaced, nor can the file that the shell has opened for us."""
    is_open = os.path.abspath(path).startswith(_OPEN_FILES)
    return is_open or (os.path.exists(path) and not os.path.isfile(path))


def write_whole(path: str | Path, content: str | bytes, what: str) -> None:
    with whole_file(path, what) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def save_figure(figure: "Figure", path: str | Path, dpi: float = _DPI) -> None:
    """As a PNG, unless the name ends in .jpg, .jpeg, .pdf or .svg."""
    kind = _format_of(path)
    marked: dict[str, Any] = {"metadata": {"Software" if kind == "png" else "Creator": MARK}}
    if kind == "jpeg":
        marked = {"pil_kwargs": {"exif": _marked_exif()}}
    with whole_file(path, "the plot") as file:
        figure.savefig(file, format=kind, dpi=dpi, **marked)


def _format_of(path: str | Path) -> str:
    return _FORMATS.get(Path(path).suffix.lower(), "png")


def _marked_exif() -> bytes:
    from PIL import Image

    exif = Image.Exif()
    exif[_EXIF_SOFTWARE] = MARK
    return exif.tobytes()
