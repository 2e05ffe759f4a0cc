"""A place on the ground: which way is up there, and how the air bends starlight."""

import math
from dataclasses import dataclass

import erfa
import numpy as np

from star_tracker.errors import InputError
from star_tracker.maths.geometry import Array, east_and_north, from_ra_dec, unit

_UNIX_EPOCH_JD = 2440587.5
_TT_MINUS_UTC_S = 69.2  # an error of seconds here moves precession by microarcseconds
_LOWEST_SINE = 0.1  # of the elevation: the refraction formula fails lower down
_SEA_LEVEL_HPA = 1013.25  # of the International Standard Atmosphere
_SCALE_HEIGHT_M = 8400  # RT / Mg for air at 15 °C
_TEMPERATURE_C, _HUMIDITY = 10.0, 0.5  # chosen as a mild night; 3 °C changes refraction by 1%
_WAVELENGTH_UM = 0.55  # the middle of the V band
_UNREFRACTING_STEPS = 3  # each leaves under 3% of the error, at the lowest elevation
_EARTH_RADIUS_M = 6.371e6
_HORIZON_REFRACTION_DEG = 1.0  # 0.6° on a standard night, and more on a cold one


@dataclass(frozen=True)
class Site:
    latitude_deg: float
    longitude_deg: float
    height_m: float
    ut1_minus_utc_s: float = 0.0

    def __post_init__(self) -> None:
        if abs(self.latitude_deg) > 90 or abs(self.longitude_deg) > 360:
            raise InputError("a site is latitude and longitude in degrees, and height in metres")

    def enu_from_icrs(self, stamp_ns: int) -> Array:
        tt, ut1 = ((stamp_ns / 1e9 + s) / 86400 for s in (_TT_MINUS_UTC_S, self.ut1_minus_utc_s))
        earth_from_icrs = erfa.c2t00b(_UNIX_EPOCH_JD, tt, _UNIX_EPOCH_JD, ut1, 0.0, 0.0)
        place = np.radians([self.longitude_deg, self.latitude_deg])
        return np.array([*east_and_north(*place), from_ra_dec(*place)]) @ earth_from_icrs

    def refract(self, vectors_icrs: Array, stamp_ns: int) -> Array:
        """Lift directions as a standard atmosphere at this height does.

        The lift is A tan z + B tan³ z at the zenith distance z, with A and B from ERFA's `refco`.
        """
        pressure_hpa = _SEA_LEVEL_HPA * math.exp(-self.height_m / _SCALE_HEIGHT_M)
        a, b = erfa.refco(pressure_hpa, _TEMPERATURE_C, _HUMIDITY, _WAVELENGTH_UM)
        zenith = self.enu_from_icrs(stamp_ns)[2]
        cosines = np.maximum(vectors_icrs @ zenith, _LOWEST_SINE)
        tangents2 = 1 / cosines**2 - 1
        # ERFA's constants are for the observed zenith distance; this is one Newton step to it.
        lift = (a + b * tangents2) / (1 + (a + 3 * b * tangents2) / cosines**2)
        return unit(
            vectors_icrs + (lift / cosines)[:, None] * (zenith - cosines[:, None] * vectors_icrs)
        )

    def unrefract(self, vectors_icrs: Array, stamp_ns: int) -> Array:
        """The directions that `refract` lifts to these."""
        airless = vectors_icrs
        for _ in range(_UNREFRACTING_STEPS):
            airless = unit(airless + vectors_icrs - self.refract(airless, stamp_ns))
        return airless

    def depth_below_horizon_deg(self, stars_icrs: Array, stamp_ns: int) -> float:
        """How far down the stars' lower quartile is; 0 if they can be seen from here.

        From a height h, the horizon dips by acos(R / (R + h)).
        """
        sines = np.clip(stars_icrs @ self.enu_from_icrs(stamp_ns)[2], -1, 1)
        depth_deg = -math.degrees(math.asin(np.sort(sines)[len(sines) // 4]))
        dip_deg = math.degrees(math.acos(1 / (1 + max(self.height_m, 0) / _EARTH_RADIUS_M)))
        return depth_deg if depth_deg > dip_deg + _HORIZON_REFRACTION_DEG else 0.0
