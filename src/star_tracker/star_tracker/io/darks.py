"""A file of dark frames: choose one for an image, bring it to the image's form, and check it."""

import logging
import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from star_tracker.errors import InputError
from star_tracker.imaging.dark_match import HotPixels, Match, left_count, match_dark, spike_count
from star_tracker.imaging.defects import subtract_dark
from star_tracker.io.images import RawImage, read_all_images
from star_tracker.maths.geometry import Array
from star_tracker.model.frame import MAX_PIXELS

# Whether x and y are reversed, as programs and drivers may have them.
_FLIPS = {
    "": (False, False), "flipped top to bottom": (False, True),
    "flipped left to right": (True, False), "turned by 180°": (True, True),
}  # fmt: skip
_MOST_FRAMES = 1000
# Chosen.
_SCALE_TOLERANCE = 0.02  # within this, and the errors, the dark is taken as it is
_SCALE_SIGMAS = 3.0
_MOST_LEFT_SHARE = 0.25  # of the hot pixels; some flicker, and some lie under stars
_FEWEST_LEFT = 3
_FEWEST_SPIKES = 10  # fewer may be particle hits


@dataclass(frozen=True, eq=False)
class _Dark:
    pixels: Array
    exposure_s: float
    bottom_up: bool | None
    full_scale: float | None  # see `_full_scale`

    @cached_property
    def hot(self) -> HotPixels:
        return HotPixels.of(self.pixels)


@dataclass(frozen=True, eq=False)
class _Choice:
    dark: _Dark
    flip: str
    hot: HotPixels  # after the flip
    expected_scale: float
    match: Match

    @property
    def scale(self) -> float:
        return (
            self.match.scale if _departs(self.match, self.expected_scale) else self.expected_scale
        )


@dataclass(frozen=True, eq=False)
class _Prepared:
    kind: object  # of the images that it serves
    choice: _Choice
    pixels: Array

    def still_fits(self, pixels: Array) -> bool:
        """The gain or the temperature may change with no word in a header."""
        match = match_dark(self.choice.hot, pixels, self.choice.scale)
        return not (match.is_refuted or _departs(match, self.choice.scale))


class Darks:
    """Headers often omit the row order and the scale, so the hot pixels have the last word."""

    def __init__(self, path: str) -> None:
        self._path, self._darks = path, _read(path)
        self._prepared: _Prepared | None = None
        self._said: set[str] = set()
        self._has_checked = False

    def subtract(self, image: RawImage, exposure_s: float) -> Array:
        pixels = image.pixels
        kind = pixels.shape, pixels.dtype, exposure_s, image.bottom_up
        if (last := self._prepared) and last.kind == kind and last.still_fits(pixels):
            return subtract_dark(pixels, last.pixels)
        choice = self._choose(image, exposure_s)
        dark = _reshaped(choice, pixels)
        cleaned = subtract_dark(pixels, dark)
        # An image that cannot show the hot pixels, such as a blinded one, settles nothing.
        if choice.match.is_found or len(choice.hot.excesses) < _FEWEST_LEFT:
            self._prepared = _Prepared(kind, choice, dark)
        if choice.flip:
            self._say("flip", f"is {choice.flip}, to match the images")
        if choice.scale != 1:
            self._say("scale", f"is multiplied by {choice.scale:.5g}, to match the images")
        if not self._has_checked:
            self._check(choice.hot, pixels, cleaned)
        return cleaned

    def _choose(self, image: RawImage, exposure_s: float) -> _Choice:
        shape = image.pixels.shape
        darks = [dark for dark in self._darks if dark.pixels.shape in (shape, shape[:2])]
        if not darks:
            raise InputError(
                f"the dark frame's shape is {self._darks[0].pixels.shape}, but the image's is "
                f"{shape}: {self._path} needs the same binning, window and colour"
            )
        if exposure_s and all(dark.exposure_s for dark in darks):
            darks = [min(darks, key=lambda dark: abs(math.log(dark.exposure_s / exposure_s)))]
        choices = [_best_flip(dark, image) for dark in darks]
        if found := [choice for choice in choices if choice.match.is_found]:
            return min(found, key=lambda c: abs(math.log(c.match.scale / c.expected_scale)))
        if not (possible := [choice for choice in choices if not choice.match.is_refuted]):
            raise InputError(
                f"the dark frame {self._path} does not remove this image's hot pixels: of its own "
                f"{choices[0].match.plain} plainest, the image has {choices[0].match.seen}, and no "
                "flip helps. It may be of another camera or window, or subtracted already"
            )
        return possible[0]

    def _check(self, hot: HotPixels, before: Array, after: Array) -> None:
        """First at the dark's own hot pixels, then for any that it lacks."""
        left, total = left_count(hot, before, after)
        if left < max(_FEWEST_LEFT, _MOST_LEFT_SHARE * total):
            left, total = spike_count(after), spike_count(before)
            left *= left >= max(_FEWEST_SPIKES, _MOST_LEFT_SHARE * total)
        self._has_checked = bool(np.ptp(before))
        if left:
            self._say(
                "left",
                f"leaves {left} of {max(left, total)} hot pixels: take one at the images' "
                "exposure, gain and temperature",
            )

    def _say(self, subject: str, words: str) -> None:
        if subject not in self._said:
            self._said.add(subject)
            logging.getLogger(__name__).warning("the dark frame %s %s", self._path, words)


def _read(path: str) -> list[_Dark]:
    """Frames that state the same exposure are averaged."""
    groups: dict[object, list[_Dark]] = defaultdict(list)
    pixel_count = 0
    for count, image in enumerate(read_all_images(path), 1):
        pixel_count += image.pixels.shape[0] * image.pixels.shape[1]
        if count > _MOST_FRAMES or pixel_count > MAX_PIXELS:
            raise InputError(
                f"{path}: dark frames are limited to {_MOST_FRAMES} in a file, and "
                f"{MAX_PIXELS // 10**6} MP in all"
            )
        pixels = np.nan_to_num(image.pixels.astype(np.float32), posinf=0, neginf=0)
        dark = _Dark(pixels, image.exposure_s, image.bottom_up, _full_scale(image.pixels))
        groups[pixels.shape, image.exposure_s or -count, image.bottom_up].append(dark)
    if not groups:
        raise InputError(f"{path}: the file holds no image")
    return [
        replace(group[0], pixels=np.mean([dark.pixels for dark in group], axis=0))
        for group in groups.values()
    ]


def _full_scale(pixels: Array) -> float | None:
    """White: the integer type's, 1 for floats that stay under it, and None for floats in counts."""
    if pixels.dtype.kind == "f":
        return 1.0 if np.nan_to_num(pixels, posinf=0).max() <= 1 else None
    return 255.0 if pixels.itemsize == 1 else 65535.0


def _expected_scale(dark: _Dark, pixels: Array) -> float:
    ours, theirs = _full_scale(pixels), dark.full_scale
    if 1 in (ours, theirs):
        return (ours or 65535.0) / (theirs or 65535.0)
    return 1.0


def _best_flip(dark: _Dark, image: RawImage) -> _Choice:
    """The flip under which the image shows most hot pixels; the headers' if it shows none."""
    orders = dark.bottom_up, image.bottom_up
    stated = (False, None not in orders and orders[0] != orders[1])
    scale, last = _expected_scale(dark, image.pixels), np.array(dark.pixels.shape[1::-1]) - 1
    choices = []
    for name, flip in sorted(_FLIPS.items(), key=lambda item: item[1] != stated):
        places_px = np.where(flip, last - dark.hot.places_px, dark.hot.places_px)
        hot = replace(dark.hot, places_px=places_px)
        choices.append(_Choice(dark, name, hot, scale, match_dark(hot, image.pixels, scale)))
    return max(choices, key=lambda choice: choice.match.is_found * choice.match.seen)


def _departs(match: Match, scale: float) -> bool:
    return abs(match.scale - scale) > _SCALE_TOLERANCE * scale + _SCALE_SIGMAS * match.scale_error


def _reshaped(choice: _Choice, pixels: Array) -> Array:
    x_step, y_step = (-1 if is_reversed else 1 for is_reversed in _FLIPS[choice.flip])
    dark = choice.dark.pixels[::y_step, ::x_step] * np.float32(choice.scale)
    return dark if dark.ndim == pixels.ndim else np.broadcast_to(dark[..., None], pixels.shape)
