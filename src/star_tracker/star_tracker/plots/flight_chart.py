"""The picture that `track --plot` draws: the path on the sky, the rates, and the gaps."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from star_tracker.maths.geometry import Array

_PLOTTED_FRAMES = 4000  # at least two for each pixel of the plot's width, even after thinning
_BAND_SIGMAS = 3
_NUMBERS = (
    "time", "rate_time", "ra_deg", "dec_deg", "north_angle_deg", "detections", "false_candidates",
    "masked_share", "rate_verified",
)  # fmt: skip
_LEAST_COS_DEC = 0.2  # nearer a pole, a true shape would leave no room for the right ascensions


@dataclass
class _Sample:
    """One frame, with what was lost in it and in those that were thinned out after it."""

    values: dict[str, float | None]
    gaps: set[str] = field(default_factory=set)


class FlightChart:
    """Takes `track`'s records. It keeps an evenly thinned sample, so it does not grow."""

    def __init__(self) -> None:
        self._samples: list[_Sample] = []
        self._count, self._stride = 0, 1

    def add(self, record: Mapping[str, Any]) -> None:
        if self._count % self._stride == 0:
            self._samples.append(_Sample(_values(record) | {"number": self._count}))
        for lost, key in (("attitude", "cause"), ("rate", "rate_cause")):
            if record[key]:
                self._samples[-1].gaps.add(f"no {lost}: {record[key]}")
        self._count += 1
        if len(self._samples) > _PLOTTED_FRAMES:
            for kept, dropped in zip(self._samples[::2], self._samples[1::2], strict=False):
                kept.gaps |= dropped.gaps
            self._samples, self._stride = self._samples[::2], 2 * self._stride

    def draw(self) -> Figure:
        figure = Figure((13, 9), layout="constrained")
        halves = figure.add_gridspec(1, 2, width_ratios=(2, 3))
        left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
        sky, north = left.subplots(2, height_ratios=(3, 1))
        *rates, gaps, stars, masked = right.subplots(
            6, sharex=True, height_ratios=(2, 2, 2, 1.5, 2, 1)
        )
        times_s, rate_times_s, label = self._times_s()
        self._draw_path(sky, times_s, label)
        north.plot(times_s, self._column("north_angle_deg"), ".", markersize=4)
        north.set(xlabel=label, ylabel="north angle, °")
        for axis, axes in zip("xyz", rates, strict=True):
            self._draw_rate(axes, axis, rate_times_s)
        self._draw_gaps(gaps, times_s)
        stars.plot(times_s, self._column("detections"), label="detected")
        stars.plot(times_s, self._column("stars"), label="identified")
        stars.plot(times_s, self._column("false_candidates"), ".-", ms=3, label="false candidates")
        stars.set(ylabel="stars", ylim=(0, None))
        stars.legend(loc="upper right", ncols=3, fontsize=8)
        masked.plot(times_s, 100 * self._column("masked_share"), ".-", ms=3, clip_on=False)
        masked.set(xlabel=label, ylabel="masked, %", ylim=(0, 100))
        for axes in (sky, north, *rates, stars, masked):
            axes.grid(alpha=0.3)
        for axes in (north, *rates):
            axes.ticklabel_format(useOffset=False)
        return figure

    def _column(self, name: str) -> Array:
        return np.array([sample.values.get(name) for sample in self._samples], float)

    def _times_s(self) -> tuple[Array, Array, str]:
        """Of the frames and of their rates. An unreadable frame goes between its neighbours."""
        numbers, times_s = self._column("number"), self._column("time")
        if not (is_timed := np.isfinite(times_s)).any():
            return numbers, numbers, "frame"
        times_s = np.interp(numbers, numbers[is_timed], times_s[is_timed])
        return times_s - times_s.min(), self._column("rate_time") - times_s.min(), "time, s"

    def _draw_path(self, axes: Axes, times_s: Array, label: str) -> None:
        """As the sky is seen: north is up and east is to the left."""
        ra_deg, dec_deg = self._column("ra_deg"), self._column("dec_deg")
        axes.set(title="Path of the image's centre", xlabel="RA, °", ylabel="Dec, °")
        if not (is_solved := np.isfinite(ra_deg)).any():
            axes.text(0.5, 0.5, "no frame was solved", ha="center", transform=axes.transAxes)
            return
        ra_deg[is_solved] = np.unwrap(ra_deg[is_solved], period=360)
        axes.plot(ra_deg, dec_deg, color="0.7", linewidth=0.8, zorder=1, label="path")
        dots = axes.scatter(ra_deg, dec_deg, 10, times_s)
        axes.figure.colorbar(dots, ax=axes, label=label, location="bottom", aspect=40)
        if np.ptp(ra_deg[is_solved]) < 360:
            cos_dec = max(np.cos(np.radians(np.nanmean(dec_deg))), _LEAST_COS_DEC)
            axes.set_aspect(1 / cos_dec, adjustable="datalim")
        axes.invert_xaxis()
        axes.locator_params(axis="x", nbins=5)
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value % 360:.7g}"))

    def _draw_rate(self, axes: Axes, axis: str, times_s: Array) -> None:
        values = np.degrees(self._column(f"rate_{axis}"))
        band = _BAND_SIGMAS * np.degrees(self._column(f"sigma_{axis}"))
        colour = f"C{'xyz'.index(axis)}"
        axes.plot(times_s, values, ".-", color=colour, markersize=3, linewidth=1, label=axis)
        axes.fill_between(times_s, values - band, values + band, color=colour, alpha=0.25, lw=0)
        axes.set_ylabel(f"{axis} ± {_BAND_SIGMAS}σ, °/s")
        if (unverified := self._column("rate_verified") == 0).any():
            crosses = axes.plot(times_s[unverified], values[unverified], "kx", label="unverified")
            axes.legend(handles=crosses, loc="upper right", fontsize=8)

    def _draw_gaps(self, axes: Axes, times_s: Array) -> None:
        """A lane for each cause, marked at the frames that it cost."""
        causes = sorted({cause for sample in self._samples for cause in sample.gaps})
        for lane, cause in enumerate(causes):
            is_lost = [cause in sample.gaps for sample in self._samples]
            colour = "C3" if cause.startswith("no attitude") else "C4"
            lanes = np.full(sum(is_lost), lane)
            axes.plot(times_s[is_lost], lanes, "s", color=colour, markersize=4, label=cause)
        axes.set_yticks(range(len(causes)), causes, fontsize=8)
        axes.set_ylim(max(len(causes), 1) - 0.5, -0.5)
        axes.set_title("Gaps" if causes else "No gaps", loc="left", fontsize=9)
        axes.grid(alpha=0.3)


def _values(record: Mapping[str, Any]) -> dict[str, float | None]:
    values = {name: record[name] for name in _NUMBERS} | {"stars": len(record["stars"])}
    if rate_rad_s := record["rate_rad_s"]:
        sigmas = np.sqrt(np.diag(record["rate_covariance"]))
        for axis, rate, sigma in zip("xyz", rate_rad_s, sigmas, strict=True):
            values |= {f"rate_{axis}": rate, f"sigma_{axis}": sigma}
    return values
