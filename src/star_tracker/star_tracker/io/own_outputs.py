"""Tell the plots and WCS files that we wrote from a user's pictures."""

import re
from pathlib import Path

import numpy as np

from star_tracker.io.outputs import MARK

_START_BYTES = 4 * 2880  # the mark is in a picture's first chunk, or at the end of a WCS header
_PNG, _RGB_8_BITS = b"\x89PNG", b"\x08\x02"

# Release 0.1.0 left no mark, so its files are known by what only they have.
_WCS_KEY = re.compile(
    rb"(SIMPLE|BITPIX|NAXIS\d?|BSCALE|BZERO|RADESYS|LONPOLE|C(TYPE|UNIT|RVAL|RPIX)\d|CD\d_\d"
    rb"|[AB]_(ORDER|\d_\d)|END)? *"
)
_CHART_SIGNS = b"Software\0Matplotlib", b"pHYs" + 2 * (4331).to_bytes(4, "big")  # 110 dots an inch
_LONGEST_PLOT_PX = 2000
_RING_TINTS = np.array([(-140, -110), (80, -100)])  # R − G and B − G of its green and orange
_FAINTEST_TINT, _SAME_TINT_COSINE, _RING_SHARE, _RING_PIXELS = 30, 0.99, 0.8, 30


def is_own_output(path: Path, look_at_pixels: bool = True) -> bool:
    """Pixels are needed only for an unmarked picture of the stars that was given another name."""
    try:
        with path.open("rb") as file:
            start = file.read(_START_BYTES)
    except OSError:
        return False
    if MARK.encode() in start:
        return True
    if start.startswith(b"SIMPLE"):
        return _is_unmarked_wcs(start)
    if not start.startswith(_PNG):
        return False
    if all(sign in start for sign in _CHART_SIGNS):
        return True
    is_bare_rgb = start[24:26] == _RGB_8_BITS and start[37:41] == b"IDAT"
    return is_bare_rgb and (
        path.name.endswith(".stars.png") or (look_at_pixels and _shows_rings(path))
    )


def _is_unmarked_wcs(start: bytes) -> bool:
    """Its header has polynomials of order 7, and nothing of a camera or a time."""
    keys = [start[at : at + 8] for at in range(0, len(start), 80)]
    if b"END     " not in keys or b"B_7_0   " not in keys:
        return False
    return all(_WCS_KEY.fullmatch(key) for key in keys[: keys.index(b"END     ")])


def _shows_rings(path: Path) -> bool:
    """Whether a picture is pure grey but for marks in our two colours."""
    from PIL import Image

    try:
        with Image.open(path) as picture:
            if max(picture.size) > _LONGEST_PLOT_PX:
                return False
            rgb = np.asarray(picture).reshape(-1, 3).astype(np.int16)
    except Exception:  # decoders raise every kind of error on a damaged file
        return False
    tints = rgb[:, ::2] - rgb[:, 1:2]
    if tints.any(axis=1).mean() > 0.5:
        return False
    tints = tints[np.abs(tints).max(axis=1) >= _FAINTEST_TINT].astype(float)
    lengths = np.outer(np.linalg.norm(tints, axis=1), np.linalg.norm(_RING_TINTS, axis=1))
    ours = (tints @ _RING_TINTS.T > _SAME_TINT_COSINE * lengths).any(axis=1)
    return bool(ours.sum() >= max(_RING_PIXELS, _RING_SHARE * len(ours)))
