"""How a colour camera sees a star of a given magnitude and B−V."""

import math
from dataclasses import dataclass

import numpy as np

from star_tracker.errors import InputError
from star_tracker.maths.geometry import Array

_B_V_RANGE = (-0.25, 1.7)  # holds most stars; the quadratic is not extrapolated beyond it
_SUN_B_V = 0.65  # stands in where the catalogue has no colour
CHI2_MEDIAN = 0.455  # with one degree of freedom
# The rest are chosen. Scatters and offsets are σ of natural logarithms.
_PRIOR_PRECISIONS = (0, 0.1, 4, 4)  # of the terms, so that few stars fit few of them
_START_SCATTER = 0.05  # about TYPICAL's, for the first weights
_MIN_SCATTER = 0.005  # so that a lucky fit to few stars is not taken as exact
_ITERATIONS = 8  # of reweighting, each a 4×4 solve
_OUTLIER_CHI2 = 9  # a star 3σ off has half its weight
_OFFSET_ERRORS = 2  # times the mean's standard error, as the other terms are uncertain too
_MIN_BRIGHTNESS_OFFSET = 0.2  # haze and ageing change the brightness scale after calibration


@dataclass(frozen=True)
class Response:
    """Three rows: ln(red/green), ln(blue/green), and ln(green counts a second at magnitude 0).

    Each is linear in 1, B−V, (B−V)², and the squared distance from the image centre as a share
    of the corner's, which is vignetting. `scatter` is each row's σ from star to star, and
    `offset_sigma` its σ common to all the stars of a frame.
    """

    coefficients: tuple[float, ...]  # 3×4, row by row
    scatter: tuple[float, ...]
    offset_sigma: tuple[float, ...]

    def __post_init__(self) -> None:
        sizes = len(self.coefficients), len(self.scatter), len(self.offset_sigma)
        if sizes != (12, 3, 3) or not all(map(math.isfinite, self.flat)) or min(self.flat[12:]) < 0:
            raise InputError("a colour response needs 12 coefficients, and 3 of each σ")

    @property
    def flat(self) -> tuple[float, ...]:
        return self.coefficients + self.scatter + self.offset_sigma

    @classmethod
    def from_flat(cls, values: tuple[float, ...]) -> "Response":
        return cls(values[:12], values[12:15], values[15:])

    def expected(self, b_v: Array, magnitudes: Array, radii2: Array | float) -> Array:
        """The three logarithms (n, 3) for these stars."""
        values = _features(b_v, radii2) @ np.reshape(self.coefficients, (3, 4)).T
        values[..., 2] -= 0.4 * math.log(10) * magnitudes
        return values


# The ratios that McVittie expects of an MT9P031 (his table 3.4), smoothed. His own camera was 20%
# off them, and no brightness scale goes with them, hence the offsets.
TYPICAL = Response(
    (-0.205, 0.305, -0.055, 0.0, 0.120, -0.575, 0.205, 0.0, 12.0, 0.0, 0.0, 0.0),
    scatter=(0.05, 0.06, 0.3),
    offset_sigma=(0.4, 0.4, 10.0),
)


def _features(b_v: Array, radii2: Array | float) -> Array:
    colour = np.clip(np.nan_to_num(b_v, nan=_SUN_B_V), *_B_V_RANGE)
    return np.stack(np.broadcast_arrays(1.0, colour, colour**2, radii2), axis=-1)


def radii2_of(positions_px: Array, centre_px: Array) -> Array:
    return ((positions_px - centre_px) ** 2).sum(axis=-1) / (centre_px @ centre_px)


def fit_response(
    logarithms: Array, variances: Array, b_v: Array, magnitudes: Array, radii2: Array, scaled: bool
) -> Response:
    """From the three logarithms (n, 3) measured for identified stars.

    Without exposure times, brightness is not `scaled`, and only its differences mean anything.

    Each row is fitted by iteratively reweighted least squares:

    1. Solve (AᵀWA + Λ) c = AᵀW y, for the features A and the prior's precisions Λ.
    2. From the residuals e and the variances v, take the scatter s² = median(e² / 0.455 − v).
    3. Set W = 1 / (v + s² + e² / 9), which are Cauchy's weights, and repeat.
    """
    features = _features(b_v, radii2)
    targets = logarithms + np.outer(magnitudes, (0, 0, 0.4 * math.log(10)))
    rows, scatters, offsets = [], [], []
    for target, variance in zip(targets.T, variances.T, strict=True):
        weights = 1 / (variance + _START_SCATTER**2)
        for _ in range(_ITERATIONS):
            normal = features.T * weights @ features + np.diag(_PRIOR_PRECISIONS)
            row = np.linalg.solve(normal, features.T * weights @ target)
            squares = (target - features @ row) ** 2
            # The least scatter that leaves half the stars within 0.67σ.
            scatter2 = max(float(np.median(squares / CHI2_MEDIAN - variance)), _MIN_SCATTER**2)
            weights = 1 / (variance + scatter2 + squares / _OUTLIER_CHI2)
        rows += row.tolist()
        scatters.append(math.sqrt(scatter2))
        offsets.append(_OFFSET_ERRORS / math.sqrt(weights.sum()))
    offsets[2] = max(offsets[2], _MIN_BRIGHTNESS_OFFSET) if scaled else TYPICAL.offset_sigma[2]
    return Response(tuple(rows), tuple(scatters), tuple(offsets))
