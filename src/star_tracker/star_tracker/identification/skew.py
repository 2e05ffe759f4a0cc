"""The rate that a rolling shutter has written into one frame's stars.

With no rate from an earlier frame, a slow turn leaves round spots on a sheared field, and the shear
passes for a roll and a poor lens.
"""

from typing import NamedTuple

import numpy as np

from star_tracker.identification.solution import Solution, orientation_of
from star_tracker.maths.geometry import MIRROR_SIGNS, Array
from star_tracker.model.results import Centroids
from star_tracker.model.spot import field_places

_CLEAR_CHI2 = 16.3  # of three degrees of freedom, which chance passes one time in 1,000
_FEWEST_STARS = 8  # for eight unknowns, with as many equations to spare


class Skew(NamedTuple):
    rate_rad_s: Array
    doubt_rad2: Array  # the frame's pointing covariance, with what that rate's error adds


def measure_skew(centroids: Centroids, solution: Solution) -> Skew | None:
    """None unless it is clear of the noise, and of what a lens could explain.

    A star that is seen τ after the stamp misses its place by F (θ + ω τ) + (a + b |p|²) p. F is its
    flow on the image, θ an error of the attitude, and a and b are the lens's errors at place p.
    """
    attitude, chosen = solution.attitude, solution.attitude.centroid_indices
    if not centroids.line_delay_s or solution.rate_rad_s is not None or len(chosen) < _FEWEST_STARS:
        return None
    camera = centroids.camera if centroids.camera.calibrated else attitude.camera
    rays = attitude.star_directions_icrs @ orientation_of(attitude).reference_from_image
    expected_px, flows = camera.project_with_flows(rays)
    places = field_places(expected_px, camera.size)[:, :, None]
    delays_s = centroids.row_delays_s[chosen, None, None]
    cubes = places * np.sum(places**2, axis=1, keepdims=True)
    misses_px = (centroids.positions_px[chosen] - expected_px)[:, :, None]
    rows = np.concatenate([flows * delays_s, flows, places, cubes, misses_px], axis=2)
    whitened = np.linalg.solve(np.linalg.cholesky(centroids.covariances_px2[chosen]), rows)
    design, values = whitened[..., :-1].reshape(-1, 8), whitened[..., -1].ravel()

    def fit(columns: Array) -> tuple[Array, float]:
        unknowns = np.linalg.lstsq(columns, values, rcond=None)[0]
        return unknowns, float(np.sum((values - columns @ unknowns) ** 2))

    (unknowns, chi2), (_, still_chi2) = fit(design), fit(design[:, 3:])
    scatter = max(chi2 / (len(values) - len(unknowns)), 1.0)
    if still_chi2 - chi2 < _CLEAR_CHI2 * scatter:
        return None
    slopes = np.linalg.lstsq(design[:, 3:6], design[:, :3], rcond=None)[0]  # of θ by ω
    doubt_rad2 = scatter * slopes @ np.linalg.pinv(design.T @ design)[:3, :3] @ slopes.T
    doubt_rad2 = (doubt_rad2 + doubt_rad2.T) / 2 * (MIRROR_SIGNS if attitude.mirrored else 1)
    if centroids.pointing_covariance_rad2 is not None:
        doubt_rad2 += centroids.pointing_covariance_rad2
    return Skew(unknowns[:3], doubt_rad2)
