"""NumPy's own files, which hold pixels and nothing else."""

from pathlib import Path

import numpy as np

from star_tracker.io.stills.image import MOST_CHANNELS, Header, RawImage, Timing

SUFFIXES = (".npy",)
SIGNATURE = b"\x93NUMPY"


def read(path: str | Path) -> RawImage:
    return Timing().image(np.load(path, mmap_mode="r", allow_pickle=False))


def read_header(path: str | Path) -> Header:
    shape = np.load(path, mmap_mode="r", allow_pickle=False).shape
    *_, height, width = 0, 0, *(length for length in shape if length > MOST_CHANNELS)
    return Header(width, height)
