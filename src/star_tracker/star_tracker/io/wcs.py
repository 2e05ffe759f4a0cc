"""Write a solution as a FITS world coordinate system: TAN, with SIP terms for distortion."""

from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.modeling.fitting import LinearLSQFitter
from astropy.modeling.models import Polynomial2D
from astropy.wcs import WCS

from star_tracker.errors import InputError
from star_tracker.maths.geometry import Array, to_ra_dec, unit
from star_tracker.model.camera import pixel_grid
from star_tracker.model.results import Attitude

_SIP_ORDER = 7  # that of a lens's last radial term, k3 r⁷
_GRID_SIDE = 3 * _SIP_ORDER  # enough points that the polynomial cannot swing between them
_POWERS = [(p, q) for p in range(_SIP_ORDER + 1) for q in range(_SIP_ORDER + 1 - p) if p + q]


def write_wcs(attitude: Attitude, pixels: Array, path: Path) -> None:
    """Save the image with its WCS."""
    if pixels.ndim == 3:  # SIP is defined for two axes only, so colour is summed
        pixels = pixels.sum(axis=2, dtype=np.float32)
    elif pixels.dtype.kind == "f" and pixels.itemsize not in (4, 8):  # FITS has no other floats
        pixels = pixels.astype(np.float64)
    fits.PrimaryHDU(pixels, _header(attitude)).writeto(path, overwrite=True)


def _header(attitude: Attitude) -> fits.Header:
    """The WCS that best repeats the attitude's own mapping from pixels to the sky.

    In the SIP convention, a pixel (u, v) from the reference lies on the tangent plane at

        (x, y) = CD · (u + Σ A_pq u^p v^q,  v + Σ B_pq u^p v^q),   2 ≤ p + q ≤ order.

    1. Take a grid of pixels to the sky, and on to the plane that touches it at the image's centre.
    2. Fit x and y as polynomials in (u, v), by linear least squares.
    3. Their linear terms are CD, and the others are CD · (A_pq, B_pq).

    astropy's `fit_wcs_from_points` does not serve: it searches on unscaled coefficients, and
    stops arcminutes short on a lens with strong distortion.
    """
    camera = attitude.camera
    pixels = np.vstack([camera.centre_px, pixel_grid(camera, _GRID_SIDE)])
    # A WCS gives catalogue places, so aberration is taken out again.
    directions = unit(attitude.directions_icrs(pixels) - attitude.observer_velocity_c)
    ra_deg, dec_deg = np.degrees(to_ra_dec(directions))
    header = fits.Header({"RADESYS": "ICRS", "LONPOLE": 180.0})
    for axis, name, value_deg in ((1, "RA---TAN", ra_deg[0]), (2, "DEC--TAN", dec_deg[0])):
        header[f"CTYPE{axis}"], header[f"CUNIT{axis}"] = name, "deg"
        header[f"CRVAL{axis}"] = value_deg
    # With no reference pixel and no CD yet, a "pixel" is a degree on the tangent plane.
    plane_deg = np.array(WCS(header).wcs_world2pix(ra_deg, dec_deg, 1))
    if not np.isfinite(plane_deg).all():
        raise InputError("no WCS can be written: the lens model fails in the image's corners")

    terms = _fit_polynomials(pixels - camera.centre_px, plane_deg)
    cd = np.column_stack([terms.pop((1, 0)), terms.pop((0, 1))])
    for axis in (1, 2):
        header[f"CTYPE{axis}"] += "-SIP"
        header[f"CRPIX{axis}"] = camera.centre_px[axis - 1] + 1  # FITS counts from 1
        header[f"CD{axis}_1"], header[f"CD{axis}_2"] = cd[axis - 1]
    header["A_ORDER"] = header["B_ORDER"] = _SIP_ORDER
    pixels_from_plane = np.linalg.pinv(cd)
    for (p, q), term in terms.items():
        header[f"A_{p}_{q}"], header[f"B_{p}_{q}"] = pixels_from_plane @ term
    return header


def _fit_polynomials(offsets_px: Array, plane_deg: Array) -> dict[tuple[int, int], Array]:
    """The coefficients of u^p v^q in x and y, by (p, q). There is no constant term."""
    scales_px = np.abs(offsets_px).max(axis=0)  # powers of raw pixels would be ill-conditioned
    model = Polynomial2D(_SIP_ORDER, fixed={"c0_0": True})
    fitted = [LinearLSQFitter()(model, *(offsets_px / scales_px).T, axis) for axis in plane_deg]
    return {
        (p, q): np.array([getattr(each, f"c{p}_{q}").value for each in fitted])
        / np.prod(scales_px ** (p, q))
        for p, q in _POWERS
    }
