"""Raw mosaics and three-channel images."""

import numpy as np
import pytest
import yaml
from astropy.io import fits
from scipy.spatial import cKDTree

from helpers import attitude_of, draw_spots, render, run_json, sigmas_off
from star_tracker import Camera, Frame, Settings, load_camera
from star_tracker.cli import main
from star_tracker.extraction.extractor import Extractor

RNG = np.random.default_rng(0)
POSITIONS = np.mgrid[20:380:30, 20:380:30].reshape(2, -1).T + RNG.uniform(-1, 1, (144, 2))
GREEN = draw_spots((400, 400), POSITIONS, [40000] * 144, 1.0)
RATIOS, SKY = np.array([1.8, 1.0, 0.4]), np.array([300, 900, 150])


def mosaic(rgb, pattern):
    raw = np.empty(rgb.shape[:2])
    for place, letter in enumerate(pattern):
        raw[place // 2 :: 2, place % 2 :: 2] = rgb[
            place // 2 :: 2, place % 2 :: 2, "RGB".index(letter)
        ]
    return raw


def extract(rgb, pattern, method="gaussian", top=65535):
    electrons = mosaic(rgb, pattern) if pattern else rgb
    pixels = np.minimum(np.random.default_rng(1).poisson(electrons), top).astype(np.uint16)
    frame = Frame(pixels, Camera.from_fov(400, 400, 20), bayer=pattern)
    return Extractor(Settings(colour_method=method)).extract(frame)


def position_errors(found):
    return found.positions_px - POSITIONS[cKDTree(POSITIONS).query(found.positions_px)[1]]


@pytest.mark.parametrize("pattern", ["RGGB", "BGGR", "GRBG", "GBRG", None])
def test_a_very_red_star_is_placed_and_measured_at_every_phase(pattern):
    found = extract(GREEN[..., None] * RATIOS + SKY, pattern)
    assert len(found) == 144
    assert np.sqrt((position_errors(found) ** 2).mean()) < 0.012
    misses = (found.colours - RATIOS[::2]) / np.sqrt(
        found.colour_covariances.diagonal(axis1=1, axis2=2)
    )
    assert 0.7 < np.sqrt((misses**2).mean()) < 1.4
    assert np.median(found.fluxes) == pytest.approx(40000, rel=0.02)


@pytest.mark.parametrize("method", ["lorentzian", "moffat", "arithmetic"])
def test_the_other_methods_find_the_colour(method):
    found = extract(GREEN[..., None] * RATIOS + SKY, "RGGB", method)
    np.testing.assert_allclose(np.median(found.colours, axis=0), RATIOS[::2], rtol=0.06)


PROFILES = {  # of the squared radius, in half widths at half height
    "gaussian": lambda radii2: 0.5**radii2,
    "moffat": lambda radii2: (1 + (2**0.4 - 1) * radii2) ** -2.5,
    "lorentzian": lambda radii2: 1 / (1 + radii2),
}


TOO_WIDE = pytest.mark.xfail(
    strict=True,
    reason="the fit starts from a Gaussian's width, which such wings double, and cannot shrink "
    "that far",
)


@pytest.mark.parametrize(
    "shape", ["gaussian", "moffat", pytest.param("lorentzian", marks=TOO_WIDE)]
)
def test_each_profile_measures_spots_of_its_own_shape_best(shape):
    rows, columns = np.indices(GREEN.shape)
    radii2 = [((columns - x) ** 2 + (rows - y) ** 2) / 1.5**2 for x, y in POSITIONS[::5]]
    rgb = 5000 * sum(map(PROFILES[shape], radii2))[..., None] * RATIOS + SKY
    flux = 5000 * np.pi * 1.5**2 / np.log(2)  # of a Gaussian with that height and half width
    errors = {
        method: abs(np.median(extract(rgb, None, method).fluxes) / flux - 1) for method in PROFILES
    }
    own = errors.pop(shape)
    assert own < min(errors.values()), (own, errors)


def test_the_arithmetic_method_gives_the_centre_of_a_lopsided_spots_light():
    tails = draw_spots(GREEN.shape, POSITIONS + np.array([2, 0]), [10000] * 144, 1.0)
    rgb = (GREEN + tails)[..., None] * RATIOS + SKY
    offset_px = np.median(position_errors(extract(rgb, "RGGB", "arithmetic")), axis=0)
    np.testing.assert_allclose(offset_px, (2 * 10000 / 50000, 0), atol=0.02)


def test_a_saturated_star_has_a_place_but_no_colour():
    found = extract(8 * GREEN[..., None] * RATIOS + SKY, "RGGB", top=4095)
    assert len(found) == 144
    assert np.isnan(found.colours).all()
    assert np.abs(position_errors(found)).max() < 0.3


def test_a_flat_topped_white_star_with_a_halo_is_kept():
    discs = draw_spots((400, 400), POSITIONS, [6000] * 144, 1.0) > 40
    rgb = np.where(discs, 1e4, draw_spots((400, 400), POSITIONS, [12000] * 144, 7.0) + 2)
    assert len(extract(np.dstack([rgb] * 3), None, top=255)) == 144


def test_a_spot_in_one_channel_is_no_star():
    rgb = GREEN[..., None] * RATIOS + SKY
    rgb[..., 2] += draw_spots((400, 400), [(35, 35), (215, 95)], [50000] * 2)
    assert len(extract(rgb, None)) == 144


def test_the_colour_scene_solves():
    frame, truth = render("colour")
    assert sigmas_off(attitude_of(frame), truth) < 4


def test_calibrate_stores_the_response_beside_the_standard_keys(tmp_path, capsys):
    for seed in range(4):
        frame, _ = render("tumble", seed, sensor="GRBG", spot_sigma_px=1.4)
        rows, columns = np.indices(frame.pixels.shape)
        vignetting = np.exp(-0.4 * ((rows - 511.5) ** 2 + (columns - 511.5) ** 2) / (2 * 511.5**2))
        pixels = frame.pixels * vignetting * mosaic(np.ones((1024, 1024, 3)) * (0.6, 1, 1), "GRBG")
        fits.writeto(
            tmp_path / f"{seed}.fits", pixels, fits.Header({"BAYERPAT": "GRBG", "EXPTIME": 0.2})
        )
    assert (
        main(["calibrate", str(tmp_path), "--fov", "20", "-o", str(tmp_path / "c" / "c.yaml")]) == 0
    )
    response = load_camera(tmp_path / "c" / "c.yaml").response
    # A sun-like star of magnitude 0: 7.3e6 e⁻/s at 4 e⁻ a count.
    centre, corner = (
        np.exp(response.expected(np.array([0.59]), np.zeros(1), r2))[0] for r2 in (0, 1)
    )
    np.testing.assert_allclose(centre, (0.6 * 0.974, 0.862, 7.3e6 / 4), rtol=0.04)
    assert corner[2] / centre[2] == pytest.approx(np.exp(-0.4), rel=0.05)
    assert (
        yaml.safe_load((tmp_path / "c" / "c.yaml").read_text())["distortion_model"] == "plumb_bob"
    )
    capsys.readouterr()
    assert (
        run_json(capsys, "solve", tmp_path / "0.fits", "--camera", tmp_path / "c" / "c.yaml")[0]
        == 0
    )
