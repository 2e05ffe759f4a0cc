"""Render frames. Stars are projected by OpenCV, not by the solver's camera model."""

import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from star_tracker.catalogue.apparent import Observer
from star_tracker.catalogue.stars import Catalogue
from star_tracker.maths.geometry import Array
from star_tracker.model.frame import BAYER_PATTERNS, Frame, channel_tile, check_size
from star_tracker.simulation.canvas import Canvas, Painter, View, Window
from star_tracker.simulation.motion import Motion
from star_tracker.simulation.projection import flows_px_rad, project_with_opencv, widest_rad
from star_tracker.simulation.scenes import Scene, channel_gains
from star_tracker.simulation.spots import KNOTS, MOST_STEPS, Patch, draw_spot

_BOUND_SNR = 6.0  # 1σ over the extractor's threshold: the bound counts stars that are mostly found
_KNOTS_PER_CYCLE = 24  # of a vibration: straight lines between them lose 0.6% of its amplitude
_ROW_TIME_PASSES = 3  # each shrinks the error by the rows that a star crosses in one row's time
# Stars this far beyond the corner's angle are drawn too, as they may move into the frame.
_FIELD_MARGIN_FACTOR, _FIELD_MARGIN_RAD = 1.1, 0.04
_MOST_ENTRY_RAD = 0.15  # from which a streak may enter; further out a lens's polynomial misleads
_GAUSSIAN_SKY_E = 100  # from here on, Poisson noise has a skewness under 0.1
_DARK_E = 1e-3  # a pixel with less of a star's light gets no draw of Poisson noise
_MOST_POISSON_E = 1e18  # NumPy draws from no larger mean
# The faults are chosen to be troublesome, and follow no particular sensor.
_FALSE_MAGNITUDES = 2.5, 5.5  # among a field's brightest stars
_FAINTEST_HIT_SIGMAS = 5  # a hot pixel or a hit is at least bright enough to be detected
_SPILLING_HITS = 3  # one in this many spills into the next pixel
_GLOW_ROW_SHARE, _GLOW_WIDTH_SHARE = 0.25, 0.4  # of the height, on the left edge; of the width


@dataclass(frozen=True, eq=False)
class Truth:
    """What a simulated frame really shows.

    Attributes:
        time_s: The middle of the centre row's exposure, on the motion's clock.
        icrs_from_camera: The attitude at that time; with a vibration, the exposure's mean.
        star_ids: Of the catalogue stars in the frame, but for those that a layer hides.
        star_positions_px: Where each is at the middle of its own row's exposure.
        star_snrs: What a perfect matched filter would reach on each.
        information_rad2: The Fisher information on the attitude, about the optical frame's axes.
            Its inverse is the Cramér–Rao bound: the least covariance of any unbiased estimate.
    """

    time_s: float
    icrs_from_camera: Rotation
    star_ids: Array
    star_positions_px: Array
    star_snrs: Array
    information_rad2: Array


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
        check_size(scene.camera.width, scene.camera.height)
        self.scene, self.motion, self._start_ns = scene, motion, start_ns
        self._mount = Rotation.identity() if mount is None else mount
        self._rng = np.random.default_rng(seed)
        self._hot_pixels = self._scatter(scene.hot_pixels)
        self._catalogue = Catalogue.hipparcos()
        self._depth = int(np.searchsorted(self._catalogue.magnitudes, scene.faintest_magnitude))
        self._widest_rad = widest_rad(scene.camera)
        cycles = max(scene.vibration.frequencies_hz) * scene.exposure_s if scene.vibration else 0
        self._knots = min(max(math.ceil(_KNOTS_PER_CYCLE * cycles), KNOTS), MOST_STEPS)
        self._view = View(
            scene.camera, scene.exposure_s, scene.line_delay_s, scene.full_scale_e,
            self._attitude(0.0), self._sky_paths, self._spot,
        )  # fmt: skip
        self._painters = self._place_layers(seed)

    def mean_rate_rad_s(self, start_s: float, end_s: float) -> Array:
        """The steady rate that turns the true attitude of one frame into that of another."""
        if not self.scene.vibration or end_s == start_s:
            return self._mount.apply(self.motion.mean_rate_rad_s(start_s, end_s), inverse=True)
        start, end = (self._attitude(each, self.scene.exposure_s) for each in (start_s, end_s))
        return (start.inv() * end).as_rotvec() / (end_s - start_s)

    def frames(self, count: int) -> Iterator[tuple[Frame, Truth]]:
        """The first `count` frames, one period apart from time 0."""
        return (self.render(index * self.scene.period_s) for index in range(count))

    def render(self, time_s: float) -> tuple[Frame, Truth]:
        """The frame whose centre row is exposed around `time_s`, and its truth.

        1. Follow each star across the image while its rows are exposed.
        2. Spread its F = F₀ · exposure · 10^(−0.4 m) electrons along that path, as a spot
           integrated over each pixel, and pass them through the colour filters.
        3. Take away what the layers hide. Add their light, the sky and the faults, then Poisson
           and read noise. Round to counts, and clip.
        4. Sum the bound's information, Σ Jᵀ I J, over the stars bright enough to be found. I is a
           star's information on its position, and J its motion in pixels for a small turn.
        """
        scene, camera = self.scene, self.scene.camera
        attitude = self._attitude(time_s, scene.exposure_s)
        stamp_ns = self._start_ns + round(time_s * 1e9)
        ids, vectors, magnitudes, b_v = self._sources(stamp_ns, attitude)
        paths = self._paths(vectors, time_s)
        canvas = self._paint(time_s)

        electrons = np.zeros(
            (camera.height, camera.width, 3 if scene.sensor == "rgb" else 1), np.float32
        )
        gains = channel_gains(b_v)
        snrs, information = np.zeros(len(ids)), np.zeros((3, 3))
        flows = flows_px_rad(camera, vectors @ attitude.as_matrix())
        for n, (path, magnitude) in enumerate(zip(paths, magnitudes, strict=True)):
            if patch := draw_spot(self.scene, path, magnitude):
                added_e: Array | float = 0.0
                if canvas:
                    clear, added_e = canvas.clear[patch.window], canvas.added_e[patch.window]
                    patch = Patch(patch.window, patch.light * clear, patch.slopes * clear)
                patch = self._filtered(patch, gains[n])
                electrons[patch.window] += patch.light
                snrs[n], position_information = self._information(patch, np.atleast_3d(added_e))
                if ids[n] and snrs[n] >= _BOUND_SNR:
                    information += flows[n].T @ position_information @ flows[n]

        positions = paths[:, self._knots // 2]
        if scene.vibration:
            positions = (paths[:, 1:] + paths[:, :-1]).mean(axis=1) / 2
        shown = camera.contains(positions) & (ids > 0)
        if canvas:
            columns, rows = np.clip(np.rint(positions[shown]), 0, np.subtract(camera.size, 1)).T
            shown[shown] = canvas.clear[rows.astype(int), columns.astype(int)] > 0
            electrons += canvas.added_e[..., None]
        truth = Truth(time_s, attitude, ids[shown], positions[shown], snrs[shown], information)
        planes = [self._read_out(plane) for plane in np.moveaxis(electrons, 2, 0)]
        pixels = np.dstack(planes) if scene.sensor == "rgb" else planes[0]
        bayer = scene.sensor if scene.sensor in BAYER_PATTERNS else None
        return Frame(pixels, camera, stamp_ns, scene.exposure_s, scene.line_delay_s, bayer), truth

    def _attitude(self, times_s: Array | float, span_s: float = 0.0) -> Rotation:
        """`icrs_from_camera`, with any vibration averaged over a span around each time."""
        attitude = self.motion.icrs_from_camera(times_s)
        if self.scene.vibration:
            attitude = attitude * self.scene.vibration.turn(times_s, span_s)
        return attitude * self._mount

    def _place_layers(self, seed: int) -> list[Painter]:
        """From far to near. A layer has random numbers of its own, so that no other moves it."""
        painters, kinds = [], []
        for layer in sorted(self.scene.layers, key=lambda layer: layer.depth):
            kinds.append(zlib.crc32(type(layer).__name__.encode()))
            rng = np.random.default_rng([seed, kinds[-1], kinds.count(kinds[-1])])
            painters.append(layer.painter(self._view, rng))
        return painters

    def _paint(self, time_s: float) -> Canvas | None:
        if not self._painters:
            return None
        canvas = Canvas(self._view, time_s)
        for paint in self._painters:
            paint(canvas)
        return canvas

    def _sky_paths(self, vectors_icrs: Array, time_s: float) -> Array:
        near = self._near(vectors_icrs, self._attitude(time_s), time_s)
        return self._paths(vectors_icrs[near], time_s)

    def _spot(self, path: Array, magnitude: float) -> tuple[Window, Array] | None:
        patch = draw_spot(self.scene, path, magnitude)
        return (patch.window, patch.light) if patch else None

    def _near(self, vectors_icrs: Array, attitude: Rotation, time_s: float) -> Array:
        """Which directions may be in the field at some time in the exposure."""
        radius_rad = _FIELD_MARGIN_FACTOR * self.scene.camera.corner_rad + _FIELD_MARGIN_RAD
        turn_rad_s = np.linalg.norm(self.motion.rate_rad_s(time_s)[:2])
        radius_rad += min(
            max(turn_rad_s * self.scene.exposure_s / 2 - _FIELD_MARGIN_RAD, 0), _MOST_ENTRY_RAD
        )
        return vectors_icrs @ attitude.apply((0, 0, 1)) > math.cos(
            min(radius_rad, self._widest_rad)
        )

    def _sources(self, stamp_ns: int, attitude: Rotation) -> tuple[Array, ...]:
        """Ids, directions, magnitudes and B−V of the stars near the field; false ones have id 0."""
        camera, count = self.scene.camera, self.scene.false_stars
        stars = np.arange(self._depth)
        vectors = Observer.at(stamp_ns).sees(self._catalogue, stars)
        near = self._near(vectors, attitude, (stamp_ns - self._start_ns) / 1e9)
        false_pixels = self._rng.uniform(0, (camera.width - 1, camera.height - 1), (count, 2))
        false_vectors = camera.unproject(false_pixels) @ attitude.as_matrix().T
        false_magnitudes = self._rng.uniform(*_FALSE_MAGNITUDES, count)
        return (
            np.concatenate([self._catalogue.ids[stars[near]], np.zeros(count, dtype=int)]),
            np.concatenate([vectors[near], false_vectors]),
            np.concatenate([self._catalogue.magnitudes[stars[near]], false_magnitudes]),
            np.concatenate([self._catalogue.b_v[stars[near]], np.full(count, np.nan)]),
        )

    def _paths(self, vectors_icrs: Array, time_s: float) -> Array:
        """Where each star is (n, knots, 2) from the start to the end of its rows' exposure."""
        scene, camera, knots = self.scene, self.scene.camera, self._knots
        knot_times_s = time_s + np.linspace(-0.5, 0.5, knots) * scene.exposure_s
        which = np.tile(np.arange(knots), len(vectors_icrs))
        vectors = np.repeat(vectors_icrs, knots, axis=0)
        pixels = np.tile(camera.centre_px, (len(vectors), 1))
        if len(vectors):
            # A star's row depends on the time, and the time on the row.
            for _ in range(_ROW_TIME_PASSES if scene.line_delay_s else 1):
                rows = np.clip(pixels[:, 1], 0, camera.height - 1) - camera.centre_px[1]
                if scene.line_delay_s:
                    attitudes = self._attitude(knot_times_s[which] + rows * scene.line_delay_s)
                else:  # every star has the same times
                    attitudes = self._attitude(knot_times_s)[which]
                pixels = project_with_opencv(camera, attitudes.apply(vectors, inverse=True))
        return pixels.reshape(-1, knots, 2)

    def _filtered(self, patch: Patch, gains: Array) -> Patch:
        """The patch as the sensor's colour filters pass it, with a last axis for the detector."""
        passed = np.ones(1)
        if self.scene.sensor == "rgb":
            passed = gains
        elif self.scene.sensor != "mono":
            rows, columns = np.ogrid[patch.window]
            passed = gains[channel_tile(self.scene.sensor)[rows % 2, columns % 2], None]
        return Patch(
            patch.window, patch.light[..., None] * passed, patch.slopes[..., None] * passed
        )

    def _information(self, patch: Patch, added_e: Array) -> tuple[float, Array]:
        """A star's matched-filter SNR, and the Fisher information of its unclipped pixels.

        Pixel i holds s_i electrons of the star, with Gaussian noise of variance
        v_i = σ² + a_i + s_i, where σ is the noise of empty sky and a_i is what the layers add.
        With p the star's position:

            SNR² = Σ s_i² / v_i          I = Σ (∂s_i/∂p) (∂s_i/∂p)ᵀ / v_i

        A clipped pixel does not change with p, so it is left out of I; one that the layers alone
        fill is left out of the SNR too. The star's brightness, the sky's and the layers' are taken
        as known, which can only make the bound lower.
        """
        scene = self.scene
        weights = (added_e < scene.full_scale_e) / (scene.noise_e**2 + patch.light + added_e)
        snr = math.sqrt((patch.light**2 * weights).sum())
        weights *= patch.light + added_e + scene.background_e < scene.full_scale_e
        slopes = patch.slopes.reshape(2, -1)
        return snr, (slopes * weights.ravel()) @ slopes.T

    def _scatter(self, count: int) -> tuple[Array, Array, Array]:
        """Rows, columns and charges of single bright pixels."""
        camera, rng = self.scene.camera, self._rng
        least, most = np.log([_FAINTEST_HIT_SIGMAS * self.scene.noise_e, self.scene.full_scale_e])
        charges_e = np.exp(rng.uniform(min(least, most), most, count))
        return (
            rng.integers(camera.height, size=count),
            rng.integers(camera.width, size=count),
            charges_e,
        )

    def _read_out(self, electrons: Array) -> Array:
        scene, rng = self.scene, self._rng
        if scene.stray_light_e:
            rows, columns = np.ogrid[: scene.camera.height, : scene.camera.width]
            glow_row = _GLOW_ROW_SHARE * scene.camera.height
            distances = np.hypot(columns, rows - glow_row) / scene.camera.width
            electrons += scene.stray_light_e * np.exp(-((distances / _GLOW_WIDTH_SHARE) ** 2))
        rows, columns, charges_e = self._hot_pixels
        electrons[rows, columns] += charges_e
        rows, columns, charges_e = self._scatter(scene.particle_hits)
        electrons[rows, columns] += charges_e
        rows, columns, charges_e = (each[::_SPILLING_HITS] for each in (rows, columns, charges_e))
        electrons[rows, columns - 1] += charges_e * rng.uniform(size=len(rows))

        sky_variance = scene.background_e
        if scene.background_e < _GAUSSIAN_SKY_E:
            electrons += scene.background_e
            sky_variance = 0
        lit = electrons > _DARK_E
        sigma_e: Array | float = math.sqrt(sky_variance + scene.read_noise_e**2)
        if scene.layers:  # they may light every pixel, and Gaussian draws are much quicker
            bright = electrons + sky_variance >= _GAUSSIAN_SKY_E
            sigma_e, lit = np.sqrt(sigma_e**2 + electrons * bright), lit & ~bright
        electrons[lit] = rng.poisson(np.minimum(electrons[lit], _MOST_POISSON_E))
        noise = rng.standard_normal(electrons.shape, dtype=np.float32)
        electrons += sky_variance + noise * sigma_e
        counts = np.clip(np.rint(electrons / scene.e_per_count), 0, 2**scene.bits - 1)
        return counts.astype(np.uint8 if scene.bits <= 8 else np.uint16)
