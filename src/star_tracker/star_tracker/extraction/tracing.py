"""Follow streaks along their length: detect pieces, join them, and place their ends."""

import math
from functools import cache

import cv2
import numpy as np

from star_tracker.imaging.background import LARGE_FRAME_PIXELS
from star_tracker.imaging.fitting import (
    ANGLE,
    BEND,
    FLUX,
    LENGTH2,
    WIDTH,
    Optics,
    fit,
    free_shape,
    new_stars,
)
from star_tracker.imaging.paths import directions, lengths_px
from star_tracker.imaging.regions import MAX_REMAP_PX, Filtered, FilteredImage
from star_tracker.maths.geometry import Array, median

# Chosen, unless a derivation is given.
_SEEDS = 14  # at each scale: more survive more clutter, and each costs a fit
_SEED_SNR = 4.6  # noise passes it twice in a million samples
# (pixels binned each way, length of the line filter in bins, directions tried): one scale for
# short streaks, and one for long and faint ones
_SCALES = ((2, 7, 6), (4, 13, 16))
_SIGMA_PER_MAD = 1.483  # of a Gaussian: 1 / Φ⁻¹(¾)
_NOISE_STRIDE = 5  # bins between the samples that give the noise, for speed
_SEED_ANGLE_SIGMA_RAD = 0.3  # about half the step between the coarser scale's directions
_MIN_TAP = 0.2  # smaller taps of a line filter cost time and add little signal
_MAX_REACH_PX = 1000  # followed each way from a piece, which bounds the cost
_MIN_PIECE_SNR = 4  # a fainter piece has no direction worth following
_JOIN_ROUNDS = 3  # each longer fit gives a better direction to follow, and costs another
_CAPPED_HEIGHTS = 2  # times the streak's: a star on its path cannot then bridge a long gap
_MIN_GROWTH_WIDTHS = 3  # a smaller gain in length is within the blur of the ends
_END_BLUR_PX = 2  # added to lengths, so that a spot's flux scales by a finite factor
_REPEAT_WIDTHS = 3  # from a streak's path, within which a piece is part of it
_CAPPED_SIGMAS = 3.5  # above a streak's height: anything brighter is another object
_STRETCHES = 1.03 ** np.arange(-6, 24)  # 0.84 to 2, in steps that a fit can close
_MIN_STRETCH_WIDTHS = 20  # shorter streaks have no room for a dip that stops a fit
_MAX_LOG_PENALTY = 12  # from one streak against a stretch, so that no one streak decides
_MIN_LOG_GAIN = 4  # a stretch must be e⁴, or 55, times likelier than none
_STRETCH_MARGIN_PX, _SLIDE_MARGIN_PX = 4, 8  # of path, beyond the furthest end that is tried
_SLIDE_STEP_PX = 0.5  # between the shifts tried: finer than the filter's width


def path_px(stars: Array, steps_px: Array) -> Array:
    """Points (n, steps, 2) at these distances along each streak from its middle."""
    value, axes = stars["value"], directions(stars)
    bends = (value[:, BEND] / np.maximum(value[:, LENGTH2], 1))[:, None] * steps_px**2
    along, across = axes[:, None, 0], axes[:, None, 1]
    return value[:, None, :2] + steps_px[..., None] * along + bends[..., None] * across


def sample_along(
    filtered: Filtered, stars: Array, steps_px: Array, sideways_px: Array | None = None
) -> tuple[Array, Array]:
    """The filtered image (n, steps) along each streak's path, and which steps are in the frame.

    With `sideways_px` it is (n, offsets, steps), along the path moved sideways by each.
    """
    path = path_px(stars, steps_px).astype(np.float32)
    x, y = path[..., 0], path[..., 1]
    if sideways_px is not None:
        shifts = (directions(stars)[:, 1, :, None] * sideways_px).astype(np.float32)
        x, y = x[:, None] + shifts[:, 0, :, None], y[:, None] + shifts[:, 1, :, None]
    height, width = filtered.pixels.shape
    if max(height, width, len(steps_px), x.size // len(steps_px)) <= MAX_REMAP_PX:
        maps = (axis.reshape(-1, len(steps_px)) for axis in (x, y))
        samples = cv2.remap(filtered.pixels, *maps, cv2.INTER_LINEAR).reshape(x.shape)
    else:
        from scipy.ndimage import map_coordinates  # slow to import, and to run

        samples = map_coordinates(filtered.pixels, (y, x), order=1, mode="grid-constant")
    return samples, (x >= 0) & (y >= 0) & (x <= width - 1) & (y <= height - 1)


def ridge_heights(filtered: Filtered, stars: Array) -> Array:
    """How high each streak stands in the filtered image."""
    cross_section = np.sqrt(2 * np.pi * (stars["value"][:, WIDTH] ** 2 + filtered.width_px**2))
    return stars["value"][:, FLUX] / (cross_section * np.hypot(lengths_px(stars), cross_section))


def cold_seeds(filtered: FilteredImage, optics: Optics) -> Array:
    """Pieces of the brightest streaks: what passes a local threshold under a short line filter.

    This needs no knowledge of the smear. At each scale:

    1. Bin the image, and correlate it with a line of unit norm in each direction.
    2. Take each bin's best response, and the noise from the median absolute response.
    3. Fit a short streak at the highest local maxima, starting in the direction that won.
    """
    found = []
    for binning, span, count in _SCALES:
        binning *= 2 if filtered.pixels.size > LARGE_FRAME_PIXELS else 1
        height, width = np.array(filtered.pixels.shape) // binning
        binned = cv2.resize(
            filtered.image.residual[: height * binning, : width * binning], (width, height),
            interpolation=cv2.INTER_AREA,
        )  # fmt: skip
        responses = [cv2.filter2D(binned, -1, kernel, borderType=cv2.BORDER_CONSTANT)
                     for kernel in _line_kernels(span, count)]  # fmt: skip
        best = responses[0].copy()
        for response in responses[1:]:
            np.maximum(best, response, out=best)
        noise = max(
            _SIGMA_PER_MAD * median(np.abs(responses[0][::_NOISE_STRIDE, ::_NOISE_STRIDE])),
            filtered.image.noise_floor / binning,
        )
        is_peak = best == cv2.dilate(best, np.ones((span, span), np.uint8))
        rows, columns = np.nonzero(is_peak & (best > _SEED_SNR * noise))
        positions = (np.column_stack([columns, rows]) + 0.5) * binning - 0.5
        noises = filtered.noise_at(positions)
        order = np.argsort(-best[rows, columns] / noises)[:_SEEDS]
        rows, columns = rows[order], columns[order]

        fluxes = best[rows, columns] * math.sqrt(span) * binning**2
        # Wide at first, so that the fit finds a streak that is a bin away.
        seeds = new_stars(
            positions[order], fluxes, max(0.5 * binning, optics.width_px), noises[order]
        )
        seeds["value"][:, LENGTH2] = (span * binning) ** 2
        by_direction = [response[rows, columns] for response in responses]
        seeds["value"][:, ANGLE] = np.argmax(by_direction, axis=0) * np.pi / count
        seeds["spread"][:, ANGLE] = _SEED_ANGLE_SIGMA_RAD
        found.append(fit(filtered.image, seeds, optics.gain))
    return np.concatenate(found)


@cache
def _line_kernels(span: int, count: int) -> list[Array]:
    """Short lines at each direction, scaled so that all pass the same noise."""
    y, x = np.mgrid[:span, :span] - span // 2
    kernels = []
    for angle in np.arange(count) * np.pi / count:
        kernel = np.maximum(1 - np.abs(y * math.cos(angle) - x * math.sin(angle)), 0)
        kernel *= (np.hypot(x, y) <= span / 2) & (kernel > _MIN_TAP)
        kernels.append((kernel / np.linalg.norm(kernel)).astype(np.float32))
    return kernels


def join_pieces(filtered: FilteredImage, pieces: Array, optics: Optics) -> Array:
    """Extend each piece over everything in line with it that is as bright, and fit the whole.

    In Gaussian noise, the log-likelihood that a ridge of height h runs from 0 to s is
    proportional to Σ₀ˢ (I − h/2), over the samples I along its path.

    1. Put each end where that sum is greatest.
    2. Refit the pieces that grew, and drop those that now lie on another.
    3. Repeat, along the better direction that the longer fit gives.
    """
    reach = min(max(filtered.pixels.shape) // 2, _MAX_REACH_PX)
    steps = np.arange(-reach, reach + 1.0)
    stars = pieces[pieces["snr"] > _MIN_PIECE_SNR]
    for _ in range(_JOIN_ROUNDS):
        if not len(stars):
            break
        samples, _ = sample_along(filtered, stars, steps)
        heights = ridge_heights(filtered, stars)[:, None]
        # Summing light less half the streak's height, the total peaks at each end.
        gains = (
            np.minimum(samples, _CAPPED_HEIGHTS * heights + stars["noise"][:, None]) - heights / 2
        )
        ahead = np.cumsum(gains[:, reach:], axis=1).argmax(axis=1)
        behind = np.cumsum(gains[:, reach::-1], axis=1).argmax(axis=1)
        old, new = lengths_px(stars), ahead + behind + 1.0
        grown = (new > old + _MIN_GROWTH_WIDTHS * stars["value"][:, WIDTH]) | (
            stars["spread"][:, LENGTH2] == 0
        )
        if not grown.any():
            break
        stars[grown] = fit(
            filtered.image, _stretched(stars, (ahead - behind) / 2, new)[grown], optics.gain
        )
        stars = without_repeats(stars[stars["snr"] > _MIN_PIECE_SNR])
    return stars


def _stretched(stars: Array, shifts_px: Array, lengths: Array) -> Array:
    stars = stars.copy()
    value = stars["value"]
    curves = value[:, BEND] / np.maximum(value[:, LENGTH2], 1)
    offsets = np.column_stack([shifts_px, curves * shifts_px**2])
    value[:, :2] += np.einsum("ni,nij->nj", offsets, directions(stars))
    value[:, FLUX] *= (lengths + _END_BLUR_PX) / (lengths_px(stars) + _END_BLUR_PX)
    value[:, ANGLE] += 2 * curves * shifts_px
    value[:, LENGTH2], value[:, BEND] = lengths**2, curves * lengths**2
    free_shape(stars)
    return stars


def without_repeats(stars: Array) -> Array:
    """Of pieces that lie on one streak, keep the one with the most light."""
    stars = stars[np.argsort(-stars["snr"], kind="stable")]
    positions = stars["value"][:, :2]
    offsets = positions - positions[:, None]
    along, across = np.abs(np.einsum("nij,nmj->inm", directions(stars), offsets))
    reach = (
        _REPEAT_WIDTHS * stars["value"][:, WIDTH, None] + np.abs(stars["value"][:, BEND, None]) / 4
    )
    covered = (along < lengths_px(stars)[:, None] / 2 + reach) & (across < reach)
    return stars[~np.triu(covered, 1).any(axis=0)]


def _running_likelihood(filtered: Filtered, stars: Array, reach_px: int) -> tuple[Array, Array]:
    """Steps along each path, and the log-likelihood gained if the path is lit up to each.

    For a ridge of height h and samples I with noise n, it is Σ h (I − h/2) / (2√π σ n²).
    """
    heights, steps = ridge_heights(filtered, stars)[:, None], np.arange(-reach_px, reach_px + 1.0)
    samples, inside = sample_along(filtered, stars, steps)
    noise = stars["noise"][:, None] * filtered.noise_gain
    gains = inside * heights * (np.minimum(samples, heights + _CAPPED_SIGMAS * noise) - heights / 2)
    # The filter spreads each pixel's noise over 2√π σ of the path.
    return steps, np.cumsum(gains / (noise**2 * 2 * math.sqrt(math.pi) * filtered.width_px), axis=1)


def best_stretch(filtered: FilteredImage, stars: Array) -> float:
    """The factor by which all these streaks together are clearly longer than their records.

    A fit of one faint streak stops at the first dip, and so would confirm too short a smear.

    1. For each streak and factor, take the log-likelihood of that length at its best place.
    2. Sum over the streaks, each counted from its own best factor and capped.
    3. Return the best factor if it clearly beats 1.
    """
    lengths = lengths_px(stars)
    if not len(stars) or lengths.max() < _MIN_STRETCH_WIDTHS * filtered.width_px:
        return 1.0
    slack = int(lengths.max() / 2)
    reach = 3 * slack + _STRETCH_MARGIN_PX
    _, totals = _running_likelihood(filtered, stars, reach)
    halves = np.round(lengths[:, None] * _STRETCHES / 2).astype(int)[..., None]
    row_starts = np.arange(len(stars))[:, None, None] * totals.shape[1]
    middles = row_starts + reach + np.arange(-slack, slack + 1)
    scores = (totals.take(middles + halves) - totals.take(middles - halves)).max(axis=2)
    votes = np.maximum(scores - scores.max(axis=1, keepdims=True), -_MAX_LOG_PENALTY).sum(axis=0)
    best = votes.argmax()
    return (
        float(_STRETCHES[best]) if votes[best] > votes[_STRETCHES == 1][0] + _MIN_LOG_GAIN else 1.0
    )


def slide(filtered: Filtered, stars: Array) -> tuple[Array, Array]:
    """The mean and variance of each streak's shift along its path, over all shifts.

    Only its ends place a streak along its length. In a faint one noise makes several places
    likely, which a fit that climbs to the nearest does not see.

    With T the running log-likelihood, L the length and a flat prior, the posterior of a shift
    s is proportional to exp(T(s + L/2) − T(s − L/2)).
    """
    lengths = lengths_px(stars)
    reach = math.ceil(lengths.max()) + _SLIDE_MARGIN_PX
    steps, totals = _running_likelihood(filtered, stars, reach)
    shifts = np.arange(-(reach // 2), reach // 2, _SLIDE_STEP_PX)
    scores = np.array(
        [
            np.interp(shifts + half, steps + 0.5, total)
            - np.interp(shifts - half, steps + 0.5, total)
            for half, total in zip(lengths / 2, totals, strict=True)
        ]
    )
    scores[np.abs(shifts) > lengths[:, None] / 2 + _END_BLUR_PX] = -np.inf
    posterior = np.exp(scores - scores.max(axis=1, keepdims=True))
    posterior /= posterior.sum(axis=1, keepdims=True)
    means = posterior @ shifts
    return means, posterior @ shifts**2 - means**2
