"""Where the catalogue's stars appear to one camera at one time."""

import math
import os
import time
from dataclasses import dataclass
from datetime import date
from functools import cached_property, lru_cache

import erfa
import numpy as np

from star_tracker.catalogue.index import load_index
from star_tracker.catalogue.stars import Catalogue
from star_tracker.errors import InputError
from star_tracker.maths.geometry import Array, unit
from star_tracker.model.frame import is_real_date
from star_tracker.model.site import Site
from star_tracker.native import kernels

_J2000_UNIX_S = 946_728_000
_DAY_S = 86_400


@dataclass(frozen=True, eq=False)
class Observer:
    """What moves stars from their catalogue places: the date, and the observer's velocity."""

    years_since_j2000: float
    velocity_c: Array  # relative to the solar system's barycentre; zero if the date is unknown
    ground: tuple[Site, int] | None = None  # where and when, for refraction

    @classmethod
    def at(
        cls, stamp_ns: int, velocity_km_s: Array | None = None, site: Site | None = None
    ) -> "Observer":
        """`velocity_km_s` is relative to the Earth's centre, along the ICRS axes."""
        velocity_c = (
            np.zeros(3) if velocity_km_s is None else np.asarray(velocity_km_s) * (1000 / erfa.CMPS)
        )
        if not is_real_date(stamp_ns):
            return cls(_today_since_j2000_days() / erfa.DJY, velocity_c)
        days = (stamp_ns / 1e9 - _J2000_UNIX_S) / _DAY_S
        velocity_c = velocity_c + _earth_velocity_c(round(days, 2))
        return cls(days / erfa.DJY, velocity_c, (site, stamp_ns) if site else None)

    @cached_property
    def epoch(self) -> tuple[object, ...]:
        """Observers with the same epoch see every star alike, to a small part of an arcsecond."""
        ground = self.ground and (self.ground[0], self.ground[1] // 10**9)
        return round(self.years_since_j2000, 3), self.velocity_c.tobytes(), ground

    def sees(self, catalogue: Catalogue, stars: Array) -> Array:
        """Apparent ICRS directions of the stars with these indices."""
        moved = catalogue.vectors_icrs.take(stars, axis=0)
        moved += self.years_since_j2000 * catalogue.motions_rad_yr.take(stars, axis=0)
        seen = unit(moved + self.velocity_c)  # first order in v/c is good to 0.001″
        return self.ground[0].refract(seen, self.ground[1]) if self.ground else seen


def _today_since_j2000_days() -> float:
    """Can be pinned, because the least shift of a star changes all of a seeded frame's noise."""
    if not (pinned := os.environ.get("STAR_TRACKER_TODAY")):
        return (time.time() - _J2000_UNIX_S) // _DAY_S
    try:
        return (date.fromisoformat(pinned) - date(2000, 1, 1)).days
    except ValueError:
        raise InputError(f"STAR_TRACKER_TODAY must be like 2026-03-20, not {pinned!r}") from None


@lru_cache(maxsize=4)
def _earth_velocity_c(days_since_j2000: float) -> Array:
    # Aberration changes by 0.002″ in the 0.005 days of rounding, so UTC will do for TDB.
    return erfa.ufunc.epv00(erfa.DJ00, days_since_j2000)[1]["v"] / erfa.DC


@dataclass(frozen=True, eq=False)
class FieldStars:
    """The spots that a patch of sky makes, brightest first."""

    stars: Array  # the catalogue index of each spot's brightest star
    vectors_icrs: Array
    blend_variances_rad2: Array  # how unsure close neighbours make the position


def field_stars(
    catalogue: Catalogue,
    observer: Observer,
    centre_icrs: Array,
    radius_rad: float,
    count: int,
    spot_width_rad: float,
) -> FieldStars:
    """About the `count` brightest spots in a cone. Stars too close to resolve count as one."""
    cos_radius = math.cos(radius_rad)
    depth = int(2 * count / ((1 - cos_radius) / 2))  # twice the need, for the sky's poor parts
    stars: Array = np.empty(min(count, len(catalogue)), np.int64)
    found = kernels.stars_in_cone(catalogue.vectors_icrs[:depth], centre_icrs, cos_radius, stars)
    stars = stars[:found]
    vectors = observer.sees(catalogue, stars)
    fluxes, variances = 10 ** (-0.4 * catalogue.magnitudes[stars]), np.zeros(found)
    kernels.blend_stars(
        stars,
        load_index(catalogue).brighter_neighbour[stars],
        spot_width_rad,
        vectors,
        fluxes,
        variances,
    )
    kept = fluxes > 0
    return FieldStars(stars[kept], vectors.compress(kept, axis=0), variances[kept])
