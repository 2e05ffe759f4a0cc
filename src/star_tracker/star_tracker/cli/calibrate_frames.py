"""The frames that `calibrate` works on. It reads each several times, and holds none in memory."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from tqdm import tqdm

from star_tracker.cli.options import warn
from star_tracker.errors import InputError
from star_tracker.io.images import RawImage
from star_tracker.io.movies.opening import is_movie, open_movie
from star_tracker.io.sequence import CameraOptions, Recording, read_frame
from star_tracker.model.frame import Frame, is_real_date

MOST_FRAMES = 50  # of one sequence: over a thousand stars, and its neighbours show nothing new
_NO_PIXELS = np.empty(0)


class FrameStore(AbstractContextManager["FrameStore"]):
    """A video can only be decoded in order, so the frames chosen from it are kept on disk."""

    def __init__(self, camera: CameraOptions, stamp_ns: int) -> None:
        """`stamp_ns` is the date of all the frames, or 0 to take their own."""
        self._camera, self._stamp_ns = camera, stamp_ns
        self._folder = TemporaryDirectory(prefix="star-tracker-")
        self._kept: dict[str, tuple[Path, RawImage]] = {}

    def __exit__(self, *_: object) -> None:
        self._folder.cleanup()

    def read_all(self, paths: list[str]) -> Recording:
        """Each image, and frames spread evenly through each sequence, under a progress bar."""
        with tqdm(total=len(paths), unit=" frames", leave=False, disable=None) as bar:
            for path in dict.fromkeys(paths):
                try:
                    for name, fault in self._keep(path, bar) if is_movie(path) else [(path, None)]:
                        yield name, fault or self._attempt(name)
                except InputError as error:
                    yield path, error
                bar.update()

    def read(self, name: str) -> Frame:
        if name in self._kept:
            path, image = self._kept[name]
            try:
                frame = self._camera.frame(replace(image, pixels=np.load(path)))
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        else:
            frame = read_frame(name, self._camera)
        own_ns = frame.stamp_ns if is_real_date(frame.stamp_ns) else 0
        return replace(frame, stamp_ns=self._stamp_ns or own_ns)

    def _attempt(self, name: str) -> Frame | InputError:
        try:
            return self.read(name)
        except InputError as error:
            return error

    def _keep(self, path: str, bar: "tqdm[Any]") -> Iterator[tuple[str, InputError | None]]:
        total, images = open_movie(path, warn)
        bar.total = (bar.total or 0) + total
        stride, taken = max(math.ceil(total / MOST_FRAMES), 1), 0
        for index, (number, image) in enumerate(images):
            bar.update()
            name = f"{path}#{number}"
            if isinstance(image, InputError):
                yield name, InputError(f"{name}: {image}")
            elif index >= taken * stride:
                file = Path(self._folder.name, f"{len(self._kept)}.npy")
                np.save(file, image.pixels)
                self._kept[name] = file, replace(image, pixels=_NO_PIXELS)
                yield name, None
                if (taken := taken + 1) == MOST_FRAMES:
                    return
