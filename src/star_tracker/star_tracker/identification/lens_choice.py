"""Fit the lens of a hypothesis, as a pinhole or as a fisheye, and refuse a fit that diverges."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from star_tracker.catalogue.apparent import Observer
from star_tracker.catalogue.stars import Catalogue
from star_tracker.errors import InputError
from star_tracker.identification import lens
from star_tracker.identification.fisheye_matching import FisheyeMatcher
from star_tracker.identification.hypothesis import Hypothesis, hypothesis_from_pairs
from star_tracker.identification.matching import Match, Matcher
from star_tracker.identification.verification import log_odds_with_lens
from star_tracker.maths.geometry import angles_from_axis
from star_tracker.model.camera import Camera, pixel_grid

# Either model may describe a lens whose corners are between these angles from its axis. Nearer,
# Brown's terms fit any lens. Further, no lens is made as a pinhole.
_EITHER_MODEL_RAD = math.radians(48), math.radians(75)
_RIVAL_SLACK = 0.02  # as loose as a search ever is
_WHOLE_FIELD_SHARE = 0.8  # of the other model's stars; a fit with fewer has lost part of the frame
_PLAUSIBLE_PAIRS = 6  # chance hypotheses have fewer, and are not worth a second fit
# A camera that puts the stars further than this share of the width from where its fit did is not
# the lens that was fitted. Terms that Brown's model lacks leave a fifth of it in real frames.
_LARGEST_MISS_SHARE = 0.005


def match_with_lens(
    hypothesis: Hypothesis, catalogue: Catalogue, observer: Observer
) -> Match | None:
    """The hypothesis grown into a match, with a lens that is fit to report.

    With no calibration, a wide field is fitted with the other model too, from the same pairs. The
    one with the better odds is taken, and those have paid for each model's freedom. An ordinary
    field stays a pinhole's if it can, since that keeps the optical axis at the image's centre.
    """
    if not (match := _match(hypothesis, catalogue, observer)):
        return None
    fitted = _sound_camera(match)
    fits = [(match, fitted)] if fitted else []
    is_searched = math.isinf(hypothesis.attitude_sigma_rad)
    if is_searched and len(match.stars) >= _PLAUSIBLE_PAIRS and _has_rival(match, fitted):
        rival = _match(_with_other_model(match, catalogue), catalogue, observer)
        if rival and (camera := _sound_camera(rival)):
            fits.append((rival, camera))
    if len(fits) < 2:
        return fits[0][0] if fits else None
    most = max(len(each.stars) for each, _ in fits)
    for each, camera in fits:
        is_ordinary = not camera.is_fisheye and camera.corner_rad < _EITHER_MODEL_RAD[0]
        if is_ordinary and len(each.stars) >= _WHOLE_FIELD_SHARE * most:
            return each
    return max((each for each, _ in fits), key=log_odds_with_lens)


def _match(hypothesis: Hypothesis, catalogue: Catalogue, observer: Observer) -> Match | None:
    matcher = FisheyeMatcher if hypothesis.detections.camera.is_fisheye else Matcher
    with suppress(np.linalg.LinAlgError):  # stars that fix no attitude, as on one spot
        return matcher(hypothesis, catalogue, observer).run()
    return None


def _sound_camera(match: Match) -> Camera | None:
    """The fitted camera, unless the fit has diverged.

    It must have a ray for the image's centre, and put the stars where they were measured. A
    pinhole must have rays for its corners too; a fisheye's may lie outside its circle.
    """
    hypothesis = match.hypothesis
    detections, terms = hypothesis.detections, hypothesis.lens_terms
    if not terms.any():
        return detections.camera
    try:
        camera = lens.corrected_camera(detections.camera, terms, hypothesis.mirrored)
    except InputError:  # numbers that no camera has
        return None
    needed_px = camera.centre_px[None] if camera.is_fisheye else pixel_grid(camera, 3)
    if not camera.has_rays(needed_px).all():
        return None
    measured = detections.through(camera).rays()[match.detections]
    misses_rad = np.linalg.norm(
        measured - match.directions_icrs @ hypothesis.icrs_from_image, axis=1
    )
    misses_rad -= np.linalg.norm(match.residuals, axis=1)
    return camera if misses_rad.max() * camera.fx < _LARGEST_MISS_SHARE * camera.width else None


def _has_rival(match: Match, fitted: Camera | None) -> bool:
    if match.hypothesis.detections.centroids.camera.calibrated:
        return False
    if not fitted:
        return True
    narrowest_rad, widest_rad = _EITHER_MODEL_RAD
    return (
        fitted.corner_rad < widest_rad if fitted.is_fisheye else fitted.corner_rad > narrowest_rad
    )


def _with_other_model(match: Match, catalogue: Catalogue) -> Hypothesis:
    """The same pairs, through a lens of the other model that gives them about the same angles."""
    hypothesis = match.hypothesis
    camera, given = hypothesis.detections.camera, hypothesis.detections.centroids.camera
    angles = angles_from_axis(match.directions_icrs @ hypothesis.icrs_from_camera)
    radii_px = np.linalg.norm(
        hypothesis.detections.centroids.positions_px[match.detections] - given.centre_px, axis=1
    )
    radii = np.tan(np.minimum(angles, _EITHER_MODEL_RAD[1])) if camera.is_fisheye else angles
    focal_px = float(radii_px @ radii / (radii @ radii))
    other = replace(
        camera, fx=focal_px, fy=focal_px * camera.fy / camera.fx, cx=given.centre_px[0],
        cy=given.centre_px[1], distortion=(),
        model="plumb_bob" if camera.is_fisheye else "equidistant",
    )  # fmt: skip
    return hypothesis_from_pairs(
        hypothesis.detections.through(other), (match.detections, match.stars),
        catalogue.vectors_icrs, 1.0, _RIVAL_SLACK,
    )  # fmt: skip
