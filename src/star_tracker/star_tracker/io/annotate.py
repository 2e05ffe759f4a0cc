"""Draw a frame's detections and identified stars on it."""

import cv2
import numpy as np

from star_tracker.imaging.background import to_mono
from star_tracker.maths.geometry import Array

_LONGEST_SIDE_PX = 2000
_LABELLED_STARS = 25
_GREEN, _ORANGE, _WHITE = (90, 230, 120), (240, 160, 60), (255, 255, 255)


def annotate(
    pixels: Array, detected_px: Array, identified_px: Array, ids: Array, caption: str
) -> Array:
    """An RGB picture: identified stars in green with their numbers, other detections in orange."""
    mono = to_mono(pixels)
    scale = min(_LONGEST_SIDE_PX / max(mono.shape), 1)
    mono = cv2.resize(mono, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    black, grey, white = np.percentile(mono[::2, ::2], [5, 50, 99.9])
    span = max(white - black, 12 * (grey - black), 1e-9)
    picture = cv2.cvtColor(
        np.clip((mono - black) * (255 / span), 0, 255).astype(np.uint8), cv2.COLOR_GRAY2RGB
    )

    def place(position_px: Array, shift: int = 0) -> tuple[int, int]:
        x, y = np.round((position_px + 0.5) * scale - 0.5)
        return int(x) + shift, int(y) - shift

    def write(text: str, at: tuple[int, int], size: float, colour: tuple[int, int, int]) -> None:
        cv2.putText(picture, text, at, cv2.FONT_HERSHEY_SIMPLEX, size, colour, 1, cv2.LINE_AA)

    for positions, colour in ((detected_px, _ORANGE), (identified_px, _GREEN)):
        for position in positions:
            cv2.circle(picture, place(position), 7, colour, 1, cv2.LINE_AA)
    for position, star_id in zip(identified_px[:_LABELLED_STARS], ids, strict=False):
        write(str(star_id), place(position, 8), 0.4, _GREEN)
    write(caption.replace("°", " deg"), (8, 20), 0.5, _WHITE)
    return picture
