"""The identification stage: centroids in, a verified attitude or a reason out."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from star_tracker.catalogue.apparent import Observer
from star_tracker.catalogue.index import load_index
from star_tracker.catalogue.stars import Catalogue
from star_tracker.identification import lens, motion, sparse, triangles, voting
from star_tracker.identification.hypothesis import Detections, Hypothesis
from star_tracker.identification.matching import Match, Matcher
from star_tracker.identification.verification import (
    MAX_FALSE_MATCH_PROBABILITY,
    false_match_probability,
)
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.model.results import Attitude, Cause, Centroids, NoResult, Rate
from star_tracker.settings import Settings

_MIN_STARS = 3


class Identifier:
    """Remembers the last match, and starts from it while that works."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._catalogue = Catalogue.named(settings.catalogue)
        load_index(self._catalogue)
        self.reset()

    def reset(self) -> None:
        self._last: Hypothesis | None = None
        self._last_rate: Rate | None = None

    def identify(
        self, centroids: Centroids, hint: Rate | NoResult | None = None
    ) -> Attitude | NoResult:
        """`hint` is the gyro's rate. It predicts the attitude and undoes rolling-shutter skew."""
        velocity_km_s = np.array(self._settings.observer_velocity_km_s)
        observer = Observer.at(centroids.stamp_ns, velocity_km_s, self._settings.ground_site())
        rate = hint or None
        earlier_rate, self._last_rate = self._last_rate, rate
        attitude = self._find(centroids, motion.rates_to_try(centroids, rate), observer)
        if attitude and rate:
            return motion.at_mid_exposure(attitude, centroids, earlier_rate, rate)
        return attitude

    def _find(
        self, centroids: Centroids, rates_rad_s: list[Array | None], observer: Observer
    ) -> Attitude | NoResult:
        readings = [Detections(centroids, centroids.camera, rate) for rate in rates_rad_s]
        if verified := [found for each in readings if (found := self._match(each, observer))]:
            probability, match = min(verified, key=lambda found: found[0])
            self._last = match.hypothesis
            return self._describe(match, probability, observer)
        if sparse.applies(centroids) and len(readings) == 1:  # so few stars cannot choose a skew
            return self._match_sparse(readings[0], observer)
        return _explain(centroids)

    def _match(self, detections: Detections, observer: Observer) -> tuple[float, Match] | None:
        """The first hypothesis that is verified, and its chance of being false."""
        for hypothesis in self._hypotheses(detections):
            with suppress(np.linalg.LinAlgError):  # stars that fix no attitude, as on one spot
                if match := Matcher(hypothesis, self._catalogue, observer).run():
                    probability = false_match_probability(match)
                    if probability < MAX_FALSE_MATCH_PROBABILITY:
                        return probability, match
        return None

    def _hypotheses(self, detections: Detections) -> Iterator[Hypothesis]:
        centroids = detections.centroids
        if len(centroids) < _MIN_STARS:
            return
        if self._settings.tracking and (last := self._last_through(centroids.camera)):
            gap_s = (centroids.stamp_ns - last.detections.centroids.stamp_ns) / 1e9
            if gap_s > 0:
                yield motion.predict(last, detections, gap_s)
        method = voting if self._settings.identification_method == "voting" else triangles
        yield from method.search(detections, self._catalogue)

    def _last_through(self, camera: Camera) -> Hypothesis | None:
        last = self._last
        return last if last and last.detections.centroids.camera == camera else None

    def _match_sparse(self, detections: Detections, observer: Observer) -> Attitude | NoResult:
        """Two or three stars, which geometry alone could not settle."""
        centroids = detections.centroids
        last, refusal = self._last_through(centroids.camera), centroids.why_too_few()
        mirrored = last.mirrored if last else centroids.mirrored or None
        try:
            if not (verdict := sparse.search(detections, self._catalogue, observer, mirrored)):
                return refusal
            if verdict.certain:
                return sparse.attitude_of(verdict, detections, self._catalogue, observer)
        except np.linalg.LinAlgError:  # covariances that are not covariances
            return refusal
        return replace(
            refusal,
            reason=f"{refusal.reason}, and they are ambiguous: the best match is false with "
            f"probability {verdict.false_match_probability:.2g}, and the limit is "
            f"{MAX_FALSE_MATCH_PROBABILITY:g}",
        )

    def _describe(self, match: Match, probability: float, observer: Observer) -> Attitude:
        hypothesis = match.hypothesis
        detections, terms = hypothesis.detections, hypothesis.lens_terms
        given = fitted = detections.centroids.camera
        covariance, error_px = match.estimate.covariance[:3, :3], 0.0
        if (pointing := detections.centroids.pointing_covariance_rad2) is not None:
            covariance = covariance + pointing
        if terms.any():
            fitted = lens.corrected_camera(detections.camera, terms, hypothesis.mirrored)
            if given.calibrated:
                error_px = lens.largest_shift_px(given, terms, hypothesis.mirrored)
        return Attitude(
            icrs_from_camera=hypothesis.icrs_from_camera,
            covariance_rad2=(covariance + covariance.T) / 2,
            stamp_ns=detections.centroids.stamp_ns,
            camera=fitted,
            mirrored=hypothesis.mirrored,
            star_ids=self._catalogue.ids[match.stars],
            centroid_indices=match.detections,
            star_directions_icrs=match.directions_icrs,
            star_positions_px=detections.centroids.positions_px[match.detections],
            residual_px=math.sqrt(2 * (match.residuals**2).mean()) * fitted.fx,
            false_match_probability=probability,
            calibration_error_px=error_px,
            tracked=math.isfinite(hypothesis.attitude_sigma_rad),
            observer_velocity_c=observer.velocity_c,
        )


def _explain(centroids: Centroids) -> NoResult:
    count, camera = len(centroids), centroids.camera
    if centroids.blinded or count <= _MIN_STARS:
        return centroids.why_too_few()
    if math.isinf(camera.focal_tolerance):
        narrow, wide = triangles.SEARCHED_FOV_DEG
        field = f"any field of view from {narrow:g}° to {wide:g}°"
    else:
        field = f"a field of view of {camera.fov_deg:.1f}°"
        field += "; check it, or leave it to be searched for"
    reason = f"{count} stars found, but they did not match the sky at {field}"
    return NoResult(Cause.NO_MATCH, reason)
