"""Draw a frame's detections and identified stars on it."""

import cv2
import numpy as np

from star_tracker.imaging.background import to_mono
from star_tracker.maths.geometry import Array

# All chosen for the eye: a picture that fits a screen, with marks that do not hide the stars.
_LONGEST_SIDE_PX = 2000
_LABELLED_STARS = 25
_RING_RADIUS_PX = 7
_CAPTION_LEFT_PX, _CAPTION_LINE_PX = 8, 20
_CAPTION_MARGIN_PX = 5
_LABEL_SIZE, _CAPTION_SIZE = 0.4, 0.5  # OpenCV's font scale
_GREEN, _ORANGE, _WHITE = (90, 230, 120), (240, 160, 60), (255, 255, 255)
_BLACK_SKY_PERCENTILES, _WHITE_PERCENTILE = (5, 84), 99.9  # a JPEG's sky may be half one value
_SKY_REACH_PX = 15  # each way from a detection, so that its own light is a small part
_BRIGHTEST_SKY = 1 / 12  # of white, or a frame with few stars would show mostly noise
_LINEAR_NOISES = 15  # brighter light is compressed, or the sunlit Earth would leave the stars black


def annotate(
    pixels: Array, detected_px: Array, identified_px: Array, ids: Array, caption: str
) -> Array:
    """An RGB picture: identified stars in green with their numbers, other detections in orange."""
    picture = cv2.cvtColor(preview(pixels, detected_px), cv2.COLOR_GRAY2RGB)
    size, shrunk = np.array(pixels.shape[1::-1]), np.array(picture.shape[1::-1])

    def place(position_px: Array, shift: int = 0) -> tuple[int, int]:
        x, y = np.round((position_px + 0.5) * shrunk / size - 0.5)
        return int(x) + shift, int(y) - shift

    def write(text: str, at: tuple[int, int], scale: float, colour: tuple[int, int, int]) -> None:
        cv2.putText(picture, text, at, cv2.FONT_HERSHEY_SIMPLEX, scale, colour, 1, cv2.LINE_AA)

    for positions, colour in ((detected_px, _ORANGE), (identified_px, _GREEN)):
        for position in positions:
            cv2.circle(picture, place(position), _RING_RADIUS_PX, colour, 1, cv2.LINE_AA)
    for position, star_id in zip(identified_px[:_LABELLED_STARS], ids, strict=False):
        write(str(star_id), place(position, _RING_RADIUS_PX + 1), _LABEL_SIZE, _GREEN)
    for number, line in enumerate(caption.replace("°", " deg").splitlines(), 1):
        (width_px, _), _ = cv2.getTextSize(line, cv2.FONT_HERSHEY_SIMPLEX, _CAPTION_SIZE, 1)
        bottom_px = number * _CAPTION_LINE_PX + _CAPTION_MARGIN_PX
        # Darkened, or white letters would be lost on the sunlit Earth.
        picture[bottom_px - _CAPTION_LINE_PX : bottom_px, : width_px + 2 * _CAPTION_LEFT_PX] //= 4
        write(line, (_CAPTION_LEFT_PX, number * _CAPTION_LINE_PX), _CAPTION_SIZE, _WHITE)
    return picture


def preview(pixels: Array, detected_px: Array) -> Array:
    """The frame in 8 bits of grey, small enough for a screen, and stretched to show these stars."""
    mono = to_mono(pixels)
    size = np.array(mono.shape[::-1])
    shrunk = np.maximum(np.round(size * min(_LONGEST_SIDE_PX / size.max(), 1)), 1).astype(int)
    mono = cv2.resize(mono, shrunk.tolist(), interpolation=cv2.INTER_AREA)
    sky = _around(mono, detected_px * shrunk / size) if len(detected_px) else mono[::2, ::2]
    return _stretched(mono, sky)


def _around(mono: Array, positions_px: Array) -> Array:
    """The pixels near these places. They are sky, as a fisheye's black surround is not."""
    steps = np.arange(-_SKY_REACH_PX, _SKY_REACH_PX + 1)
    columns, rows = (
        np.clip(np.round(middles).astype(int)[:, None] + steps, 0, side - 1)
        for middles, side in zip(positions_px.T, mono.shape[::-1], strict=True)
    )
    return mono[rows[:, :, None], columns[:, None]]


def _stretched(mono: Array, sky_pixels: Array) -> Array:
    """8-bit pixels with a dark sky and white stars."""
    black, sky = np.percentile(sky_pixels, _BLACK_SKY_PERCENTILES)
    white = np.percentile(mono[::2, ::2], _WHITE_PERCENTILE)
    span = max(white - black, (sky - black) / _BRIGHTEST_SKY, 1e-9)
    noise = np.median(np.abs(np.diff(mono.ravel().astype(np.float32))))
    knee = _LINEAR_NOISES * noise or span
    shares = np.arcsinh((mono - black) / knee) / np.arcsinh(span / knee)
    return np.clip(np.round(255 * shares), 0, 255).astype(np.uint8)
