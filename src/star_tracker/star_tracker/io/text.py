"""Text files, however an editor or a spreadsheet saved them."""

import codecs
import re
import unicodedata
from pathlib import Path
from typing import Any

import yaml

from star_tracker.errors import InputError

MAX_YAML_BYTES = 1_000_000  # far above any calibration, and small enough to parse in seconds
_LONGEST_NUMBER = 30  # digits in a file's name; a stamp in nanoseconds has 19
_PLAIN = str.maketrans("\r\xa0\u202f\u2009", "\n   ", "\ufeff\u200b")  # line ends, and odd spaces
_TITLE = re.compile(r"(?:\n*\w[^:\n]*\n)+")  # lines of words above the first key
_MOST_DEPTHS = 4  # of indentation that a tab is tried as; our files have no more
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
    text = _decoded(data).rstrip("\x1a\0").replace("\r\n", "\n").translate(_PLAIN)
    # A fence comes with text that was copied from a page. Its lines stay, to keep their numbers.
    return re.sub(r"(?m)^```\w* *$", "", text)


def _decoded(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "")
    if not encoding and data[:4].count(0) == 2:  # UTF-16 with no mark: ASCII, and zeros between
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    if encoding:
        return data.decode(encoding, errors="replace")
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode()
    except UnicodeDecodeError:  # letters beyond ASCII mean nothing to us, so any code page serves
        return data.decode("cp1252", errors="replace")


def bare_name(name: object) -> str:
    """Only the letters and digits, in lower case: `RA (deg)` and `ra_deg` are the same name."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", str(name)).lower())


def as_whole(value: Any) -> Any:
    """12 for 12.0 or "12", as some tools write it. Anything else is unchanged."""
    if isinstance(value, str | float) and re.fullmatch(r"\d{1,18}(\.0*)?", str(value).strip()):
        return int(str(value).partition(".")[0])
    return value


def in_lower_case(value: Any) -> Any:
    """With every key in lower case, at any depth."""
    if not isinstance(value, dict):
        return value
    lower = {k.lower() if isinstance(k, str) else k: in_lower_case(v) for k, v in value.items()}
    return lower if len(lower) == len(value) else value  # case alone tells some keys apart


def read_yaml(path: str | Path) -> dict[str, Any]:
    """With its keys in lower case."""
    text = read_text(path, MAX_YAML_BYTES)
    try:
        return in_lower_case(parse_yaml(text))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_yaml(text: str) -> dict[str, Any]:
    tree, document = compose_yaml(text)
    seen: dict[str, yaml.Node] = {}
    for key, value in tree.value:  # YAML's readers would silently take the last
        first = seen.setdefault(key.value, value)
        if first is not value and yaml.serialize(first) != yaml.serialize(value):
            raise InputError(f"line {key.start_mark.line + 1}: {key.value} is given twice")
    return document


def compose_yaml(text: str) -> tuple[yaml.Node, dict[str, Any]]:
    """The tree of nodes, which knows each value's line and quotes; and the keys and values."""
    # OpenCV writes a directive and tags that are not quite YAML, and Python tags its tuples.
    text = re.sub(r"%YAML[: ]1\.\d|!!opencv-(nd-)?matrix|!!python/tuple", "", text)
    text = re.sub(r"(?m)^---\s*\Z", "", text)  # `ros2 topic echo` ends with one
    title = _TITLE.match(text)
    text = "\n" * title[0].count("\n") + text[title.end() :] if title else text
    # A tab stands for one of the depths that the file uses. Only one reading may make sense.
    tabbed = re.search(r"(?m)^ *\t\s*[^\s#]", text)
    depths = {len(spaces) for spaces in re.findall(r"(?m)^ +(?=[^\s#])", text)} if tabbed else ()
    readings, errors = [], []
    for depth in sorted({2, *depths})[:_MOST_DEPTHS]:
        try:
            readings.append(_composed(text.replace("\t", " " * depth)))
        except (yaml.YAMLError, RecursionError, ValueError) as error:
            errors.append(" ".join(str(error).split()))
    if not readings:
        raise InputError(f"not valid YAML: {errors[0]}")
    if tabbed and len({"".join(repr(document).split()) for _, document in readings}) > 1:
        line = text.count("\n", 0, tabbed.start()) + 1
        raise InputError(f"line {line} is indented with a tab, whose depth is unclear: use spaces")
    if not isinstance(readings[0][1], dict):
        raise InputError("holds no YAML keys and values")
    return readings[0]


def _composed(text: str) -> tuple[Any, Any]:
    loader = yaml.SafeLoader(text)
    if (node := loader.get_single_node()) is None:
        return None, None
    if _count_values(node, {}) > MAX_YAML_BYTES:
        raise ValueError("its aliases stand for more values than any file that we read can hold")
    return node, loader.construct_document(node)


def _count_values(node: yaml.Node, counted: dict[int, int]) -> int:
    """With every alias written out, which a few lines can make billions."""
    if isinstance(node, yaml.ScalarNode):
        return 1
    if id(node) not in counted:
        is_mapping = isinstance(node, yaml.MappingNode)
        inner = [each for pair in node.value for each in pair] if is_mapping else node.value
        counted[id(node)] = 1 + sum(_count_values(each, counted) for each in inner)
    return counted[id(node)]
