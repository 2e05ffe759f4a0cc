"""The identification stage: centroids in, a verified attitude or a reason out."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from star_tracker.camera import Camera, pixel_grid
from star_tracker.catalogue.apparent import Observer
from star_tracker.catalogue.index import load_index
from star_tracker.catalogue.stars import Catalogue
from star_tracker.identification import lens, triangles, voting
from star_tracker.identification.hypothesis import Detections, Hypothesis
from star_tracker.identification.matching import Match, Matcher
from star_tracker.identification.verification import (
    MAX_FALSE_MATCH_PROBABILITY,
    false_match_probability,
)
from star_tracker.results import Attitude, Cause, Centroids, NoResult
from star_tracker.settings import Settings

_MIN_STARS = 3
_TRACKING_SIGMA_PX = 3.0
_NO_SEEDS = (np.zeros(0, dtype=int), np.zeros(0, dtype=int))


class Identifier:
    """Remembers the last match, and starts from it while that works."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        path = settings.catalogue
        self._catalogue = Catalogue.from_csv(path) if path else Catalogue.hipparcos()
        load_index(self._catalogue)
        self._last: Hypothesis | None = None

    def reset(self) -> None:
        self._last = None

    def identify(self, centroids: Centroids) -> Attitude | NoResult:
        observer = Observer.at(centroids.stamp_ns, np.array(self._settings.observer_velocity_km_s))
        for hypothesis in self._hypotheses(centroids):
            try:
                match = Matcher(hypothesis, self._catalogue, observer).run()
            except np.linalg.LinAlgError:  # stars that fix no attitude, such as three on one spot
                continue
            if (
                match
                and (probability := false_match_probability(match)) < MAX_FALSE_MATCH_PROBABILITY
            ):
                self._last = match.hypothesis
                return self._describe(match, probability, observer)
        return _explain(centroids)

    def _hypotheses(self, centroids: Centroids) -> Iterator[Hypothesis]:
        if len(centroids) < _MIN_STARS:
            return
        last = self._last
        if (
            self._settings.tracking
            and last
            and last.detections.centroids.camera == centroids.camera
        ):
            detections = Detections(centroids, last.detections.camera)
            sigma_rad = _TRACKING_SIGMA_PX * detections.pixel
            slack = last.lens_slack or (0.003 if last.lens_terms.any() else 0.0)
            yield replace(
                last, detections=detections, seeds=_NO_SEEDS, attitude_sigma_rad=sigma_rad,
                lens_slack=slack,
            )  # fmt: skip
        method = voting if self._settings.identification_method == "voting" else triangles
        yield from method.search(centroids, self._catalogue)

    def _describe(self, match: Match, probability: float, observer: Observer) -> Attitude:
        hypothesis = match.hypothesis
        detections, terms = hypothesis.detections, hypothesis.lens_terms
        given = fitted = detections.centroids.camera
        covariance, error_px = match.estimate.covariance[:3, :3], 0.0
        if terms.any():
            fitted = lens.corrected_camera(detections.camera, terms, hypothesis.mirrored)
            if given.calibrated:
                error_px = _largest_shift_px(given, terms, hypothesis.mirrored)
        return Attitude(
            icrs_from_camera=hypothesis.icrs_from_camera,
            covariance_rad2=(covariance + covariance.T) / 2,
            stamp_ns=detections.centroids.stamp_ns,
            camera=fitted,
            mirrored=hypothesis.mirrored,
            star_ids=self._catalogue.ids[match.stars],
            star_positions_px=detections.centroids.positions_px[match.detections],
            residual_px=math.sqrt(2 * (match.residuals**2).mean()) * fitted.fx,
            false_match_probability=probability,
            calibration_error_px=error_px,
            tracked=math.isfinite(hypothesis.attitude_sigma_rad),
            observer_velocity_c=observer.velocity_c,
        )


def _largest_shift_px(camera: Camera, terms: np.ndarray, mirrored: bool) -> float:
    pixels = pixel_grid(camera, 3)
    shifts = lens.corrected_rays(camera, pixels, terms, mirrored) - camera.unproject(pixels)
    return float(np.linalg.norm(shifts, axis=1).max() * camera.fx)


def _explain(centroids: Centroids) -> NoResult:
    count, camera = len(centroids), centroids.camera
    if centroids.blinded:
        return NoResult(Cause.BLINDED, "blinded: most of the frame is saturated")
    if count <= _MIN_STARS:
        return NoResult(Cause.TOO_FEW_STARS, f"too few stars: {count} found")
    if math.isinf(camera.focal_tolerance):
        narrow, wide = triangles.SEARCHED_FOV_DEG
        field = f"any field of view from {narrow:g}° to {wide:g}°"
    else:
        field = (
            f"a field of view of {camera.fov_deg:.1f}°; check it, or leave it to be searched for"
        )
    return NoResult(
        Cause.NO_MATCH, f"{count} stars found, but they did not match the sky at {field}"
    )
