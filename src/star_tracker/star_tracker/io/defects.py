"""The file that holds a map of a sensor's defects. It is JSON, as YAML is too slow for so many."""

import json
from pathlib import Path

import numpy as np

from star_tracker.errors import InputError
from star_tracker.io.outputs import write_whole
from star_tracker.io.text import as_whole, in_lower_case, read_text
from star_tracker.maths.geometry import Array

FORMAT_VERSION = 1
_COLUMNS = ("x_px", "y_px", "votes", "starlike")
_MAX_BYTES = 50_000_000  # over twice what a million defects take
_MAX_NUMBER = np.iinfo(np.int32).max


def write_defects(size_px: tuple[int, int], rows: Array, path: str | Path) -> None:
    """`rows` holds each defect's x, y, votes, and whether it looks like a star."""
    document = {"format_version": FORMAT_VERSION, "size_px": [int(side) for side in size_px]}
    document |= dict(zip(_COLUMNS, rows.T.tolist(), strict=True))
    write_whole(path, json.dumps(document) + "\n", "the map of defects")


def read_defects(path: str | Path) -> tuple[tuple[int, int], Array]:
    """The sensor's width and height, and the rows."""
    text = read_text(path, _MAX_BYTES)
    try:
        document = in_lower_case(json.loads(text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not a map of defects, or a damaged one ({error})") from None
    if not isinstance(document, dict) or as_whole(document.get("format_version")) != FORMAT_VERSION:
        raise InputError(f"{path}: not a map of defects of format version {FORMAT_VERSION}")
    damaged = f"{path}: damaged map of defects"
    for name in ("size_px", *_COLUMNS):
        if isinstance(document.get(name), list):
            document[name] = [as_whole(value) for value in document[name]]
        if not _are_counts(document.get(name)):
            raise InputError(f"{damaged}: {name} must be a list of whole numbers, none negative")
    size_px, columns = document["size_px"], [document[name] for name in _COLUMNS]
    if len(size_px) != 2 or len({len(column) for column in columns}) != 1:
        raise InputError(f"{damaged}: a list has the wrong length")
    rows = np.array(columns, np.int32).T
    if (rows[:, :2] >= size_px).any() or (rows[:, 3] > 1).any():
        raise InputError(f"{damaged}: a defect is off the sensor, or of no known kind")
    return (size_px[0], size_px[1]), rows


def _are_counts(values: object) -> bool:
    return isinstance(values, list) and all(
        type(value) is int and 0 <= value <= _MAX_NUMBER for value in values
    )
