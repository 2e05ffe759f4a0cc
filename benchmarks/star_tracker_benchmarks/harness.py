"""What the experiments share: their size and seeds, a progress bar, and tables."""

import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation
from tqdm import tqdm

from star_tracker.maths.geometry import ARCSEC_RAD, Array
from star_tracker.model.results import Attitude, NoResult
from star_tracker.simulation.scoring import WRONG_SIGMAS, attitude_error_rad, chi2, error_ratio


@dataclass(frozen=True)
class Plan:
    seed: int
    quick: bool
    frames: Path | None  # real frames with their manifest.json
    sequences: tuple[tuple[Path, float], ...] = ()  # real ones, with their rough fields of view

    def trials(self, name: str, count: int) -> Iterator[np.random.Generator]:
        """A generator of its own for each trial; a tenth as many in quick mode."""
        count = max(count // 10, 1) if self.quick else count
        for index in tqdm(range(count), desc=name, leave=False, disable=None):
            yield np.random.default_rng([self.seed, zlib.crc32(name.encode()), index])


@dataclass
class Table:
    title: str
    method: str
    heading: str  # the columns' names, with " | " between
    rows: list[tuple[object, ...]] = field(default_factory=list)

    @property
    def columns(self) -> list[str]:
        return self.heading.split(" | ")

    def add(self, *cells: object) -> None:
        self.rows.append(cells)

    def markdown(self) -> str:
        rows = [self.columns, ["---"] * len(self.columns), *self.rows]
        lines = ["| " + " | ".join(map(_cell, row)) + " |" for row in rows]
        return "\n".join([f"### {self.title}", "", self.method, "", *lines, ""])


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "–" if math.isnan(value) else f"{value:.0f}" if value >= 100 else f"{value:.3g}"
    return str(value)


def arcsec(errors_rad: Array) -> str:
    return ", ".join(f"{error:.1f}" for error in errors_rad / ARCSEC_RAD)


def memory_mb(process: int | str, kind: str) -> float:
    """`kind` is VmRSS for now, or VmHWM for the peak."""
    return int(Path(f"/proc/{process}/status").read_text().split(f"{kind}:")[1].split()[0]) / 1000


def percent(part: float, whole: float) -> str:
    return f"{100 * part / whole:.1f}%" if whole else "–"


class Score:
    """Three-axis errors, weighed by the noise bound and by their stated covariance."""

    RATIOS = "× bound | × stated | Wrong"
    COLUMNS = f"Answered | {RATIOS}"

    def __init__(self) -> None:
        self.trials = 0
        self.errors: list[Array] = []
        self.by_bound: list[float] = []
        self.by_stated: list[float] = []

    def add(self, error: Array, covariance: Array, information: Array | None = None) -> None:
        self.trials += 1
        self.errors.append(error)
        self.by_stated.append(chi2(error, covariance))
        if information is not None:
            self.by_bound.append(float(error @ information @ error))

    def add_attitude(
        self, attitude: Attitude | NoResult, truth: Rotation, information: Array | None = None
    ) -> None:
        if attitude:
            self.add(attitude_error_rad(attitude, truth), attitude.covariance_rad2, information)
        else:
            self.trials += 1

    @property
    def wrong(self) -> int:
        return sum(value > WRONG_SIGMAS**2 for value in self.by_stated)

    @property
    def rms(self) -> Array:
        return np.sqrt(np.mean(np.square(self.errors or [np.full(3, np.nan)]), axis=0))

    def cells(self) -> tuple[object, ...]:
        answered = percent(len(self.errors), self.trials)
        return answered, error_ratio(self.by_bound), error_ratio(self.by_stated), self.wrong
