"""How a colour camera sees a star of a given magnitude and B−V."""

import math
from dataclasses import dataclass

import numpy as np

from star_tracker.errors import InputError
from star_tracker.maths.geometry import Array

_B_V_RANGE = (-0.25, 1.7)
_SUN_B_V = 0.65
_PRIOR_PRECISIONS = (0, 0.1, 4, 4)  # of the terms, so that few stars fit few of them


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
    """
    features = _features(b_v, radii2)
    targets = logarithms + np.outer(magnitudes, (0, 0, 0.4 * math.log(10)))
    rows, scatters, offsets = [], [], []
    for target, variance in zip(targets.T, variances.T, strict=True):
        weights = 1 / (variance + 0.05**2)
        for _ in range(8):
            normal = features.T * weights @ features + np.diag(_PRIOR_PRECISIONS)
            row = np.linalg.solve(normal, features.T * weights @ target)
            squares = (target - features @ row) ** 2
            # The least scatter that leaves half the stars within 0.67σ.
            scatter2 = max(float(np.median(squares / 0.455 - variance)), 0.005**2)
            weights = 1 / (variance + scatter2 + squares / 9)
        rows += row.tolist()
        scatters.append(math.sqrt(scatter2))
        offsets.append(2 / math.sqrt(weights.sum()))
    offsets[2] = max(offsets[2], 0.2) if scaled else TYPICAL.offset_sigma[2]  # haze, ageing
    return Response(tuple(rows), tuple(scatters), tuple(offsets))
