"""Stack the frames of an array into one frame of its reference camera, which is camera 0."""

from dataclasses import dataclass, replace

import numpy as np

from star_tracker.array.combining import Layer, Resampling, combine
from star_tracker.array.saturation import restore_peaks
from star_tracker.errors import InputError
from star_tracker.imaging.background import flatten
from star_tracker.imaging.defects import erase_hits
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.model.frame import Frame

# Where saturated pixels cannot be restored, resampling spreads their shortfall to their
# neighbours. Clipping the stack below saturation keeps those out of the fit too. A lower share
# would be safer, and would throw away more of each bright star.
_CLIPPING_SHARE = 0.75
_SHARPEST_STAR_PX = 0.7  # σ; the stack's cameras are not measured, so only plain hits are erased


@dataclass(frozen=True, eq=False)
class Placement:
    """Where one frame lies on the reference's pixels, as calibration found it.

    Attributes:
        lens: The camera that took the frame.
        reference_lens: The reference camera. Both are as fitted, if no calibration was given.
        reference_from_camera: The mount, and any turn between the two exposures.
        covariance_rad2: Of the mount.
        gain: The factor that brings the frame's starlight to the reference's.
    """

    lens: Camera
    reference_lens: Camera
    reference_from_camera: Array
    covariance_rad2: Array
    gain: float


@dataclass(frozen=True, eq=False)
class Stack:
    """The stacked frame, or None if no camera could be used, and why each camera was left out."""

    frame: Frame | None
    left_out: dict[int, str]


class Stacker:
    """Keeps each camera's resampling for as long as its placement stays the same."""

    def __init__(self, method: str) -> None:
        self._method = method
        self._resamplings: dict[int, tuple[tuple[object, ...], Resampling]] = {}

    def stack(
        self, frames: dict[int, Frame], placements: dict[int, Placement], reference: Camera
    ) -> Stack:
        """One frame of `reference`, with the stamp of the first camera in `frames`.

        Each camera but the reference needs a placement. The steps are those of Zhao, "Development
        of a low-cost multi-camera star tracker for small satellites":

        1. Take each frame's background away, and scale it to the reference's gain.
        2. Resample it onto the reference's pixels, undistorting and turning it in one step.
        3. Combine the frames pixel by pixel.
        """
        layers, left_out, ceiling, covariances_rad2 = [], {}, np.inf, []
        for camera, frame in frames.items():
            image = flatten(frame.pixels, frame.bayer)
            if image.blinded or image.headroom <= 0:
                left_out[camera] = "blinded" if image.blinded else "black"
                continue
            erase_hits(
                image, _SHARPEST_STAR_PX, bool(frame.bayer)
            )  # resampling would blur them into stars
            gain = placements[camera].gain if camera else 1.0
            if image.clipped and not restore_peaks(image):
                ceiling = min(ceiling, _CLIPPING_SHARE * image.headroom * gain)
            pixels, coverage = image.residual, np.ones_like(image.residual)
            if camera:
                _check_size(camera, pixels, placements[camera].lens)
                resampling = self._resampling(camera, placements[camera])
                pixels, coverage = resampling.apply(pixels), resampling.coverage
                covariances_rad2.append(placements[camera].covariance_rad2)
            _check_size(0, pixels, reference)
            layers.append(Layer(pixels * np.float32(gain), coverage, image.noise * gain))
        if not layers:  # the extractor can say what is wrong with the reference's own frame
            return Stack(frames.get(0), left_out)

        stacked = replace(
            frames[min(frames)],
            pixels=np.minimum(combine(layers, self._method), np.float32(ceiling)),
            camera=reference,
            bayer=None,
            pointing_covariance_rad2=_pointing_covariance(covariances_rad2, len(layers)),
        )
        return Stack(stacked, left_out)

    def _resampling(self, camera: int, placement: Placement) -> Resampling:
        reference, lens = placement.reference_lens, placement.lens
        key = reference, lens, placement.reference_from_camera.tobytes()
        if camera not in self._resamplings or self._resamplings[camera][0] != key:
            resampling = Resampling(reference, lens, placement.reference_from_camera)
            self._resamplings[camera] = key, resampling
        return self._resamplings[camera][1]


def _check_size(camera: int, pixels: Array, lens: Camera) -> None:
    if pixels.shape != (lens.height, lens.width):
        raise InputError(
            f"camera {camera} was aligned at another size: "
            f"{pixels.shape[1]}×{pixels.shape[0]} is not {lens.width}×{lens.height}"
        )


def _pointing_covariance(mounts_rad2: list[Array], layers: int) -> Array:
    """How far the errors of m mounts, with covariances Pᵢ, move a stack of n layers.

    The stack moves by the mean error, Σ eᵢ / n. Each mount is the difference of two attitudes, so
    half of Pᵢ is the reference's own and common to all. That gives (m + 1) Σ Pᵢ / 2n².
    """
    return sum(mounts_rad2, np.zeros((3, 3))) * (len(mounts_rad2) + 1) / (2 * layers**2)
