"""From fitted stars to a frame's centroids, whether windows or a search found them."""

from typing import NamedTuple

import numpy as np

from star_tracker.extraction import tracing
from star_tracker.extraction.colour import fit_colours
from star_tracker.imaging.background import FlatImage
from star_tracker.imaging.fitting import (
    FLUX,
    WIDTH,
    Optics,
    centres_of_gravity,
    measure_optics,
    position_covariances,
    unexplained_shares,
)
from star_tracker.imaging.misfit import spot_covariances_px2
from star_tracker.imaging.paths import directions, lengths_px
from star_tracker.imaging.pixel_phase import centres_of_light_px
from star_tracker.maths.geometry import Array, median
from star_tracker.model.frame import Frame
from star_tracker.model.results import Centroids, Smear
from star_tracker.settings import Settings

_MODEL_ERROR_PX2 = 0.002**2 * np.eye(2)  # no spot is so exactly Gaussian as to be placed better
_GREY_ADVANTAGE = 4.0  # in variance, from which a saturated star is placed by the grey fit
_WEIGHT_SAMPLES = 7
_UNLIKE_SHARE = 0.05  # of a spot's light that its fit leaves; real lenses leave a few percent
_UNLIKE_WIDTHS = 1.2  # of the frame's; a spot that moves on its own is drawn out
_HUDDLE_SHARE, _HUDDLE_PX = 0.03, 25  # of the width, or at least three letters of a small font
_HUDDLE_SPOTS, _BRIGHT_SPOTS = 3, 70  # so many of the brightest within that reach are seldom stars
_MIN_COLOURED_STARS = 4  # as many as identification needs


class Fitted(NamedTuple):
    """A frame's stars as the kernel fitted them."""

    image: FlatImage
    stars: Array  # STAR records
    optics: Optics
    smear: Smear | None = None
    are_streaks: bool = False  # too long for a colour


def measure(
    frame: Frame, fitted: Fitted, settings: Settings, by_likeness: bool = False
) -> tuple[Centroids, Array]:
    """The centroids, and which of the fitted stars each is.

    They are ranked by flux over the noise around each, which puts clutter such as a lit tree
    behind the stars. With `by_likeness`, those that are unlike a star, or huddle as lettering and
    lit structures do, go behind all others.
    """
    image, stars, optics, smear, are_streaks = fitted
    method = settings.centroid_method
    if method == "psf" or smear:
        positions, covariances = stars["value"][:, :2], position_covariances(stars)
        if not are_streaks:
            covariances = spot_covariances_px2(stars)
        if image.spot:
            positions = centres_of_light_px(image.spot, stars)
    else:
        positions, covariances = centres_of_gravity(image, stars, optics, method == "weighted_cog")
    light = _Light(positions, covariances, stars["value"][:, FLUX], optics.width_px)
    usable: Array | bool = True
    if (frame.bayer or frame.pixels.ndim == 3) and len(stars) and not are_streaks:
        # On a mosaic the first fits, with their free shapes, are a poor measure of the width.
        light = light._replace(width_px=measure_optics(stars).width_px)
        light, usable = _in_colour(light, frame, image, settings.colour_method)

    usable = usable & frame.camera.contains(light.positions_px)
    usable &= np.isfinite(light.covariances_px2[:, 0, 0] + light.covariances_px2[:, 1, 1])
    order = (-light.fluxes / stars["noise"]).argsort(kind="stable")
    fluxes, covariances = light.fluxes, light.covariances_px2
    if image.weights is not None:
        weights = _weights_along(image, stars)
        usable &= weights[:, _WEIGHT_SAMPLES // 2] > 0
        fluxes = fluxes / np.maximum(weights.mean(axis=1), 1e-9)
        # Light that is weighed unevenly, or masked at one end, has its middle elsewhere.
        unevenness = np.ptp(weights, axis=1) / np.maximum(weights.max(axis=1), 1e-9)
        doubts_px = unevenness**2 * (lengths_px(stars) / 4 + stars["value"][:, WIDTH] / 2)
        doubts_px = directions(stars)[:, 0] * doubts_px[:, None]
        covariances = covariances + doubts_px[:, :, None] * doubts_px[:, None, :]
    order = order[usable[order]]
    if by_likeness:
        doubts = unexplained_shares(stars)[order] > _UNLIKE_SHARE
        doubts |= (
            (stars["value"][:, WIDTH] > _UNLIKE_WIDTHS * optics.width_px)
            & (stars["saturated"] == 0)
        )[order]
        doubts |= _are_huddled(light.positions_px[order], frame.camera.width)
        order = order[doubts.argsort(kind="stable")]
    order = order[: settings.max_stars]
    colours, colour_covariances = light.colours, light.colour_covariances
    centroids = Centroids(
        camera=frame.camera,
        positions_px=light.positions_px.take(order, axis=0),
        covariances_px2=covariances.take(order, axis=0) + _MODEL_ERROR_PX2,
        fluxes=fluxes[order],
        spot_width_px=light.width_px,
        stamp_ns=frame.stamp_ns,
        exposure_s=frame.exposure_s,
        line_delay_s=frame.line_delay_s,
        timed=frame.timed,
        stamp_resolution_s=frame.stamp_resolution_s,
        blinded=image.blinded,
        pointing_covariance_rad2=frame.pointing_covariance_rad2,
        colours=None if colours is None else colours[order],
        colour_covariances=None if colour_covariances is None else colour_covariances[order],
        smear=smear,
        masked_share=image.masked_share,
        inter_coded=frame.inter_coded,
    )
    return centroids, order


def _weights_along(image: FlatImage, stars: Array) -> Array:
    """The image's weights along each star's path, to just past its ends."""
    assert image.weights is not None
    halves_px = lengths_px(stars) / 2 + 3 * stars["value"][:, WIDTH]
    path_px = tracing.path_px(stars, halves_px[:, None] * np.linspace(-1, 1, _WEIGHT_SAMPLES))
    shape = np.array(image.weights.shape)
    cells = np.nan_to_num(path_px[..., ::-1]) * (shape / image.raw.shape)
    cells = np.clip(cells, 0, shape - 1).astype(int)
    return image.weights[cells[..., 0], cells[..., 1]]


def _are_huddled(positions_px: Array, width_px: int) -> Array:
    plane = positions_px @ (1, 1j)
    reach_px = max(_HUDDLE_SHARE * width_px, _HUDDLE_PX)
    return (np.abs(plane[:, None] - plane[:_BRIGHT_SPOTS]) < reach_px).sum(axis=1) >= _HUDDLE_SPOTS


class _Light(NamedTuple):
    positions_px: Array
    covariances_px2: Array
    fluxes: Array
    width_px: float
    colours: Array | None = None
    colour_covariances: Array | None = None


def _in_colour(grey: _Light, frame: Frame, image: FlatImage, method: str) -> tuple[_Light, Array]:
    """The same spots with their colours, and which of them can be stars."""
    fit = fit_colours(frame, image, grey.positions_px, grey.width_px, method)
    coloured = np.isfinite(fit.ratios[:, 0])
    scale = median(fit.green_fluxes[coloured] / grey.fluxes[coloured]) if coloured.any() else 1.0
    fluxes = np.where(coloured, fit.green_fluxes, grey.fluxes * scale)
    positions, covariances = grey.positions_px, grey.covariances_px2
    if frame.pixels.ndim == 2:  # the sum of three whole channels is unbiased as it is
        # A spot that is saturated far and wide is better placed by the grey fit's larger window.
        near = np.abs(fit.positions_px - positions).max(axis=1) < grey.width_px
        near &= coloured | (fit.covariances_px2[:, 0, 0] < _GREY_ADVANTAGE * covariances[:, 0, 0])
        positions = np.where(near[:, None], fit.positions_px, positions)
        covariances = np.where(near[:, None, None], fit.covariances_px2, covariances)
    # Behind a colour filter all stars are in one channel, and then that says nothing.
    usable = ~fit.one_channel | (np.count_nonzero(~fit.one_channel) < _MIN_COLOURED_STARS)
    light = _Light(positions, covariances, fluxes, grey.width_px, fit.ratios, fit.ratio_covariances)
    return light, usable
