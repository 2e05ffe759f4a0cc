"""Turn image files into frames: attach the camera, the time and the shutter."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from star_tracker.errors import InputError
from star_tracker.imaging.mosaic import seeming_pattern
from star_tracker.io.calibration import load_camera, load_view
from star_tracker.io.darks import Darks
from star_tracker.io.images import RawImage, read_image_file
from star_tracker.io.listing import list_images
from star_tracker.io.movies.movie import Warn
from star_tracker.io.movies.opening import open_movie
from star_tracker.io.numbering import frame_numbers
from star_tracker.io.stamping import INSTANTS, to_middle_s
from star_tracker.io.stills.dates import time_zone, utc_from_local_ns
from star_tracker.io.views import scaled_to
from star_tracker.model.camera import MAX_FOV_DEG, Camera, check_fov
from star_tracker.model.frame import BAYER_PATTERNS, Frame, check_pixels
from star_tracker.settings import check_limits, setting

Recording = Iterator[tuple[str, Frame | InputError]]  # each frame with its name
UNKNOWN_ZONE = "unknown"


@dataclass(frozen=True, kw_only=True)
class CameraOptions:
    """What the user says of the camera. Each overrides what comes with the images."""

    camera_file: str = setting("", "ROS camera calibration YAML")
    dark_file: str = setting("", "dark frame of the same exposure and gain, to subtract")
    fov_deg: float = setting(
        0.0,
        "field of view across the width, to within 10%; 0 searches for it",
        range=(0.0, MAX_FOV_DEG),
    )
    exposure_s: float = setting(0.0, "exposure; 0 takes it from the source", range=(0.0, 3600.0))
    line_delay_s: float = setting(
        0.0,
        "rolling shutter's time from row to row; 0 takes it from the source",
        range=(-0.01, 0.01),
    )
    bayer: str = setting(
        "",
        "colour mosaic of a raw image; empty takes it from the source or the pixels",
        choices=("", *BAYER_PATTERNS, "MONO"),
    )
    time_zone: str = setting(
        "local", "of files' times that name none, such as +02:00; unknown refuses such files"
    )
    stamp_at: str = setting(
        "middle", "the instant of the exposure that the source's stamps mark", choices=INSTANTS
    )
    stamp_offset_s: float = setting(
        0.0, "added to the source's stamps; negative if they are late", range=(-1e10, 1e10)
    )

    def __post_init__(self) -> None:
        check_limits(self)
        if self.fov_deg:
            check_fov(self.fov_deg)
        if self.time_zone != UNKNOWN_ZONE:
            time_zone(self.time_zone)
        _ = self._darks  # a bad file is refused now, not at the first frame
        if self.calibration and self.fov_deg:
            raise InputError("give a calibration or a field of view, not both")

    @cached_property
    def calibration(self) -> Camera | None:
        return load_camera(self.camera_file) if self.camera_file else None

    @cached_property
    def rectified_calibration(self) -> Camera | None:
        return load_view(self.camera_file, is_rectified=True) if self.camera_file else None

    @cached_property
    def _darks(self) -> Darks | None:
        return Darks(self.dark_file) if self.dark_file else None

    @cached_property
    def _mosaics_named(self) -> set[str]:
        return set()

    def _bayer_of(self, image: RawImage) -> str | None:
        if self.bayer == "MONO":
            return None
        if self.bayer or image.bayer or image.pixels.ndim != 2:
            return self.bayer or image.bayer
        check_pixels(image.pixels)
        if (pattern := seeming_pattern(image.pixels)) and pattern not in self._mosaics_named:
            self._mosaics_named.add(pattern)
            logging.getLogger(__name__).warning(
                "the image looks like a raw colour mosaic, and is read as Bayer %s; "
                "give --bayer with its pattern, or --bayer mono if it is none",
                pattern,
            )
        return pattern

    def _in_utc(self, image: RawImage) -> RawImage:
        if not image.local_time or image.stamp_ns is None:
            return image
        if self.time_zone == UNKNOWN_ZONE:
            raise InputError(
                "its time is local and names no time zone, but --site needs UTC: "
                "give --time-zone, such as +02:00, Europe/Paris or local"
            )
        stamp_ns = utc_from_local_ns(image.stamp_ns, time_zone(self.time_zone))
        return replace(image, stamp_ns=stamp_ns, local_time=False)

    def frame(
        self, image: RawImage, camera: Camera | None = None, *, is_file: bool = True
    ) -> Frame:
        """`camera` is that of a topic, if any, which has already given way to `calibration`."""
        image, darks = self._in_utc(image), self._darks
        height, width = image.pixels.shape[:2]
        if self.fov_deg or not (camera := camera or self.calibration):
            camera = Camera.from_fov(width, height, self.fov_deg or None)
        camera = scaled_to(camera, (width, height))
        return Frame(
            darks.subtract(image, self.exposure_s or image.exposure_s) if darks else image.pixels,
            camera,
            self._middle_ns(image, is_file),
            self.exposure_s or image.exposure_s,
            self.line_delay_s or image.line_delay_s,
            self._bayer_of(image),
            image.timed,
            image.pointing_covariance_rad2,
            image.stamp_resolution_s,
            image.inter_coded,
        )

    def _middle_ns(self, image: RawImage, is_file: bool) -> int:
        if image.stamp_ns is None or not image.timed:
            return image.stamp_ns or 0
        readout_s = abs(self.line_delay_s or image.line_delay_s) * (len(image.pixels) - 1)
        shift_s = to_middle_s(self.stamp_at, self.exposure_s or image.exposure_s, readout_s)
        if is_file and self.stamp_at != "middle":  # its reader took the header's time for the start
            shift_s -= image.exposure_s / 2
        return image.stamp_ns + round(shift_s * 1e9) + round(self.stamp_offset_s * 1e9)


def read_frame(path: str | Path, options: CameraOptions) -> Frame:
    image = read_image_file(path)
    try:
        frame = options.frame(replace(image, timed=image.stamp_ns is not None))
        return frame if frame.timed else replace(frame, stamp_ns=image.day_ns or 0)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_recording(
    path: str | Path, options: CameraOptions, period_s: float, warn: Warn
) -> tuple[int, Recording]:
    """As `read_folder`, for a folder or for a sequence in one file."""
    if Path(path).is_dir():
        return read_folder(path, options, period_s, warn)
    total, images = open_movie(path, warn)

    def frames() -> Recording:
        for number, image in images:
            name = f"{path}#{number}"
            try:
                if isinstance(image, InputError):
                    raise image
                frame = options.frame(replace(image, timed=image.stamp_ns is not None))
            except InputError as error:
                yield name, InputError(f"{name}: {error}")
                continue
            yield name, _numbered(frame, number, period_s)

    return total, frames()


def read_folder(
    folder: str | Path, options: CameraOptions, period_s: float, warn: Warn = lambda _: None
) -> tuple[int, Recording]:
    """How many frames a folder holds, and each with its name, read one at a time.

    Times come from `period_s` unless it is 0, then from the files. A frame with neither is
    stamped with its number in seconds, and marked as not timed.
    """
    paths = list_images(folder, warn)
    numbers = frame_numbers([path.name for path in paths], period_s)
    if period_s and (missing := numbers[-1] + 1 - len(paths)):
        after = next(path for index, path in enumerate(paths) if numbers[index] > index)
        warn(
            f"{folder}: the names skip {missing} of {numbers[-1] + 1} frames, first before "
            f"{after.name}; the times allow for that"
        )

    def frames() -> Recording:
        for number, path in zip(numbers, paths, strict=True):
            try:
                frame = read_frame(path, options)
            except InputError as error:
                yield str(path), error
                continue
            yield str(path), _numbered(frame, number, period_s)

    return len(paths), frames()


def _numbered(frame: Frame, number: int, period_s: float) -> Frame:
    if frame.timed and not period_s:
        return frame
    stamp_ns = round(number * (period_s or 1) * 1e9)
    return replace(frame, stamp_ns=stamp_ns, timed=bool(period_s), stamp_resolution_s=0.0)
