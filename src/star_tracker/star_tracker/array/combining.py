"""Resample cameras onto the reference's pixels, and combine them."""

from dataclasses import dataclass

import cv2
import numpy as np

from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.native import kernels

# Between pixels that are mapped exactly. The map is all but straight over this much, and mapping
# every pixel would take 64 times as long.
_NODE_PX = 8
_LOBES = 4  # of the Lanczos kernel, and so the margin that it needs; as in native/stack.c
# Far outside its field a lens model folds back in, and the pixel there belongs to another ray.
_SAME_RAY_RAD = 1e-6
_NOWHERE_PX = -1e4  # so far out that no interpolation between nodes brings it into the image
_MAX_WEIGHT = 4.0  # against the median camera's, so that one that is nearly black cannot take over
_FEATHER_PX = 12  # a camera fades in over this much, so that its edge shifts no star
_METHODS = {"mean": 0, "median": 1, "min_max": 1, "sigma_clip": 2}  # as in native/stack.c

# Linear interpolation would blur and skew the spots, and cubic would shift them.
_PHASES = 256  # a place is rounded by at most 0.002 px
_OFFSETS = np.arange(1 - _LOBES, 1 + _LOBES) - np.linspace(0, 1, _PHASES + 1)[:, None]
_WINDOWED = np.sinc(_OFFSETS) * np.sinc(_OFFSETS / _LOBES)
_LANCZOS = (_WINDOWED / _WINDOWED.sum(axis=1, keepdims=True)).astype(np.float32)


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
        outside = np.abs(camera.unproject(coarse) - rays).max(axis=1) > _SAME_RAY_RAD
        if reference.is_fisheye:  # its model may end before the frame does
            outside |= ~reference.has_rays(nodes.reshape(-1, 2))
        coarse[outside.reshape(nodes.shape[:2])] = _NOWHERE_PX
        depths_px = (camera.centre_px - np.abs(coarse - camera.centre_px)).min(axis=2)

        def to_every_pixel(values: Array) -> Array:
            fine = cv2.resize(values.astype(np.float32), None, fx=_NODE_PX, fy=_NODE_PX)
            return fine[_NODE_PX:, _NODE_PX:][: reference.height, : reference.width]

        self._map = np.ascontiguousarray(to_every_pixel(coarse))
        self.coverage = np.clip(to_every_pixel((depths_px - _LOBES) / _FEATHER_PX), 0, 1, order="C")

    def apply(self, image: Array) -> Array:
        """Of a contiguous float32 image. OpenCV's Lanczos remap takes several times as long."""
        out = np.empty_like(self.coverage)
        kernels.resample(image, self._map, _LANCZOS, out)
        return out


@dataclass(frozen=True, eq=False)
class Layer:
    """One camera on the reference's pixels, with no background and the reference's gain."""

    pixels: Array  # both contiguous float32
    coverage: Array  # 0 to 1
    noise: float


def combine(layers: list[Layer], method: str) -> Array:
    """Combine the layers pixel by pixel, by one of the methods in Zhao's review of stacking.

    1. Each layer weighs 1 / noise², times its coverage at that pixel.
    2. `mean` is the weighted mean. Where three or more cameras see, `median` and `min_max` drop
       the highest and lowest values, which for up to four cameras is the same thing.
       `sigma_clip` is the weighted mean of the values that are near that median.
    3. Where fewer cameras see, the result is dimmed until its noise is the same as elsewhere.
    """
    noises = np.array([layer.noise for layer in layers], np.float32)
    weights = np.minimum((np.median(noises) / noises) ** 2, _MAX_WEIGHT).astype(np.float32)
    images = [image for layer in layers for image in (layer.pixels, layer.coverage)]
    stack = np.empty_like(layers[0].pixels)
    kernels.combine_layers(weights, noises, _METHODS[method], stack, *images)
    return stack
