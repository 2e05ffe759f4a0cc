"""What a user chooses about one camera."""

from dataclasses import dataclass

from camera_drivers.v4l2.formats import FORMATS
from star_tracker.errors import InputError
from star_tracker.model.frame import MIN_SIDE_PX
from star_tracker.settings import check_limits, setting

CHANGEABLE = ("exposure_s", "gain", "auto_exposure")
BINNINGS = (1, 2, 4)


@dataclass(frozen=True, kw_only=True)
class CaptureSettings:
    device: str = setting("/dev/video0", "the V4L2 capture device")
    subdevice: str = setting("", "the sensor's sub-device; empty to find it by the profile")
    profile: str = setting("uvc", "the kind of camera: a profile's name or a YAML file")
    camera_file: str = setting("", "ROS calibration YAML; empty if uncalibrated")
    pixel_format: str = setting("", "four-character code; empty for the best that is offered")
    size_px: tuple[int, ...] = setting(
        (0, 0),
        "width and height before window and binning; 0 for the profile's or the largest",
        range=(0, 16384),
    )
    window_px: tuple[int, ...] = setting(
        (0, 0, 0, 0),
        "left, top, width and height of the part kept, before binning; 0 to reach the edge",
        range=(0, 16384),
    )
    binning: int = setting(1, "pixels combined along each axis: 1, 2 or 4", range=(1, 4))
    exposure_s: float = setting(
        0.0, "the longest, if automatic; 0 for the profile's", range=(0.0, 60.0)
    )
    gain: float = setting(
        0.0,
        "a factor, or for UVC the device's own number; 0 for the profile's",
        range=(0.0, 65535.0),
    )
    auto_exposure: bool = setting(False, "shorten the exposure when the sky is bright")
    period_s: float = setting(0.0, "from frame to frame; 0 for the profile's", range=(0.0, 60.0))
    line_delay_s: float = setting(
        0.0, "of a rolling shutter, per row read out; 0 for the profile's", range=(0.0, 0.001)
    )
    stamp_offset_s: float = setting(
        0.0, "added to every stamp; negative for a measured delay", range=(-10.0, 10.0)
    )

    def __post_init__(self) -> None:
        check_limits(self)
        if self.pixel_format and self.pixel_format not in FORMATS:
            known = ", ".join(FORMATS)
            raise InputError(f"pixel_format must be one of {known}, not {self.pixel_format!r}")
        if self.binning not in BINNINGS:
            raise InputError(f"binning must be 1, 2 or 4, not {self.binning}")
        if len(self.size_px) != 2 or (any(self.size_px) and min(self.size_px) < MIN_SIDE_PX):
            raise InputError(f"size_px needs a width and a height of {MIN_SIDE_PX} or more")
        # An odd offset would change the Bayer order.
        if len(self.window_px) != 4 or any(part % 2 for part in self.window_px):
            raise InputError("window_px needs four even numbers: left, top, width and height")

    def window(self, size: tuple[int, ...]) -> tuple[int, ...]:
        """Left, top, width and height in a full frame of `size`, trimmed to whole bins."""
        left, top, width, height = self.window_px
        width, height = width or size[0] - left, height or size[1] - top
        if left + width > size[0] or top + height > size[1]:
            raise InputError(f"window_px reaches outside the {size[0]}×{size[1]} frame")
        if min(width, height) < MIN_SIDE_PX * self.binning:
            raise InputError(f"window_px must leave {MIN_SIDE_PX} pixels a side after binning")
        cell = 2 * self.binning if self.binning > 1 else 1
        return left, top, width - width % cell, height - height % cell
