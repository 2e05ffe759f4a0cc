"""Keep a command's outputs off its inputs, and off any other recording or picture."""

import argparse
import codecs
import os
from collections.abc import Iterable
from pathlib import Path

from star_tracker.errors import InputError
from star_tracker.io.outputs import is_stream
from star_tracker.io.own_outputs import is_own_output

_FILE_OPTIONS = (
    "camera", "dark", "config", "profile", "catalogue", "defects_file", "defects_dark_file",
    "alignment_file", "save_calibration",
)  # fmt: skip
_START_BYTES = 4096
_TEXT_HEADERS = (b"SIMPLE", b"P2", b"P3", b"P5", b"P6")  # FITS and PNM; other pixels show a NUL
_DOCUMENTS = (b"%PDF", codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def check_outputs(
    outputs: Iterable[str | Path | None], frames: Iterable[str], options: argparse.Namespace
) -> None:
    """Refuse now, and not after the last frame, whatever must not or cannot be written.

    The inputs are the frames, or their folders and bags, and the files that the options name.
    """
    inputs = [*map(Path, frames), *_named_files(options)]
    inputs += [path / "metadata.yaml" for path in inputs if path.is_dir()]  # a bag's only text
    read, paths = set(map(_identity, inputs)), [Path(name) for name in outputs if name]
    written = set()
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path}: is a folder, where the name of a file to write was expected")
        if (identity := _identity(path)) in read:
            raise InputError(f"{path}: refusing to overwrite an input")
        if is_stream(path):
            continue
        if identity in written:
            raise InputError(f"{path}: two outputs cannot share one file")
        written.add(identity)
        if _holds_data(path):
            raise InputError(
                f"{path}: refusing to overwrite what may be an input: it is a picture or a "
                "recording that we did not write. An output's flag takes the next word as its "
                "name, so put the inputs first"
            )
    for path in paths:
        _make_room(path)


def check_saved_calibration(sources: Iterable[str], options: argparse.Namespace) -> None:
    """It may be the `--camera` file, which is then updated and keeps its first values."""
    if target := options.save_calibration:
        others = argparse.Namespace(**vars(options) | {"camera": None, "save_calibration": None})
        if _identity(Path(target)) in map(_identity, [*map(Path, sources), *_named_files(others)]):
            raise InputError(f"{target}: refusing to overwrite an input")


def _named_files(options: argparse.Namespace) -> list[Path]:
    values = [getattr(options, name, None) for name in _FILE_OPTIONS]
    groups = (value if isinstance(value, list) else [value] for value in values if value)
    return [Path(name) for group in groups for name in group]


def _make_room(path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    places = [path] if path.exists() else []
    if not is_stream(path):
        places.append(path.resolve().parent)
    if not all(os.access(place, os.W_OK) for place in places):
        raise InputError(f"{path}: Permission denied")


def _identity(path: Path) -> object:
    """The same for every name of a file: links of both kinds, and any spelling of its path."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _holds_data(path: Path) -> bool:
    """In `--plot *.png` the first frame is no input at all, so only its contents can save it."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(_START_BYTES)
    is_data = start.startswith(_TEXT_HEADERS) or (
        b"\0" in start and not start.startswith(_DOCUMENTS)
    )
    return is_data and not is_own_output(path)
