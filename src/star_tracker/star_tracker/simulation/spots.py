"""A point of light as the pixels record it: its spot, smeared along its path."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from star_tracker.maths.geometry import Array
from star_tracker.simulation.canvas import Window
from star_tracker.simulation.optics import Optics
from star_tracker.simulation.scenes import Scene

KNOTS = 17  # exact points of each star's path; it is interpolated between them
MOST_STEPS = 4000  # bounds the work on a path that is far longer than the frame
_PATCH_SIGMAS = 6  # beyond this lies 10⁻⁹ of a star's light on each side
_TAIL_SIGMAS = 8  # the Gaussian is cut here, at 10⁻¹⁵, because denormal numbers are slow
_STEPS_PER_SIGMA = 2  # spots this close along a path add up to a streak with no ripple
_STEPS_AT_ONCE = 80  # so that a long streak's work grows with its length, and not with its cube
_BAND_CYCLES_PER_SIGMA = 0.7  # the blur passes exp(−2π² · 0.7²) = 6×10⁻⁵ of this frequency
_RAY_TAIL_SIGMAS = 5  # of the blur, beyond the furthest ray: as faint as what the band leaves out


@dataclass(frozen=True, eq=False)
class Patch:
    """One star's light, in electrons, and its derivative by the star's position."""

    window: Window
    light: Array
    slopes: Array


def draw_spot(scene: Scene, path_px: Array, magnitude: float) -> Patch | None:
    """The spot summed over equal steps of time along a path; None if it misses the frame.

    The path (knots, 2) is that of the spot's centre of light.
    """
    camera, optics = scene.camera, scene.optics
    flux_e = scene.zero_magnitude_e_s * scene.exposure_s * 10 ** (-0.4 * magnitude)
    sigma_px = optics.blur_sigma_px if optics else scene.spot_sigma_px
    reach_px = _reach_px(optics) if optics else _PATCH_SIGMAS * sigma_px
    low = np.maximum(np.floor(path_px.min(axis=0) - reach_px), 0)
    high = np.minimum(np.ceil(path_px.max(axis=0) + reach_px), camera.size)
    if not (high > low).all():
        return None
    images = np.zeros((3, *(high - low).astype(int)[::-1]))  # the light, and its two slopes
    if optics and optics.halo_share:
        halo_e = optics.halo_share * flux_e
        for centres_px, step_e in _steps(path_px, optics.halo_sigma_px, halo_e):
            _add_gaussians(images, centres_px - low, optics.halo_sigma_px, step_e, optics)
        flux_e -= halo_e
    for centres_px, step_e in _steps(path_px, sigma_px, flux_e):
        if optics and optics.spread_px:
            field = (centres_px.mean(axis=0) - (camera.cx, camera.cy)) / _corner_px(scene)
            _add_rays(images, centres_px - low, field / max(math.hypot(*field), 1), step_e, optics)
        else:
            _add_gaussians(images, centres_px - low, sigma_px, step_e, optics)
    window = slice(int(low[1]), int(high[1])), slice(int(low[0]), int(high[0]))
    return Patch(window, images[0], images[1:])


def _corner_px(scene: Scene) -> float:
    return math.hypot(*scene.camera.size) / 2


def _reach_px(optics: Optics) -> float:
    halo_px = _RAY_TAIL_SIGMAS * optics.halo_sigma_px if optics.halo_share else 0
    return max(optics.spread_px + _PATCH_SIGMAS * optics.blur_sigma_px + 1, halo_px)


def _steps(path_px: Array, sigma_px: float, flux_e: float) -> list[tuple[Array, float]]:
    """Places at equal steps of time along the path, in groups, and the light of each step."""
    knots = len(path_px)
    length_px = np.linalg.norm(np.diff(path_px, axis=0), axis=1).sum()
    steps = math.ceil(min(_STEPS_PER_SIGMA * length_px / sigma_px + 1e-9, MOST_STEPS))
    if knots > KNOTS:  # a vibration's short path still needs a step for each of its bends
        steps = max(steps, knots - 1)
    times = (np.arange(steps) + 0.5) / steps * (knots - 1)
    centres_px = np.column_stack([np.interp(times, np.arange(knots), axis) for axis in path_px.T])
    firsts = range(0, steps, _STEPS_AT_ONCE)
    return [(centres_px[first : first + _STEPS_AT_ONCE], flux_e / steps) for first in firsts]


def _add_gaussians(
    images: Array, centres_px: Array, sigma_px: float, flux_e: float, optics: Optics | None
) -> None:
    """Add a spot at each centre to the first image, and its slopes by x and y to the others.

    Each pixel integrates the Gaussian over its sensitive part. That is divided by the part's area,
    so that a star gives the scene's electrons on average over its places within a pixel.
    """
    width = optics.sensitive_share if optics else 1.0
    tail_px, size = _TAIL_SIGMAS * sigma_px + 1, images.shape[:0:-1]
    low = np.clip(centres_px.min(axis=0) - tail_px, 0, size).astype(int)
    high = np.clip(centres_px.max(axis=0) + tail_px + 1, 0, size).astype(int)
    shares, slopes = [], []
    for axis in (0, 1):
        sides = np.arange(low[axis], high[axis]) + np.array([-width, width])[:, None, None] / 2
        edges = np.clip((sides - centres_px[:, axis, None]) / sigma_px, -_TAIL_SIGMAS, _TAIL_SIGMAS)
        below, heights = ndtr(edges), np.exp(-(edges**2) / 2)
        shares.append((below[1] - below[0]) / width)
        slopes.append((heights[0] - heights[1]) / (sigma_px * math.sqrt(2 * math.pi) * width))
    down = shares[1].T * flux_e
    parts = down @ shares[0], down @ slopes[0], slopes[1].T @ shares[0] * flux_e
    images[:, low[1] : high[1], low[0] : high[0]] += parts


def _add_rays(
    images: Array, centres_px: Array, field: Array, flux_e: float, optics: Optics
) -> None:
    """As `_add_gaussians`, for the spot that the lens's rays make at one place in the field.

    The image is the convolution of the rays, the path, the blur and a pixel. Its spectrum at f
    cycles a pixel is therefore their product, with w the sensitive share of a pixel's width:

        S(f) = Σ_rays share e^(−2πi f·r) · Σ_steps e^(−2πi f·c) · e^(−2π²σ²f²) sinc(w fx) sinc(w fy)

    Pixel p holds ∫ S(f) e^(2πi f·p) df, and its slope by the star's position has a further factor
    −2πi f. The integral is a sum at steps of 1 / L, which is exact for an image within L pixels.
    """
    rays_px, shares = optics.rays(field)
    tail_px = _RAY_TAIL_SIGMAS * optics.blur_sigma_px + 0.5
    first = centres_px.min(axis=0) + rays_px.min(axis=0) - tail_px
    last = centres_px.max(axis=0) + rays_px.max(axis=0) + tail_px
    low, high = np.clip(np.ceil([first, last]), 0, images.shape[:0:-1]).astype(int)
    if not (high > low).all():
        return
    of_rays, of_path, to_pixels, to_slopes = [], [], [], []
    for axis, length_px in enumerate(last - first):
        count = math.ceil(_BAND_CYCLES_PER_SIGMA / optics.blur_sigma_px * length_px)
        # The image is real, so negative frequencies in x only repeat the positive ones.
        cycles_px = (np.arange(-count if axis else 0, count) + 0.5) / length_px
        blur = np.exp(-2 * (math.pi * optics.blur_sigma_px * cycles_px) ** 2)
        passed = blur * np.sinc(optics.sensitive_share * cycles_px) / length_px
        of_rays.append(_waves(-rays_px[:, axis], cycles_px))
        of_path.append(_waves(first[axis] - centres_px[:, axis], cycles_px))
        waves = _waves(np.arange(low[axis], high[axis]) - first[axis], cycles_px)
        to_pixels.append(waves * passed.astype(np.float32))
        to_slopes.append(waves * (-2j * math.pi * cycles_px * passed).astype(np.complex64))
    spectrum = (of_rays[1].T * shares.astype(np.float32)) @ of_rays[0] * (of_path[1].T @ of_path[0])
    rows, sloped_rows = to_pixels[1] @ spectrum, to_slopes[1] @ spectrum
    light = np.maximum((rows @ to_pixels[0].T).real, 0)  # the band's edge rings, very faintly
    parts = np.array([light, (rows @ to_slopes[0].T).real, (sloped_rows @ to_pixels[0].T).real])
    images[:, low[1] : high[1], low[0] : high[0]] += 2 * flux_e * parts


def _waves(places_px: Array, cycles_px: Array) -> Array:
    """e^(2πi f x), a row for each place. Single precision is several times quicker."""
    phases = np.outer((2 * math.pi * places_px).astype(np.float32), cycles_px.astype(np.float32))
    waves = np.empty(phases.shape, np.complex64)
    waves.real, waves.imag = np.cos(phases), np.sin(phases)
    return waves
