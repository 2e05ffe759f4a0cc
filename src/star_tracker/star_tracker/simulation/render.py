"""Render frames. Stars are projected by OpenCV, not by the solver's camera model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import ndtr

from star_tracker.catalogue.apparent import Observer
from star_tracker.catalogue.stars import Catalogue
from star_tracker.maths.geometry import Array, plane_flow, to_plane
from star_tracker.model.camera import Camera
from star_tracker.model.frame import BAYER_PATTERNS, Frame, channel_tile
from star_tracker.simulation.motion import Motion
from star_tracker.simulation.scenes import Scene, channel_gains

_BOUND_SNR = 6.0
_KNOTS = 17  # exact points of each star's path; it is interpolated between them


@dataclass(frozen=True, eq=False)
class Truth:
    time_s: float
    icrs_from_camera: Rotation
    star_ids: Array  # of the catalogue stars in the frame
    star_positions_px: Array  # at mid-exposure
    star_snrs: Array
    information_rad2: Array  # Fisher information on the attitude: the inverse of the bound


@dataclass(frozen=True, eq=False)
class _Patch:
    """One star's light, in electrons, and its derivative by the star's position."""

    window: tuple[slice, slice]
    light: Array
    slopes: Array


class Simulator:
    """A camera on a given motion. `start_ns` is the date of time 0, or 0 for no date.

    `mount` takes this camera's vectors to those of the camera whose motion is given.
    """

    def __init__(
        self,
        scene: Scene,
        motion: Motion,
        seed: int = 0,
        start_ns: int = 0,
        mount: Rotation | None = None,
    ) -> None:
        self.scene, self.motion, self._start_ns = scene, motion, start_ns
        self._mount = Rotation.identity() if mount is None else mount
        self._rng = np.random.default_rng(seed)
        self._hot_pixels = self._scatter(scene.hot_pixels)
        self._catalogue = Catalogue.hipparcos()
        self._depth = int(np.searchsorted(self._catalogue.magnitudes, scene.faintest_magnitude))

    def frames(self, count: int) -> Iterator[tuple[Frame, Truth]]:
        return (self.render(index * self.scene.period_s) for index in range(count))

    def render(self, time_s: float) -> tuple[Frame, Truth]:
        scene, camera = self.scene, self.scene.camera
        stamp_ns = self._start_ns + round(time_s * 1e9)
        attitude = self.motion.icrs_from_camera(time_s) * self._mount
        ids, vectors, magnitudes, b_v = self._sources(stamp_ns, attitude)
        paths = self._paths(vectors, time_s)

        electrons = np.zeros(
            (camera.height, camera.width, 3 if scene.sensor == "rgb" else 1), np.float32
        )
        gains = channel_gains(b_v)
        snrs, information = np.zeros(len(ids)), np.zeros((3, 3))
        flows = plane_flow(to_plane(attitude.apply(vectors, inverse=True))) * camera.fx
        for n, (path, magnitude) in enumerate(zip(paths, magnitudes, strict=True)):
            flux_e = scene.zero_magnitude_e_s * scene.exposure_s * 10 ** (-0.4 * magnitude)
            if patch := self._patch(path, flux_e):
                patch = self._filtered(patch, gains[n])
                electrons[patch.window] += patch.light
                snrs[n], position_information = self._information(patch)
                if ids[n] and snrs[n] >= _BOUND_SNR:
                    information += flows[n].T @ position_information @ flows[n]

        positions = paths[:, _KNOTS // 2]
        shown = camera.contains(positions) & (ids > 0)
        truth = Truth(time_s, attitude, ids[shown], positions[shown], snrs[shown], information)
        planes = [self._read_out(plane) for plane in np.moveaxis(electrons, 2, 0)]
        pixels = np.dstack(planes) if scene.sensor == "rgb" else planes[0]
        bayer = scene.sensor if scene.sensor in BAYER_PATTERNS else None
        return Frame(pixels, camera, stamp_ns, scene.exposure_s, scene.line_delay_s, bayer), truth

    def _sources(self, stamp_ns: int, attitude: Rotation) -> tuple[Array, ...]:
        """Ids, directions, magnitudes and B−V of the stars near the field; false ones have id 0."""
        camera, count = self.scene.camera, self.scene.false_stars
        stars = np.arange(self._depth)
        vectors = Observer.at(stamp_ns).sees(self._catalogue, stars)
        corner = camera.unproject(np.zeros((1, 2)))[0]
        near = vectors @ attitude.apply((0, 0, 1)) > math.cos(1.1 * math.acos(corner[2]) + 0.04)
        false_pixels = self._rng.uniform(0, (camera.width - 1, camera.height - 1), (count, 2))
        false_vectors = camera.unproject(false_pixels) @ attitude.as_matrix().T
        return (
            np.concatenate([self._catalogue.ids[stars[near]], np.zeros(count, dtype=int)]),
            np.concatenate([vectors[near], false_vectors]),
            np.concatenate(
                [self._catalogue.magnitudes[stars[near]], self._rng.uniform(2.5, 5.5, count)]
            ),
            np.concatenate([self._catalogue.b_v[stars[near]], np.full(count, np.nan)]),
        )

    def _paths(self, vectors_icrs: Array, time_s: float) -> Array:
        """Where each star is (n, knots, 2) from the start to the end of its rows' exposure."""
        scene, camera = self.scene, self.scene.camera
        times_s = (
            time_s + np.tile(np.linspace(-0.5, 0.5, _KNOTS), len(vectors_icrs)) * scene.exposure_s
        )
        vectors = np.repeat(vectors_icrs, _KNOTS, axis=0)
        pixels = np.tile(camera.centre_px, (len(vectors), 1))
        if len(vectors):
            for _ in range(3 if scene.line_delay_s else 1):  # a row's time depends on the row
                rows = np.clip(pixels[:, 1], 0, camera.height - 1) - camera.centre_px[1]
                attitudes = (
                    self.motion.icrs_from_camera(times_s + rows * scene.line_delay_s) * self._mount
                )
                pixels = project_with_opencv(camera, attitudes.apply(vectors, inverse=True))
        return pixels.reshape(-1, _KNOTS, 2)

    def _patch(self, path: Array, flux_e: float) -> _Patch | None:
        """A pixel-integrated Gaussian, summed over equal steps of time along the path."""
        camera, sigma = self.scene.camera, self.scene.spot_sigma_px
        low = np.maximum(np.floor(path.min(axis=0) - 6 * sigma), 0)
        high = np.minimum(np.ceil(path.max(axis=0) + 6 * sigma), (camera.width, camera.height))
        if (high <= low).any():
            return None
        length_px = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
        steps = min(math.ceil(2 * length_px / sigma + 1e-9), 4000)
        times = (np.arange(steps) + 0.5) / steps * (_KNOTS - 1)
        shares, slopes = [], []
        for axis in (0, 1):
            centres = np.interp(times, np.arange(_KNOTS), path[:, axis])
            edges = (np.arange(low[axis], high[axis] + 1) - 0.5 - centres[:, None]) / sigma
            edges = np.clip(edges, -8, 8)  # denormal numbers are slow
            shares.append(np.diff(ndtr(edges)))
            slopes.append(-np.diff(np.exp(-(edges**2) / 2)) / (sigma * math.sqrt(2 * math.pi)))
        down = shares[1].T * (flux_e / steps)
        return _Patch(
            (slice(int(low[1]), int(high[1])), slice(int(low[0]), int(high[0]))),
            down @ shares[0],
            np.array([down @ slopes[0], slopes[1].T @ shares[0] * (flux_e / steps)]),
        )

    def _filtered(self, patch: _Patch, gains: Array) -> _Patch:
        """The patch as the sensor's colour filters pass it, with a last axis for the detector."""
        passed = np.ones(1)
        if self.scene.sensor == "rgb":
            passed = gains
        elif self.scene.sensor != "mono":
            rows, columns = np.ogrid[patch.window]
            passed = gains[channel_tile(self.scene.sensor)[rows % 2, columns % 2], None]
        return _Patch(
            patch.window, patch.light[..., None] * passed, patch.slopes[..., None] * passed
        )

    def _information(self, patch: _Patch) -> tuple[float, Array]:
        """A star's matched-filter SNR, and the Fisher information of its unclipped pixels."""
        scene = self.scene
        weights = 1 / (scene.noise_e**2 + patch.light)
        snr = math.sqrt((patch.light**2 * weights).sum())
        weights *= patch.light + scene.background_e < scene.full_scale_e
        slopes = patch.slopes.reshape(2, -1)
        return snr, (slopes * weights.ravel()) @ slopes.T

    def _scatter(self, count: int) -> tuple[Array, Array, Array]:
        """Rows, columns and charges of single bright pixels."""
        camera, rng = self.scene.camera, self._rng
        least, most = np.log([5 * self.scene.noise_e, self.scene.full_scale_e])
        charges_e = np.exp(rng.uniform(least, most, count))
        return (
            rng.integers(camera.height, size=count),
            rng.integers(camera.width, size=count),
            charges_e,
        )

    def _read_out(self, electrons: Array) -> Array:
        scene, rng = self.scene, self._rng
        if scene.stray_light_e:
            rows, columns = np.ogrid[: scene.camera.height, : scene.camera.width]
            distances = np.hypot(columns, rows - scene.camera.height / 4) / scene.camera.width
            electrons += scene.stray_light_e * np.exp(-((distances / 0.4) ** 2))
        rows, columns, charges_e = self._hot_pixels
        electrons[rows, columns] += charges_e
        rows, columns, charges_e = self._scatter(scene.particle_hits)
        electrons[rows, columns] += charges_e
        # One hit in three spills into the next pixel.
        electrons[rows[::3], columns[::3] - 1] += charges_e[::3] * rng.uniform(size=len(rows[::3]))

        sky_variance = scene.background_e
        if scene.background_e < 100:  # too few electrons for Poisson noise to be Gaussian
            electrons += scene.background_e
            sky_variance = 0
        lit = electrons > 1e-3
        electrons[lit] = rng.poisson(electrons[lit])
        noise = rng.standard_normal(electrons.shape, dtype=np.float32)
        electrons += sky_variance + noise * math.sqrt(sky_variance + scene.read_noise_e**2)
        counts = np.clip(np.rint(electrons / scene.e_per_count), 0, 2**scene.bits - 1)
        return counts.astype(np.uint8 if scene.bits <= 8 else np.uint16)


def project_with_opencv(camera: Camera, rays: Array) -> Array:
    fisheye = camera.model == "equidistant"
    project = cv2.fisheye.projectPoints if fisheye else cv2.projectPoints
    zero, points = np.zeros(3), np.ascontiguousarray(rays).reshape(-1, 1, 3)
    return project(points, zero, zero, camera.matrix, np.array(camera.distortion))[0].reshape(-1, 2)
