"""What a camera in orbit sees besides stars. docs/simulator.md describes each layer.

The defaults define the hard scenes. They are chosen to be troublesome on the `tumble` camera, and
follow no particular mission. Diffuse light is given in that camera's electrons, and fills the same
share of any other camera's pixels. Charge that arises in the sensor is not scaled.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from star_tracker.maths.geometry import Array
from star_tracker.simulation.canvas import Canvas, Depth, Layer, Painter, View

_TUMBLE_FULL_SCALE_E = 4 * (2**16 - 1)
_EARTH_RADIUS_RAD = math.asin(6371 / (6371 + 400))  # as seen from a height of 400 km
_CLOUD_SIZES_PX = 128, 64, 32, 16, 8  # each is as strong as it is large, as in a fractal
_CLOUD_CONTRAST = 0.45  # σ of the logarithm: about a tenth of the default clouds saturate
_SPOKES, _SPOKE_SHARPNESS = 70, 8  # round the whole circle; a higher power makes each narrower
_STEP_PX = 0.25  # between the samples of a proton's track
_MOON_RADIUS_RAD = math.radians(0.26)
_MOON_REACH = 8  # e-folding lengths of its halo that are drawn: 3×10⁻⁴ is left there
_MOST_MOON_STEPS = 64  # discs along its path, a pixel apart if that many are enough
_CENTRAL_SHARE = 0.6  # of each side, where a lone body starts, so that it stays a while in view
_LEAST_PX = 1e-3  # stands in for a length of zero in a divisor


@dataclass(frozen=True, kw_only=True)
class DayEarth(Layer):
    """The sunlit Earth over `share` of the frame, under a glow that fades by e in `fade_px`."""

    depth = Depth.EARTH
    share: float = 0.4
    clouds_e: float = 150_000.0
    glow_e: float = 30_000.0
    fade_px: float = 90.0

    def painter(self, view: View, rng: np.random.Generator) -> Painter:
        heights_px = _heights_above_limb_px(view, self.share, rng)
        covered = heights_px <= 0
        glow_e = self.glow_e * np.exp(-np.abs(heights_px) / max(self.fade_px, _LEAST_PX))
        clouds_e = self.clouds_e * np.exp(_CLOUD_CONTRAST * _fractal(view, rng))
        return _still(_scaled(view, np.where(covered, clouds_e, glow_e)), covered)


@dataclass(frozen=True, kw_only=True)
class NightEarth(Layer):
    """The dark Earth, with about `towns` lights in view, under a Gaussian band of airglow."""

    depth = Depth.EARTH
    share: float = 0.5
    towns: int = 140
    magnitudes: tuple[float, float] = (1.5, 6.0)
    speed_px_s: float = 20.0
    airglow_e: float = 2500.0
    airglow_height_px: float = 90.0
    airglow_sigma_px: float = 12.0

    def painter(self, view: View, rng: np.random.Generator) -> Painter:
        heights_px = _heights_above_limb_px(view, self.share, rng)
        covered = heights_px <= 0
        sigmas = (heights_px - self.airglow_height_px) / max(self.airglow_sigma_px, _LEAST_PX)
        airglow_e = self.airglow_e * np.exp(-(sigmas**2) / 2) * ~covered
        paint_earth = _still(_scaled(view, airglow_e), covered)
        # Towns slide over the whole frame, and only those on the Earth are lit.
        count = round(self.towns / covered.mean()) if covered.any() else 0
        paths_at = _drift(view, count, self.speed_px_s, rng)
        magnitudes = rng.uniform(*self.magnitudes, count)

        def paint(canvas: Canvas) -> None:
            paint_earth(canvas)
            paths_px = paths_at(canvas.time_s)
            columns, rows = paths_px.mean(axis=1).astype(int).T
            lit = covered[rows, columns]
            canvas.add_spots(paths_px[lit], magnitudes[lit])

        return paint


@dataclass(frozen=True, kw_only=True)
class Flakes(Layer):
    """Sunlit specks that drift together."""

    depth = Depth.ORBIT
    count: int = 80
    magnitudes: tuple[float, float] = (1.0, 5.0)
    speed_px_s: float = 27.0

    def painter(self, view: View, rng: np.random.Generator) -> Painter:
        paths_at = _drift(view, self.count, self.speed_px_s, rng)
        magnitudes = rng.uniform(*self.magnitudes, self.count)
        return lambda canvas: canvas.add_spots(paths_at(canvas.time_s), magnitudes)


@dataclass(frozen=True, kw_only=True)
class SatelliteTrail(Flakes):
    """One speck, so bright and fast that it leaves a long trail in every frame."""

    count: int = 1
    magnitudes: tuple[float, float] = (-2.0, -1.0)
    speed_px_s: float = 1000.0


@dataclass(frozen=True, kw_only=True)
class Glare(Layer):
    """The Sun just outside one edge: `strength_e_px2` / r², with spokes and sharp-edged ghosts."""

    depth = Depth.CAMERA
    outside_px: float = 150.0
    strength_e_px2: float = 6e9
    spoke_contrast: float = 0.2
    ghosts: int = 5
    ghost_radii_px: tuple[float, float] = (40.0, 140.0)
    ghost_levels_e: tuple[float, float] = (2000.0, 8000.0)

    def painter(self, view: View, rng: np.random.Generator) -> Painter:
        last_px = np.subtract(view.camera.size, 1)
        sun_px, axis = rng.uniform(0, last_px), rng.integers(2)
        sun_px[axis] = rng.choice([-self.outside_px, last_px[axis] + self.outside_px])
        x, y = _offsets_px(view, sun_px)
        waves = np.cos(_SPOKES / 2 * np.arctan2(y, x) + rng.uniform(0, math.pi))
        spokes = 1 + self.spoke_contrast * np.abs(waves) ** _SPOKE_SHARPNESS
        light_e = self.strength_e_px2 / np.maximum(x**2 + y**2, 1) * spokes
        for _ in range(self.ghosts):
            x, y = _offsets_px(view, rng.uniform(0, last_px))
            inside = x**2 + y**2 < rng.uniform(*self.ghost_radii_px) ** 2
            light_e[inside] += rng.uniform(*self.ghost_levels_e)
        return _still(_scaled(view, light_e))


@dataclass(frozen=True, kw_only=True)
class ImageCircle(Layer):
    """A lens that passes only a cone of `diameter_deg`, within which the sky adds `sky_e`."""

    depth = Depth.LENS
    diameter_deg: float = 185.0
    sky_e: float = 800.0

    def painter(self, view: View, rng: np.random.Generator) -> Painter:
        rows, columns = np.indices(view.shape).reshape(2, -1)
        cosines = view.camera.unproject(np.column_stack([columns, rows]).astype(float))[:, 2]
        beyond_rad = np.arccos(cosines).reshape(view.shape) - math.radians(self.diameter_deg) / 2
        covered = np.clip(0.5 + beyond_rad * view.camera.fx, 0, 1).astype(np.float32)
        return _still(self.sky_e * (1 - covered), covered)


@dataclass(frozen=True, kw_only=True)
class Protons(Layer):
    """Straight tracks, new in each frame, whose lengths are exponentially distributed.

    A track leaves its charge in each pixel's length of its path, and is not blurred by the lens.
    """

    depth = Depth.CAMERA
    count: int = 1000
    mean_length_px: float = 5.0
    charges_e: tuple[float, float] = (2000.0, 30_000.0)

    def painter(self, view: View, rng: np.random.Generator) -> Painter:
        def paint(canvas: Canvas) -> None:
            starts_px = _anywhere_px(view, self.count, rng)
            angles_rad = rng.uniform(0, 2 * math.pi, self.count)
            # Even a proton that falls straight in crosses one pixel.
            lengths_px = 1 + rng.exponential(max(self.mean_length_px - 1, 0), self.count)
            charges_e = rng.uniform(*self.charges_e, self.count)
            steps = np.rint(lengths_px / _STEP_PX).astype(int)
            track = np.repeat(np.arange(self.count), steps)
            along_px = _STEP_PX * (np.arange(len(track)) - (np.cumsum(steps) - steps)[track])
            points_px = starts_px[track] + along_px[:, None] * _direction(angles_rad[track]).T
            pixels = np.floor(points_px).astype(int)
            inside = ((pixels >= 0) & (pixels < view.camera.size)).all(axis=1)
            columns, rows = pixels[inside].T
            np.add.at(canvas.added_e, (rows, columns), _STEP_PX * charges_e[track[inside]])

        return paint


@dataclass(frozen=True, kw_only=True)
class HotPixels(Layer):
    """Pixels whose dark charge is log-normal: its logarithm has a σ of `log_sigma`.

    With a `blur_px`, each spreads as a Gaussian of that σ, and the charge is that of its peak.
    """

    depth = Depth.CAMERA
    count: int = 30_000
    median_e: float = 1100.0
    log_sigma: float = 1.3
    blur_px: float = 0.0

    def painter(self, view: View, rng: np.random.Generator) -> Painter:
        charges_e: Array = np.zeros(view.shape, np.float32)
        chosen = rng.choice(charges_e.size, min(self.count, charges_e.size), replace=False)
        charges_e.flat[chosen] = self.median_e * rng.lognormal(0, self.log_sigma, len(chosen))
        if self.blur_px:
            reach_px = math.ceil(4 * self.blur_px)
            kernel = np.exp(-((np.arange(-reach_px, reach_px + 1) / self.blur_px) ** 2) / 2)
            charges_e = cv2.sepFilter2D(
                charges_e, -1, kernel, kernel, borderType=cv2.BORDER_CONSTANT
            )
        return _still(charges_e)


@dataclass(frozen=True, kw_only=True)
class WideHotPixels(HotPixels):
    """Clusters of hot pixels, each as wide as a star."""

    count: int = 150
    median_e: float = 8000.0
    log_sigma: float = 0.7
    blur_px: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Planet(Layer):
    """A point that moves with the stars and is in no catalogue. It is in view at time 0."""

    depth = Depth.SKY
    magnitude: float = -2.5  # Jupiter near opposition

    def painter(self, view: View, rng: np.random.Generator) -> Painter:
        direction = _central_direction(view, rng)

        def paint(canvas: Canvas) -> None:
            paths_px = view.sky_paths(direction, canvas.time_s)
            canvas.add_spots(paths_px, np.full(len(paths_px), self.magnitude))

        return paint


@dataclass(frozen=True, kw_only=True)
class Moon(Layer):
    """A full Moon that moves with the stars, in a halo that fades by e in `fade_px`."""

    depth = Depth.MOON
    disc_e: float = 1e7
    halo_e: float = 60_000.0
    fade_px: float = 30.0

    def painter(self, view: View, rng: np.random.Generator) -> Painter:
        direction = _central_direction(view, rng)
        radius_px = view.camera.fx * _MOON_RADIUS_RAD

        def paint(canvas: Canvas) -> None:
            for path_px in view.sky_paths(direction, canvas.time_s):
                reach_px = radius_px + _MOON_REACH * self.fade_px + 1
                low = np.clip(path_px.min(axis=0) - reach_px, 0, view.camera.size).astype(int)
                high = np.clip(path_px.max(axis=0) + reach_px, 0, view.camera.size).astype(int)
                window = slice(low[1], high[1]), slice(low[0], high[0])
                covered, halo = self._smeared(view, path_px, radius_px, window)
                canvas.hide(covered, window)
                canvas.added_e[window] += _scaled(view, self.disc_e * covered + self.halo_e * halo)

        return paint

    def _smeared(
        self, view: View, path_px: Array, radius_px: float, window: tuple[slice, slice]
    ) -> tuple[Array, Array]:
        """The means, along the path, of the disc and of a halo that is 1 at the disc's edge."""
        length_px = np.linalg.norm(np.diff(path_px, axis=0), axis=1).sum()
        steps = min(int(length_px) + 1, _MOST_MOON_STEPS)
        knots = np.arange(len(path_px))
        times = (np.arange(steps) + 0.5) / steps * knots[-1]
        centres_px = np.column_stack([np.interp(times, knots, axis) for axis in path_px.T])
        covered, halo = np.zeros((2, *np.broadcast_to(0, view.shape)[window].shape), np.float32)
        for centre_px in centres_px:
            x, y = _offsets_px(view, centre_px)
            outside_px = np.sqrt(x[:, window[1]] ** 2 + y[window[0]] ** 2) - radius_px
            covered += outside_px <= 0
            halo += np.exp(np.maximum(outside_px, 0) / -max(self.fade_px, _LEAST_PX))
        return covered / steps, halo / steps


@dataclass(frozen=True, kw_only=True)
class Spacecraft(Layer):
    """A sunlit panel of cells over `share` of the frame, with glints that look like stars."""

    depth = Depth.SPACECRAFT
    share: float = 0.15
    cells_e: float = 20_000.0
    ribs_e: float = 120_000.0
    cell_px: float = 48.0
    rib_px: float = 3.0
    glints: int = 20
    magnitudes: tuple[float, float] = (0.0, 4.0)

    def painter(self, view: View, rng: np.random.Generator) -> Painter:
        x, y = _offsets_px(view, view.camera.centre_px)
        cos, sin = _direction(rng.uniform(0, 2 * math.pi)).tolist()
        along_px, across_px = cos * x + sin * y, cos * y - sin * x
        covered = _above_lowest(np.maximum(along_px, across_px), self.share) <= 0  # a corner
        pitch_px = max(self.cell_px, _LEAST_PX)
        ribs = np.minimum(along_px % pitch_px, across_px % pitch_px) < self.rib_px
        panel = Canvas(view, 0.0)
        panel.added_e += _scaled(view, np.where(ribs, self.ribs_e, self.cells_e) * covered)
        if covered.any():
            places_px = rng.choice(np.argwhere(covered), self.glints)[:, ::-1]
            places_px = places_px + rng.uniform(-0.5, 0.5, places_px.shape)
            paths_px = np.stack([places_px, places_px], axis=1)
            panel.add_spots(paths_px, rng.uniform(*self.magnitudes, self.glints))
        return _still(panel.added_e, covered)


def _still(added_e: Array, covered: Array | None = None) -> Painter:
    """Paints the same in every frame."""

    def paint(canvas: Canvas) -> None:
        if covered is not None:
            canvas.hide(covered)
        canvas.added_e += added_e

    return paint


def _scaled(view: View, tumble_e: Array) -> Array:
    return (tumble_e * (view.full_scale_e / _TUMBLE_FULL_SCALE_E)).astype(np.float32)


def _direction(angle_rad: Array | float) -> Array:
    return np.array([np.cos(angle_rad), np.sin(angle_rad)])


def _offsets_px(view: View, origin_px: Array) -> tuple[Array, Array]:
    """Each pixel's x (1, width) and y (height, 1), from an origin."""
    rows, columns = np.ogrid[: view.camera.height, : view.camera.width]
    return (columns - origin_px[0]).astype(np.float32), (rows - origin_px[1]).astype(np.float32)


def _anywhere_px(view: View, count: int, rng: np.random.Generator) -> Array:
    return rng.uniform(0, view.camera.size, (count, 2))


def _central_direction(view: View, rng: np.random.Generator) -> Array:
    """An ICRS direction (1, 3) that is in the middle part of the frame at time 0."""
    offset_px = _CENTRAL_SHARE * rng.uniform(-0.5, 0.5, (1, 2)) * view.camera.size
    return view.icrs_from_camera.apply(view.camera.unproject(view.camera.centre_px + offset_px))


def _above_lowest(heights_px: Array, share: float) -> Array:
    """The heights, shifted so that this share of them is at or below zero."""
    return heights_px - (float(np.quantile(heights_px, share)) if share else heights_px.min() - 1)


def _heights_above_limb_px(view: View, share: float, rng: np.random.Generator) -> Array:
    """How far each pixel is above the Earth's limb, which faces any way.

    A cone of half-angle ρ that grazes the boresight is imaged with a radius of curvature f tan ρ.
    """
    radius_px = view.camera.fx * math.tan(_EARTH_RADIUS_RAD)
    nadir_px = view.camera.centre_px + radius_px * _direction(rng.uniform(0, 2 * math.pi))
    return _above_lowest(np.hypot(*_offsets_px(view, nadir_px)), share)


def _fractal(view: View, rng: np.random.Generator) -> Array:
    """A smooth random image with a mean near 0 and a σ near 1."""
    image = np.zeros(view.shape, np.float32)
    for size_px in _CLOUD_SIZES_PX:
        coarse = rng.standard_normal([side // size_px + 2 for side in view.shape], dtype=np.float32)
        image += size_px * cv2.resize(coarse, view.camera.size, interpolation=cv2.INTER_CUBIC)
    return image / math.hypot(*_CLOUD_SIZES_PX)


def _drift(
    view: View, count: int, speed_px_s: float, rng: np.random.Generator
) -> Callable[[float], Array]:
    """The paths (n, 2, 2) of points that cross the image together, as a function of time.

    A point that leaves by one edge comes back by the other, so that their number stays the same.
    """
    starts_px, camera = _anywhere_px(view, count, rng), view.camera
    velocity_px_s = speed_px_s * _direction(rng.uniform(0, 2 * math.pi))
    ends_px = np.outer([-0.5, 0.5], velocity_px_s * view.exposure_s)

    def paths_at(time_s: float) -> Array:
        rows = (starts_px[:, 1] + velocity_px_s[1] * time_s) % camera.height
        times_s = time_s + (rows - camera.centre_px[1]) * view.line_delay_s
        middles_px = (starts_px + np.outer(times_s, velocity_px_s)) % camera.size
        return middles_px[:, None] + ends_px

    return paths_at
