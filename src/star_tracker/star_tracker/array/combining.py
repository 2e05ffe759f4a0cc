"""Resample cameras onto the reference's pixels, and combine them."""

from dataclasses import dataclass
from functools import reduce

import cv2
import numpy as np

from star_tracker.camera import Camera
from star_tracker.geometry import Array

_NODE_PX = 8  # between pixels that are mapped exactly
_FEATHER_PX = 12  # a camera fades in over this much, so that its edge shifts no star
# The noise of the median of n equal cameras, times √n.
_MEDIAN_NOISE = np.array([1, 1, 1, 1.16, 1.09], np.float32)


class Resampling:
    """One map that undistorts a camera, turns it, and distorts it as the reference is."""

    def __init__(self, reference: Camera, camera: Camera, reference_from_camera: Array) -> None:
        columns, rows = (
            (np.arange(-1, side // _NODE_PX + 2) + 0.5) * _NODE_PX - 0.5
            for side in (reference.width, reference.height)
        )
        nodes = np.stack(np.meshgrid(columns, rows), axis=-1)
        rays = reference.unproject(nodes) @ reference_from_camera
        coarse = camera.project(rays).reshape(nodes.shape)
        # Far outside its field a lens model folds back in.
        outside = rays[:, 2] < camera.unproject(np.full((1, 2), -4.0 * _NODE_PX))[0, 2] ** 1.3
        coarse[outside.reshape(nodes.shape[:2])] = -1e4
        fine = cv2.resize(coarse.astype(np.float32), None, fx=_NODE_PX, fy=_NODE_PX)
        self._map = fine[_NODE_PX:, _NODE_PX:][: reference.height, : reference.width].copy()
        depth_px = np.minimum(
            *(
                centre - np.abs(self._map[..., axis] - centre)
                for axis, centre in enumerate(camera.centre_px.tolist())
            )
        )
        self.coverage = np.clip(depth_px / _FEATHER_PX, 0, 1)

    def apply(self, image: Array) -> Array:
        # Linear interpolation is the one kind that leaves every centroid exactly in place.
        return cv2.remap(image, self._map, None, cv2.INTER_LINEAR)


@dataclass(frozen=True, eq=False)
class Layer:
    """One camera on the reference's pixels, with no background and the reference's gain."""

    pixels: Array
    coverage: Array  # 0 to 1
    noise: float


def combine(layers: list[Layer], method: str) -> Array:
    """The stack. Where fewer cameras see, it is dimmed until its noise is the same as elsewhere,
    so that a noisier border makes no false stars."""
    typical = float(np.median([layer.noise for layer in layers]))
    trust = [min((typical / layer.noise) ** 2, 4.0) for layer in layers]
    weights = [layer.coverage * weight for layer, weight in zip(layers, trust, strict=True)]
    variance = sum(weight * layer.coverage for weight, layer in zip(weights, layers, strict=True))
    dimming = sum(weights) / np.sqrt(variance * sum(trust) + np.float32(1e-12))

    if method != "mean" and len(layers) > 2:
        middle, counts = _middle(layers)
        if method != "sigma_clip":
            return middle * dimming * (_MEDIAN_NOISE[len(layers)] / _MEDIAN_NOISE[counts])
        # Spots differ a little from camera to camera, so the limit grows with the light.
        slack = np.abs(middle) * 0.6 + (counts < 3) * np.float32(1e30)
        for weight, layer in zip(weights, layers, strict=True):
            weight *= np.abs(layer.pixels - middle) <= slack + 3.5 * layer.noise
    total = sum(weight * layer.pixels for weight, layer in zip(weights, layers, strict=True))
    return total * dimming / (sum(weights) + np.float32(1e-12))


def _middle(layers: list[Layer]) -> tuple[Array, Array]:
    """The mean without the highest and lowest, which for four cameras or fewer is the median."""
    covered = [layer.coverage > 0 for layer in layers]
    counts = reduce(np.add, (mask.view(np.uint8) for mask in covered))
    pairs = list(zip(covered, layers, strict=True))
    total = sum(layer.pixels * mask for mask, layer in pairs)
    highest = reduce(
        np.maximum, (np.where(mask, layer.pixels, np.float32(-1e30)) for mask, layer in pairs)
    )
    lowest = reduce(
        np.minimum, (np.where(mask, layer.pixels, np.float32(1e30)) for mask, layer in pairs)
    )
    clipped = counts > 2
    divisors = np.array([1, 1, 2, 1, 2], np.float32)[counts]
    return (total - clipped * (highest + lowest)) / divisors, counts
