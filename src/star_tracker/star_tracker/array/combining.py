"""Resample cameras onto the reference's pixels, and combine them."""

from dataclasses import dataclass

import cv2
import numpy as np

from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.native import kernels

_NODE_PX = 8  # between pixels that are mapped exactly
_FEATHER_PX = 12  # a camera fades in over this much, so that its edge shifts no star
_METHODS = {"mean": 0, "median": 1, "min_max": 1, "sigma_clip": 2}  # as in native/stack.c

# Linear interpolation would blur and skew the spots, and cubic would shift them.
_PHASES = 256
_OFFSETS = np.arange(-3, 5) - np.linspace(0, 1, _PHASES + 1)[:, None]
_WINDOWED = np.sinc(_OFFSETS) * np.sinc(_OFFSETS / 4)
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
        # Far outside its field a lens model folds back in.
        outside = rays[:, 2] < camera.unproject(np.full((1, 2), -4.0 * _NODE_PX))[0, 2] ** 1.3
        coarse[outside.reshape(nodes.shape[:2])] = -1e4
        depths_px = (camera.centre_px - np.abs(coarse - camera.centre_px)).min(axis=2)

        def to_every_pixel(values: Array) -> Array:
            fine = cv2.resize(values.astype(np.float32), None, fx=_NODE_PX, fy=_NODE_PX)
            return fine[_NODE_PX:, _NODE_PX:][: reference.height, : reference.width]

        self._map = np.ascontiguousarray(to_every_pixel(coarse))
        self.coverage = np.clip(to_every_pixel((depths_px - 4) / _FEATHER_PX), 0, 1, order="C")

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
    noises = np.array([layer.noise for layer in layers], np.float32)
    trusts = np.minimum((np.median(noises) / noises) ** 2, 4).astype(np.float32)
    images = [image for layer in layers for image in (layer.pixels, layer.coverage)]
    stack = np.empty_like(layers[0].pixels)
    kernels.combine_layers(trusts, noises, _METHODS[method], stack, *images)
    return stack
