"""Dates, times and time zones as people and headers write them."""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

from star_tracker.errors import InputError

DAY_S = 86_400
_EPOCH = datetime(1970, 1, 1)
_DAY = re.compile(r"(\d{4})[-:/.](\d\d?)[-:/.](\d\d?)(?!\d)[T_ -]*", re.ASCII)
_OLD_DAY = re.compile(r"(\d\d)/(\d\d)/(\d\d)(?!\d)[T ]*", re.ASCII)  # FITS's DD/MM/YY, until 1999
_CLOCK = re.compile(r"(\d\d?)[-:]([0-5]\d)(?:[-:]([0-5]\d|60)(?:[.,:](\d*))?)? *(.*)", re.ASCII)
_OFFSET = re.compile(r"(?:Z|UTC?|GMT)?(?:([-+])([01]?\d)(?::?([0-5]\d))?)?", re.ASCII)


class Moment(NamedTuple):
    stamp_ns: int  # in UTC if `has_zone`, and otherwise as the clock read
    resolution_s: float  # a whole day, if there is no time
    has_zone: bool = False


def parse_time(text: str) -> int:
    """Unix nanoseconds of an ISO 8601 time, which is UTC unless it says otherwise."""
    # Before Python 3.11, fromisoformat takes neither Z nor any number of decimals.
    tidy = re.sub(r"[.,](\d+)", lambda n: "." + n[1][:6].ljust(6, "0"), text.strip())
    try:
        moment = datetime.fromisoformat(re.sub("[Zz]$", "+00:00", tidy))
    except ValueError:
        raise InputError(f"{text!r} is not an ISO 8601 time such as 2026-03-20T21:30:00Z") from None
    return round(moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp() * 1e6) * 1000


def header_moment(text: str) -> Moment | None:
    """A header's date, with or without a time; None if it is not one."""
    text = text.strip().upper()
    if found := _DAY.match(text):
        year, month, day = map(int, found.groups())
    elif found := _OLD_DAY.match(text):
        day, month, year = map(int, found.groups())
        year += 1900 if year >= 50 else 2000
    else:
        return None
    try:
        midnight_s = (datetime(year, month, day) - _EPOCH).days * DAY_S
    except ValueError:
        return None
    if not (rest := text[found.end() :]):
        return Moment(midnight_s * 10**9, DAY_S)
    if not (clock := _CLOCK.fullmatch(rest)) or int(clock[1]) > 23:
        return None
    hours, minutes, seconds, digits, zone = clock.groups("")
    if (east_s := offset_s(zone) if zone else 0) is None:
        return None
    whole_s = midnight_s + 3600 * int(hours) + 60 * int(minutes) + int(seconds or 0) - east_s
    stamp_ns = whole_s * 10**9 + int(digits[:9].ljust(9, "0"))
    return Moment(stamp_ns, 10.0 ** -len(digits[:9]) if seconds else 60.0, bool(zone))


def offset_s(text: str) -> int | None:
    """How far a zone such as +02:00, UTC-5 or Z is ahead of UTC."""
    if not (text and (found := _OFFSET.fullmatch(text.upper()))):
        return None
    sign, hours, minutes = found.groups("0")
    return (-60 if sign == "-" else 60) * (60 * int(hours) + int(minutes))


def time_zone(name: str) -> tzinfo | None:
    """From an offset or a name. `local` gives None, which to `datetime` is this computer's."""
    if name.lower() == "local":
        return None
    if (east_s := offset_s(name)) is not None:
        return timezone(timedelta(seconds=east_s))
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"{name!r} is not a time zone such as +02:00, UTC, Europe/Paris or local"
        ) from None


def utc_from_local_ns(local_ns: int, zone: tzinfo | None) -> int:
    """A camera's clock does not jump for summer time, so a night has the offset of its eve."""
    try:
        noon = (_EPOCH + timedelta(seconds=local_ns // 10**9 - DAY_S // 2)).replace(hour=12)
        ahead = (noon.replace(tzinfo=zone) if zone else noon.astimezone()).utcoffset()
    except (OverflowError, ValueError):  # the ends of the calendar
        return local_ns
    return local_ns - round(ahead.total_seconds() if ahead else 0) * 10**9
