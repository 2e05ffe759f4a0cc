"""Write a solution as a FITS world coordinate system: TAN, with SIP terms for distortion."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from star_tracker.maths.geometry import Array, east_and_north, to_plane, to_ra_dec, unit
from star_tracker.model.camera import pixel_grid
from star_tracker.model.results import Attitude

_SIP_ORDER = 7
_POWERS = [(p, q) for p in range(_SIP_ORDER + 1) for q in range(_SIP_ORDER + 1 - p) if p + q]


def write_wcs(attitude: Attitude, pixels: Array, path: Path) -> None:
    """Save the image with its WCS."""
    planes = np.moveaxis(pixels, -1, 0) if pixels.ndim == 3 else pixels
    # SIP is defined for two axes only, so colour is summed.
    data = planes.sum(axis=0, dtype=np.float32) if pixels.ndim == 3 else planes
    fits.PrimaryHDU(data, _header(attitude)).writeto(path, overwrite=True)


def _header(attitude: Attitude) -> fits.Header:
    camera = attitude.camera
    pixels = np.vstack([camera.centre_px, pixel_grid(camera, 21)])
    # A WCS gives catalogue places, so aberration is taken out again.
    directions = unit(attitude.directions_icrs(pixels) - attitude.observer_velocity_c)
    ra_rad, dec_rad = to_ra_dec(directions[0])
    axes = np.array([*east_and_north(ra_rad, dec_rad), directions[0]])
    plane_deg = np.degrees(to_plane(directions @ axes.T))

    size_px = max(camera.width, camera.height) / 2
    u, v = ((pixels - camera.centre_px) / size_px).T
    design = np.stack([u**p * v**q for p, q in _POWERS], axis=1)
    solution = np.linalg.lstsq(design, plane_deg, rcond=None)[0]
    terms = {
        power: row / size_px ** sum(power) for power, row in zip(_POWERS, solution, strict=True)
    }
    cd = np.column_stack([terms.pop((1, 0)), terms.pop((0, 1))])

    header = fits.Header({"RADESYS": "ICRS", "LONPOLE": 180.0})
    for axis, name, value_rad in ((1, "RA---TAN-SIP", ra_rad), (2, "DEC--TAN-SIP", dec_rad)):
        header[f"CTYPE{axis}"], header[f"CUNIT{axis}"] = name, "deg"
        header[f"CRVAL{axis}"] = np.degrees(value_rad)
        header[f"CRPIX{axis}"] = camera.centre_px[axis - 1] + 1  # FITS counts from 1
        header[f"CD{axis}_1"], header[f"CD{axis}_2"] = cd[axis - 1]
    header["A_ORDER"] = header["B_ORDER"] = _SIP_ORDER
    for (p, q), term in terms.items():
        header[f"A_{p}_{q}"], header[f"B_{p}_{q}"] = np.linalg.solve(cd, term)
    return header
