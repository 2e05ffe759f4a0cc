"""Time and exposure from EXIF tags, which JPEG, PNG, TIFF, HEIF and raw files all carry."""

import math
from collections.abc import Mapping
from typing import Any

from star_tracker.io.stills.dates import DAY_S, header_moment, offset_s
from star_tracker.io.stills.image import Timing, exposure_or_zero

Tags = Mapping[str, Any]  # by their names in the standard, in lower case

_EXIF_FOLDER, _GPS_FOLDER = 34665, 34853
_ZONE_STEP_S = 900  # every zone is a whole number of quarter hours from UTC
_WIDEST_ZONE_S = 14 * 3600
_GPS_AGREEMENT_S = 120  # chosen: a clock's drift, or the age of a fresh fix


def tags_of(exif: Any) -> Tags:
    """From Pillow's `Exif`, or from the bytes of one. Damaged tags do not spoil a picture."""
    from PIL import ExifTags, Image

    try:
        if isinstance(exif, bytes):
            data, exif = exif, Image.Exif()
            exif.load(data)
        folders = (
            (ExifTags.TAGS, exif),
            (ExifTags.TAGS, exif.get_ifd(_EXIF_FOLDER)),
            (ExifTags.GPSTAGS, exif.get_ifd(_GPS_FOLDER)),
        )
        return {
            names.get(code, "").lower(): value
            for names, folder in folders
            for code, value in folder.items()
        }
    except Exception:
        return {}


def timing_of(tags: Tags, is_recorded: bool = False) -> Timing:
    """`DateTime` is when the file was written, and so serves only if a camera wrote it.

    `is_recorded` says that one did, even if the tags name none.
    """
    exposure_s = exposure_or_zero(next(iter(_numbers(tags.get("exposuretime"))), None))
    is_recorded = is_recorded or "make" in tags or "model" in tags
    for kind in ("original", "digitized", *[""] * is_recorded):
        taken, digits = _text(tags, f"datetime{kind}"), _text(tags, f"subsectime{kind}")
        start = header_moment(f"{taken}.{digits}") or header_moment(taken)
        if not start or start.resolution_s == DAY_S:
            continue
        east_s = 0 if start.has_zone else _zone_s(tags, kind, start.stamp_ns)
        stamp_ns = start.stamp_ns - (east_s or 0) * 10**9 + round(exposure_s / 2 * 1e9)
        return Timing(stamp_ns, exposure_s, start.resolution_s, local_time=east_s is None)
    return Timing(exposure_s=exposure_s)


def _zone_s(tags: Tags, kind: str, local_ns: int) -> int | None:
    """As stated, or as the clock differs from a satellite fix."""
    if (stated_s := offset_s(_text(tags, f"offsettime{kind}"))) is not None:
        return stated_s
    day, clock = header_moment(_text(tags, "gpsdatestamp")), _numbers(tags.get("gpstimestamp"))
    if not day or len(clock) != 3:
        return None
    ahead_s = (local_ns - day.stamp_ns) / 1e9 - (3600 * clock[0] + 60 * clock[1] + clock[2])
    if not abs(ahead_s) <= _WIDEST_ZONE_S + _GPS_AGREEMENT_S:
        return None
    zone_s = round(ahead_s / _ZONE_STEP_S) * _ZONE_STEP_S
    return zone_s if abs(ahead_s - zone_s) <= _GPS_AGREEMENT_S else None


def _text(tags: Tags, name: str) -> str:
    value = tags.get(name, "")
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip("\0 :")


def _numbers(value: Any) -> list[float]:
    """Pillow gives fractions, and tifffile their numerators and denominators in turn."""
    values = value if isinstance(value, tuple) else (value,)
    try:
        if len(values) % 2 == 0:
            values = tuple(a / b for a, b in zip(values[::2], values[1::2], strict=True))
        return [number for number in map(float, values) if math.isfinite(number)]
    except (TypeError, ValueError, ArithmeticError):
        return []
