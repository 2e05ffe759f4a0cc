"""Frames for tests, including a renderer that shares no geometry with the package."""

import json
from dataclasses import replace

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from scipy.special import erf

from star_tracker import Attitude, Tracker
from star_tracker.catalogue.apparent import Observer
from star_tracker.catalogue.stars import Catalogue
from star_tracker.cli import main
from star_tracker.simulation.motion import Motion, random_attitude
from star_tracker.simulation.render import Simulator
from star_tracker.simulation.scenes import SCENES
from star_tracker.simulation.scoring import attitude_error_rad, chi2


def simulator(scene="array", seed=0, rate_deg_s=(0, 0, 0), start=None, **changes):
    if start is None:
        start = random_attitude(np.random.default_rng(seed))
    motion = Motion.steady(start, np.radians(rate_deg_s))
    return Simulator(replace(SCENES[scene], **changes), motion, seed)


def render(*arguments, **options):
    return simulator(*arguments, **options).render(0.0)


def attitude_of(frame, settings=None):
    return Tracker(settings).solve(frame).attitude


def sigmas_off(attitude, truth):
    assert isinstance(attitude, Attitude), attitude
    error = attitude_error_rad(attitude, truth.icrs_from_camera)
    return np.sqrt(chi2(error, attitude.covariance_rad2))


def draw_spots(shape, positions, fluxes, sigma=1.0):
    image = np.zeros(shape)
    for (x, y), flux in zip(positions, fluxes, strict=True):
        down = np.diff(erf((np.arange(shape[0] + 1) - 0.5 - y) / (sigma * 2**0.5))) / 2
        across = np.diff(erf((np.arange(shape[1] + 1) - 0.5 - x) / (sigma * 2**0.5))) / 2
        image += flux * np.outer(down, across)
    return image


def astropy_sky(shape, ra_deg, dec_deg, north_deg, fov_deg, faintest=6.5):
    """An image of the sky whose stars are placed by astropy, and its WCS."""
    height, width = shape
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = "RA---TAN", "DEC--TAN"
    wcs.wcs.crval, wcs.wcs.crpix = (ra_deg, dec_deg), ((width + 1) / 2, (height + 1) / 2)
    scale = np.degrees(2 * np.tan(np.radians(fov_deg) / 2) / width)
    cos, sin = np.cos(np.radians(north_deg)), np.sin(np.radians(north_deg))
    # With north up, east is to the left and rows run south.
    wcs.wcs.cd = scale * np.array([[-cos, sin], [-sin, -cos]])

    catalogue = Catalogue.hipparcos()
    stars = np.flatnonzero(catalogue.magnitudes < faintest)
    sky = SkyCoord(*Observer.at(0).sees(catalogue, stars).T, representation_type="cartesian")
    near = sky.separation(SkyCoord(ra_deg, dec_deg, unit="deg")).deg < min(0.75 * fov_deg, 70)
    positions = np.column_stack(wcs.world_to_pixel(sky[near]))
    image = draw_spots(
        shape, positions, 3000 * 10 ** (0.4 * (faintest - catalogue.magnitudes[stars[near]]))
    )
    return np.random.default_rng(0).poisson(image + 400).astype(np.float32), wcs


def run_json(capsys, *arguments):
    """The exit status, records and standard error of a command."""
    status = main([*map(str, arguments), "--json"])
    output = capsys.readouterr()
    return status, [json.loads(line) for line in output.out.splitlines()], output.err
