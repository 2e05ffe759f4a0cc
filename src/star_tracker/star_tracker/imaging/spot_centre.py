"""Where a learned spot's centre of light lies.

The first moment of a table is noisy, since faint pixels far out have a long lever. Its centre of
symmetry, where it best overlaps itself turned half round, is known about ten times better. The two
are the same unless the spot is lopsided, so the first moment counts only where it clearly differs.
"""

import math

import numpy as np
from numpy import fft

from star_tracker.imaging.fitting import BEND, X, Y
from star_tracker.imaging.gallery import Gallery
from star_tracker.imaging.paths import directions, lengths_px
from star_tracker.maths.geometry import Array
from star_tracker.maths.robust import robust_fit
from star_tracker.model.spot import (
    Spot,
    field_grid_px,
    field_places,
    field_terms,
    learning_radius_px,
    term_count,
)

# All chosen.
_LEAST_DEGREE = 3  # coma grows with the first and third powers of the distance from the axis
_NEWTON_STEPS, _NEWTON_CELLS = 6, 0.3  # from the table's middle, where a Gaussian was fitted
_KEPT_SIGMAS = 3.0


def centre_offsets_px(spot: Spot, gallery: Gallery, is_used: Array, is_round: bool) -> Array:
    """As `Spot.offsets_px`, from the gallery's fits with this spot.

    A spot that `is_round` is symmetric about the middle of the field, and so are its offsets.
    """
    count = max(len(spot.tables), term_count(_LEAST_DEGREE))
    grid_px = field_grid_px(spot.size_px)
    symmetric_px = _centres_of_symmetry(spot.tables_at(grid_px)) * spot.step_px
    offsets_px = np.linalg.lstsq(
        field_terms(field_places(grid_px, spot.size_px), count), symmetric_px, rcond=None
    )[0]

    slopes, moments_px, variances_px2 = _evidence(spot, gallery, is_used, count)
    for modes, copies in _groups_of_modes(gallery, count, is_round):
        design = slopes @ modes.reshape(len(modes), -1).T
        misses_px = moments_px - slopes @ offsets_px.ravel()
        sizes, covariance = robust_fit(design, misses_px, variances_px2)
        chi2 = sizes @ np.linalg.solve(covariance, sizes) / copies
        if chi2 > len(modes) + _KEPT_SIGMAS * (math.sqrt(2 * len(modes)) + 1):
            offsets_px = offsets_px + np.tensordot(sizes, modes, 1)
    return offsets_px


def centre_doubt(spot: Spot, gallery: Gallery, is_used: Array) -> tuple[float, float]:
    """How far all the stars' light lies to one side of the spot's centre, and the σ of that.

    Both are in pixels, on each axis. No catalogue can show such a shift: it looks like a turn.
    """
    count = max(len(spot.offsets_px), term_count(_LEAST_DEGREE))
    slopes, moments_px, variances_px2 = _evidence(spot, gallery, is_used, count)
    misses_px = moments_px - slopes[:, : spot.offsets_px.size] @ spot.offsets_px.ravel()
    design = slopes @ np.concatenate([_shifts(count), _outward(count)]).reshape(4, -1).T
    sizes, covariance = robust_fit(design, misses_px, variances_px2)
    variance_px2 = covariance[:2, :2].trace() / 2 * np.mean(gallery.copies)
    return math.sqrt(sizes[:2] @ sizes[:2] / 2), math.sqrt(variance_px2)


def _evidence(spot: Spot, gallery: Gallery, is_used: Array, count: int) -> tuple[Array, ...]:
    """How each of `count` terms' offsets moves each moment; the moments; and their variances."""
    is_used = is_used & (gallery.stars["snr"] > 0)
    terms, axes = field_terms(gallery.field, count), directions(gallery.stars)
    slopes = np.einsum("nai,nk->naki", axes[is_used], terms[is_used]).reshape(-1, 2 * count)
    return slopes, *(each[is_used].ravel() for each in _moments(spot, gallery))


def _moments(spot: Spot, gallery: Gallery) -> tuple[Array, Array]:
    """From each star's fitted place to its picture's centre of light, along its path and across.

    Over the pixels I at levers p, it is Σ I p / F, and its variance is noise² Σ p² / F².
    """
    value, noises = gallery.stars["value"], gallery.stars["noise"]
    radius_px = learning_radius_px(spot.width_px)
    drawn, residuals = gallery.compare(spot, radius_px)
    rows, columns = (np.arange(side, dtype=np.float32) for side in drawn.shape[1:])
    to_x = (columns - value[:, X, None].astype(np.float32))[:, None, :]
    to_y = (rows - value[:, Y, None].astype(np.float32))[:, :, None]
    light, fluxes = drawn + residuals, np.maximum(drawn.sum(axis=(1, 2)), 1e-30)
    moments_px, variances_px2 = np.empty((2, len(gallery), 2))
    for axis, (x, y) in enumerate(directions(gallery.stars).astype(np.float32).transpose(1, 2, 0)):
        levers = (x[:, None, None] * to_x + y[:, None, None] * to_y) * (drawn != 0)
        moments_px[:, axis] = (levers * light).sum(axis=(1, 2)) / fluxes
        variances_px2[:, axis] = (levers**2).sum(axis=(1, 2)) * (noises / fluxes) ** 2
    # Along a streak the levers are so long that the faintest slope of the sky would decide.
    variances_px2[:, 0] *= (1 + (lengths_px(gallery.stars) / radius_px) ** 2) ** 2
    moments_px[:, 1] -= value[:, BEND] / 12  # the mean of a bent path lies off its middle
    return moments_px, variances_px2


def _centres_of_symmetry(tables: Array) -> Array:
    """The c, in cells, that maximises Σ T(p) T(2c − p) = Σ_f T̂(f)² e^(4πi f·c)."""
    side = tables.shape[1]
    squares = (fft.fft2(fft.ifftshift(tables, axes=(1, 2))) ** 2).reshape(len(tables), -1)
    waves = 4 * np.pi * np.stack(np.meshgrid(*[fft.fftfreq(side)] * 2)).reshape(2, -1)
    centres = np.zeros((len(tables), 2))
    strong = np.abs(squares).max(axis=0) > 1e-6 * np.abs(squares).max()
    squares, waves = squares[:, strong], waves[:, strong]
    for _ in range(_NEWTON_STEPS):
        turned = squares * np.exp(1j * (centres @ waves))
        curvatures = np.einsum("nf,if,jf->nij", turned.real, waves, waves, optimize=True)
        steps = np.linalg.pinv(curvatures) @ (turned.imag @ waves.T)[..., None]
        centres -= np.clip(steps[..., 0], -_NEWTON_CELLS, _NEWTON_CELLS)
    return centres


def _groups_of_modes(gallery: Gallery, count: int, is_round: bool) -> list[tuple[Array, float]]:
    """Patterns of offsets (modes, terms, 2), each with how many pictures count as one witness.

    Coma points away from the middle, and an error in that is only one of scale. A shift of the
    whole field would be an error of attitude, so it takes different stars to show one.
    """
    radial, copies = _outward(count), float(np.mean(gallery.copies))
    of_round = [(radial[:1], 1.0), (radial, 1.0)]
    if is_round:
        return of_round
    smooth = np.eye(2 * count).reshape(-1, count, 2)[: 2 * term_count(2)]
    return [(_shifts(count), copies), *of_round, (smooth, copies)]


def _shifts(count: int) -> Array:
    """Of the whole field, in x and in y."""
    return np.eye(2, 2 * count).reshape(2, count, 2)


def _outward(count: int) -> Array:
    modes = np.zeros((2, count, 2))
    modes[0, 1, 0] = modes[0, 2, 1] = 1  # (x, y)
    modes[1, [6, 8], 0] = modes[1, [7, 9], 1] = 1  # (x, y) (x² + y²)
    return modes
