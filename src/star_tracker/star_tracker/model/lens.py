"""A lens as the stars have shown it, and how it differs from its calibration."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from star_tracker.errors import InputError
from star_tracker.maths import warp
from star_tracker.maths.geometry import Array, inverse
from star_tracker.model.camera import Camera, pixel_grid


@dataclass(frozen=True, eq=False)
class LensEstimate:
    """A camera, the small warp of its pixels that its model cannot hold, and how sure both are.

    Attributes:
        camera: The nearest that a calibration file can hold. Its principal point is the one that
            was given, as that pixel defines the optical frame's z axis.
        terms_px: Of the warp, which moves a measured pixel to where `camera` would have put it.
        covariance_px2: Of those terms. It includes the doubt in the focal length and distortion.
    """

    camera: Camera
    terms_px: Array
    covariance_px2: Array

    def __post_init__(self) -> None:
        count = warp.TERM_COUNT
        if np.shape(self.terms_px) != (count,) or np.shape(self.covariance_px2) != (count, count):
            raise InputError(f"a lens estimate needs {count} terms, and their covariance")
        if not np.isfinite(self.terms_px.sum() + self.covariance_px2.sum()):
            raise InputError("the lens estimate holds a number that is not finite")

    @classmethod
    def exactly(cls, camera: Camera) -> "LensEstimate":
        """A calibration, taken as it is."""
        return cls(camera, np.zeros(warp.TERM_COUNT), warp.covariance_of({}))

    def straighten(self, pixels: Array) -> Array:
        """Where `camera` would have put the stars that were measured at these pixels (n, 2)."""
        return pixels + warp.basis(self.camera, pixels).dot(self.terms_px)

    def pixel_covariances_px2(self, pixels: Array) -> Array:
        """How unsure the lens leaves each of them: (n, 2, 2)."""
        shifts = warp.basis(self.camera, pixels)
        return shifts @ self.covariance_px2 @ shifts.transpose(0, 2, 1)

    def turn_slopes(self, pixels: Array, variances_px2: Array) -> Array:
        """How a rotation that is fitted to these stars moves with each term: (3, terms).

        With F their flows, W their weights and B the warp's basis, it is (FᵀWF)⁻¹ FᵀWB.
        """
        flows = self.camera.project_with_flows(self.camera.unproject(pixels))[1]
        weighted = (flows / variances_px2[:, None, None]).reshape(-1, 3).T
        shifts = warp.basis(self.camera, pixels).reshape(-1, warp.TERM_COUNT)
        return inverse(weighted.dot(flows.reshape(-1, 3))).dot(weighted.dot(shifts))

    @cached_property
    def worst_px(self) -> float:
        """The largest σ that the lens leaves on any pixel."""
        covariances = self.pixel_covariances_px2(pixel_grid(self.camera, 5))
        return math.sqrt(max(covariances.trace(axis1=1, axis2=2).max(), 0))

    @cached_property
    def root_px(self) -> Array:
        """L, where the covariance is L Lᵀ. With slopes S by the terms, a result's is S L (S L)ᵀ."""
        variances, axes = np.linalg.eigh(self.covariance_px2)
        # The symmetric root changes smoothly from one estimate to the next.
        return axes * np.sqrt(np.maximum(variances, 0)) @ axes.T

    def spread(self, slopes: Array) -> Array:
        """The covariance that the lens gives to anything with these slopes by its terms."""
        covariance = slopes.dot(self.covariance_px2).dot(slopes.T)
        return (covariance + covariance.T) / 2


class CalibrationChange(NamedTuple):
    """How the lens that the stars show differs from the camera that was given.

    Attributes:
        focal_share: By which the focal length, or the scale at the centre, is longer.
        centre_px: How far the lens's centre has moved; 0 unless the stars show it clearly.
        corner_px: How far the stars put the image's corners from the calibration.
        cause: What would explain it, such as `turned by 180°` or `cropped`; or empty.
    """

    focal_share: float
    centre_px: float
    corner_px: float
    cause: str = ""

    def __str__(self) -> str:
        scale = f"{abs(self.focal_share):.2%} {'longer' if self.focal_share > 0 else 'shorter'}"
        moved = f", the centre has moved {self.centre_px:.0f} px" if self.centre_px else ""
        cause = f"; the image seems {self.cause} since it was calibrated" if self.cause else ""
        return (
            f"off by up to {self.corner_px:.1f} px at the corners: "
            f"the focal length is {scale}{moved}{cause}"
        )
