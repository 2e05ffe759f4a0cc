"""Position, brightness and colour in one fit, straight from a raw mosaic or three channels.

Each pixel is modelled in its own channel, so nothing is demosaiced, and neither a star's colour
nor its place on the mosaic can pull its position.
"""

import math
from dataclasses import dataclass

import numpy as np

from star_tracker.imaging.background import FlatImage
from star_tracker.imaging.fitting import widened
from star_tracker.maths.geometry import Array, median
from star_tracker.model.frame import Frame, channel_tile

_BETAS = {"lorentzian": 1.0, "moffat": 2.5}  # the exponent of the profile's wings
_MIN_GREEN_SNR = 3.0


@dataclass(frozen=True, eq=False)
class ColourFit:
    positions_px: Array
    covariances_px2: Array
    green_fluxes: Array
    ratios: Array  # red/green and blue/green; NaN for a saturated star or one with no green
    ratio_covariances: Array
    one_channel: Array  # whether nearly all the light is in one, as no star's is


@dataclass(frozen=True, eq=False)
class _Windows:
    """The samples (n, m) around each star, less their channel's background."""

    values: Array
    pixels: Array  # (n, m, 2)
    channels: Array  # (n, m, 3): 1 for the sample's own
    variances: Array  # of the background
    usable: Array
    saturated: Array  # (n, 3): whether each channel is, anywhere


def fit_colours(
    frame: Frame, image: FlatImage, starts_px: Array, width_px: float, method: str
) -> ColourFit:
    windows = _cut(frame, image, starts_px, min(math.ceil(3 * width_px) + 1, 12))
    if method == "arithmetic":
        positions, fluxes, covariance = _arithmetic(windows, starts_px)
    else:
        positions, fluxes, covariance = _fit_profile(windows, starts_px, width_px, method)

    sigmas = np.sqrt(np.abs(covariance.diagonal(axis1=1, axis2=2)[:, 2:5]))
    has_green = fluxes[:, 1] > _MIN_GREEN_SNR * sigmas[:, 1]
    green = np.where(has_green & ~windows.saturated.any(axis=1), fluxes[:, 1], np.nan)[:, None]
    ratios = fluxes[:, ::2] / green
    by_flux = np.zeros((len(ratios), 2, 3))
    by_flux[:, 0, 0], by_flux[:, 1, 2], by_flux[:, :, 1] = 1, 1, -ratios
    by_flux /= green[..., None]
    lopsided = np.sort(fluxes + sigmas, axis=1)[:, 1] < 0.2 * fluxes.max(axis=1)
    return ColourFit(
        positions,
        covariance[:, :2, :2],
        fluxes[:, 1],
        ratios,
        by_flux @ covariance[:, 2:5, 2:5] @ by_flux.transpose(0, 2, 1),
        lopsided & (windows.saturated.sum(axis=1) < 2),  # saturated fluxes say nothing
    )


def _cut(frame: Frame, image: FlatImage, centres_px: Array, reach: int) -> _Windows:
    steps = np.arange(-reach - 2, reach + 3)
    offsets = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    radii = np.hypot(*offsets.T)
    offsets, is_rim = offsets[radii <= reach + 2.5], radii[radii <= reach + 2.5] > reach
    pixels = np.round(centres_px).astype(int)[:, None] + offsets
    inside = np.clip(pixels, 0, np.array(image.raw.shape[::-1]) - 1)
    usable, (x, y) = (inside == pixels).all(axis=2), inside.transpose(2, 0, 1)
    if frame.pixels.ndim == 2:
        assert frame.bayer
        values, clipped = image.residual[y, x], image.raw[y, x] >= image.ceiling
        raw = image.raw[y, x]
        values = values - np.median(values[:, is_rim], axis=1, keepdims=True)
        channels = channel_tile(frame.bayer)[y % 2, x % 2]
    else:  # three samples at each pixel, whose sky is taken from the window's rim
        raw = np.nan_to_num(frame.pixels[y, x].astype(float))
        values = (raw - np.median(raw[:, is_rim], axis=1, keepdims=True)).reshape(len(raw), -1)
        clipped = (raw >= 0.98 * raw.max()).reshape(values.shape)
        channels = np.broadcast_to(np.arange(3), raw.shape).reshape(values.shape)
        pixels, usable = pixels.repeat(3, axis=1), usable.repeat(3, axis=1)
        is_rim = is_rim.repeat(3)
    if np.count_nonzero(raw == raw.max()) <= 2:  # then the brightest pixel is only that
        clipped = np.zeros_like(clipped)

    variances = np.empty(values.shape)
    for channel in range(3):
        squares = values[(channels == channel) & is_rim] ** 2
        # A mean over all stars' rims, with the neighbours in them left out.
        quiet = squares[squares <= 12 * max(median(squares) / 0.455, image.noise_floor**2)]
        variances[channels == channel] = max(quiet.mean(), image.noise_floor**2)
    core = ~is_rim
    own = np.eye(3)[channels[:, core]]
    return _Windows(
        values[:, core], pixels[:, core], own, variances[:, core],
        (usable & ~clipped)[:, core], (own * clipped[:, core, None]).any(axis=1),
    )  # fmt: skip


def _profile(radii2: Array, method: str) -> tuple[Array, Array]:
    """The spot at these squared radii, in units of its σ, and its slope by them."""
    if method not in _BETAS:
        light = np.exp(-radii2 / 2)
        return light, -light / 2
    beta = _BETAS[method]
    sharpness = (2 ** (1 / beta) - 1) / (2 * math.log(2))  # the Gaussian's half width
    base = 1 + sharpness * radii2
    return base**-beta, -beta * sharpness * base ** (-beta - 1)


def _fit_profile(
    windows: _Windows, starts_px: Array, width_px: float, method: str
) -> tuple[Array, Array, Array]:
    """Gauss–Newton on x, y, each channel's height and the width, for all stars at once."""
    count, gain = len(starts_px), 0.0
    state = np.column_stack([starts_px, np.zeros((count, 3)), np.full(count, width_px)])
    design = np.zeros((*windows.values.shape, 6))
    prior = np.diag([0.01, 0.01, 0, 0, 0, (0.15 * width_px) ** -2])
    prior += 1e-9 / windows.variances.max() * np.eye(6)
    for turn in range(6):  # the first finds the heights alone
        offsets, widths = windows.pixels - state[:, None, :2], state[:, 5:]
        radii2 = (offsets[..., 0] ** 2 + offsets[..., 1] ** 2) / widths**2
        light, slope = _profile(radii2, method)
        heights = (windows.channels @ state[:, 2:5, None])[..., 0]
        signal = np.maximum(heights * light, 0)
        errors = windows.values - heights * light
        design[..., :2] = (-2 * heights * slope / widths**2)[..., None] * offsets
        design[..., 2:5] = windows.channels * light[..., None]
        design[..., 5] = -2 * heights * slope * radii2 / widths
        if turn > 1:
            gain = _shot_noise(windows, errors, signal, gain)
        variances = windows.variances + gain * signal
        limits = np.inf if turn < 2 else 12 * variances + 0.1 * signal**2  # beyond: a hit
        weights = windows.usable / variances / np.maximum(errors**2 / limits, 1)
        weighted = (design * weights[..., None]).transpose(0, 2, 1)
        covariance = np.linalg.inv(weighted @ design + prior)
        gradient = (weighted @ errors[..., None])[..., 0]
        gradient[:, 5] -= prior[5, 5] * (state[:, 5] - width_px)
        step = (covariance @ gradient[..., None])[..., 0]
        limit = np.array([0.7, 0.7, np.inf, np.inf, np.inf, 0.2]) * width_px
        state += np.clip(step, -limit, limit)
        state[:, 5] = np.maximum(state[:, 5], 0.7 * width_px)

    lit = light > 0.05
    misfit = (lit * weights * errors**2).sum(axis=1) / lit.sum(axis=1).clip(1)
    covariance = widened(covariance, misfit, lit.sum(axis=1))
    to_flux = np.ones((count, 6))
    to_flux[:, 2:5] = 2 * np.pi * state[:, 5:] ** 2
    covariance *= to_flux[:, :, None] * to_flux[:, None]
    return state[:, :2], (state * to_flux)[:, 2:5], covariance


def _shot_noise(windows: _Windows, errors: Array, signal: Array, gain: float) -> float:
    """Variance per count of starlight, from the residuals. No one star may decide it."""
    weights = windows.usable * signal / (windows.variances + gain * signal) ** 2
    kept = 0.8  # of the noise in a spot's core, after the fit has absorbed its share
    excess = (weights * (errors**2 / kept - windows.variances)).sum(axis=1)
    leverage = (weights * signal).sum(axis=1)
    brightest = np.argsort(-leverage)[:8]
    return max(median(excess[brightest] / (leverage[brightest] + 1e-300)), 0.0)


def _arithmetic(windows: _Windows, starts_px: Array) -> tuple[Array, Array, Array]:
    """McVittie's estimate: the first moment of all the samples, and each channel's sum."""
    offsets = windows.pixels - starts_px[:, None]
    values = windows.values * windows.usable
    totals = np.maximum(values.sum(axis=1), np.sqrt(windows.variances.sum(axis=1)))
    # A mosaic samples each channel on only a share of the pixels.
    is_mosaic = windows.channels[..., 1].mean() > 0.4
    shares = np.array([0.25, 0.5, 0.25]) if is_mosaic else 1.0
    by_sample = np.concatenate([offsets / totals[:, None, None], windows.channels / shares], axis=2)
    sums = (values[:, None] @ by_sample)[:, 0]
    variances = windows.variances + (0.1 * values) ** 2  # sums miss what falls between samples
    covariance = (by_sample * variances[..., None]).transpose(0, 2, 1) @ by_sample
    return starts_px + sums[:, :2], sums[:, 2:], covariance
