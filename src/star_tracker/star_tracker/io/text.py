"""Text files, however an editor or a spreadsheet saved them."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from star_tracker.errors import InputError

MAX_YAML_BYTES = 1_000_000  # far above any calibration, and small enough to parse in seconds
_LONGEST_NUMBER = 30  # digits in a file's name; a stamp in nanoseconds has 19
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def natural_order(name: str) -> str:
    """A sorting key that puts frame2 before frame10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(_LONGEST_NUMBER), name)


def read_text(path: str | Path, max_bytes: int) -> str:
    try:
        with open(path, "rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise InputError(f"{path}: over the limit of {max_bytes / 1e6:g} MB")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    # Only ASCII carries meaning in our formats, so a legacy code page can do no harm.
    return data.decode(encoding, errors="replace").replace("\xa0", " ").rstrip("\x1a")


def read_yaml(path: str | Path) -> dict[str, Any]:
    text = read_text(path, MAX_YAML_BYTES)
    try:
        return parse_yaml(text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_yaml(text: str) -> dict[str, Any]:
    # OpenCV writes a directive and tags that are not quite YAML.
    text = text.replace("%YAML:1.0", "").replace("!!opencv-matrix", "")
    try:
        document = yaml.safe_load(text.replace("\t", "  "))
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise InputError(f"not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(document, dict):
        raise InputError("holds no YAML keys and values")
    return document
