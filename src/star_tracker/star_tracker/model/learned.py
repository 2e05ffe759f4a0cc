"""What the stars have taught of one camera, beyond its standard calibration."""

from dataclasses import replace
from typing import NamedTuple

from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.model.lens import LensEstimate
from star_tracker.model.spot import Spot


class Learned(NamedTuple):
    """The lens was fitted to stars that were placed with the spot, so the two go together."""

    lens: LensEstimate | None = None
    spot: Spot | None = None
    defects: Array | None = None  # each one's x, y, votes, and whether it looks like a star


def learned_of(camera: Camera | None) -> Learned:
    return (camera and camera.learned) or Learned()


def with_learned(camera: Camera, learned: Learned) -> Camera:
    """A copy of the camera that carries these. If there is a lens, its camera is the one copied."""
    lens, spot, defects = learned
    kept = replace(lens.camera if lens else camera, focal_tolerance=0.0, response=camera.response)
    if lens:
        is_exact = not (lens.terms_px.any() or lens.covariance_px2.any())
        lens = None if is_exact else replace(lens, camera=replace(kept))
    spot = spot if spot and spot.size_px == kept.size else None
    defects = defects if defects is not None and len(defects) else None
    if lens or spot or defects is not None:
        object.__setattr__(kept, "learned", Learned(lens, spot, defects))
    return kept
