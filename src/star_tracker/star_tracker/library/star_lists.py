"""Attitude and rate from lists of centroids that were measured elsewhere."""

from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from star_tracker.errors import InputError
from star_tracker.identification.identifier import Identifier
from star_tracker.library import checks
from star_tracker.maths.geometry import Array
from star_tracker.model.attempt import attempt
from star_tracker.model.camera import Camera
from star_tracker.model.learned import learned_of
from star_tracker.model.results import Attitude, Centroids, NoResult, Rate
from star_tracker.rate.gyro import StellarGyro
from star_tracker.settings import Settings

_DEFAULT_ERROR_PX = 0.3  # a position that is rounded to whole pixels is off by 1/√12
_ERROR_RANGE_PX = 1e-4, 100.0  # wider than any centroid's, and narrow enough to invert
_FLUX_RANGE = 1e-100, 1e100  # positive, in any unit, with ratios that do not overflow
_INTERVAL_RANGE_S = 1e-6, 1e6  # stamps are whole nanoseconds
# The gyro takes spots that stand still for hot pixels unless they are wide, and well placed for
# their width. Whoever made a list has already judged that, so its spots are declared this wide.
_WIDTH_PER_ERROR = 10.0


def solve_centroids(
    positions_px: ArrayLike,
    *,
    fluxes: ArrayLike | None = None,
    errors_px: ArrayLike | None = None,
    camera: Camera | None = None,
    size_px: tuple[int, int] | None = None,
    fov_deg: float | None = None,
    time: datetime | str | None = None,
    settings: Settings | None = None,
) -> Attitude | NoResult:
    """The attitude from your own list of centroids, lost in space.

    The result's `centroid_indices` are rows of your list.

    Args:
        positions_px: The x and y of each star, (n, 2). The centre of the first pixel is (0, 0).
        fluxes: Each star's brightness in any linear unit, (n,). Without them, list the brightest
            stars first, and at least four.
        errors_px: The σ of the positions: one number, one for each star (n,), or one for each
            axis of each star (n, 2). The default is 0.3.
        camera: The calibration. Without one, give `size_px`.
        size_px: The image's width and height.
        fov_deg: With `size_px`, the field of view across the width, to within 10%. Without it,
            the field of view is searched for.
        time: For proper motion and aberration. It is UTC unless it has a zone.
        settings: For the catalogue, the search and the observer.
    """
    settings = checks.settings_or_default(settings)
    camera = checks.camera_of(camera, size_px, fov_deg)
    centroids, rows = _centroids("positions_px", positions_px, fluxes, errors_px, camera, settings)
    centroids = replace(centroids, stamp_ns=checks.stamp_of(time))
    attitude = attempt(Identifier(settings, learned_of(camera).lens).identify, centroids)
    return attitude and replace(attitude, centroid_indices=rows[attitude.centroid_indices])


def rate_from_centroids(
    earlier_px: ArrayLike,
    later_px: ArrayLike,
    interval_s: float,
    *,
    fluxes: tuple[ArrayLike, ArrayLike] | None = None,
    errors_px: float | tuple[ArrayLike, ArrayLike] | None = None,
    camera: Camera | None = None,
    size_px: tuple[int, int] | None = None,
    fov_deg: float | None = None,
    mirrored: bool = False,
) -> Rate | NoResult:
    """The camera's mean rate between two lists of centroids. It uses no catalogue.

    The lists need not be of the same length, or in the same order. The result's `stamp_ns` counts
    from the earlier list.

    Args:
        earlier_px: The x and y of each star in the first frame, (n, 2).
        later_px: The same for the second frame, (m, 2).
        interval_s: The time from the first frame to the second.
        fluxes: A pair, with the fluxes of each list. Without them, list the brightest first.
        errors_px: The σ of the positions: one number, or a pair with each list's as
            `solve_centroids` takes them.
        camera: The calibration. Without one, give `size_px` and `fov_deg`.
        size_px: The image's width and height.
        fov_deg: The field of view across the width. The rate's covariance allows for its being
            10% off.
        mirrored: Whether the images are mirrored, which two lists cannot show.
    """
    settings, camera = Settings(), checks.camera_of(camera, size_px, fov_deg)
    interval_ns = round(1e9 * checks.number("interval_s", interval_s, *_INTERVAL_RANGE_S))
    lists = zip(
        ("earlier_px", "later_px"), (earlier_px, later_px), _pair("fluxes", fluxes),
        _pair("errors_px", errors_px), (0, interval_ns), strict=True,
    )  # fmt: skip
    gyro = StellarGyro(shortest_period_s=0.0)
    for name, positions_px, own_fluxes, own_errors_px, stamp_ns in lists:
        centroids = _centroids(name, positions_px, own_fluxes, own_errors_px, camera, settings)[0]
        if fluxes is None:  # all alike, so that brightness rules no match out
            centroids = replace(centroids, fluxes=np.ones(len(centroids)))
        width_px = _WIDTH_PER_ERROR * float(np.sqrt(centroids.covariances_px2.max(initial=1.0)))
        centroids = replace(
            centroids, stamp_ns=stamp_ns, mirrored=bool(mirrored), spot_width_px=width_px
        )
        if len(centroids) < 2:
            return centroids.why_too_few()
        measured = attempt(gyro.estimate, centroids)
    return measured if isinstance(measured, NoResult) else measured[0]


def _pair(name: str, value: Any) -> tuple[Any, Any]:
    """What goes with each of the two lists."""
    if value is None or np.isscalar(value):
        return value, value
    try:
        earlier, later = value
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a pair: the earlier list's, and the later's") from None
    return earlier, later


def _centroids(
    name: str, positions: Any, fluxes: Any, errors: Any, camera: Camera, settings: Settings
) -> tuple[Centroids, Array]:
    """The brightest stars in order, and their rows in the list. Unknown fluxes are NaN."""
    if isinstance(positions, list | tuple) and not positions:
        positions = np.zeros((0, 2))
    positions_px = checks.numbers(name, positions, ("n", 2))
    count = len(positions_px)
    if (outside := np.flatnonzero(~camera.contains(positions_px))).size:
        x, y = positions_px[outside[0]]
        raise InputError(
            f"row {outside[0]} of {name}, ({x:g}, {y:g}), is outside the "
            f"{camera.width}×{camera.height} image: the order is x, y"
        )
    errors = _DEFAULT_ERROR_PX if errors is None else errors
    errors_px = checks.numbers("errors_px", errors, (), (count,), (count, 2))
    checks.within("errors_px", errors_px, *_ERROR_RANGE_PX)
    by_axis_px = np.broadcast_to(errors_px.T, (2, count)).T
    if fluxes is None:
        fluxes, rows = np.full(count, np.nan), np.arange(count)
    else:
        fluxes = checks.within("fluxes", checks.numbers("fluxes", fluxes, (count,)), *_FLUX_RANGE)
        rows = np.argsort(-fluxes, kind="stable")
    rows = rows[: settings.max_stars]
    covariances_px2 = by_axis_px[:, :, None] ** 2 * np.eye(2)
    return Centroids(camera, positions_px, covariances_px2, fluxes).only(rows), rows
