"""What stars say of a lens's terms, and the belief that follows from it.

The evidence is kept apart from any prior. So it can be weighed afresh against each of several
accounts of the lens: that it is as calibrated, that only its scale has changed, that it is off
centre, and so on. Each account is a normal prior, and so has a closed-form likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from star_tracker.maths import warp
from star_tracker.maths.geometry import Array

_IDENTITY = np.eye(warp.TERM_COUNT)
# Sizes of a departure from symmetry, from the least that stars can show to the worst of lenses.
_SIZES_PX = (0.1, 0.4, 1.6, 6.0, 25.0, 100.0)
_IRREGULAR_SHARES = (0.0, 1 / 16, 1 / 4)  # of that size, for terms that no lens model has
_SYMMETRIC_SIZES_PX = (0.3, 3.0, 50.0)
# Terms of σ 1 px leave about a tenth of that in the residuals, once a turn and the best-fitting few
# are taken out. So this takes the excess to be as much smooth as it is random.
_ROUGH_PER_EXCESS = 10.0


class Belief(NamedTuple):
    terms_px: Array
    covariance_px2: Array


class Evidence(NamedTuple):
    """The log-likelihood of terms θ is ηᵀθ − θᵀΛθ / 2."""

    information: Array = np.zeros_like(_IDENTITY)  # Λ
    gradient: Array = np.zeros(warp.TERM_COUNT)  # η

    def plus(self, other: "Evidence", weight: float = 1.0) -> "Evidence":
        return Evidence(
            self.information + weight * other.information, self.gradient + weight * other.gradient
        )

    def loosened(self, change_px2: Array) -> "Evidence":
        """After the lens has changed with this covariance Q: both are divided by I + ΛQ."""
        kept = np.linalg.inv(_IDENTITY + self.information @ change_px2)
        information = kept @ self.information
        return Evidence((information + information.T) / 2, kept @ self.gradient)

    def weigh(self, mean_px: Array, priors_px2: Array) -> tuple[Array, Array, Array]:
        """For each prior covariance K about the mean m: log-likelihood, mean and covariance.

        With g = η − Λm, the covariance is P = (I + KΛ)⁻¹ K, which needs no inverse of K. The mean
        is m + Pg, and the log-likelihood is that of m plus (gᵀPg − ln det(I + KΛ)) / 2.
        """
        gradient = self.gradient - self.information @ mean_px
        matrices = _IDENTITY + priors_px2 @ self.information
        covariances = np.linalg.solve(matrices, priors_px2)
        steps = covariances @ gradient
        gains = steps @ gradient - np.linalg.slogdet(matrices)[1]
        return (gains + mean_px @ (self.gradient + gradient)) / 2, mean_px + steps, covariances


class Accounts(NamedTuple):
    """Ways in which a lens may differ from what was believed. The first is that it does not."""

    covariances_px2: Array
    log_priors: Array

    @classmethod
    def of(cls, unchanged: float, *kinds: tuple[float, list[Array]]) -> "Accounts":
        """Each kind of change has a probability, which its sizes share evenly."""
        kinds = (unchanged, [0 * _IDENTITY]), *kinds
        return cls(
            np.array([each for _, sizes in kinds for each in sizes]),
            np.array([math.log(share / len(sizes)) for share, sizes in kinds for _ in sizes]),
        )

    def posterior(self, evidence: Evidence, prior: Belief) -> tuple[Array, Array, Array]:
        """Each account's probability, mean and covariance."""
        logs, means, covariances = evidence.weigh(
            prior.terms_px, prior.covariance_px2 + self.covariances_px2
        )
        odds = np.exp(logs + self.log_priors - (logs + self.log_priors).max())
        return odds / odds.sum(), means, covariances

    def belief(self, evidence: Evidence, prior: Belief) -> Belief:
        """The mean and covariance of the mixture, so that doubt between accounts is doubt too."""
        probabilities, means_px, covariances_px2 = self.posterior(evidence, prior)
        mean = probabilities @ means_px
        apart = means_px - mean
        covariance = np.tensordot(probabilities, covariances_px2, 1)
        covariance += apart.T * probabilities @ apart
        return Belief(mean, (covariance + covariance.T) / 2)


def scale_only(size_px: float) -> Array:
    return warp.covariance_of({"scale": size_px})


def symmetric(size_px: float) -> Array:
    """As refocusing or warming changes a lens. Each higher order is a third of the last."""
    orders = "scale", "radial 3", "radial 5", "radial 7"
    return warp.covariance_of({name: size_px / 3**n for n, name in enumerate(orders)})


def lopsided(size_px: float, irregular_share: float) -> Array:
    """As a lens that is off centre, or seen through refracting air."""
    shares = {"tilt": 1.0, "tangential": 0.5, "affine": 0.3, "irregular": irregular_share}
    return size_px**2 * warp.covariance_of(shares)


def any_change(size_px: float) -> Array:
    return symmetric(size_px) + lopsided(size_px / 2, _IRREGULAR_SHARES[-1])


def roughness(excess_px: float) -> Array:
    """What a lens may hide, if its stars scatter by this much more than their noise explains."""
    return (_ROUGH_PER_EXCESS * excess_px) ** 2 * _ROUGH


_ROUGH = symmetric(1.0) + lopsided(1.0, _IRREGULAR_SHARES[-1])
_LOPSIDED = [lopsided(size, share) for size in _SIZES_PX for share in _IRREGULAR_SHARES]
# Pixels that are not square, or a rolling shutter's skew that was not declared.
_SKEWED = [warp.covariance_of({"affine": size}) for size in _SYMMETRIC_SIZES_PX]
_FREE_SYMMETRY = symmetric(_SYMMETRIC_SIZES_PX[-1])

# The probabilities are round guesses. A frame's stars usually outweigh them many times over.
OF_A_CALIBRATION = Accounts.of(
    0.5,
    (0.1, [scale_only(size) for size in _SYMMETRIC_SIZES_PX]),
    (0.1, [symmetric(size) for size in _SYMMETRIC_SIZES_PX]),
    (0.3, [_FREE_SYMMETRY + each for each in (*_LOPSIDED, *_SKEWED)]),
)
# Once it is refuted. A change of a few terms always fits part of a field most cheaply, and would
# make the rest seem better known than it is, so these accounts are all broad.
OF_A_REFUTED_CALIBRATION = Accounts.of(
    1e-9,
    (0.15, [_FREE_SYMMETRY]),
    (0.75, [_FREE_SYMMETRY + each for each in _LOPSIDED]),
    (0.1, [_FREE_SYMMETRY + each for each in _SKEWED]),
)
# Here the scale and the radial terms are free in any case.
OF_AN_UNKNOWN_LENS = Accounts.of(0.15, (0.75, _LOPSIDED), (0.1, _SKEWED))
# From one frame to the next. It also serves as a quick test of whether a calibration is in doubt.
OF_A_SUDDEN_CHANGE = Accounts.of(
    0.5,
    (0.2, [scale_only(size) for size in (0.2, 2.0, 20.0)]),
    (0.3, [any_change(size) for size in (0.4, 3.0, 20.0)]),
)
