"""The table and the plot that `track` can write. Neither holds more as the sequence grows."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from star_tracker.cli.output import Record
from star_tracker.errors import InputError
from star_tracker.io.outputs import save_figure

_PLAIN_COLUMNS = (
    "file", "time", "solved", "reason", "ra_deg", "dec_deg", "north_angle_deg", "fov_deg",
    "rate_time", "rate_method", "rate_reason",
)  # fmt: skip
_AXIS_COLUMNS = ("attitude_sigma_{}_rad", "rate_{}_rad_s", "rate_sigma_{}_rad_s")
_LAST_COLUMNS = ("masked_share", "false_candidates", "rate_verified", "windows")
_PLOTTED_FRAMES = 4000  # at least two for each pixel of the plot's width, even after thinning
_BAND_SIGMAS = 3


def _sigmas(covariance: list[list[float]] | None) -> Any:
    return np.sqrt(np.diag(covariance)).tolist() if covariance else None


class CsvFile:
    def __init__(self, path: Path) -> None:
        # The byte-order mark makes spreadsheets read it as UTF-8.
        self._file = path.open("w", newline="", encoding="utf-8-sig", errors="replace")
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
        self._file.close()


def _as_text(cell: object) -> object:
    """A spreadsheet would run a file name that starts like a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


class Plot:
    """Keeps an evenly thinned sample of the frames."""

    def __init__(self, path: Path) -> None:
        if path.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"{path}: a plot is written as .png, .pdf or .svg")
        path.open("ab").close()  # fail now rather than after the last frame
        self._path = path
        self._rows: list[list[float | None]] = []
        self._count, self._stride = 0, 1

    def add(self, record: Record) -> None:
        if self._count % self._stride == 0:
            row: list[Any] = [self._count, record["time"], record["rate_time"]]
            row += [record["ra_deg"], record["dec_deg"], record["north_angle_deg"]]
            row += [record["detections"], len(record["stars"])]
            row += record["rate_rad_s"] or [None] * 3
            row += _sigmas(record["rate_covariance"]) or [None] * 3
            row += [record["false_candidates"], record["masked_share"], record["rate_verified"]]
            self._rows.append(row)
            if len(self._rows) > _PLOTTED_FRAMES:
                self._rows, self._stride = self._rows[::2], 2 * self._stride
        self._count += 1

    def close(self) -> None:
        from matplotlib.figure import Figure

        numbers, times_s, rate_times_s, *columns = np.array(self._rows, float).reshape(-1, 17).T
        false_counts, masked_shares, verified = columns[-3:]
        figure = Figure(figsize=(9, 9), layout="constrained")
        attitude, rate, stars, masked = figure.subplots(4, sharex=True, height_ratios=(2, 2, 2, 1))
        if np.isnan(times_s).all():
            times_s, start_s = numbers, 0.0
            masked.set_xlabel("frame")
        else:
            start_s = np.nanmin(times_s)
            masked.set_xlabel("time, s")
        for values, name in zip(columns, ("RA", "Dec", "north angle"), strict=False):
            attitude.plot(times_s - start_s, values, ".", markersize=4, label=name)
        for values, name in zip(columns[3:], ("detected", "identified"), strict=False):
            stars.plot(times_s - start_s, values, label=name)
        stars.plot(times_s - start_s, false_counts, ".-", markersize=3, label="false candidates")
        masked.plot(times_s - start_s, 100 * masked_shares, ".-", markersize=3, clip_on=False)
        masked.set(ylabel="masked, %", ylim=(0, 100))
        masked.grid(alpha=0.3)
        for axis, name in enumerate("xyz"):
            values, band = (
                np.degrees(columns[5 + axis]),
                _BAND_SIGMAS * np.degrees(columns[8 + axis]),
            )
            rate.plot(rate_times_s - start_s, values, ".-", markersize=3, label=name)
            rate.fill_between(rate_times_s - start_s, values - band, values + band, alpha=0.3)
        if (unverified := verified == 0).any():
            marked_s = np.tile(rate_times_s[unverified] - start_s, 3)
            marked_deg_s = np.degrees(columns[5:8])[:, unverified].ravel()
            rate.plot(marked_s, marked_deg_s, "kx", markersize=5, label="unverified")
        labels = "attitude, °", f"rate ± {_BAND_SIGMAS}σ, °/s", "stars"
        for axes, label in zip((attitude, rate, stars), labels, strict=True):
            axes.set_ylabel(label)
            axes.legend(loc="upper right")
            axes.grid(alpha=0.3)
        save_figure(figure, self._path)
