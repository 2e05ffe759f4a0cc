"""The learned spot, and the cutouts that it is learned from, as messages."""

from functools import lru_cache

import numpy as np

from star_tracker.errors import InputError
from star_tracker.model.spot import Cutout, Spot
from star_tracker_msgs import msg
from star_tracker_node.publishing import packed


@lru_cache(maxsize=1)
def spot_message(spot: Spot) -> msg.Spot:
    return msg.Spot(
        width=spot.size_px[0],
        height=spot.size_px[1],
        side=spot.tables.shape[1],
        tables=packed(spot.tables, "f"),
        offsets_px=packed(spot.offsets_px),
        phase_px=spot.phase_px.ravel(),
        step_px=spot.step_px,
        width_px=spot.width_px,
        radius_px=spot.radius_px,
        star_count=spot.star_count,
        centre_sigma_px=spot.centre_sigma_px,
    )


def read_spot(message: msg.Spot) -> Spot:
    if not message.side or len(message.tables) % message.side**2 or len(message.offsets_px) % 2:
        raise InputError("the guide's spot has tables or offsets of the wrong length")
    return Spot(
        (message.width, message.height),
        np.frombuffer(message.tables, np.float32).reshape(-1, message.side, message.side),
        np.reshape(message.offsets_px, (-1, 2)),
        message.phase_px.reshape(2, 2),
        message.step_px,
        message.width_px,
        message.radius_px,
        message.star_count,
        message.centre_sigma_px,
    )


def cutout_message(cutout: Cutout) -> msg.Cutout:
    return msg.Cutout(
        position_px=cutout.position_px,
        corner_px=cutout.corner_px,
        columns=cutout.pixels.shape[1],
        pixels=packed(cutout.pixels, "f"),
        noise=cutout.noise,
    )


def read_cutout(message: msg.Cutout) -> Cutout:
    pixels = np.frombuffer(message.pixels, np.float32)
    is_whole = message.columns and len(pixels) and not len(pixels) % message.columns
    if not (is_whole and np.isfinite(pixels).all() and message.noise > 0):
        raise InputError("a cutout must have whole rows of finite pixels, and some noise")
    pixels = pixels.reshape(-1, message.columns)
    return Cutout(message.position_px, message.corner_px, pixels, message.noise)
