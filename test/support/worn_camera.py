"""Frames of a camera with coma, and with blemishes that look like stars."""

import numpy as np

from helpers import draw_spots
from odd_spots import comet, glimpse

BLEMISHES_PX = np.array([[100.0, 90.0], [330.0, 400.0], [520.0, 170.0]])


def worn(light, _):
    return light + draw_spots(light.shape, BLEMISHES_PX, [2000] * len(BLEMISHES_PX))


def write_frames(folder, numbers):
    """Into the folder's `sky`."""
    (folder / "sky").mkdir()
    for number in numbers:
        np.save(folder / "sky" / f"{number:02}.npy", glimpse(comet, number, worn)[0].pixels)
    return folder
