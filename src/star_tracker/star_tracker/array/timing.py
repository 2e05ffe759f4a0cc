"""Make up for cameras that expose at different moments while the array turns."""

import numpy as np

from star_tracker.array.alignment import Alignment
from star_tracker.front_end import FrontEnd
from star_tracker.maths.geometry import Array
from star_tracker.model.frame import Frame
from star_tracker.model.results import Centroids
from star_tracker.rate.gyro import StellarGyro
from star_tracker.rate.history import flip_if_mirrored
from star_tracker.settings import Settings

_SIMULTANEOUS_S = 2e-5
_MAX_GHOST_PX = 0.4  # how unsure the turn between two exposures may be


class ExposureTurns:
    """How far the array turned between one camera's exposure and another's."""

    def __init__(self, settings: Settings) -> None:
        self._front, self._gyro = FrontEnd(settings), StellarGyro(settings)
        self._lead, self._last_rad_s = 0, np.full(3, np.nan)
        self.covariances_rad2: dict[int, Array] = {}

    def turns(self, frames: dict[int, Frame], lead: int, alignment: Alignment) -> dict[int, Array]:
        """About the reference's axes, for each camera whose turn is known well enough."""
        offsets_s = {
            camera: (frame.stamp_ns - frames[lead].stamp_ns) / 1e9
            for camera, frame in frames.items()
        }
        turns = {
            camera: np.zeros(3)
            for camera, offset in offsets_s.items()
            if abs(offset) < _SIMULTANEOUS_S
        }
        self.covariances_rad2 = {}
        if len(turns) == len(frames):
            return turns
        if lead != self._lead:
            self._lead = lead
            self._gyro.reset()
        centroids = self._front.extract(frames[lead])
        rate = self._gyro.estimate(centroids)[0]
        if not rate:
            return turns
        rate_rad_s = alignment.reference_from_camera @ flip_if_mirrored(rate, centroids).rate_rad_s
        # The rate is half a period old, and may be changing.
        change = np.nan_to_num(rate_rad_s - self._last_rad_s)
        covariance = rate.covariance_rad2_s2 + np.outer(change, change) / 2
        self._last_rad_s, sigma_px_s = rate_rad_s, _sigma_px(covariance, centroids)
        for camera, offset_s in offsets_s.items():
            if camera not in turns and abs(offset_s) * sigma_px_s < _MAX_GHOST_PX:
                turns[camera] = rate_rad_s * offset_s
                self.covariances_rad2[camera] = covariance * offset_s**2
        return dict(sorted(turns.items()))


def _sigma_px(covariance_rad2: Array, centroids: Centroids) -> float:
    camera = centroids.camera
    levers_px = np.array([camera.fx, camera.fx, camera.width / 2])
    return float(np.sqrt(np.diag(covariance_rad2) @ levers_px**2))
