"""The picture that `solve --plot` draws: a frame, with what was found in it."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from star_tracker.imaging.background import flatten
from star_tracker.imaging.local_sky import flatten_locally
from star_tracker.io.annotate import preview
from star_tracker.maths.geometry import Array
from star_tracker.model.frame import Frame
from star_tracker.model.results import Attitude, Centroids, NoResult
from star_tracker.plots.celestial_grid import draw_grid

# All chosen for the eye.
DPI = 130
_LONGEST_SIDE_IN, _LEAST_SIDE_IN, _MARGIN_IN = 11.0, 7.0, 1.2
_LABELLED_STARS = 20
_LABEL_GAP_SHARES = 0.07, 0.022  # of the longer side, across and down, that each label keeps clear
_RESIDUAL_SHARE = 0.012  # of the longer side, as which the median residual is drawn
_GREEN, _ORANGE, _YELLOW, _RED = "#5ae678", "#f0a03c", "#fff06e", "#e04040"


def draw_frame(
    frame: Frame, centroids: Centroids, attitude: Attitude | NoResult, caption: str,
    names: Mapping[int, str], prefix: str,
) -> Figure:  # fmt: skip
    """A star is labelled by its name, or else by the `prefix` and its number."""
    width, height = size = frame.camera.size
    sides_in = np.maximum(_LONGEST_SIDE_IN * np.array(size) / max(size), (_LEAST_SIDE_IN, 1))
    figure = Figure((sides_in[0], sides_in[1] + _MARGIN_IN), DPI, layout="constrained")
    axes, extent = figure.subplots(), (-0.5, width - 0.5, height - 0.5, -0.5)
    axes.imshow(
        preview(frame.pixels, centroids.positions_px), "gray", vmin=0, vmax=255, extent=extent
    )
    if centroids.masked_share and (mask := _mask(frame)) is not None:
        axes.imshow(np.ma.masked_equal(mask, 0), ListedColormap([_RED]), alpha=0.3, extent=extent)
        axes.plot([], [], "s", color=_RED, alpha=0.5, label="masked: not sky")
    others_px = centroids.positions_px
    if attitude:
        draw_grid(axes, attitude)
        _ring(axes, attitude.star_positions_px, _GREEN, "identified")
        _draw_residuals(axes, attitude, centroids)
        _label(axes, attitude, names, prefix)
        others_px = np.delete(others_px, attitude.centroid_indices, axis=0)
    _ring(axes, others_px, _ORANGE, "rejected: matches no star" if attitude else "candidate")
    axes.set(xlim=extent[:2], ylim=extent[2:])
    axes.tick_params(labelsize=8)
    axes.set_title(caption, loc="left", fontsize=10, parse_math=False, wrap=True)
    figure.legend(loc="outside lower center", ncols=4, facecolor="0.15", labelcolor="w", fontsize=9)
    return figure


def _mask(frame: Frame) -> Array | None:
    is_mosaic = bool(frame.bayer) and frame.pixels.ndim == 2
    weights = flatten_locally(flatten(frame.pixels, frame.bayer), is_mosaic).weights
    return None if weights is None else (weights == 0).astype(np.uint8)


def _ring(axes: Axes, positions_px: Array, colour: str, label: str) -> None:
    axes.plot(*positions_px.T, "o", mfc="none", mec=colour, ms=8, mew=0.7, label=label)


def residuals_px(attitude: Attitude, centroids: Centroids) -> Array:
    """From where each identified star should be to where it was measured."""
    places_px = attitude.star_positions_px
    seen = attitude.directions_icrs(places_px)
    slopes = np.stack([attitude.directions_icrs(places_px + step) - seen for step in np.eye(2)], 2)
    misses_px = (np.linalg.pinv(slopes) @ (seen - attitude.star_directions_icrs)[..., None])[..., 0]
    if centroids.line_delay_s:  # the skew of a turning shutter was allowed for, and is no residual
        flows = attitude.camera.project_with_flows(attitude.camera.unproject(places_px))[1]
        skews = flows * centroids.row_delays_s[attitude.centroid_indices, None, None]
        rate_rad_s = np.linalg.lstsq(skews.reshape(-1, 3), misses_px.ravel(), rcond=None)[0]
        misses_px -= skews @ rate_rad_s
    return misses_px


def _draw_residuals(axes: Axes, attitude: Attitude, centroids: Centroids) -> None:
    misses_px, places_px = residuals_px(attitude, centroids), attitude.star_positions_px
    typical_px = max(float(np.median(np.hypot(*misses_px.T))), 1e-3)
    zoom = float(f"{_RESIDUAL_SHARE * max(attitude.camera.size) / typical_px:.0e}")
    breaks = np.full_like(places_px, np.nan)
    lines = np.stack([places_px, places_px + zoom * misses_px, breaks], axis=1).reshape(-1, 2)
    label = f"residual × {zoom:g} (RMS {attitude.residual_px:.2f} px)"
    axes.plot(*lines.T, color=_YELLOW, linewidth=0.8, label=label)


def _label(axes: Axes, attitude: Attitude, names: Mapping[int, str], prefix: str) -> None:
    """Stars with names first, and then the brightest, as far as there is room."""
    size, ids = attitude.camera.size, attitude.star_ids.tolist()
    is_unnamed = np.array([each not in names for each in ids])
    gaps_px, taken = max(size) * np.array(_LABEL_GAP_SHARES), list[Array]()
    for star in np.lexsort((attitude.centroid_indices, is_unnamed)):
        place = attitude.star_positions_px[star]
        if len(taken) == _LABELLED_STARS or any((abs(place - at) < gaps_px).all() for at in taken):
            continue
        taken.append(place)
        side = -1 if place[0] > size[0] - 2 * gaps_px[0] else 1
        axes.annotate(
            names.get(ids[star], f"{prefix}{ids[star]}"), place, (7 * side, 0), "data",
            "offset points", ha="left" if side > 0 else "right", va="center",
            color=_GREEN if is_unnamed[star] else "w", fontsize=7 if is_unnamed[star] else 10,
            path_effects=[withStroke(linewidth=1.5, foreground="k")],
        )  # fmt: skip
