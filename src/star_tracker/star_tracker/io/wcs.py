"""Write a solution as a FITS world coordinate system: TAN with SIP terms, or ZPN for a fisheye."""

import math
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.modeling.fitting import LinearLSQFitter
from astropy.modeling.models import Polynomial2D
from astropy.wcs import WCS

from star_tracker.errors import InputError
from star_tracker.io.outputs import MARK, whole_file
from star_tracker.maths.geometry import Array, to_ra_dec, unit
from star_tracker.model.camera import field_grid, pixel_grid
from star_tracker.model.frame import is_real_date
from star_tracker.model.results import Attitude
from star_tracker.model.site import Site

_SIP_ORDER = 7  # that of a lens's last radial term, k3 r⁷
_GRID_SIDE = 3 * _SIP_ORDER  # enough points that the polynomial cannot swing between them
_POWERS = [(p, q) for p in range(_SIP_ORDER + 1) for q in range(_SIP_ORDER + 1 - p) if p + q]
# The tangent plane has no points at 90°, and past this a polynomial misses tan θ by over 0.05 px.
_WIDEST_TAN_RAD = math.radians(50)


def write_wcs(attitude: Attitude, pixels: Array, path: Path, site: Site | None = None) -> None:
    """Save the image with its WCS. `site` is the one whose refraction the attitude allowed for."""
    if pixels.ndim == 3:  # SIP is defined for two axes only, so colour is summed
        pixels = pixels.sum(axis=2, dtype=np.float32)
    elif pixels.dtype.kind == "f" and pixels.itemsize not in (4, 8):  # FITS has no other floats
        pixels = pixels.astype(np.float64)
    is_wide = attitude.camera.is_fisheye and attitude.camera.corner_rad > _WIDEST_TAN_RAD
    header = (_fisheye_header if is_wide else _tangent_header)(attitude, site)
    header["CREATOR"] = MARK
    with whole_file(path, "the WCS") as file:
        fits.PrimaryHDU(pixels, header).writeto(file)


def _tangent_header(attitude: Attitude, site: Site | None) -> fits.Header:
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
    header = fits.Header()
    plane_deg = _onto_plane(_catalogue_places(attitude, pixels, site), "TAN", header)
    terms = _fit_polynomials(pixels - camera.centre_px, plane_deg)
    cd = np.column_stack([terms.pop((1, 0)), terms.pop((0, 1))])
    _set_linear_part(header, camera.centre_px, cd)
    for axis in (1, 2):
        header[f"CTYPE{axis}"] += "-SIP"
    header["A_ORDER"] = header["B_ORDER"] = _SIP_ORDER
    pixels_from_plane = np.linalg.pinv(cd)
    for (p, q), term in terms.items():
        header[f"A_{p}_{q}"], header[f"B_{p}_{q}"] = pixels_from_plane @ term
    return header


def _fisheye_header(attitude: Attitude, site: Site | None) -> fits.Header:
    """The zenithal polynomial projection, whose radius Σ PV2_m θᵐ is the fisheye's own model.

    Its reference pixel is the principal point, and CD is fitted over the field.
    """
    camera = attitude.camera
    axis_px, grid_px = np.array([camera.cx, camera.cy]), field_grid(camera, _GRID_SIDE)
    pixels = np.vstack([axis_px, grid_px[camera.has_rays(grid_px)]])
    header = fits.Header()
    for number, term in enumerate((1.0, *camera.distortion)):
        header[f"PV2_{2 * number + 1}"] = term
    plane_deg = _onto_plane(_catalogue_places(attitude, pixels, site), "ZPN", header)
    cd = np.linalg.lstsq(pixels - axis_px, plane_deg.T, rcond=None)[0].T
    _set_linear_part(header, axis_px, cd)
    return header


def _catalogue_places(attitude: Attitude, pixels: Array, site: Site | None) -> Array:
    """A WCS gives catalogue places, so refraction and aberration are taken out again."""
    directions = attitude.directions_icrs(pixels)
    if site and is_real_date(attitude.stamp_ns):
        directions = site.unrefract(directions, attitude.stamp_ns)
    return unit(directions - attitude.observer_velocity_c)


def _onto_plane(directions: Array, projection: str, header: fits.Header) -> Array:
    """Centre the header's projection on the first direction; return each one's (x, y)."""
    ra_deg, dec_deg = np.degrees(to_ra_dec(directions))
    header["RADESYS"], header["LONPOLE"] = "ICRS", 180.0
    for axis, name, value_deg in ((1, "RA---", ra_deg[0]), (2, "DEC--", dec_deg[0])):
        header[f"CTYPE{axis}"], header[f"CUNIT{axis}"] = name + projection, "deg"
        header[f"CRVAL{axis}"] = value_deg
    # With no reference pixel and no CD yet, a "pixel" is a degree on the plane.
    plane_deg = np.array(WCS(header).wcs_world2pix(ra_deg, dec_deg, 1))
    if not np.isfinite(plane_deg).all():
        raise InputError("no WCS can be written: the lens model fails in the image's corners")
    return plane_deg


def _set_linear_part(header: fits.Header, reference_px: Array, cd: Array) -> None:
    for axis in (1, 2):
        header[f"CRPIX{axis}"] = reference_px[axis - 1] + 1  # FITS counts from 1
        header[f"CD{axis}_1"], header[f"CD{axis}_2"] = cd[axis - 1]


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
