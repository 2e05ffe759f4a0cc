"""The identification stage: centroids in, a verified attitude or a reason out."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from star_tracker.camera import Camera, pixel_grid
from star_tracker.catalogue.apparent import Observer
from star_tracker.catalogue.index import load_index
from star_tracker.catalogue.stars import Catalogue
from star_tracker.geometry import Array, rotation_matrix, unit
from star_tracker.identification import lens, sparse, triangles, voting
from star_tracker.identification.hypothesis import Detections, Hypothesis
from star_tracker.identification.matching import Match, Matcher
from star_tracker.identification.verification import (
    MAX_FALSE_MATCH_PROBABILITY,
    false_match_probability,
)
from star_tracker.rate.history import arc_rate, as_stored
from star_tracker.results import Attitude, Cause, Centroids, NoResult, Rate
from star_tracker.settings import Settings

_MIN_STARS = 3
_TRACKING_SIGMA_PX = 3.0
_NO_SEEDS = (np.zeros(0, dtype=int), np.zeros(0, dtype=int))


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
        observer = Observer.at(
            centroids.stamp_ns,
            np.array(self._settings.observer_velocity_km_s),
            self._settings.ground_site(),
        )
        rate = hint if isinstance(hint, Rate) else None
        earlier, self._last_rate = self._last_rate, rate
        rates: list[Array | None] = [as_stored(rate, centroids).rate_rad_s if rate else None]
        if not rate and centroids.line_delay_s and (arc := arc_rate(centroids)):
            # The wrong sign doubles the skew. A shutter that chases the stars lengthens their arcs.
            chase = arc.rate_rad_s[0] * centroids.camera.fy * centroids.line_delay_s
            rates = [sign * arc.rate_rad_s * (1 - sign * chase) for sign in (1, -1)]
        found = list(filter(None, (self._match(centroids, each, observer) for each in rates)))
        attitude: Attitude | NoResult
        if found:
            probability, match = min(found, key=lambda pair: pair[0])
            self._last = match.hypothesis
            attitude = self._describe(match, probability, observer)
        elif sparse.applies(centroids) and len(rates) == 1:  # so few stars cannot choose a skew
            attitude = self._last_resort(
                Detections(centroids, centroids.camera, rates[0]), observer
            )
        else:
            attitude = _explain(centroids)
        if rate and isinstance(attitude, Attitude):
            return _at_mid_exposure(attitude, centroids, earlier, rate)
        return attitude

    def _last_resort(self, detections: Detections, observer: Observer) -> Attitude | NoResult:
        """Two or three stars, which geometry alone could not settle."""
        centroids, last = detections.centroids, self._last
        mirrored = True if centroids.mirrored else None
        if last and last.detections.centroids.camera == centroids.camera:
            mirrored = last.mirrored
        try:
            verdict = sparse.search(detections, self._catalogue, observer, mirrored)
            if verdict and verdict.certain:
                return sparse.attitude_of(verdict, detections, self._catalogue, observer)
        except np.linalg.LinAlgError:  # covariances that are not covariances
            verdict = None
        refusal = centroids.why_too_few()
        if not verdict:
            return refusal
        return replace(
            refusal,
            reason=f"{refusal.reason}, and they are ambiguous: the best match is false with "
            f"probability {verdict.false_match_probability:.2g}, and the limit is "
            f"{MAX_FALSE_MATCH_PROBABILITY:g}",
        )

    def _match(
        self, centroids: Centroids, rate_rad_s: Array | None, observer: Observer
    ) -> tuple[float, Match] | None:
        for hypothesis in self._hypotheses(centroids, rate_rad_s):
            try:
                match = Matcher(hypothesis, self._catalogue, observer).run()
            except np.linalg.LinAlgError:  # stars that fix no attitude, such as three on one spot
                continue
            if (
                match
                and (probability := false_match_probability(match)) < MAX_FALSE_MATCH_PROBABILITY
            ):
                return probability, match
        return None

    def _hypotheses(self, centroids: Centroids, rate_rad_s: Array | None) -> Iterator[Hypothesis]:
        if len(centroids) < _MIN_STARS:
            return
        detections, last = Detections(centroids, centroids.camera, rate_rad_s), self._last
        if (
            self._settings.tracking
            and last
            and last.detections.centroids.camera == centroids.camera
        ):
            gap_s = (centroids.stamp_ns - last.detections.centroids.stamp_ns) / 1e9
            if gap_s > 0:
                yield _predict(
                    last, detections, np.zeros(3) if rate_rad_s is None else rate_rad_s * gap_s
                )
        method = voting if self._settings.identification_method == "voting" else triangles
        yield from method.search(detections, self._catalogue)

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
                error_px = _largest_shift_px(given, terms, hypothesis.mirrored)
        return Attitude(
            icrs_from_camera=hypothesis.icrs_from_camera,
            covariance_rad2=(covariance + covariance.T) / 2,
            stamp_ns=detections.centroids.stamp_ns,
            camera=fitted,
            mirrored=hypothesis.mirrored,
            star_ids=self._catalogue.ids[match.stars],
            star_centroids=match.detections,
            star_directions_icrs=match.directions_icrs,
            star_positions_px=detections.centroids.positions_px[match.detections],
            residual_px=math.sqrt(2 * (match.residuals**2).mean()) * fitted.fx,
            false_match_probability=probability,
            calibration_error_px=error_px,
            tracked=math.isfinite(hypothesis.attitude_sigma_rad),
            observer_velocity_c=observer.velocity_c,
        )


def _predict(last: Hypothesis, detections: Detections, turn_rad: Array) -> Hypothesis:
    detections = detections.through(last.detections.camera)
    turn_rad = turn_rad * (1, -1, -1) if last.mirrored else turn_rad
    return replace(
        last,
        detections=detections,
        icrs_from_camera=last.icrs_from_camera @ rotation_matrix(turn_rad),
        lens_slack=last.lens_slack or (0.003 if last.lens_terms.any() else 0.0),
        seeds=_NO_SEEDS,
        attitude_sigma_rad=_TRACKING_SIGMA_PX * detections.pixel,
    )


def _at_mid_exposure(
    attitude: Attitude, centroids: Centroids, before: Rate | None, now: Rate
) -> Attitude:
    """While the rate changes, a streak's middle is not where its star was at mid-exposure.

    The mean of a path is off by αT²/24, and the middle of its ends, which is what places a long
    streak, by αT²/8.
    """
    if not before:  # this frame's arcs are a second rate, half a period later
        if not (arc := arc_rate(centroids)):
            return attitude
        arc = as_stored(arc, centroids)
        sign = np.sign(arc.rate_rad_s @ now.rate_rad_s)
        before, now = now, replace(arc, rate_rad_s=sign * arc.rate_rad_s)
    gap_s, change = (now.stamp_ns - before.stamp_ns) / 1e9, now.rate_rad_s - before.rate_rad_s
    noise = now.covariance_rad2_s2 + before.covariance_rad2_s2
    if gap_s <= 0 or change @ np.linalg.solve(noise, change) < 25:
        return attitude
    offset_rad = change / gap_s * centroids.exposure_s**2 / 24
    if centroids.smear:
        axis = unit(now.rate_rad_s)
        offset_rad += 2 * axis * (axis @ offset_rad)
    return replace(
        attitude,
        icrs_from_camera=attitude.icrs_from_camera @ rotation_matrix(-offset_rad),
        covariance_rad2=attitude.covariance_rad2 + np.outer(offset_rad, offset_rad) / 4,
    )


def _largest_shift_px(camera: Camera, terms: Array, mirrored: bool) -> float:
    pixels = pixel_grid(camera, 3)
    shifts = lens.corrected_rays(camera, pixels, terms, mirrored) - camera.unproject(pixels)
    return float(np.linalg.norm(shifts, axis=1).max() * camera.fx)


def _explain(centroids: Centroids) -> NoResult:
    count, camera = len(centroids), centroids.camera
    if centroids.blinded or count <= _MIN_STARS:
        return centroids.why_too_few()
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
