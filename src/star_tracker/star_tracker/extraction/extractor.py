"""The extraction stage: one frame in, its centroids out."""

import numpy as np

from star_tracker.extraction.background import flatten
from star_tracker.extraction.fitting import FLUX, centres_of_gravity, position_covariances
from star_tracker.extraction.spots import find_spots
from star_tracker.frame import Frame
from star_tracker.results import Centroids
from star_tracker.settings import Settings

_MODEL_ERROR_PX = 0.002  # no spot is so exactly Gaussian as to be placed better than this


class Extractor:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def extract(self, frame: Frame) -> Centroids:
        settings = self._settings
        image = flatten(frame.pixels)
        stars, optics = find_spots(image, settings.threshold_snr, settings.max_stars)
        if settings.centroid_method == "psf":
            positions, covariances = stars["value"][:, :2], position_covariances(stars)
        else:
            weighted = settings.centroid_method == "weighted_cog"
            positions, covariances = centres_of_gravity(image, stars, optics, weighted)

        fluxes = stars["value"][:, FLUX]
        order = np.argsort(-fluxes, kind="stable")
        usable = frame.camera.contains(positions) & np.isfinite(covariances).all(axis=(1, 2))
        order = order[usable[order]]
        return Centroids(
            camera=frame.camera,
            positions_px=positions[order],
            covariances_px2=covariances[order] + _MODEL_ERROR_PX**2 * np.eye(2),
            fluxes=fluxes[order],
            spot_width_px=optics.width_px,
            stamp_ns=frame.stamp_ns,
            exposure_s=frame.exposure_s,
            line_delay_s=frame.line_delay_s,
            timed=frame.timed,
            blinded=image.blinded,
        )
