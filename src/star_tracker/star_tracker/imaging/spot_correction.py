"""One step of learning a spot: from what stars leave unexplained, to a better correction.

The correction is Σ ψₖ(place) Δₖ, where the ψ are polynomials over the field and the Δ are tables.

1. Project each star's residuals, over its flux, back onto a table. Call the spectrum of that P(f).
   If the spot lacks E, then P ≈ |S|² E, where S is the spectrum of the star's path.
2. With the stars' weights w, and ψ made orthonormal under them, the least-squares tables are
       Δₖ + Σ w ψₖ P / Aₖ,   whose precision is Aₖ = Σ w ψₖ² |S|².
3. Keep of that what stands above the noise, by a Wiener filter for each band of frequency, degree
   of polynomial, and parity. So an even spot stays even, and a Gaussian one stays Gaussian.
"""

import math

import cv2
import numpy as np
from numpy import fft

from star_tracker.imaging.fitting import FLUX
from star_tracker.imaging.gallery import Gallery
from star_tracker.imaging.paths import directions, lengths_px
from star_tracker.maths.geometry import Array
from star_tracker.model.spot import MAX_DEGREE, field_places, field_terms, term_count
from star_tracker.native import kernels

SIDE = 49  # cells of a table; odd, so that one lies in the middle

# The rest are tuned, on simulated lenses.
_SPOT_TURNS = 4  # which map the pixels onto themselves
_STREAK_TURNS = 16  # a streak shows the spot from one side only, so it is needed from many
_BAND_CELLS = 2  # of the spectrum, in one band
_KEPT_SIGMAS = 3.5  # of some 200 bands that hold only noise, about one then passes
_HIGHEST_CYCLES_PX = 1.1  # a pixel passes almost nothing beyond this
_RIDGE_STARS = 1.0  # of average weight, that say the spot is the same everywhere
_LEAST_WEIGHT_SHARE = 1e-12  # of the largest, as of a star a million times fainter
_STARS_PER_TERM = 4  # with fewer, the polynomial would learn each star, and its companions too

_DEGREES = np.repeat(np.arange(MAX_DEGREE + 1), np.arange(MAX_DEGREE + 1) + 1)  # of each term
_GRID = 1, 2  # the axes of a stack of tables
_CYCLES = np.stack(np.meshgrid(*[fft.fftshift(fft.fftfreq(SIDE))] * 2))  # a cell, in x and y
_WAVES = np.exp(-2j * np.pi * np.outer(np.arange(SIDE) - SIDE // 2, _CYCLES[0, 0]))
_BLURS = np.sinc(_CYCLES).prod(axis=0) ** 2  # from sharing each pixel among four cells
_BANDS = (np.hypot(*_CYCLES) * SIDE / _BAND_CELLS).astype(int)


class Correction:
    """`tables` is the correction so far, with a table for each of the `field_terms`.

    If the lens `is_round`, each star stands also for its images: itself turned and mirrored about
    the middle of the field.
    """

    def __init__(self, gallery: Gallery, step_px: float, is_round: bool) -> None:
        along, lengths = directions(gallery.stars)[:, 0], lengths_px(gallery.stars)
        are_streaks = np.median(lengths) > SIDE * step_px / 2
        symmetries = _symmetries(is_round * (_STREAK_TURNS if are_streaks else _SPOT_TURNS))
        self._gallery, self._step_px, self._symmetries = gallery, step_px, symmetries
        # A half turn only says that half of the unknowns are zero; the other images add knowledge.
        self._copies = max(len(symmetries) // 2, 1)
        repeats = 1 if are_streaks else self._copies  # a turned streak shows other frequencies
        most_terms = max(gallery.distinct_count * repeats / _STARS_PER_TERM, 1)
        count = max(n for n in map(term_count, range(MAX_DEGREE + 1)) if n <= most_terms)
        self.tables = np.zeros((count, SIDE, SIDE))
        self._terms = [field_terms(gallery.field @ each.T, count) for each in symmetries]
        self._shown = np.hypot(*_CYCLES) < min(_HIGHEST_CYCLES_PX * step_px, 0.5)
        self._passed = _path_power(along, lengths, step_px)
        side = np.linspace(0, 1, 4 * MAX_DEGREE)
        grid_px = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2) * gallery.size_px
        grid = field_places(grid_px - 0.5, gallery.size_px)
        terms = field_terms(np.concatenate([grid @ each.T for each in symmetries]), count)
        self._variation = np.atleast_2d(np.cov(terms.T))

    @property
    def used_count(self) -> int:
        """Of the tables, up to the last degree that is not all zero."""
        degrees = _DEGREES[: len(self.tables)][self.tables.any(axis=(1, 2))]
        return term_count(degrees.max(initial=0))

    def improve(self, residuals: Array, weights: Array) -> None:
        """From what the gallery's latest fits leave. Weights are in proportion to (flux / σ)²."""
        stars, shown, images = self._gallery.stars, self._shown, len(self._symmetries)
        patches = np.empty((len(stars), SIDE, SIDE), np.float32)
        kernels.back_project(residuals, stars, self._step_px, patches)
        # A fit that is nearly lost has no weight, but a flux that would make its patch overflow.
        counts = weights > _LEAST_WEIGHT_SHARE * weights.max()
        fluxes = np.where(counts, stars["value"][:, FLUX], np.inf)
        patches /= (fluxes * self._step_px**2)[:, None, None]

        weights = weights / (images * weights.sum())
        ridge = _RIDGE_STARS * images * np.sum(weights**2) * self._variation
        root = np.linalg.cholesky(ridge + sum((each.T * weights) @ each for each in self._terms))
        bases = np.array(
            [np.linalg.solve(root, terms.T) for terms in self._terms]
        )  # ψ at each star
        pulls = _spectra(self._pooled(bases * weights, patches))[:, shown] / _BLURS[shown]
        # The variance of a pull's real part, or of its imaginary one, from the stars' own scatter.
        powers = np.abs(_spectra(patches)) ** 2 * (images / self._copies / 2)
        noises = self._pooled((bases * weights) ** 2, powers)[:, shown] / _BLURS[shown] ** 2
        precisions = self._pooled(bases**2 * weights, self._passed)[:, shown]
        passed = self._pooled(np.tile(weights, (images, 1, 1)), self._passed)[:, shown]

        held, so_far = np.linalg.solve(root, ridge), _spectra(self.tables)[:, shown]
        precisions += np.linalg.solve(root, held.T).diagonal()[:, None] * passed
        estimates = root.T @ so_far + (pulls - passed * (held @ so_far)) / precisions
        parts, sureness = (
            np.stack([estimates.real, estimates.imag]),
            precisions**2 / (noises + 1e-300),
        )
        even, odd = parts * _wiener_gains(parts, sureness, _BANDS[shown], 2 * self._copies)

        spectra = np.zeros(self.tables.shape, complex)
        spectra[:, shown] = np.linalg.inv(root.T) @ (even + 1j * odd)
        self.tables = fft.fftshift(fft.ifft2(fft.ifftshift(spectra, _GRID)).real, _GRID)

    def _pooled(self, factors: Array, grids: Array) -> Array:
        """Σ factor × grid, over the stars and their images. `factors` is (images, terms, stars)."""
        sums = np.tensordot(factors.astype(np.float32), grids, 1)
        mirrored = map(_moved, sums, self._symmetries)
        return np.sum(list(mirrored), axis=0, dtype=float)


def _spectra(tables: Array) -> Array:
    """With zero in the middle, as in the tables. At this size, matrices beat an FFT."""
    waves = _WAVES.astype(np.result_type(tables, np.complex64))
    return waves @ (tables.reshape(-1, SIDE) @ waves).reshape(tables.shape)


def _symmetries(turns: int) -> list[Array]:
    """The matrices of so many equal turns, each with its mirror image; or of none at all."""
    angles = np.linspace(0, 2 * math.pi, turns, endpoint=False)
    waves = zip(np.cos(angles), np.sin(angles), strict=True)
    turned = [np.array([[c, -s], [s, c]]) * (1, sign) for c, s in waves for sign in (1, -1)]
    return turned or [np.eye(2)]


def _moved(tables: Array, symmetry: Array) -> Array:
    middle = np.full(2, SIDE // 2)
    matrix = np.column_stack([symmetry, middle - symmetry @ middle])
    layers = cv2.warpAffine(np.ascontiguousarray(tables.transpose(1, 2, 0)), matrix, (SIDE, SIDE))
    return layers.reshape(SIDE, SIDE, -1).transpose(2, 0, 1)


def _path_power(along: Array, lengths_px: Array, step_px: float) -> Array:
    """|S|² for each star: a smooth envelope of a line's sinc², of which a table holds a part."""
    held = (1 / (1 + lengths_px / (SIDE * step_px)))[:, None, None]
    phases = math.pi * held * np.tensordot(along * lengths_px[:, None], _CYCLES / step_px, 1)
    return (held / (1 + phases**2 / 2)).astype(np.float32)


def _wiener_gains(estimates: Array, precisions: Array, bands: Array, copies: int) -> Array:
    """τ² A / (1 + τ² A), with one variance τ² of the signal in each band, degree and parity.

    An estimate e of precision A has ⟨A e²⟩ = 1 + τ² A. So τ² = Σ A (A e² − 1) / Σ A². With no
    signal, and each e there in `copies` places, the σ of that is √(2 copies / Σ A²).
    """
    degrees = _DEGREES[: len(precisions)]
    of_degree = np.equal.outer(np.arange(degrees[-1] + 1), degrees).astype(float)
    of_band = np.equal.outer(bands, np.arange(bands.max() + 1)).astype(float)
    totals = of_degree @ precisions**2 @ of_band
    variances = of_degree @ (precisions * (precisions * estimates**2 - 1)) @ of_band / totals
    variances *= variances > _KEPT_SIGMAS * np.sqrt(2 * copies / totals)
    ratios = variances[:, degrees][:, :, bands] * precisions
    return ratios / (1 + ratios)
