"""What a source's stamps mean: the instant that they mark, and the camera that they are of."""

from star_tracker.errors import InputError

INSTANTS = ("start", "middle", "end", "readout")


def to_middle_s(stamp_at: str, exposure_s: float, readout_s: float) -> float:
    """From the instant that a stamp marks to the middle of the centre row's exposure.

    `readout_s` is a rolling shutter's time from its first row to its last. `start` is when the
    first row's exposure starts, `readout` when it ends, and `end` when the last row's ends.
    """
    if stamp_at == "middle":
        return 0.0
    if not exposure_s:
        raise InputError(
            f"a stamp at the {stamp_at} of the exposure needs its length: give --exposure"
        )
    exposure_sign, readout_sign = {"start": (1, 1), "readout": (-1, 1), "end": (-1, -1)}[stamp_at]
    return (exposure_sign * exposure_s + readout_sign * readout_s) / 2


def check_exposure(exposure_s: float, period_s: float) -> None:
    """Either is 0 if it is not known."""
    if 0 < period_s < exposure_s:
        raise InputError(
            f"the exposure of {exposure_s:g} s is longer than the period of {period_s:g} s: "
            "both are in seconds"
        )


class OneCamera:
    """Keeps a topic to the first `frame_id` on it. A turn between two cameras is no rate."""

    def __init__(self) -> None:
        self._frame_id = ""

    def is_other(self, frame_id: str) -> bool:
        self._frame_id = self._frame_id or frame_id
        return frame_id not in ("", self._frame_id)

    def check(self, frame_id: str) -> None:
        if self.is_other(frame_id):
            raise InputError(
                f"two cameras share the topic: frame_id {frame_id!r} is left out, and "
                f"{self._frame_id!r} is followed. Give each camera its own topic"
            )
