"""Pictures of the main tables."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from star_tracker.io.outputs import save_figure
from star_tracker_benchmarks.harness import Table


def _motion(figure: Any, table: Table) -> None:
    speeds = {row: re.fullmatch(r"tumble, (\d+)°/s", str(row[0])) for row in table.rows}
    numbers = np.array(
        [
            [speed[1], *(str(cell).rstrip("%") for cell in row[1:7])]
            for row, speed in speeds.items()
            if speed
        ],
        dtype=float,
    )
    answered, error = figure.subplots(1, 2)
    for name, column in (("rate", 1), ("attitude", 5)):
        answered.plot(numbers[:, 0], numbers[:, column], "o-", label=name)
        error.plot(numbers[:, 0], numbers[:, column + 1], "o-", label=name)
    answered.set(xlabel="tumble scene, °/s", ylabel="frames answered, %", ylim=(0, 105))
    error.set(xlabel="tumble scene, °/s", ylabel="error, × the noise bound", ylim=(0, 3))
    error.axhline(1, color="grey", linestyle=":")
    answered.legend()


def _speed(figure: Any, table: Table) -> None:
    axes, places = figure.subplots(), np.arange(len(table.rows))
    for offset, name in enumerate(("Ours", "Peer")):
        times_ms = [row[table.columns.index(name)] for row in table.rows]
        axes.bar(places + 0.4 * offset - 0.2, times_ms, 0.4, label=name)
    axes.set(xticks=places, xticklabels=[row[0] for row in table.rows], ylabel="median ms a frame")
    axes.legend()


PLOTS = {"motion": _motion, "locked-speed": _speed}


def draw(name: str, table: Table, folder: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3), layout="constrained")
    PLOTS[name](figure, table)
    folder.mkdir(parents=True, exist_ok=True)
    save_figure(figure, folder / f"{name}.png", dpi=100)
