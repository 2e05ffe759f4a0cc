"""A picture of a calibration's residuals over the field."""

from pathlib import Path
from typing import Any

import numpy as np

from star_tracker.calibration.lens import LensFit, rms_px
from star_tracker.calibration.lens_field import outline_px
from star_tracker.io.outputs import save_figure
from star_tracker.maths.geometry import Array

_ARROW_SHARE = 0.015  # of the image's longer side, for the median residual
_LEAST_RESIDUAL_PX = 1e-3  # a perfect fit must not be magnified without end
_MOST_MEDIANS = 5  # a longer residual is an outlier: its arrow is cut, so that it hides no pattern
_STARS_PER_RING, _MOST_RINGS = 20, 12  # a median of 20 has under a third of one star's noise
_MAP_INCHES, _MAP_ASPECTS = 5.5, (0.3, 1.5)


def plot_residuals(fit: LensFit, path: Path) -> None:
    """Maps of the residuals without and with distortion, each above its outward part by radius."""
    from matplotlib.figure import Figure

    map_inches = _MAP_INCHES * float(np.clip(fit.camera.height / fit.camera.width, *_MAP_ASPECTS))
    figure = Figure(figsize=(12, map_inches + 3.6), layout="constrained")
    maps, profiles = figure.subplots(2, 2, height_ratios=(map_inches, 2.2))
    panels = {"With no distortion": fit.before_px, "Calibrated": fit.after_px}
    for column, (title, residuals_px) in enumerate(panels.items()):
        _draw_map(maps[column], fit, residuals_px, title)
        _draw_profile(profiles[column], fit, residuals_px)
    figure.suptitle(
        f"{len(fit.after_px)} stars, whose outline covers {fit.covered_share:.0%} of the field. "
        f"Red arrows are cut at {_MOST_MEDIANS} times the median."
    )
    save_figure(figure, path)


def _median_px(residuals_px: Array) -> float:
    return max(float(np.median(np.linalg.norm(residuals_px, axis=1))), _LEAST_RESIDUAL_PX)


def _draw_map(axes: Any, fit: LensFit, residuals_px: Array, title: str) -> None:
    camera, median_px = fit.camera, _median_px(residuals_px)
    zoom = _ARROW_SHARE * max(camera.size) / median_px
    excess = np.maximum(np.linalg.norm(residuals_px, axis=1) / (_MOST_MEDIANS * median_px), 1)
    axes.fill(*outline_px(fit.stars_px).T, facecolor="white", edgecolor="tab:blue")
    axes.quiver(
        *fit.stars_px.T, *(zoom * residuals_px.T / excess), angles="xy", scale_units="xy", scale=1,
        width=0.002, color=np.where(excess > 1, "tab:red", "black"),
    )  # fmt: skip
    axes.plot(camera.cx, camera.cy, "+", color="tab:blue", markersize=12)
    axes.set(xlim=(0, camera.width), ylim=(camera.height, 0), aspect="equal", facecolor="0.88")
    axes.set_title(f"{title}: {rms_px(residuals_px):.3f} px RMS (arrows ×{zoom:.0f})")


def _draw_profile(axes: Any, fit: LensFit, residuals_px: Array) -> None:
    offsets_px = fit.stars_px - (fit.camera.cx, fit.camera.cy)
    radii_px = np.maximum(np.linalg.norm(offsets_px, axis=1), _LEAST_RESIDUAL_PX)
    outward_px = (residuals_px * offsets_px).sum(axis=1) / radii_px
    count = int(np.clip(len(radii_px) // _STARS_PER_RING, 1, _MOST_RINGS))
    rings = np.array_split(radii_px.argsort(), count)
    medians = np.array([np.median([radii_px[ring], outward_px[ring]], axis=1) for ring in rings])
    axes.axhline(0, color="black", linewidth=0.5)
    axes.plot(radii_px, outward_px, ".", color="0.55", markersize=3)
    axes.plot(*medians.T, "o-", color="tab:blue", markersize=4)
    limit_px = _MOST_MEDIANS * _median_px(residuals_px)
    axes.set(xlim=(0, None), ylim=(-limit_px, limit_px))
    axes.set(xlabel="From the principal point, px", ylabel="Outward residual, px")
