"""Lists of centroids without an image, for tests of identification by the thousand."""

import numpy as np
from scipy.spatial.transform import Rotation

from star_tracker.catalogue.apparent import Observer
from star_tracker.catalogue.stars import Catalogue
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.model.results import Centroids
from star_tracker.simulation.projection import project_with_opencv, widest_rad

_CORNER_MARGIN_RAD = 1e-3  # for aberration, which moves a star by up to 10⁻⁴ rad
_BRIGHTEST_FALSE_MAGNITUDE = 2  # brighter than most fields' brightest star
_SPOT_WIDTH_PX = 0.3  # so narrow that every double star is resolved, as it is in these lists


def stars_in_view(
    camera: Camera, icrs_from_camera: Rotation, faintest: float
) -> tuple[Array, Array]:
    """Catalogue indices and pixels of the stars in the frame, brightest first."""
    catalogue = Catalogue.hipparcos()
    depth = np.searchsorted(catalogue.magnitudes, faintest)
    cos_corner = np.cos(min(camera.corner_rad + _CORNER_MARGIN_RAD, widest_rad(camera)))
    stars = np.flatnonzero(
        catalogue.vectors_icrs[:depth] @ icrs_from_camera.apply((0, 0, 1)) > cos_corner
    )
    if not len(stars):
        return stars, np.zeros((0, 2))
    rays = icrs_from_camera.apply(Observer.at(0).sees(catalogue, stars), inverse=True)
    pixels = project_with_opencv(camera, rays)
    return stars[camera.contains(pixels)], pixels[camera.contains(pixels)]


def simulate_centroids(
    camera: Camera,
    icrs_from_camera: Rotation,
    rng: np.random.Generator,
    *,
    faintest: float = 6.0,
    missing_share: float = 0.0,
    false_stars: int = 0,
    noise_px: float = 0.1,
    magnitude_noise: float = 0.2,
) -> Centroids:
    """The stars in view, some left out and false ones added, with Gaussian errors on each."""
    stars, pixels = stars_in_view(camera, icrs_from_camera, faintest)
    kept = rng.uniform(size=len(stars)) >= missing_share
    false_pixels = rng.uniform(0, (camera.width - 1, camera.height - 1), (false_stars, 2))
    pixels = np.concatenate([pixels[kept], false_pixels])
    brightest = min(_BRIGHTEST_FALSE_MAGNITUDE, faintest)
    false_magnitudes = rng.uniform(brightest, faintest, false_stars)
    magnitudes = np.concatenate([Catalogue.hipparcos().magnitudes[stars[kept]], false_magnitudes])
    magnitudes += rng.normal(0, magnitude_noise, len(pixels))
    order = np.argsort(magnitudes)
    return Centroids(
        camera,
        pixels[order] + rng.normal(0, noise_px, pixels.shape),
        np.tile(noise_px**2 * np.eye(2), (len(pixels), 1, 1)),
        10 ** (-0.4 * magnitudes[order]),
        spot_width_px=_SPOT_WIDTH_PX,
    )
