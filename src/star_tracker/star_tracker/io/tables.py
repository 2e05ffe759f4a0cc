"""Tables of numbers in text, however a spreadsheet or a script saved them."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import Any

from star_tracker.errors import InputError
from star_tracker.io.text import bare_name

_SEPARATORS = ",;\t| "
_MOST_TITLE_LINES = 1000  # above the header; an archive's notes on its columns take hundreds
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+"  # a whole number, with this mark between thousands


def header_and_rows(
    text: str, score: Callable[[list[str]], int]
) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    """The columns' bare names, and each row's line number and cells.

    The header and the separator are the first whose names get the highest score, and in a comment
    only if no other line does as well. Empty rows, comments and repeats of the header are left out.
    """
    lines = io.StringIO(text, newline=None).readlines() or [""]

    def names(start: int, separator: str) -> list[str]:
        line = lines[start].lstrip("# ")
        return [bare_name(cell) for cell in next(_reader([line], separator), [])]

    starts = range(min(len(lines), _MOST_TITLE_LINES))
    start, separator = max(
        ((start, separator) for start in starts for separator in _SEPARATORS),
        key=lambda each: (score(names(*each)), not lines[each[0]].startswith("#")),
    )
    header = names(start, separator)

    def rows() -> Iterator[tuple[int, list[str]]]:
        reader = _reader(lines[start + 1 :], separator)
        for row in reader:
            line, first = start + 1 + reader.line_num, row[0].strip() if row else ""
            is_comment = first.startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]|#N/A", first)
            if is_comment or not "".join(row).strip("-=: \t"):  # or a rule under the header
                continue
            if "".join(row[len(header) :]).strip():
                raise InputError(f"line {line} has more cells than the header")
            if separator == " " and sum(map(bool, row)) < sum(map(bool, header)):
                raise InputError(f"line {line} lacks a cell, and spaces cannot show which")
            if first[:1].isdigit() or [bare_name(cell) for cell in row] != header:
                yield line, row

    return header, rows()


def _reader(lines: list[str], separator: str) -> Any:
    plain = (line.replace("\0", "") for line in lines)
    return csv.reader(plain, delimiter=separator, skipinitialspace=True)


def parse_number(cell: str, decimal_mark: str, is_whole: bool = False) -> float:
    """NaN if it is none. `decimal_mark` is the table's; `1,234` with another one is ambiguous."""
    if cell.isascii() and (decimal_mark == "." or "." not in cell) and "_" not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    cell = re.sub("[−–]", "-", unicodedata.normalize("NFKC", cell)).strip()
    for group, point in ((",", "."), (".", ","), (" ", ".,"), ("'", ".,")):
        found = re.fullmatch(rf"({_GROUPED % re.escape(group)})(?:[{point}](\d*))?", cell)
        if not found:
            continue
        if group in ".," and found[2] is None and cell.count(group) == 1:
            if group == decimal_mark and not is_whole:
                break
            if not is_whole:
                raise InputError(f"{cell!r} may have decimals or thousands: write it plainly")
        return float(f"{found[1].replace(group, '')}.{found[2] or 0}")
    try:
        return math.nan if "_" in cell else float(cell.replace(",", "."))
    except ValueError:
        return math.nan
