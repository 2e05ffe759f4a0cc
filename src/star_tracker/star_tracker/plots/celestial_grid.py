"""Lines of right ascension and declination over a solved frame, through any lens."""

import numpy as np
from matplotlib.axes import Axes

from star_tracker.maths.geometry import Array
from star_tracker.model.results import Attitude

# All chosen for the eye.
_STEPS_DEG = (0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30)
_MOST_LINES = 8  # of each kind
_LATTICE = 160  # places on each side of the image, between which the lines are interpolated
_COLOUR = "#6fa8dc"
_ROUND_TRIP_PX = 1.0  # a pixel that misses itself by more lies outside the lens's circle


def draw_grid(axes: Axes, attitude: Attitude) -> None:
    """The lines are contours of where each pixel looks, so a pole or 0° is no special case."""
    camera = attitude.camera
    xs, ys = (np.linspace(-0.5, side - 0.5, _LATTICE) for side in camera.size)
    pixels = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
    with np.errstate(invalid="ignore"):
        rays = camera.unproject(pixels)
        is_sky = np.abs(camera.project(rays) - pixels).max(axis=1) < _ROUND_TRIP_PX
        is_sky &= rays[:, 2] > -0.05  # up to the 185° of the widest lens
        x, y, z = np.where(is_sky[:, None], attitude.directions_icrs(pixels), np.nan).T
    dec_deg = np.degrees(np.arcsin(np.clip(z, -1, 1)))
    middle_deg = attitude.ra_deg
    ra_deg = middle_deg + (np.degrees(np.arctan2(y, x)) - middle_deg + 180) % 360 - 180

    def draw(misses: Array, label: str) -> None:
        if not np.nanmin(misses, initial=1) < 0 < np.nanmax(misses, initial=-1):
            return
        grid = misses.reshape(_LATTICE, _LATTICE)
        line = axes.contour(xs, ys, grid, [0], colors=_COLOUR, linewidths=0.6, alpha=0.7)
        axes.clabel(line, fmt=lambda _: label, fontsize=8)

    for level in _levels_deg(dec_deg[is_sky]):
        draw(dec_deg - level, f"Dec {level:+g}°")
    for level in np.unique(_levels_deg(ra_deg[is_sky]) % 360):
        # The distance from the meridian's plane is smooth even at a pole, as the angle is not.
        cos, sin = np.cos(np.radians(level)), np.sin(np.radians(level))
        draw(np.where(x * cos + y * sin > 0, y * cos - x * sin, np.nan), f"RA {level:g}°")


def _levels_deg(values_deg: Array) -> Array:
    low, high = values_deg.min(), values_deg.max()
    step = next((each for each in _STEPS_DEG if high - low < _MOST_LINES * each), _STEPS_DEG[-1])
    return np.round(np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step, 1) + 0.0
