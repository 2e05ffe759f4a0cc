"""What a camera will solve, predicted from its photometry with no images. See docs/coverage.md."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation
from scipy.special import ndtr

from star_tracker.catalogue.apparent import Observer
from star_tracker.catalogue.stars import Catalogue
from star_tracker.errors import InputError
from star_tracker.extraction.smear import pixel_flow
from star_tracker.identification.identifier import Identifier
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import pixel_grid
from star_tracker.model.results import Centroids
from star_tracker.settings import Settings
from star_tracker.simulation.scenes import Scene
from star_tracker.simulation.scoring import WRONG_SIGMAS, attitude_error_rad, chi2

_PHOTONS_MM2_S = 3e4  # at magnitude 0: about 100 a mm², second and nm, from 400 to 700 nm
_LENS_TRANSMISSION = 0.8  # a round figure for a lens of several coated elements
_BLEND_WIDTHS = 3.0  # stars closer than this many σ make one spot, as the identifier assumes
_REACH_WIDTHS = 5.0  # how far out a star's light is summed: all but a millionth of it
_SAMPLES = (np.arange(16) + 0.5) / 16  # over that reach, about three in each σ
_SHORTEST_WIDTHS = 1e-3  # a spot is treated as a streak this short, to avoid 0/0
_LEAST_SIGMA_PX = 0.002  # as in the extractor
_LEAST_INFORMATION_PX2 = 1e-6  # a star with no usable pixel gets a σ of 1,000 px, not infinity
_STREAK_GRID_SIDE = 9  # streaks change smoothly across the field, so few places give their median
# An SNR of 5 at the limit is 2 a magnitude beyond it: noise lifts one such star in 1,000 over.
_BEYOND_LIMIT_MAGNITUDES = 1
_CORNER_MARGIN = 1e-5  # in the cosine, so that rounding loses no star in a corner
_CANDIDATES_PER_STAR = 2  # blends and noise reorder the stars, so more are drawn than are kept
# The share of a perfect filter's SNR that the extractor reaches, fitted to rendered frames.
_STREAK_WIDTHS, _EFFICIENCIES = (2.0, 8.0), (0.94, 0.86)
# How far a faint streak slides along itself. The cap is near a uniform spread's σ, length / √12.
_SLIDE_FACTOR, _LONGEST_SLIDE_SHARE = 2, 0.25


def zero_magnitude_e_s(aperture_mm: float, quantum_efficiency: float) -> float:
    """Electrons a second from a star of magnitude 0, for an aperture of this diameter."""
    area_mm2 = math.pi * aperture_mm**2 / 4
    return _PHOTONS_MM2_S * area_mm2 * _LENS_TRANSMISSION * quantum_efficiency


def even_attitudes(count: int, rng: np.random.Generator) -> Rotation:
    """Boresights on a Fibonacci lattice, each with the same share of the sky, at random rolls."""
    steps = np.arange(count) + 0.5
    ra_rad, colatitude_rad = steps * math.pi * (3 - math.sqrt(5)), np.arccos(1 - 2 * steps / count)
    rolls_rad = rng.uniform(0, 2 * math.pi, count)
    return Rotation.from_euler("ZYZ", np.column_stack([ra_rad, colatitude_rad, rolls_rad]))


@dataclass(frozen=True, eq=False)
class Survey:
    """One row for each field of sky.

    Attributes:
        boresights_icrs: Unit vectors (n, 3).
        star_counts: The stars detected.
        errors_rad: About the optical frame's axes (n, 3); NaN where there is no attitude.
        sigmas_rad: The same errors' σ, as the identifier states them.
        wrong: Whether the attitude is more than 10σ from the truth.
    """

    boresights_icrs: Array
    star_counts: Array
    errors_rad: Array
    sigmas_rad: Array
    wrong: Array

    @property
    def solved(self) -> Array:
        return np.isfinite(self.errors_rad[:, 0]) & ~self.wrong

    def share_with(self, stars: int) -> float:
        return float(np.mean(self.star_counts >= stars))

    @property
    def rms_rad(self) -> Array:
        errors = self.errors_rad[self.solved]
        return np.sqrt(np.mean(errors**2, axis=0)) if len(errors) else np.full(3, np.nan)


class Planner:
    """Predicts what a camera solves while it turns steadily about its optical frame's axes.

    1. A star of magnitude m gives F = F₀ · exposure · 10^(−0.4 m) electrons, in a Gaussian spot
       that the turn draws out into a straight streak.
    2. `photometry` gives its ideal SNR and centroid error, and `_as_extracted` what the
       extractor makes of them.
    3. `centroids` draws one frame's list: a star is found if its SNR, plus noise of unit variance,
       is over the extractor's threshold. Its position gets Gaussian errors.
    4. `survey` runs the real identifier on such lists.

    SNR is proportional to F, so half the stars are found at the limiting magnitude
    2.5 log₁₀(SNR at magnitude 0 / threshold).
    """

    def __init__(self, scene: Scene, rate_rad_s: Array | tuple[float, ...] = (0, 0, 0)) -> None:
        self.scene, self._settings = scene, Settings(tracking=False)
        self._turn_rad = np.asarray(rate_rad_s, dtype=float) * scene.exposure_s
        if self._turn_rad.shape != (3,) or not np.isfinite(self._turn_rad).all():
            raise InputError("the rate must be three finite numbers")
        if not scene.zero_magnitude_e_s * scene.exposure_s:
            raise InputError("the camera collects no light: its exposure or its sensitivity is 0")
        camera = scene.camera
        lengths_px = np.linalg.norm(self._smears_px(pixel_grid(camera, _STREAK_GRID_SIDE)), axis=1)
        self.streak_px = float(np.median(lengths_px))
        if self.streak_px > min(camera.width, camera.height) / 2:
            raise InputError(
                f"streaks of {self.streak_px:.0f} px would run out of the frame: "
                "shorten the exposure or lower the rate"
            )
        if scene.background_e >= scene.full_scale_e:
            raise InputError("the background alone saturates the sensor: shorten the exposure")
        self.limiting_magnitude = self._limit(self.streak_px)
        deepest = self._limit(lengths_px.min()) + _BEYOND_LIMIT_MAGNITUDES
        faintest = min(deepest, scene.faintest_magnitude)
        catalogue = Catalogue.hipparcos()
        stars = np.arange(np.searchsorted(catalogue.magnitudes, faintest))
        self._vectors_icrs = Observer.at(0).sees(catalogue, stars)
        self._fluxes_e = self._flux_e(catalogue.magnitudes[stars])
        self._cos_corner = camera.unproject(pixel_grid(camera, 2))[:, 2].min() - _CORNER_MARGIN

    def photometry(self, fluxes_e: Array, lengths_px: Array) -> tuple[Array, Array]:
        """Each star's matched-filter SNR, and its centroid's σ (n, 2) along its streak and across.

        With x along the streak and y across it, both in units of the spot's width w, a streak of
        half-length h and flux F puts this many electrons in a pixel:

            s = F / (2 h w²) · [Φ(h − x) − Φ(−h − x)] · φ(y)

        where φ is the normal density and Φ its integral. With n the noise of empty sky:

            SNR² = Σ s² / n²          1 / σ² = Σ (∂s/∂position)² / (n² + s)

        The second is the Cramér–Rao bound, and leaves out saturated pixels. By symmetry only a
        quarter of the streak is summed: one sample stands for its flat middle, and the others
        cover an end.
        """
        scene = self.scene
        width_px = math.sqrt(scene.spot_sigma_px**2 + 1 / 12)  # pixels blur it a little more
        half = np.maximum(lengths_px / width_px, _SHORTEST_WIDTHS)[:, None] / 2
        reach = _REACH_WIDTHS
        flat = np.maximum(half - reach, 0)
        end = half + reach - flat
        along = np.hstack([0 * flat, flat + end * _SAMPLES])
        steps = np.hstack([flat, end * np.ones_like(_SAMPLES) / len(_SAMPLES)])
        areas_px2 = 4 * width_px**2 * steps[..., None] * reach / len(_SAMPLES)

        across = reach * _SAMPLES
        section = (fluxes_e[:, None] / (2 * half * width_px**2))[..., None] * _normal(across)
        light = (ndtr(half - along) - ndtr(-half - along))[..., None] * section
        slope = (_normal(along + half) - _normal(along - half))[..., None] * section
        slopes = np.array([slope, light * across]) / width_px

        detectors = 3 if scene.sensor == "rgb" else 1
        snrs = np.sqrt(detectors * (areas_px2 * light**2).sum(axis=(1, 2))) / scene.noise_e
        weights = detectors * areas_px2 / (scene.noise_e**2 + light)
        weights *= light + scene.background_e < scene.full_scale_e
        information = (slopes**2 * weights).sum(axis=(2, 3)).T
        return snrs, np.hypot(1 / np.sqrt(information + _LEAST_INFORMATION_PX2), _LEAST_SIGMA_PX)

    def centroids(self, icrs_from_camera: Rotation, rng: np.random.Generator) -> Centroids:
        """What the extractor would find in one frame."""
        scene, camera = self.scene, self.scene.camera
        pixels, fluxes_e = self._spots(icrs_from_camera)
        if not len(pixels):
            return Centroids(camera, pixels, np.zeros((0, 2, 2)), fluxes_e)
        smears_px = self._smears_px(pixels)
        snrs, sigmas_px = self._as_extracted(fluxes_e, np.linalg.norm(smears_px, axis=1))
        measured_snrs = snrs + rng.normal(size=len(snrs))
        counts = fluxes_e * measured_snrs / snrs / scene.e_per_count

        angles = np.arctan2(smears_px[:, 1], smears_px[:, 0])
        cos, sin = np.cos(angles), np.sin(angles)
        spreads = np.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2) * sigmas_px[:, None]
        pixels = pixels + np.einsum("nij,nj->ni", spreads, rng.normal(size=pixels.shape))
        covariances = spreads @ spreads.transpose(0, 2, 1)
        found = (measured_snrs > self._settings.threshold_snr) & camera.contains(pixels)
        order = np.argsort(-counts)
        every = Centroids(camera, pixels, covariances, counts, scene.spot_sigma_px)
        return every.only(order[found[order]][: self._settings.max_stars])

    def survey(self, attitudes: Iterable[Rotation], rng: np.random.Generator) -> Survey:
        """Identify each field, lost in space."""
        identifier, rows = Identifier(self._settings), []
        for truth in attitudes:
            centroids = self.centroids(truth, rng)
            error = sigma = np.full(3, np.nan)
            wrong = False
            if attitude := identifier.identify(centroids):
                error = attitude_error_rad(attitude, truth)
                sigma = np.sqrt(np.diag(attitude.covariance_rad2))
                wrong = chi2(error, attitude.covariance_rad2) > WRONG_SIGMAS**2
            rows.append((truth.apply((0, 0, 1)), len(centroids), error, sigma, wrong))
        if not rows:
            raise InputError("a survey needs at least one field")
        return Survey(*map(np.array, zip(*rows, strict=True)))

    def _as_extracted(self, fluxes_e: Array, lengths_px: Array) -> tuple[Array, Array]:
        """The photometry, less what the extractor loses."""
        snrs, sigmas_px = self.photometry(fluxes_e, lengths_px)
        widths = lengths_px / self.scene.spot_sigma_px
        efficiencies = np.interp(widths, _STREAK_WIDTHS, _EFFICIENCIES)
        sigmas_px = sigmas_px / efficiencies[:, None]
        # Once a streak's ends are lost in the noise, it slides further than the bound says.
        slides_px = _SLIDE_FACTOR * sigmas_px[:, 0] ** 2 / self.scene.spot_sigma_px
        slides_px = np.minimum(slides_px, _LONGEST_SLIDE_SHARE * lengths_px)
        sigmas_px[:, 0] = np.hypot(sigmas_px[:, 0], slides_px)
        return snrs * efficiencies, sigmas_px

    def _spots(self, icrs_from_camera: Rotation) -> tuple[Array, Array]:
        """Pixels and electrons of the stars in view, with close pairs blended."""
        camera, matrix = self.scene.camera, icrs_from_camera.as_matrix()
        stars = np.flatnonzero(self._vectors_icrs @ matrix[:, 2] > self._cos_corner)
        pixels = camera.project(self._vectors_icrs[stars] @ matrix)
        most = _CANDIDATES_PER_STAR * self._settings.max_stars
        inside = np.flatnonzero(camera.contains(pixels))[:most]
        pixels, fluxes_e = pixels[inside], self._fluxes_e[stars[inside]]
        groups = np.arange(len(pixels))
        for one, other in sorted(
            cKDTree(pixels).query_pairs(_BLEND_WIDTHS * self.scene.spot_sigma_px)
        ):
            groups[other] = groups[one]
        groups = np.unique(groups, return_inverse=True)[1]
        totals_e = np.bincount(groups, fluxes_e)
        moments = np.column_stack([np.bincount(groups, fluxes_e * axis) for axis in pixels.T])
        return moments / totals_e[:, None], totals_e

    def _smears_px(self, pixels: Array) -> Array:
        return pixel_flow(self.scene.camera, pixels) @ self._turn_rad

    def _flux_e(self, magnitudes: Array) -> Array:
        return self.scene.zero_magnitude_e_s * self.scene.exposure_s * 10 ** (-0.4 * magnitudes)

    def _limit(self, length_px: float) -> float:
        """The magnitude at which half the stars are detected. SNR is proportional to flux."""
        snr = self._as_extracted(self._flux_e(np.zeros(1)), np.array([length_px]))[0][0]
        return 2.5 * math.log10(snr / self._settings.threshold_snr)


def _normal(x: Array) -> Array:
    return np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)
