"""Solve one frame's centroids: from a prediction, or lost in space."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from star_tracker.catalogue.apparent import Observer
from star_tracker.catalogue.stars import Catalogue
from star_tracker.identification import lens, sparse, triangles, voting
from star_tracker.identification.budget import Budget
from star_tracker.identification.field import Field, FieldCache
from star_tracker.identification.hypothesis import Detections, Hypothesis
from star_tracker.identification.lens_choice import match_with_lens
from star_tracker.identification.rigid import RigidMatch, match_rigidly, start_of
from star_tracker.identification.solution import Solution, Verdict, orientation_of
from star_tracker.identification.verification import (
    LOST_IN_SPACE_LOG_PRIOR,
    false_match_probability,
    log_odds_with_lens,
)
from star_tracker.maths.geometry import MIRROR_COLUMNS, MIRROR_SIGNS, Array
from star_tracker.maths.matching import MAX_FALSE_MATCH_PROBABILITY, log_prior
from star_tracker.model.directions import Orientation
from star_tracker.model.guide import Lock
from star_tracker.model.results import Cause, Centroids, NoResult

FEW_STARS = 3  # so few cannot tell a lens, and their angles alone do not identify them
# Catalogue stars to consider: a detection's rank by brightness can be twice as bad in the
# catalogue, and where there are few, clouds or a limb may hide the brightest.
_STARS_PER_DETECTION, _SPARE_STARS = 2, 20
_START_SIGMAS, _MAX_START_RAD = 3.0, 0.1  # of a start, to be covered by the catalogue's field
_OTHER_READING_PRICE = 100.0  # so that all further readings add next to no chance of a false match
_LENS_CHANGE_LOG_ODDS = 10.0  # what a held lock may lack, and a freed lens yet make up
# Freeing a true lens's seven terms gains these χ² by chance in one frame of 4, and of 200.
_SUSPECT_LENS_CHI2, _WRONG_LENS_CHI2 = 9.0, 20.0
_SEARCHES = {
    "triangles": triangles.search,
    "deep": triangles.search_deeply,
    "voting": voting.search,
}


@dataclass
class Prior:
    lock: Lock
    stamp_ns: int
    mirrored: bool

    @cached_property
    def expected(self) -> Orientation:
        """Where the frame was expected, before any of its pixels were seen."""
        return self.lock.predict(self.stamp_ns)


class FrameSolver:
    def __init__(
        self,
        centroids: Centroids,
        catalogue: Catalogue,
        observer: Observer,
        fields: FieldCache,
        is_first: bool,
    ) -> None:
        self._log_price = 0.0 if is_first else math.log(_OTHER_READING_PRICE)
        self._centroids, self._catalogue = centroids, catalogue
        self._observer, self._fields = observer, fields
        self._depth = _STARS_PER_DETECTION * len(centroids) + _SPARE_STARS
        if centroids.window_count:  # no fainter star was looked for, but for a few at the edges
            self._depth = centroids.window_count + _SPARE_STARS // 2

    def lost_in_space(
        self,
        rates_rad_s: Sequence[Array | None],
        method: str,
        mirrored: bool | None,
        budget: Budget,
    ) -> Solution | NoResult:
        """Each rate undoes a rolling shutter's skew in its own way; the best match is taken."""
        centroids = self._centroids
        readings = [Detections(centroids, centroids.camera, rate) for rate in rates_rad_s]
        shares = zip(readings, budget.shares(len(readings)), strict=True)
        if solutions := [
            found for each, share in shares if (found := self._search(each, method, share))
        ]:
            return min(solutions, key=lambda found: found.attitude.false_match_probability)
        # So few stars cannot choose a skew, nor pay for the choice of a reading.
        if sparse.applies(centroids) and len(readings) == 1 and not self._log_price:
            return self._search_sparse(readings[0], mirrored)
        return unmatched(centroids)

    def from_start(
        self, start: Orientation, rate_rad_s: Array | None, prior: Prior
    ) -> Solution | None:
        """`start` may have come from this frame's own stars, so the odds use the `prior` alone."""
        found = self._match(start, rate_rad_s)
        return self._settle(found, prior.mirrored, prior) if found else None

    def match_again(self, verified: Solution, chosen: Array) -> Solution | None:
        """The pairs among the `chosen` centroids, from an attitude that is already verified."""
        centroids, start = self._centroids, orientation_of(verified.attitude)
        found = match_rigidly(
            centroids.only(chosen), self._field_at(start), start, verified.rate_rad_s, self._depth
        )
        if not found:
            return None
        found = found._replace(match=found.match._replace(points=chosen[found.match.points]))
        verdict = Verdict(centroids, self._catalogue, self._observer, 0.0, False)
        return verdict.of_rigid(found, verified.attitude.mirrored)

    def _search(self, detections: Detections, method: str, budget: Budget) -> Solution | None:
        """The first hypothesis that is verified."""
        if len(self._centroids) < FEW_STARS:
            return None
        search = _SEARCHES[method]
        for hypothesis in search(detections, self._catalogue, budget):
            if hypothesis.lens_slack:
                solution = self._fit_lens(hypothesis, None)
            else:
                found = self._match(start_of(hypothesis), detections.rate_rad_s)
                if not found or len(found.match.points) < FEW_STARS:
                    continue
                solution = self._settle(found, hypothesis.mirrored, None)
            if solution:
                return solution
        return None

    def _match(self, start: Orientation, rate_rad_s: Array | None) -> RigidMatch | None:
        return match_rigidly(self._centroids, self._field_at(start), start, rate_rad_s, self._depth)

    def _field_at(self, start: Orientation) -> Field:
        centroids, (matrix, covariance) = self._centroids, start
        margin_rad = min(_START_SIGMAS * _sigma_rad(covariance), _MAX_START_RAD)
        return self._fields.around(
            centroids.camera, self._observer, matrix[:, 2], margin_rad, self._depth,
            centroids.spot_width_px,
        )  # fmt: skip

    def _settle(self, found: RigidMatch, mirrored: bool, prior: Prior | None) -> Solution | None:
        """Verify a rigid match, or free the lens first if the stars disagree with it."""
        centroids, match = self._centroids, found.match
        is_due = not centroids.window_count  # windows hold no more stars for a freer lens to find
        if (
            is_due
            and prior
            and not self._verdict(found.log_odds + _LENS_CHANGE_LOG_ODDS, match.orientation, prior)
        ):
            is_due = False  # a lens does not change so much from one frame to the next
        if len(match.points) < FEW_STARS or not is_due:
            return self._verify(found, mirrored, prior)
        if (gain_chi2 := found.lens_gain_chi2()) < _WRONG_LENS_CHI2:
            solution = self._verify(found, mirrored, prior)
            is_clear = solution and gain_chi2 < _SUSPECT_LENS_CHI2 and not solution.scatter_px
            return solution and solution._replace(bears_out_lens=bool(is_clear))
        matrix = match.orientation.reference_from_image
        hypothesis = Hypothesis(
            Detections(centroids, centroids.camera, found.rate_rad_s),
            matrix * MIRROR_COLUMNS if mirrored else matrix, mirrored, np.zeros(len(lens.TERMS)),
            lens.DOUBTED_SLACK, (match.points, found.stars),
        )  # fmt: skip
        return self._fit_lens(hypothesis, prior)

    def _verify(self, found: RigidMatch, mirrored: bool, prior: Prior | None) -> Solution | None:
        centroids, match = self._centroids, found.match
        is_most = len(match.points) > max(len(centroids) / 2, FEW_STARS)
        if prior and centroids.window_count and is_most:
            # The extractor has weighed these pairs, and only it knows its windows' areas.
            return Verdict(centroids, self._catalogue, self._observer, 0.0, True).of_rigid(
                found, mirrored
            )
        log_odds = found.log_odds
        if prior and len(match.points) <= FEW_STARS:
            log_odds += sparse.log_odds_of_colours(
                self._centroids.only(match.points), self._catalogue, found.stars[None]
            )[0]
        verdict = self._verdict(log_odds, match.orientation, prior)
        return verdict.of_rigid(found, mirrored) if verdict else None

    def _fit_lens(self, hypothesis: Hypothesis, prior: Prior | None) -> Solution | None:
        with suppress(np.linalg.LinAlgError):  # stars that fix no attitude, as on one spot
            if match := match_with_lens(hypothesis, self._catalogue, self._observer):
                covariance = match.estimate.solution.covariance[:3, :3]
                covariance = covariance * MIRROR_SIGNS if hypothesis.mirrored else covariance
                fitted = Orientation(match.hypothesis.icrs_from_image, covariance)
                if verdict := self._verdict(log_odds_with_lens(match), fitted, prior):
                    return verdict.of_lens_fit(match)
        return None

    def _verdict(self, log_odds: float, fitted: Orientation, prior: Prior | None) -> Verdict | None:
        density = LOST_IN_SPACE_LOG_PRIOR
        if prior:
            pixel_rad = 1 / self._centroids.camera.fx
            density = log_prior(fitted, prior.expected[0], [prior.expected], pixel_rad)
        probability = false_match_probability(log_odds - self._log_price, density)
        if probability >= MAX_FALSE_MATCH_PROBABILITY:
            return None
        return Verdict(self._centroids, self._catalogue, self._observer, probability, bool(prior))

    def _search_sparse(self, detections: Detections, mirrored: bool | None) -> Solution | NoResult:
        """Two or three stars, which geometry alone could not settle."""
        refusal = self._centroids.why_too_few()
        try:
            if not (best := sparse.search(detections, self._catalogue, self._observer, mirrored)):
                return refusal
            if best.certain:
                attitude = sparse.attitude_of(best, detections, self._catalogue, self._observer)
                return Solution(attitude, np.arange(1, len(best.stars) + 1))
        except np.linalg.LinAlgError:  # covariances that are not covariances
            return refusal
        return replace(
            refusal,
            reason=f"{refusal.reason}, and they are ambiguous: the best match is false with "
            f"probability {best.false_match_probability:.2g}, and the limit is "
            f"{MAX_FALSE_MATCH_PROBABILITY:g}",
        )


def _sigma_rad(covariance: Array) -> float:
    """Of the boresight."""
    return math.sqrt(max(covariance.item(0, 0), covariance.item(1, 1)))


def unmatched(centroids: Centroids, at_any_field: bool = False) -> NoResult:
    """Why a search found nothing. `at_any_field` says that it went beyond the camera's own."""
    count, camera = len(centroids), centroids.camera
    if centroids.blinded or count <= FEW_STARS:
        return centroids.why_too_few()
    span = "from {:g}° to {:g}°".format(*triangles.SEARCHED_FOV_DEG)
    field = f"a field of view of {camera.fov_deg:.1f}°"
    if math.isinf(camera.focal_tolerance):
        field = f"any field of view {span}"
    elif at_any_field:
        field += f", nor at any other {span}"
    reason = f"{count} stars found, but they did not match the sky at {field}"
    return NoResult(Cause.NO_MATCH, reason)
