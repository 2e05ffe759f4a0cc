"""The WCS, read back by astropy, against OpenCV's projection of the same lens."""

from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from star_tracker import Attitude, Camera
from star_tracker.io.wcs import write_wcs
from star_tracker.simulation.motion import pointing
from star_tracker.simulation.render import project_with_opencv

# With the error allowed in pixels. No polynomial follows the last two lenses exactly.
LENSES = {
    "mild": (Camera(640, 480, 2000.0, 2010.0, 320.4, 237.5, (0.01, 0.01)), 1e-4),
    "thin": (Camera(200_000, 16, 5e5, 5e5, 99_999.5, 7.5, (0.01,)), 1e-3),
    "barrel": (Camera(648, 486, 600.0, 600.0, 327.0, 238.0, (-0.2, 0.05, 1e-3, -1e-3)), 0.02),
    "fisheye": (Camera(512, 512, 350.0, 350.0, 255.0, 257.0, (0.02, 0.01), "equidistant"), 0.05),
}


def solved(camera, rotation, mirrored=False, velocity_c=(0, 0, 0)):
    """As much of an Attitude as says where its pixels point."""
    attitude = SimpleNamespace(
        camera=camera,
        icrs_from_camera=rotation.as_matrix(),
        mirrored=mirrored,
        lens=None,
        observer_velocity_c=np.array(velocity_c),
    )
    attitude.directions_icrs = lambda pixels: Attitude.directions_icrs(attitude, pixels)
    return attitude


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("place_deg", [(0.1, -30, 40), (200, 90, 0)])
@pytest.mark.parametrize("lens", LENSES)
def test_every_pixel_leads_to_its_catalogue_place(lens, place_deg, mirrored, tmp_path):
    (camera, allowed_px), rotation = LENSES[lens], pointing(*place_deg)
    velocity_c, image = (1e-4, 0, 0), np.zeros((camera.height, camera.width), np.uint8)
    write_wcs(solved(camera, rotation, mirrored, velocity_c), image, tmp_path / "a.fits")

    pixels = np.random.default_rng(0).uniform(0, (camera.width - 1, camera.height - 1), (500, 2))
    places = WCS(fits.getheader(tmp_path / "a.fits")).pixel_to_world(*pixels.T)
    rays = rotation.apply(places.cartesian.xyz.value.T + velocity_c, inverse=True)
    rays[:, 0] *= -1 if mirrored else 1
    allowed_px += camera.fx * 1e-8  # aberration is taken out to first order
    assert np.abs(project_with_opencv(camera, rays) - pixels).max() < allowed_px


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("k1", [-0.04, -0.11, 0.08])  # the second folds inside the frame
def test_an_all_sky_circle_is_mapped_past_the_horizon(k1, mirrored, tmp_path):
    camera = Camera(1280, 960, 270.0, 271.0, 690.0, 450.0, (k1,), "equidistant")
    rotation, image = pointing(200, 50, 30), np.zeros((960, 1280), np.uint8)
    write_wcs(solved(camera, rotation, mirrored), image, tmp_path / "a.fits")

    rays = np.random.default_rng(0).normal(size=(2000, 3))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    rays = rays[rays[:, 2] > np.cos(np.radians(95))]
    pixels = project_with_opencv(camera, rays)
    places = WCS(fits.getheader(tmp_path / "a.fits")).pixel_to_world(*pixels.T)
    expected = rotation.apply(rays * (-1 if mirrored else 1, 1, 1))
    assert np.abs(places.cartesian.xyz.value.T - expected).max() < 1e-6


@pytest.mark.parametrize(("shape", "kind", "value"), [((3,), np.uint8, 600), ((), np.float16, 200)])
def test_pixels_that_fits_cannot_hold_are_converted(shape, kind, value, tmp_path):
    attitude = solved(LENSES["mild"][0], pointing(0, 0))
    write_wcs(attitude, np.full((480, 640, *shape), 200, kind), tmp_path / "a.fits")
    np.testing.assert_array_equal(fits.getdata(tmp_path / "a.fits"), np.full((480, 640), value))
