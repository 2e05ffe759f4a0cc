"""The star catalogue: the one shipped, or a user's CSV."""

import csv
import hashlib
import re
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import chain, islice
from pathlib import Path

import numpy as np

from star_tracker.errors import InputError
from star_tracker.io.tables import header_and_rows, parse_number
from star_tracker.io.text import bare_name, read_text
from star_tracker.maths.geometry import ARCSEC_RAD, Array, east_and_north, from_ra_dec

HIPPARCOS_FILE = Path(__file__).with_name("hipparcos.npz")
HIPPARCOS_EPOCH_YEAR = 1991.25
# The shipped file holds integers; each of its columns counts in these steps.
HIPPARCOS_STEPS = {
    "id": 1,
    "ra_deg": 1e-6,
    "dec_deg": 1e-6,
    "magnitude": 0.01,
    "pm_ra_mas_yr": 0.5,
    "pm_dec_mas_yr": 0.5,
    "b_v": 0.01,
}
_REQUIRED = ("id", "ra_deg", "dec_deg", "magnitude")
_DEFAULTS = {"pm_ra_mas_yr": 0.0, "pm_dec_mas_yr": 0.0, "b_v": np.nan, "epoch_year": 2000.0}
_COLUMNS = {bare_name(name): name for name in (*_REQUIRED, *_DEFAULTS)}
_COLUMNS |= {"hip": "id", "mag": "magnitude", "radegrees": "ra_deg", "decdegrees": "dec_deg"}
_UNITS = {"ra_deg": "°|deg", "dec_deg": "°|deg", "magnitude": "mag", "b_v": "mag"}
_UNITS |= {"pm_ra_mas_yr": "mas/yr", "pm_dec_mas_yr": "mas/yr"}
_OTHER_UNITS = r"h$|hour|hr|hms|hh|dms|rad|arc|asyr"
_UNKNOWN = ("", "nan", "na", "n/a", "null", "none", "-", "--")
_SUMMARIES = ("total", "sum")  # a spreadsheet's last row
_LIMITS = {"id": (0, 2**53), "ra_deg": (-360, 360), "dec_deg": (-90, 90), "magnitude": (-30, 30)}
_OTHER_LIMITS = (-1e5, 1e5)  # ten times the fastest proper motion, Barnard's star's, in mas a year
_MIN_STARS = 30  # fewer make too few triangles to be of use, and suggest a file that was cut
_MAX_CSV_BYTES = 100_000_000  # a million stars or more; it is parsed in memory
_FINGERPRINT_STEPS = 1e5  # in a radian, so 2″: far above any rounding error


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Stars from the brightest down, with ICRS unit vectors at J2000 and their yearly change."""

    ids: Array
    vectors_icrs: Array
    motions_rad_yr: Array
    magnitudes: Array
    b_v: Array

    @staticmethod
    @cache
    def hipparcos() -> "Catalogue":
        """The catalogue shipped with the package. Credit: ESA."""
        with np.load(HIPPARCOS_FILE) as file:
            columns = {name: file[name] * step for name, step in HIPPARCOS_STEPS.items()}
        return _from_columns(columns | {"epoch_year": np.array([HIPPARCOS_EPOCH_YEAR])})

    @staticmethod
    @lru_cache(maxsize=2)
    def named(path: str) -> "Catalogue":
        """The CSV at this path, read once for all stages, or Hipparcos if it is empty."""
        return Catalogue.from_csv(path) if path else Catalogue.hipparcos()

    @staticmethod
    def from_csv(path: str | Path) -> "Catalogue":
        """Read a catalogue in the CSV format of docs/catalogue.md."""
        text = read_text(path, _MAX_CSV_BYTES)
        try:
            return _from_columns(_parse_csv(text))
        except (InputError, csv.Error) as error:
            raise InputError(f"{path}: {error}") from None

    @cached_property
    def fingerprint(self) -> str:
        """Tells catalogues apart, whatever rounding this machine's sines have."""
        rounded = np.round(self.vectors_icrs * _FINGERPRINT_STEPS).astype(np.int32)
        return hashlib.sha1(rounded.data).hexdigest()[:16]

    def indices(self, ids: Array) -> Array:
        return self._by_id[np.searchsorted(self.ids, ids, sorter=self._by_id)]

    @cached_property
    def _by_id(self) -> Array:
        return np.argsort(self.ids, kind="stable")

    def __len__(self) -> int:
        return len(self.ids)


def _from_columns(columns: dict[str, Array]) -> Catalogue:
    ra_rad, dec_rad = np.radians(columns["ra_deg"]), np.radians(columns["dec_deg"])
    east, north = east_and_north(ra_rad, dec_rad)
    motions = east * columns["pm_ra_mas_yr"][:, None] + north * columns["pm_dec_mas_yr"][:, None]
    motions *= ARCSEC_RAD / 1000
    vectors = from_ra_dec(ra_rad, dec_rad) + motions * (2000 - columns["epoch_year"])[:, None]
    order = np.argsort(columns["magnitude"], kind="stable")
    return Catalogue(
        columns["id"].astype(np.int64)[order],
        vectors[order],
        motions[order],
        columns["magnitude"][order],
        columns["b_v"][order],
    )


def _parse_csv(text: str) -> dict[str, Array]:
    header, rows = header_and_rows(
        text, lambda names: len({_COLUMNS.get(n) for n in names} - {None})
    )
    names = [_COLUMNS.get(name) for name in header]
    if missing := [name for name in _REQUIRED if name not in names]:
        raise InputError(f"the header lacks the columns {', '.join(missing)}")
    # A column's own name comes before its other names, as `id` does before `hip`.
    places = {name: place for place, name in enumerate(names) if name}
    for name in places:
        if header.count(bare_name(name)) > 1:
            raise InputError(f"the header has the column {name} twice")
        if bare_name(name) in header:
            places[name] = header.index(bare_name(name))

    columns: dict[str, list[float]] = {name: [] for name in (*_REQUIRED, *_DEFAULTS)}
    first_rows = list(islice(rows, _MIN_STARS))
    # No angle or magnitude reaches a thousand, so a comma in one is a decimal comma.
    small = "".join("".join(row[places[n] :][:1]) for _, row in first_rows for n in _REQUIRED[1:])
    decimal_mark = max(".,", key=small.count)
    for line, row in chain(first_rows, rows):
        cells = {name: row[place].strip() for name, place in places.items() if place < len(row)}
        if cells.get("id", "").lower() in _SUMMARIES:
            continue
        if not columns["id"] and _are_units(cells, line):
            continue
        for name, values in columns.items():
            values.append(_number(cells.get(name, ""), name, line, decimal_mark))
    if len(columns["id"]) < _MIN_STARS:
        raise InputError(
            f"{len(columns['id'])} stars are too few; at least {_MIN_STARS} are needed"
        )
    return {name: np.array(values) for name, values in columns.items()}


def _are_units(cells: dict[str, str], line: int) -> bool:
    """Whether the row under the header holds units. They must not contradict it."""
    if any(re.match(r"\W*\d", cells.get(name, "")) for name in _REQUIRED):
        return False
    for name, cell in cells.items():
        if name.endswith(("_deg", "_mas_yr")) and re.match(_OTHER_UNITS, bare_name(cell)):
            raise InputError(f"line {line}: {name} is said to be in {cell}: convert it")
    return True


def _number(cell: str, name: str, line: int, decimal_mark: str) -> float:
    if name in _DEFAULTS and cell.lower() in _UNKNOWN:
        return _DEFAULTS[name]
    low, high = _LIMITS.get(name, _OTHER_LIMITS)
    bare = cell if cell[-1:].isdigit() else re.sub(rf"(?i)\s*({_UNITS.get(name, '')})$", "", cell)
    try:
        value = parse_number(bare, decimal_mark, is_whole=name == "id")
    except InputError as error:
        raise InputError(f"line {line}: {name}: {error}") from None
    if not low <= value <= high:
        raise InputError(f"line {line}: {name} is {cell!r}, not a number from {low} to {high}")
    return value
