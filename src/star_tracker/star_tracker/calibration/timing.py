"""Make up for cameras that expose at different moments while the array turns."""

from dataclasses import dataclass

import numpy as np

from star_tracker.maths.geometry import MIRROR_AXIS, Array
from star_tracker.model.camera import Camera
from star_tracker.model.frame import Frame
from star_tracker.settings import Settings
from star_tracker.tracker import Tracker

_SIMULTANEOUS_S = 2e-5  # at 10°/s, a hundredth of a pixel for a focal length of 3000 px
# How unsure the turn between two exposures may be, as 1σ in the image. More lets a camera in
# sooner, and doubles or widens the stars: this is under half of a usual spot's σ.
_MAX_GHOST_PX = 0.4


@dataclass(frozen=True, eq=False)
class ExposureTurn:
    """The turn from the lead camera's exposure to another's, about the reference's axes."""

    vector_rad: Array
    covariance_rad2: Array


_NO_TURN = ExposureTurn(np.zeros(3), np.zeros((3, 3)))


class ExposureTurns:
    """Tracks one camera alone, the lead, to learn how far the array turns between exposures."""

    def __init__(self, settings: Settings) -> None:
        self._tracker = Tracker(settings)
        self._lead, self._last_rad_s = 0, np.full(3, np.nan)

    def measure(
        self, frames: dict[int, Frame], lead: int, reference_from_lead: Array
    ) -> dict[int, ExposureTurn]:
        """The turn of each camera for which it is known well enough.

        1. The lead camera's last two frames give the rate ω, with covariance P.
        2. That rate is half a period old. If it changed by Δ since the frame before, it may
           have changed as much again, so P ← P + Δ Δᵀ / 2.
        3. A camera that exposed t after the lead has turned by ω t, with covariance P t².
        """
        offsets_s = {
            camera: (frame.stamp_ns - frames[lead].stamp_ns) / 1e9
            for camera, frame in sorted(frames.items())
        }
        turns = {
            camera: _NO_TURN
            for camera, offset_s in offsets_s.items()
            if abs(offset_s) < _SIMULTANEOUS_S
        }
        if len(turns) == len(frames):
            return turns
        if lead != self._lead:
            self._lead = lead
            self._tracker.reset()
        report = self._tracker.process(frames[lead])
        if not (rate := report.rate):
            return turns
        # Images are stacked as they are stored, mirrored or not.
        as_stored = rate.rate_rad_s * (MIRROR_AXIS if report.centroids.mirrored else 1)
        rate_rad_s = reference_from_lead @ as_stored
        change = np.nan_to_num(rate_rad_s - self._last_rad_s)
        self._last_rad_s = rate_rad_s
        covariance = rate.covariance_rad2_s2 + np.outer(change, change) / 2
        sigma_px_s = _sigma_px(covariance, report.centroids.camera)
        for camera, offset_s in offsets_s.items():
            if camera not in turns and abs(offset_s) * sigma_px_s < _MAX_GHOST_PX:
                turns[camera] = ExposureTurn(rate_rad_s * offset_s, covariance * offset_s**2)
        return dict(sorted(turns.items()))


def _sigma_px(covariance_rad2: Array, camera: Camera) -> float:
    """How far an unsure turn moves a star at the image's edge."""
    levers_px = np.array([camera.fx, camera.fx, camera.width / 2])
    return float(np.sqrt(np.diag(covariance_rad2) @ levers_px**2))
