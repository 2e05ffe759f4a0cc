"""Calibrate a camera from frames of the sky."""

import pickle
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime
from typing import IO

import numpy as np

from star_tracker.calibration.from_frames import calibrate_camera
from star_tracker.calibration.lens import centroids_of, rms_px
from star_tracker.calibration.lens_field import coverage_warning
from star_tracker.errors import InputError
from star_tracker.library import checks
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.model.frame import Frame, check_pixels
from star_tracker.model.results import Centroids, NoResult
from star_tracker.settings import Settings
from star_tracker.tracker import Tracker


@dataclass(frozen=True, eq=False)
class Calibration:
    """A camera as fitted to the stars, and how well it fits.

    Attributes:
        camera: The result with its spot and defects, for `save_camera`, `solve` or a `Frame`.
        terms: The parts of the lens model that were fitted. The stars support no others.
        star_counts: How many stars were identified in each frame; 0 where none matched.
        residual_px: The stars' RMS distance from where `camera` puts them.
        pinhole_residual_px: The same for the best perfect pinhole, or fisheye, for comparison.
        covariance: Of the camera's fx, fy, cx, cy and distortion, in that order. Terms that were
            left at zero count as unknown too.
        covered_share: Of the field, that lies among the identified stars.
        warning: A sentence if that share is too small, and otherwise empty.
        star_positions_px: Of every identified star, frame after frame, (n, 2).
        star_residuals_px: Those positions, less where `camera` puts the stars.
    """

    camera: Camera
    terms: tuple[str, ...]
    star_counts: tuple[int, ...]
    residual_px: float
    pinhole_residual_px: float
    covariance: Array
    covered_share: float
    warning: str
    star_positions_px: Array
    star_residuals_px: Array


def calibrate(
    frames: Iterable[Frame | Array],
    *,
    fov_deg: float | None = None,
    time: datetime | str | None = None,
    settings: Settings | None = None,
) -> Calibration | NoResult:
    """Fit the lens, the spot, the defects and a colour camera's response to frames of the sky.

    Five to ten frames of different parts of the sky are enough. They are read one at a time, and
    wait in a temporary file to be measured again with the spot.
    The lens is `equidistant` if the frames have or solve as such a camera, and else `plumb_bob`.
    If no frame matches, or no one lens fits the stars, the result is a reason.

    Args:
        frames: Images of one size, as arrays of pixels or as `Frame`s. Use `Frame`s for a Bayer
            mosaic. The fit starts from the first one's camera.
        fov_deg: The field of view across the width, to within 10%. It replaces a `Frame`'s camera.
            With neither, the field of view is searched for.
        time: When the frames were taken. It replaces a `Frame`'s stamp.
        settings: For extraction, known defects, the catalogue and the observer.
    """
    settings, fov_deg = checks.settings_or_default(settings), checks.field_of_view(fov_deg)
    if not isinstance(frames, Iterable) or getattr(frames, "ndim", None) == 2:
        raise InputError("frames must be a list of images, even if there is only one")
    stamp_ns = checks.stamp_of(time)
    tracker = Tracker(settings)
    found: list[Centroids] = []
    with tempfile.TemporaryFile() as file:
        spool = _Spool(file)
        for index, given in enumerate(frames):
            try:
                frame = _frame(given, fov_deg)
                if found and frame.camera.size != found[0].camera.size:
                    raise InputError("its size is not that of the first")
                frame = frame if time is None else replace(frame, stamp_ns=stamp_ns)
                found.append(centroids_of(frame, tracker))
            except InputError as error:
                raise InputError(f"frame {index}: {error}") from None
            spool.add(frame)
        if not found:
            raise InputError("there are no frames to calibrate from")
        if isinstance(fit := calibrate_camera(found, spool.read, settings), NoResult):
            return fit
    counts = [len(fit.matches[n].star_ids) if n in fit.matches else 0 for n in range(len(found))]
    share = fit.covered_share
    return Calibration(
        fit.camera, fit.terms, tuple(counts), rms_px(fit.after_px), rms_px(fit.before_px),
        fit.covariance, share, coverage_warning(share), fit.stars_px, fit.after_px,
    )  # fmt: skip


class _Spool:
    """Frames to be read again. An iterator gives each once, and they may not all fit in memory."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._offsets = file, list[int]()

    def add(self, frame: Frame) -> None:
        self._offsets.append(self._file.tell())
        pickle.dump(frame, self._file)

    def read(self, number: int) -> Frame:
        self._file.seek(self._offsets[number])
        return pickle.load(self._file)


def _frame(given: Frame | Array, fov_deg: float | None) -> Frame:
    if isinstance(given, Frame):
        rough = Camera.from_fov(given.camera.width, given.camera.height, fov_deg)
        return given if fov_deg is None else replace(given, camera=rough)
    if not hasattr(given, "shape"):
        raise InputError(f"a {type(given).__name__} is neither a Frame nor an array of pixels")
    pixels = np.asarray(given)
    check_pixels(pixels)
    return Frame(pixels, Camera.from_fov(pixels.shape[1], pixels.shape[0], fov_deg))
