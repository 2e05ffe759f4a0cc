"""Position, brightness and colour in one fit, straight from a raw mosaic or three channels.

Each pixel is modelled in its own channel, so nothing is demosaiced, and neither a star's colour
nor its place on the mosaic can pull its position. The estimators follow McVittie,
"Development and Performance Characterization of Colour Star Trackers".
"""

import math
from dataclasses import dataclass

import numpy as np

from star_tracker.imaging.background import CHANCE_TIES, FlatImage
from star_tracker.imaging.fitting import widened
from star_tracker.maths.geometry import Array, median
from star_tracker.model.frame import Frame, channel_tile
from star_tracker.model.response import CHI2_MEDIAN

_BETAS = {"lorentzian": 1.0, "moffat": 2.5}  # the exponent of the profile's wings
# The rest are chosen, unless a derivation is given.
_MIN_GREEN_SNR = 3.0  # green divides both ratios, whose errors are far from Gaussian below this
_WINDOW_WIDTHS = 3  # a window's radius in σ, which holds 99% of a Gaussian
_MAX_REACH_PX = 12  # bounds the cost of very soft spots
_RIM_PX = 2  # the ring that gives the sky: a wider one is less noisy, but meets more neighbours
_ONE_CHANNEL_SHARE = 0.2  # of the brightest channel: a hot pixel leaves less in the second
_CLIPPED_SHARE = 0.98  # of the highest value, as compression leaves a clipped top uneven
_OUTLIER_CHI2 = 12  # 3.5σ, which noise passes in one sample of 2,000
_PROFILE_ERROR2 = 0.1  # (30% of the signal)²: how far a real spot may depart from the profile
_POSITION_PRECISION = 0.01  # 1/px²: a σ of 10 px, which only steadies a fit with no light
_WIDTH_PRIOR_SHARE = 0.15  # σ of one spot's width about the frame's
_RIDGE = 1e-9  # of a sample's weight: keeps a channel with no usable sample invertible
_ITERATIONS = 6  # a fixed number, as all stars are fitted together from a good start
_PLAIN_ITERATIONS = 2  # before residuals are small enough to show outliers and shot noise
_MAX_SHIFT_WIDTHS, _MAX_WIDTH_STEP = 0.7, 0.2  # in σ a step: the model is linear no further
_MIN_WIDTH_SHARE = 0.7  # of the frame's width, so that a fit cannot shrink onto one pixel
_LIT_SHARE = 0.05  # of the peak, from which a sample tests the model, as in native/fit.c
_UNABSORBED_SHARE = 0.8  # of the noise in a spot's core, after the fit has absorbed its share
_GAIN_STARS = 8  # the brightest: faint stars show no shot noise, and a median needs several
_MOSAIC_GREEN_SHARE = 0.4  # between green's third of three channels and its half of a mosaic
_SAMPLING_ERROR_SHARE = 0.1  # of a sample: sums miss the light that falls between samples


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
    """Measure each star's position and its ratios r = (F_red, F_blue) / F_green.

    1. Cut a window at each star, and take the sky and its noise from the window's rim.
    2. Estimate the position and the three fluxes F, with their covariance C, by `method`.
    3. Propagate to the ratios: J C Jᵀ, with J = [[1, −r₁, 0], [0, −r₂, 1]] / F_green.
    """
    reach = min(math.ceil(_WINDOW_WIDTHS * width_px) + 1, _MAX_REACH_PX)
    windows = _cut(frame, image, starts_px, reach)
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
    one_channel = np.sort(fluxes + sigmas, axis=1)[:, 1] < _ONE_CHANNEL_SHARE * fluxes.max(axis=1)
    return ColourFit(
        positions,
        covariance[:, :2, :2],
        fluxes[:, 1],
        ratios,
        by_flux @ covariance[:, 2:5, 2:5] @ by_flux.transpose(0, 2, 1),
        one_channel & (windows.saturated.sum(axis=1) < 2),  # saturated fluxes are unreliable
    )


def _cut(frame: Frame, image: FlatImage, centres_px: Array, reach: int) -> _Windows:
    steps = np.arange(-reach - _RIM_PX, reach + _RIM_PX + 1)
    offsets = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    radii = np.hypot(*offsets.T)
    within = radii <= reach + _RIM_PX + 0.5
    offsets, is_rim = offsets[within], radii[within] > reach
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
        clipped = (raw >= _CLIPPED_SHARE * raw.max()).reshape(values.shape)
        channels = np.broadcast_to(np.arange(3), raw.shape).reshape(values.shape)
        pixels, usable = pixels.repeat(3, axis=1), usable.repeat(3, axis=1)
        is_rim = is_rim.repeat(3)
    if np.count_nonzero(raw == raw.max()) <= CHANCE_TIES:
        clipped = np.zeros_like(clipped)

    variances = np.empty(values.shape)
    for channel in range(3):
        squares = values[(channels == channel) & is_rim] ** 2
        # A mean over all stars' rims, with the neighbours in them left out.
        variance = max(median(squares) / CHI2_MEDIAN, image.noise_floor**2)
        quiet = squares[squares <= _OUTLIER_CHI2 * variance]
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
    """Gauss–Newton on x, y, each channel's height and the width, for all stars at once.

    A sample at p in channel c is h_c P(|p − x|² / σ²), with variance v = v_sky + gain × signal.
    P is a Gaussian, or Moffat's (1 + k ρ²)^−β with the same half width.

    1. Weigh each residual e by 1 / v, and by limit / e² too where e² passes the outlier limit.
    2. Step by (JᵀWJ + Λ)⁻¹ (JᵀWe + the prior's pull on σ), where Λ is the prior's precision.
    3. Widen (JᵀWJ + Λ)⁻¹ if χ² is too high, and turn heights into fluxes: F_c = 2πσ² h_c.

    Returns the positions (n, 2), the fluxes (n, 3), and the covariance (n, 6, 6) of both and σ.
    """
    count, gain = len(starts_px), 0.0
    state = np.column_stack([starts_px, np.zeros((count, 3)), np.full(count, width_px)])
    design = np.zeros((*windows.values.shape, 6))
    prior = np.diag(
        [_POSITION_PRECISION, _POSITION_PRECISION, 0, 0, 0, (_WIDTH_PRIOR_SHARE * width_px) ** -2]
    )
    prior += _RIDGE / windows.variances.max() * np.eye(6)
    for iteration in range(_ITERATIONS):  # the first finds the heights alone
        offsets, widths = windows.pixels - state[:, None, :2], state[:, 5:]
        radii2 = (offsets[..., 0] ** 2 + offsets[..., 1] ** 2) / widths**2
        light, slope = _profile(radii2, method)
        heights = (windows.channels @ state[:, 2:5, None])[..., 0]
        signal = np.maximum(heights * light, 0)
        errors = windows.values - heights * light
        design[..., :2] = (-2 * heights * slope / widths**2)[..., None] * offsets
        design[..., 2:5] = windows.channels * light[..., None]
        design[..., 5] = -2 * heights * slope * radii2 / widths
        if robust := iteration >= _PLAIN_ITERATIONS:
            gain = _shot_noise(windows, errors, signal, gain)
        variances = windows.variances + gain * signal
        limits = _OUTLIER_CHI2 * variances + _PROFILE_ERROR2 * signal**2 if robust else np.inf
        weights = windows.usable / variances / np.maximum(errors**2 / limits, 1)
        weighted = (design * weights[..., None]).transpose(0, 2, 1)
        covariance = np.linalg.inv(weighted @ design + prior)
        gradient = (weighted @ errors[..., None])[..., 0]
        gradient[:, 5] -= prior[5, 5] * (state[:, 5] - width_px)
        step = (covariance @ gradient[..., None])[..., 0]
        limit = np.array([_MAX_SHIFT_WIDTHS] * 2 + [np.inf] * 3 + [_MAX_WIDTH_STEP]) * width_px
        state += np.clip(step, -limit, limit)
        state[:, 5] = np.maximum(state[:, 5], _MIN_WIDTH_SHARE * width_px)

    lit = light > _LIT_SHARE
    misfit = (lit * weights * errors**2).sum(axis=1) / lit.sum(axis=1).clip(1)
    covariance = widened(covariance, misfit, lit.sum(axis=1))
    to_flux = np.ones((count, 6))
    to_flux[:, 2:5] = 2 * np.pi * state[:, 5:] ** 2
    covariance *= to_flux[:, :, None] * to_flux[:, None]
    return state[:, :2], (state * to_flux)[:, 2:5], covariance


def _shot_noise(windows: _Windows, errors: Array, signal: Array, gain: float) -> float:
    """Variance per count of starlight, from the residuals. No one star may decide it.

    As E[e²] = v_sky + gain × s for a signal s, each star gives Σw (e² − v_sky) / Σw s, with
    w = s / v². The result is the median over the brightest.
    """
    weights = windows.usable * signal / (windows.variances + gain * signal) ** 2
    excess = (weights * (errors**2 / _UNABSORBED_SHARE - windows.variances)).sum(axis=1)
    leverage = (weights * signal).sum(axis=1)
    brightest = np.argsort(-leverage)[:_GAIN_STARS]
    return max(median(excess[brightest] / (leverage[brightest] + 1e-300)), 0.0)


def _arithmetic(windows: _Windows, starts_px: Array) -> tuple[Array, Array, Array]:
    """McVittie's estimate: the first moment of all the samples, and each channel's sum.

    x = Σ I p / Σ I, and F_c = Σ_c I / (the share of pixels in channel c). Both are taken as
    linear in the samples I, so their covariance is Aᵀ diag(v) A for the coefficients A.
    """
    offsets = windows.pixels - starts_px[:, None]
    values = windows.values * windows.usable
    totals = np.maximum(values.sum(axis=1), np.sqrt(windows.variances.sum(axis=1)))
    # A mosaic samples each channel on only a share of the pixels.
    is_mosaic = windows.channels[..., 1].mean() > _MOSAIC_GREEN_SHARE
    shares = np.array([0.25, 0.5, 0.25]) if is_mosaic else 1.0
    by_sample = np.concatenate([offsets / totals[:, None, None], windows.channels / shares], axis=2)
    sums = (values[:, None] @ by_sample)[:, 0]
    variances = windows.variances + (_SAMPLING_ERROR_SHARE * values) ** 2
    covariance = (by_sample * variances[..., None]).transpose(0, 2, 1) @ by_sample
    return starts_px + sums[:, :2], sums[:, 2:], covariance
