"""Identify two or three stars by angle, colour, brightness and the neighbours that are not there.

This is McVittie's Bayesian pair and scene matching, with one more class: that the detections are
not catalogue stars at all. Every catalogue pair or triple that fits gets its odds against that
class, averaged over all attitudes as in verification.py. The best is false with the probability
that is left to its rivals and to that class.

Source: McVittie, "Development and Performance Characterization of Colour Star Trackers".
"""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from star_tracker.catalogue.apparent import Observer, field_stars
from star_tracker.catalogue.stars import Catalogue
from star_tracker.identification.hypothesis import Detections
from star_tracker.maths.geometry import (
    Array,
    pairs_by_chord,
    rotation_matrix,
    triads,
)
from star_tracker.maths.matching import MAX_FALSE_MATCH_PROBABILITY
from star_tracker.model.response import TYPICAL, radii2_of
from star_tracker.model.results import Attitude, Centroids

STAR_COUNTS = (2, 3)
# Chosen, unless a derivation is given.
_STARS_PER_FIELD = 14  # on average; enough for the brightest three of a poor field
_MIN_DEPTH = 100  # stars, however wide the field
_NEIGHBOURS = 64  # listed for each star: they lie within a field's diagonal, so over several fields
_MAX_DEPTH, _MAX_TABLE_PAIRS, _MAX_FITTING_PAIRS = 16_000, 600_000, 1000  # for memory and time
_GATE_SIGMAS = 5.0  # loses under one true pair in a million
_THIRD_GATE_CHI2 = _GATE_SIGMAS**2 + 5  # about as safe, with two degrees of freedom
_ABERRATION = 1e-4  # the Earth's speed over light's, by which a chord may differ from the table's
_FLOOR_PX = 0.07  # what a calibration leaves
_BLEND_WIDTHS = 6.0  # closer spots disturb each other, as PULL_WIDTHS in native/field.c
# Where companions are sought, and how many: well beyond the distance at which they blend.
_COMPANION_WIDTHS, _COMPANION_MARGIN_RAD, _MAX_COMPANIONS = 20, 2e-3, 20
_MAX_EXPONENT = 100  # keeps exp() finite; the probability is 1 long before
# The σ of the detection limit's logarithm: this many times a star's scatter, and a floor.
_LIMIT_SCATTERS, _LIMIT_SIGMA = 1.5, 0.15
_MISSED_SHARE = 0.05  # of the stars that should have been detected
_ODD_SHARE = 0.05  # of stars that are variable, blended, or have the wrong B−V
_ODD_COLOUR_SIGMA, _ODD_BRIGHTNESS_SIGMA = 0.15, 0.8  # of their natural logarithms
_USUAL_STARS = np.s_[:4000:20]  # a sample of the naked-eye stars, for the spread of their colours
_COUNT_SLOPE = 1.3  # stars grow e-fold in number this many times for each e-fold in faintness
_NULL_WEIGHT = 2.0  # geometry has had its own chance of a false match


@dataclass(frozen=True, eq=False)
class Verdict:
    """The likeliest stars, and how far they can be trusted."""

    stars: Array  # the catalogue index for each detection
    icrs_from_camera: Array
    mirrored: bool
    rival_probability: float  # that other stars are right, if any are: 1 − McVittie's P
    false_match_probability: float

    @property
    def certain(self) -> bool:
        return self.false_match_probability < MAX_FALSE_MATCH_PROBABILITY


def applies(centroids: Centroids) -> bool:
    if len(centroids) not in STAR_COUNTS or centroids.blinded or not centroids.camera.calibrated:
        return False
    return bool((np.isfinite(centroids.fluxes) & (centroids.fluxes > 0)).all())


def search(
    detections: Detections, catalogue: Catalogue, observer: Observer, mirrored: bool | None
) -> Verdict | None:
    """Weigh all that fits. If it is not known whether the image is `mirrored`, both are rivals.

    1. List the catalogue stars that fit the angles, with the likelihood ratio of the positions.
    2. Multiply by the ratios of the fluxes and the colours, and by the probability that every
       other star in that field went undetected. This gives each candidate's odds Λ.
    3. The best is false with probability d / (1 + d), where d = (Σ Λ_rival + w) / Λ_best, and w
       is the prior weight of the detections not being catalogue stars.
    """
    years = round(observer.years_since_j2000)
    table = _table(catalogue, detections.widest_chord, detections.sky_share, years)
    vectors = observer.sees(catalogue, np.arange(len(table.neighbours)))
    parities = [False, True] if mirrored is None else [mirrored]
    fits = [_fit_angles(detections, table, vectors, parity) for parity in parities]
    stars, rotations, log_odds = map(np.concatenate, zip(*fits, strict=True))
    if not len(stars):
        return None
    flipped = np.repeat(parities, [len(fit[0]) for fit in fits])

    log_light_odds, faintest = _weigh_brightness(detections.centroids, catalogue, stars)
    log_light_odds += log_odds_of_colours(detections.centroids, catalogue, stars)
    log_odds += log_light_odds - math.log(len(parities))
    others = table.neighbours[stars[:, 0]]
    rays = vectors[others] @ rotations
    rays[flipped, :, 0] *= -1
    log_odds += _log_probability_undetected(detections, catalogue, others, rays, faintest)

    best = int(np.argmax(log_odds))
    rivals = float(np.delete(np.exp(log_odds - log_odds[best]), best).sum())
    odds_against = rivals + _NULL_WEIGHT * math.exp(min(-log_odds[best], _MAX_EXPONENT))
    return Verdict(
        stars[best], rotations[best], bool(flipped[best]), rivals / (1 + rivals),
        odds_against / (1 + odds_against),
    )  # fmt: skip


def attitude_of(
    verdict: Verdict, detections: Detections, catalogue: Catalogue, observer: Observer
) -> Attitude:
    """The weighted fit to the verdict's stars, allowing for their close companions.

    One Gauss–Newton step from the verdict's attitude: δ = (HᵀWH)⁻¹ HᵀW e, with covariance
    (HᵀWH)⁻¹. Here e are the errors in the image plane, H their derivatives by a small rotation,
    and W their inverse variances.
    """
    centroids, rotation = detections.centroids, verdict.icrs_from_camera
    directions, variances = observer.sees(catalogue, verdict.stars), _variances(detections)
    width = centroids.spot_width_px * detections.pixel
    radius_rad = _COMPANION_WIDTHS * width + _COMPANION_MARGIN_RAD
    for index, direction in enumerate(directions):
        spots = field_stars(catalogue, observer, direction, radius_rad, _MAX_COMPANIONS, width)
        if len(spots.stars):
            nearest = np.argmax(spots.vectors_icrs @ direction)
            directions[index] = spots.vectors_icrs[nearest]
            variances[index] += spots.blend_variances_rad2[nearest]
    predicted, flows = detections.ideal.project_with_flows(directions @ rotation)
    errors = (detections.points * (-1 if verdict.mirrored else 1, 1) - predicted).ravel()
    design, weights = flows.reshape(-1, 3), np.repeat(1 / variances, 2)
    covariance = np.linalg.inv(design.T * weights @ design)
    step = covariance @ (design.T * weights @ errors)
    if centroids.pointing_covariance_rad2 is not None:
        covariance = covariance + centroids.pointing_covariance_rad2
    return Attitude(
        icrs_from_camera=rotation @ rotation_matrix(step),
        covariance_rad2=(covariance + covariance.T) / 2,
        stamp_ns=centroids.stamp_ns,
        camera=centroids.camera,
        mirrored=verdict.mirrored,
        star_ids=catalogue.ids[verdict.stars],
        centroid_indices=np.arange(len(centroids)),
        star_directions_icrs=directions,
        star_positions_px=centroids.positions_px,
        residual_px=math.sqrt(2 * ((errors - design @ step) ** 2).mean()) / detections.pixel,
        false_match_probability=verdict.false_match_probability,
        calibration_error_px=0.0,
        tracked=False,
        observer_velocity_c=observer.velocity_c,
    )


@dataclass(frozen=True, eq=False)
class _Table:
    pairs: Array  # every pair that fits in the field, sorted by chord
    chords: Array
    neighbours: Array  # the brightest stars that can share a field with each; padded with itself


@lru_cache(maxsize=4)
def _table(catalogue: Catalogue, widest: float, sky_share: float, years_since_j2000: int) -> _Table:
    wanted = max(_STARS_PER_FIELD / sky_share, _MIN_DEPTH)
    affordable = math.sqrt(8 * _MAX_TABLE_PAIRS) / widest
    depth = round(min(wanted, affordable, _MAX_DEPTH, len(catalogue)))
    vectors = Observer(years_since_j2000, np.zeros(3)).sees(catalogue, np.arange(depth))
    pairs, chords = pairs_by_chord(vectors, widest)
    keys = np.sort(np.concatenate([pairs @ (depth, 1), pairs @ (1, depth)]))
    starts = np.searchsorted(keys, np.arange(depth + 1) * depth)
    places = starts[:-1, None] + np.arange(_NEIGHBOURS)
    listed = np.append(keys, 0).take(places, mode="clip") % depth
    neighbours = np.where(places < starts[1:, None], listed, np.arange(depth)[:, None])
    return _Table(pairs, chords, neighbours)


def _variances(detections: Detections) -> Array:
    """Of each position, along its worst direction."""
    return np.linalg.eigvalsh(detections.covariances)[:, 1] + (_FLOOR_PX * detections.pixel) ** 2


def _fit_angles(
    detections: Detections, table: _Table, vectors: Array, mirrored: bool
) -> tuple[Array, Array, Array]:
    """The stars (k, n), attitudes (k, 3, 3) and log odds (k,) of all that fits the positions.

    1. Find the pairs, in both orders, whose chord is within the gate of the longest one seen, c.
       Each gives an attitude by TRIAD (Black, "A passive system for determining the attitude
       of a satellite").
    2. Over all attitudes, the two positions have the density N(Δc; σ₁² + σ₂²) / (4π · 2πc).
    3. A third detection needs a star where it points, and adds a two-dimensional Gaussian.
    4. Divide by the density of chance detections, which is 1 / area for each.
    """
    rays, variances = detections.rays() * (-1 if mirrored else 1, 1, 1), _variances(detections)
    count = len(rays)
    chords = np.linalg.norm(rays[:, None] - rays, axis=2)
    one, two = divmod(int(np.argmax(chords)), count)  # the longest side fixes the attitude best
    chord, variance = chords[one, two], variances[one] + variances[two]
    gaps = np.sort(chords, axis=1)[:, 1]
    gate = _GATE_SIGMAS * math.sqrt(variance) + _ABERRATION * chord
    start, end = np.searchsorted(table.chords, (chord - gate, chord + gate))
    blend = _BLEND_WIDTHS * detections.centroids.spot_width_px * detections.pixel
    if not gaps.min() > blend or end - start > _MAX_FITTING_PAIRS:
        return np.zeros((0, count), dtype=int), np.zeros((0, 3, 3)), np.zeros(0)

    stars = np.zeros((2 * (end - start), count), dtype=int)
    stars[:, [one, two]] = np.concatenate([table.pairs[start:end], table.pairs[start:end, ::-1]])
    first, second = vectors[stars[:, one]], vectors[stars[:, two]]
    rotations = triads(first, second) @ triads(rays[one], rays[two]).T
    # One star falls anywhere on the sphere, and the other on a ring around it.
    log_odds = -((np.linalg.norm(first - second, axis=1) - chord) ** 2) / (2 * variance)
    log_odds -= math.log(4 * math.pi * 2 * math.pi * chord * math.sqrt(2 * math.pi * variance))
    if count == 3:
        third = 3 - one - two
        variance = variances[third] + variance / 2
        others = table.neighbours[stars[:, one]]
        cosines = (vectors[others] @ (rotations @ rays[third])[:, :, None])[:, :, 0]
        chi2 = 2 * (1 - cosines) / variance
        rows, columns = np.nonzero(chi2 < _THIRD_GATE_CHI2)
        stars, rotations = stars[rows], rotations[rows]
        stars[:, third] = others[rows, columns]
        log_odds = log_odds[rows] - chi2[rows, columns] / 2 - math.log(2 * math.pi * variance)

    # Chance puts a detection anywhere in the image, but clutter may also come in clusters.
    areas = 4 * detections.half_size.prod() * detections.solid_angles(rays)
    areas[1:] = np.minimum(areas, 4 * math.pi * gaps**2)[1:]
    return stars, rotations, log_odds + np.log(areas).sum()


def _weigh_brightness(
    centroids: Centroids, catalogue: Catalogue, stars: Array
) -> tuple[Array, Array]:
    """The log odds of the fluxes, and the faintest flux on each candidate's scale.

    ln(flux / exposure) is the response's prediction, plus an offset common to the frame, plus
    each star's own scatter and noise. The alternative is a power law of star counts.
    """
    response, count = centroids.camera.response or TYPICAL, len(centroids)
    radii2 = radii2_of(centroids.positions_px, centroids.camera.centre_px)
    expected = response.expected(catalogue.b_v[stars], catalogue.magnitudes[stars], radii2)
    scatter2, offset2 = np.square(response.scatter), np.square(response.offset_sigma)
    if not centroids.exposure_s:
        offset2[2] = TYPICAL.offset_sigma[2] ** 2

    brightness = np.log(centroids.fluxes / (centroids.exposure_s or 1))
    errors = brightness - expected[:, :, 2]
    # Centroids hold no error of the flux, but that of the position tells the signal to noise.
    noise2 = centroids.covariances_px2.trace(axis1=1, axis2=2) / (2 * centroids.spot_width_px) ** 2
    own = (noise2 + scatter2[2])[:, None, None]
    log_odds = _log_density(errors[:, :, None], own, offset2[2:], _ODD_BRIGHTNESS_SIGMA)
    # Chance is granted the highest density that the brightest stars of a field can have.
    log_odds -= math.log(math.factorial(count - 1) * _COUNT_SLOPE ** (count - 1))
    log_odds += math.log(1 + 2 * math.pi * offset2[2]) / 2 + count * math.log(1 - _MISSED_SHARE)
    faintest = brightness.min() - errors.mean(axis=1) * offset2[2] / (offset2[2] + own.mean())
    return log_odds, faintest


def log_odds_of_colours(centroids: Centroids, catalogue: Catalogue, stars: Array) -> Array:
    """That the centroids have the colours of each row of `stars` (k, n), against any others'.

    Chance detections are granted the colours of stars, as they may be uncatalogued ones. So this is
    the density of the log ratios about the response's prediction from each star's B−V, over
    their density about the mean of the naked-eye stars, whose spread is added.
    """
    colours, covariances = centroids.colours, centroids.colour_covariances
    if colours is None or covariances is None:
        return np.zeros(len(stars))
    known = (np.isfinite(colours) & (colours > 0)).all(axis=1)
    known &= np.isfinite(covariances).all(axis=(1, 2))
    if not known.any():
        return np.zeros(len(stars))
    response, ratios, stars = centroids.camera.response or TYPICAL, colours[known], stars[:, known]
    radii2 = radii2_of(centroids.positions_px[known], centroids.camera.centre_px)
    shared = np.square(response.offset_sigma[:2])
    own = covariances[known] / ratios[:, :, None] / ratios[:, None, :]
    own += np.diag(np.square(response.scatter[:2]))
    expected = response.expected(catalogue.b_v[stars], catalogue.magnitudes[stars], radii2)[..., :2]
    as_candidates = _log_density(np.log(ratios) - expected, own, shared, _ODD_COLOUR_SIGMA)

    sample = catalogue.b_v[_USUAL_STARS]
    usual = response.expected(sample, np.zeros(len(sample)), 0.0)[:, :2]
    vignetting = np.outer(radii2, response.coefficients[3:8:4])
    errors = np.log(ratios) - usual.mean(axis=0) - vignetting
    return as_candidates - _log_density(
        errors[None], own + np.cov(usual.T), shared, _ODD_COLOUR_SIGMA
    )


def _log_density(errors: Array, own: Array, shared: Array, odd_sigma: float) -> Array:
    """Of errors (k, n, d), given each star's `own` covariance and the variances `shared` by all.

    The tails are heavy: it sums over every choice of which stars are odd.
    """
    _, count, size = errors.shape
    odd = np.array(list(itertools.product((0, 1), repeat=count)))
    blocks = own + odd[:, :, None, None] * odd_sigma**2 * np.eye(size)
    joint = blocks[:, :, :, None] * np.eye(count)[:, None, :, None] + np.diag(shared)[:, None]
    joint = joint.reshape(len(odd), count * size, count * size)
    flat = errors.reshape(len(errors), -1)
    chi2 = (flat @ np.linalg.inv(joint) * flat).sum(axis=2)
    log_priors = np.log(np.where(odd, _ODD_SHARE, 1 - _ODD_SHARE)).sum(axis=1)
    log_scales = log_priors - np.linalg.slogdet(2 * np.pi * joint)[1] / 2
    return np.logaddexp.reduce(log_scales[:, None] - chi2 / 2, axis=0)


def _log_probability_undetected(
    detections: Detections, catalogue: Catalogue, others: Array, rays: Array, faintest: Array
) -> Array:
    """That the `others` (k, m), which lie along these rays, were all missed or too faint.

    The sum of ln(m + (1 − m) Φ((faintest − expected) / σ)) over those in the image and clear of
    the detections, where m is the share of stars that are missed however bright.
    """
    centroids, camera = detections.centroids, detections.camera
    response = camera.response or TYPICAL
    is_near = np.abs(detections.ideal.project(rays)) < detections.half_size
    rows, columns = np.nonzero(is_near[..., 0] & is_near[..., 1])
    stars, rays = others[rows, columns], rays[rows, columns]
    pixels = camera.project(rays)
    blend = _BLEND_WIDTHS * centroids.spot_width_px * detections.pixel
    apart = (detections.rays() @ rays.T).max(axis=0) < math.cos(blend)
    radii2 = radii2_of(pixels, camera.centre_px)
    expected = response.expected(catalogue.b_v[stars], catalogue.magnitudes[stars], radii2)[:, 2]
    sigma = math.hypot(_LIMIT_SCATTERS * response.scatter[2], _LIMIT_SIGMA)
    from scipy.special import ndtr  # slow to import, and most frames never come here

    probabilities = _MISSED_SHARE + (1 - _MISSED_SHARE) * ndtr((faintest[rows] - expected) / sigma)
    return np.bincount(rows, np.log(probabilities) * (apart & camera.contains(pixels)), len(others))
