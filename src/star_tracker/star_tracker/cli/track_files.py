"""The table and the plot that `track` can write. Neither holds more as the sequence grows."""

import csv
import io
import shutil
from abc import abstractmethod
from contextlib import AbstractContextManager
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np

from star_tracker.cli.output import Record
from star_tracker.errors import InputError
from star_tracker.io.outputs import save_figure, whole_file

_PLAIN_COLUMNS = (
    "file", "time", "solved", "reason", "ra_deg", "dec_deg", "north_angle_deg", "fov_deg",
    "rate_time", "rate_method", "rate_reason",
)  # fmt: skip
_AXIS_COLUMNS = ("attitude_sigma_{}_rad", "rate_{}_rad_s", "rate_sigma_{}_rad_s")
_LAST_COLUMNS = ("masked_share", "false_candidates", "rate_verified", "windows")


def _sigmas(covariance: list[list[float]] | None) -> Any:
    return np.sqrt(np.diag(covariance)).tolist() if covariance else None


class _Output(AbstractContextManager["_Output"]):
    """Saved only if the run comes to its end, so a part never takes the place of a whole."""

    @abstractmethod
    def add(self, record: Record) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    def __exit__(self, error_type: object, *_: object) -> None:
        if error_type is None:
            self.close()


class CsvFile(_Output):
    def __init__(self, path: Path) -> None:
        self._path = path
        # The byte-order mark makes spreadsheets read it as UTF-8.
        self._file = io.TextIOWrapper(TemporaryFile(), "utf-8-sig", "replace", "")  # noqa: SIM115
        self._rows = csv.writer(self._file)
        by_axis = [column.format(axis) for column in _AXIS_COLUMNS for axis in "xyz"]
        quaternion = "qx", "qy", "qz", "qw"
        self._rows.writerow([*_PLAIN_COLUMNS, "stars", *quaternion, *by_axis, *_LAST_COLUMNS])

    def add(self, record: Record) -> None:
        cells = [_as_text(record[name]) for name in _PLAIN_COLUMNS]
        cells += [len(record["stars"]), *(record["quaternion_xyzw"] or [None] * 4)]
        for triple in (
            _sigmas(record["attitude_covariance"]),
            record["rate_rad_s"],
            _sigmas(record["rate_covariance"]),
        ):
            cells += triple or [None] * 3
        self._rows.writerow(cells + [record[name] for name in _LAST_COLUMNS])

    def close(self) -> None:
        with self._file, whole_file(self._path, "the table") as target:
            self._file.seek(0)
            shutil.copyfileobj(self._file.buffer, target)


def _as_text(cell: object) -> object:
    """A spreadsheet would run a file name that starts like a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


class Plot(_Output):
    def __init__(self, path: Path) -> None:
        from star_tracker.plots.flight_chart import FlightChart

        if path.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"{path}: a plot is written as .png, .pdf or .svg")
        self._path, self._chart = path, FlightChart()

    def add(self, record: Record) -> None:
        self._chart.add(record)

    def close(self) -> None:
        save_figure(self._chart.draw(), self._path)
