"""Find candidate stars: a matched filter, then the connected region around each peak."""

import math
from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

from star_tracker.imaging.background import FlatImage, tile_statistics
from star_tracker.maths.geometry import Array, median
from star_tracker.native import kernels

# Mirrors Region in native/regions.c.
_FIELDS = "x y xx xy yy area height noise sum top_pixel beside_top thinnest"
REGION = np.dtype([(name, float) for name in _FIELDS.split()])
HALF_HEIGHT_AREA = 2 * math.pi * math.log(2)  # of a Gaussian, in units of σ²
MAX_REMAP_PX = 32766  # the longest side that OpenCV's remap accepts
# The rest are chosen.
_SHARPNESS_MARGIN = 0.4  # for noise, and for spots that are sharper than the frame's average
_SHARP_SNR = 5  # of the top pixel: below it, noise hides whether its neighbours are lit
_MAX_HIT_PIXELS = 6  # a region with more light than this many top pixels is a star with a spike
_CAPACITY = 200_000  # regions, which bounds memory
_PIXELS_PER_REGION, _SPARE_REGIONS = 100, 10  # no star field is denser
_FILTER_REACH_WIDTHS = 2  # longer taps cost time, and add under 1% to the signal to noise
# Noise tiles and their row steps grow with the filter's width, to hold as many independent
# samples; tiles only so far, to stay local.
_NOISE_TILE_PX, _MAX_TILE_SCALE, _NOISE_ROW_STEP = 64, 3, 4
_OFFSET_SIGMAS = 0.3  # a smaller offset of the filtered sky hardly moves the threshold
_NOISY_TILE_RATIO = 1.4  # a tile this much noisier than those around it keeps its own value
_SAME_NOISE_SHARE = 0.1  # tiles this near the median differ only by sampling error
_MAX_ELONGATION = 0.6  # (a² − b²) / (a² + b²) for axes of 2 to 1


@dataclass(eq=False)
class Filtered:
    """An image under a Gaussian filter."""

    image: FlatImage
    width_px: float
    pixels: Array
    noise_gain: float  # what the filter does to white noise


@lru_cache(maxsize=16)
def gaussian_taps(width_px: float) -> tuple[Array, float]:
    """Out to 2σ, and the noise gain of using them along both rows and columns."""
    taps = cv2.getGaussianKernel(
        2 * math.ceil(_FILTER_REACH_WIDTHS * width_px) + 1, width_px, cv2.CV_32F
    ).ravel()
    return taps, float(taps @ taps)


def sharpest_share(spot_width_px: float) -> float:
    """Of a pixel's light, the least that optics can put on the pixels beside it."""
    return _SHARPNESS_MARGIN * math.exp(-0.5 / spot_width_px**2)


class FilteredImage(Filtered):
    """A whole frame under the filter, and its noise.

    Noise is measured after filtering, so that it is right where neighbouring pixels are
    correlated, as in a JPEG or a resampled stack.
    """

    def __init__(self, image: FlatImage, width_px: float) -> None:
        taps, noise_gain = gaussian_taps(width_px)
        pixels = cv2.sepFilter2D(image.residual, -1, taps, taps, borderType=cv2.BORDER_CONSTANT)
        super().__init__(image, width_px, pixels, noise_gain)
        step = math.ceil(width_px)
        means, noise = tile_statistics(
            self.pixels,
            _NOISE_TILE_PX * min(step, _MAX_TILE_SCALE),
            row_step=_NOISE_ROW_STEP * step,
        )
        typical, offset = median(noise), median(means)
        if offset > _OFFSET_SIGMAS * typical:  # noise cut off at zero biases the first level
            for plane in (self.pixels, image.residual):
                plane -= offset
        around = cv2.medianBlur(noise, 3)  # one tile alone is too noisy a measure
        noise = np.where(noise > _NOISY_TILE_RATIO * around, noise, around)
        noise[np.abs(noise - typical) < _SAME_NOISE_SHARE * typical] = typical
        self.noise = typical / self.noise_gain  # of one unfiltered pixel, as a spot meets it
        self.noise_tiles = np.maximum(noise, np.float32(image.noise_floor * self.noise_gain))

    def noise_at(self, positions_px: Array) -> Array:
        """The noise of one unfiltered pixel at each position."""
        shape = np.array(self.noise_tiles.shape)
        places = positions_px[:, ::-1] * (shape / self.pixels.shape)
        tiles = np.clip(places, 0, shape - 1).astype(int)
        return self.noise_tiles[tiles[:, 0], tiles[:, 1]] / self.noise_gain

    def regions(self, threshold_snr: float) -> Array:
        """REGION records, the highest first, whose `noise` is that of one unfiltered pixel."""
        regions = np.empty(
            min(self.pixels.size // _PIXELS_PER_REGION + _SPARE_REGIONS, _CAPACITY), REGION
        )
        count = kernels.find_regions(
            self.pixels, self.image.residual, self.noise_tiles, threshold_snr, regions
        )
        regions = regions.take(np.argsort(-regions["height"][:count], kind="stable"))
        regions["noise"] /= self.noise_gain
        return regions

    def too_sharp(self, regions: Array, spot_width_px: float) -> Array:
        """Hot pixels and particle hits: far less light beside the top pixel than optics put."""
        top, noise = regions["top_pixel"], regions["noise"]
        beside = np.minimum(regions["beside_top"], regions["thinnest"] + noise)
        sharp = (top > _SHARP_SNR * noise) & (beside < sharpest_share(spot_width_px) * top)
        return sharp & (regions["height"] * 2 * math.pi * self.width_px**2 < _MAX_HIT_PIXELS * top)


def is_round(regions: Array) -> Array:
    elongation = np.hypot(regions["xx"] - regions["yy"], 2 * regions["xy"])
    return elongation < _MAX_ELONGATION * (regions["xx"] + regions["yy"])
