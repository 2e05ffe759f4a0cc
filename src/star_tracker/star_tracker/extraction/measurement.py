"""From fitted stars to a frame's centroids, whether windows or a search found them."""

from typing import NamedTuple

import numpy as np

from star_tracker.extraction.colour import fit_colours
from star_tracker.imaging.background import FlatImage
from star_tracker.imaging.fitting import (
    FLUX,
    Optics,
    centres_of_gravity,
    measure_optics,
    position_covariances,
)
from star_tracker.maths.geometry import Array, median
from star_tracker.model.frame import Frame
from star_tracker.model.results import Centroids, Smear
from star_tracker.settings import Settings

_MODEL_ERROR_PX2 = 0.002**2 * np.eye(2)  # no spot is so exactly Gaussian as to be placed better
_GREY_ADVANTAGE = 4.0  # in variance, from which a saturated star is placed by the grey fit
_MIN_COLOURED_STARS = 4  # as many as identification needs


class Fitted(NamedTuple):
    """A frame's stars as the kernel fitted them."""

    image: FlatImage
    stars: Array  # STAR records
    optics: Optics
    smear: Smear | None = None
    are_streaks: bool = False  # too long for a colour


def measure(frame: Frame, fitted: Fitted, settings: Settings) -> tuple[Centroids, Array]:
    """The centroids, and which of the fitted stars each is.

    They are ranked by flux over the noise around each, which puts clutter such as a lit tree
    behind the stars.
    """
    image, stars, optics, smear, are_streaks = fitted
    method = settings.centroid_method
    if method == "psf" or smear:
        positions, covariances = stars["value"][:, :2], position_covariances(stars)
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
    order = order[usable[order]][: settings.max_stars]
    colours, colour_covariances = light.colours, light.colour_covariances
    centroids = Centroids(
        camera=frame.camera,
        positions_px=light.positions_px.take(order, axis=0),
        covariances_px2=light.covariances_px2.take(order, axis=0) + _MODEL_ERROR_PX2,
        fluxes=light.fluxes[order],
        spot_width_px=light.width_px,
        stamp_ns=frame.stamp_ns,
        exposure_s=frame.exposure_s,
        line_delay_s=frame.line_delay_s,
        timed=frame.timed,
        blinded=image.blinded,
        pointing_covariance_rad2=frame.pointing_covariance_rad2,
        colours=None if colours is None else colours[order],
        colour_covariances=None if colour_covariances is None else colour_covariances[order],
        smear=smear,
    )
    return centroids, order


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
