"""Lists of centroids of which most are false, in a chosen order of brightness."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from star_tracker.model.camera import Camera
from star_tracker.model.results import Centroids
from star_tracker.simulation.fields import simulate_centroids

_FAINTEST_MAGNITUDE = 9.0  # so that the poorest field has stars enough to take from


class Crowd(NamedTuple):
    """A list of the field's brightest `stars`, and of false centroids."""

    stars: int
    among: int = 0  # false ones, at random places in the list
    brighter: int = 0
    fainter: int = 0
    width_share: float = 1.0  # of the frame, into which the false ones are crowded
    noise_px: float = 0.2

    def centroids(self, camera: Camera, truth: Rotation, rng: np.random.Generator) -> Centroids:
        sky = simulate_centroids(
            camera, truth, rng, faintest=_FAINTEST_MAGNITUDE, noise_px=self.noise_px
        )
        stars_px, mixed = sky.positions_px[: self.stars], self.stars + self.among
        count = self.brighter + mixed + self.fainter
        corner_px = self.width_share * (camera.width - 1), camera.height - 1
        positions_px = rng.uniform(0, corner_px, (count, 2))
        places = self.brighter + np.sort(rng.choice(mixed, len(stars_px), replace=False))
        positions_px[places] = stars_px
        covariances_px2 = np.tile(self.noise_px**2 * np.eye(2), (count, 1, 1))
        return Centroids(
            camera, positions_px, covariances_px2, np.geomspace(100, 1, count),
            spot_width_px=sky.spot_width_px,
        )  # fmt: skip
