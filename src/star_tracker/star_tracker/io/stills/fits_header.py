"""FITS cards as capture programs write them, and what they say of time and colour."""

import math
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from star_tracker.io.stills.dates import DAY_S, Moment, header_moment
from star_tracker.io.stills.image import Timing, exposure_or_zero
from star_tracker.model.frame import BAYER_PATTERNS

_CARD = re.compile(r"\s*(?:HIERARCH +)?([\w-]+)\s*=\s*(.*)", re.ASCII | re.DOTALL)
_QUOTED = re.compile(r"""'((?:[^']|'')*)'|"([^"]*)\"""")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(E[-+]?\d{1,3})?", re.ASCII)

_EXPOSURE_KEYS = ("EXPTIME", "EXPOSURE", "XPOSURE", "EXP_TIME", "EXP-TIME", "INTTIME", "ITIME")
_UNITS_S = {r"ms|msec|milli-?sec\w*": 1e-3, r"us|usec|micro-?sec\w*": 1e-6}
_TIME_UNITS_S = {"MIN": 60.0, "H": 3600.0, "D": float(DAY_S)}  # of TIMEUNIT, which governs XPOSURE
# The share of the exposure that has passed at each key's instant. The most trusted come first.
_DATE_KEYS = {
    "DATE-AVG": 0.5, "DATE-MID": 0.5, "MIDPOINT": 0.5,
    "DATE-BEG": 0.0, "DATE-OBS": 0.0, "DATE_OBS": 0.0, "DATEOBS": 0.0,
    "MJD-AVG": 0.5, "MJD-MID": 0.5, "JD-AVG": 0.5, "JD-MID": 0.5, "JD_UTC": 0.5,
    "MJD-BEG": 0.0, "MJD-OBS": 0.0, "MJD_OBS": 0.0, "JD-OBS": 0.0, "MJD": 0.0, "JD": 0.0,
    "DATE-END": 1.0, "MJD-END": 1.0,
    "DATE-LOC": 0.0,
}  # fmt: skip
# The time of day, for a date that has none.
_START_CLOCKS = ("TIME-OBS", "TIME_OBS", "TIME-BEG", "UT-START", "UTSTART", "UTC-OBS", "UT", "UTC")
_CLOCK_KEYS = {0.0: _START_CLOCKS, 0.5: ("TIME-MID",), 1.0: ("TIME-END", "UT-END", "UTEND")}
_UNIX_EPOCH_MJD, _MJD_ZERO_JD = 40587, Decimal("2400000.5")
_LAST_MJD = 100_000  # the year 2132
_FEWEST_DAY_DECIMALS = 4  # fewer are a round number whose zeros were dropped, not a coarse clock
_SAME_NS = 10**6  # two keys this close were computed one from the other

_UNIVERSAL_SCALES = ("", "UTC", "UT", "UT1", "GMT")
# Seconds ahead of TAI. TDB is within 2 ms of TT.
_AHEAD_OF_TAI_S = {"TAI": 0.0, "IAT": 0.0, "GPS": -19.0} | dict.fromkeys(
    ("TT", "TDT", "ET", "TDB", "TCG", "TCB"), 32.184
)
_GAINS_ON_TT = {"TCG": 6.969290134e-10, "TCB": 1.550519768e-8}  # the IAU's L_G and L_B
_GAINS_START_S = 220_924_800  # 1977


class Card(NamedTuple):
    value: str
    comment: str = ""


Cards = dict[str, Card]


def parse_cards(lines: Iterable[str]) -> Cards:
    """Each card is read alone, so one that breaks the standard spoils no other.

    Values stay text: a number may be quoted or have a decimal comma, and a date may lack quotes.
    """
    cards: Cards = {}
    for line in lines:
        if not (card := _CARD.match(line.replace("\0", " "))):
            continue
        if quoted := _QUOTED.match(card[2]):
            value = (quoted[1] or quoted[2] or "").replace("''", "'")
            comment = card[2][quoted.end() :].partition("/")[2]
        else:  # a slash between digits belongs to a date or a fraction
            value, *rest = re.split(r"(?<!\d)/|/(?!\d)", card[2], maxsplit=1)
            value, comment = value.strip().strip("'\""), "".join(rest)
        cards.setdefault(card[1].upper(), Card(value.strip(), comment.strip()))
    return cards


def text(cards: Cards, key: str) -> str:
    return cards[key].value.upper() if key in cards else ""


def number(cards: Cards, key: str) -> float | None:
    value = _decimal(text(cards, key).partition("/")[0])
    return float(value) if value is not None and math.isfinite(value) else None


def is_bottom_up(cards: Cards) -> bool | None:
    order = text(cards, "ROWORDER")
    return order.startswith("BOTTOM") if order.startswith(("BOTTOM", "TOP")) else None


def bayer_of(cards: Cards, height: int) -> str | None:
    """The pattern of the first pixels stored.

    As in Siril, `BAYERPAT` is that of the picture's top left corner, which is in the last row
    stored if `ROWORDER` is `BOTTOM-UP`. The offsets then shift it.
    """
    names = (text(cards, key) for key in ("BAYERPAT", "COLORTYP"))
    if not (name := next((name for name in names if name in BAYER_PATTERNS), None)):
        return None
    x, y = (
        int(number(cards, f"{axis}BAYROFF") or number(cards, f"BAYOFF{axis}") or 0) for axis in "XY"
    )
    y += height - 1 if is_bottom_up(cards) else 0
    return "".join(np.roll(np.reshape(list(name), (2, 2)), (y % 2, x % 2), (0, 1)).flat)


def timing_of(cards: Cards) -> Timing:
    moments = list(_moments(cards))
    times = [(share, moment) for share, moment in moments if moment.resolution_s < DAY_S]
    times.sort(key=lambda each: not each[1].has_zone)
    exposure_s = _exposure_s(cards) or _span_s(times)
    if not times:
        noon_ns = moments[0][1].stamp_ns + DAY_S // 2 * 10**9 if moments else None
        return Timing(exposure_s=exposure_s, day_ns=noon_ns)
    middles = [
        moment._replace(stamp_ns=moment.stamp_ns + round((0.5 - share) * exposure_s * 1e9))
        for share, moment in times
        if moment.has_zone == times[0][1].has_zone
    ]
    best = _finest(middles, exposure_s)
    return Timing(best.stamp_ns, exposure_s, best.resolution_s, local_time=not best.has_zone)


def _finest(middles: list[Moment], exposure_s: float) -> Moment:
    """The most trusted key, unless whole seconds are in play.

    A finer key then refines them, or was only computed from them and is no better.
    """
    best = middles[0]
    whole = next((each for each in middles if each.resolution_s == 1), None)
    fine = next((each for each in middles if each.resolution_s < 1), None)
    if not (whole and fine):
        return best
    apart_ns = abs(fine.stamp_ns - whole.stamp_ns)
    slack_ns = max(_SAME_NS, fine.resolution_s * 1e9)
    # Programs differ on which instant a Julian date marks.
    if any(abs(apart_ns - share * exposure_s * 1e9) <= slack_ns for share in (0, 0.5)):
        return best._replace(resolution_s=1.0)
    return fine if apart_ns <= 10**9 else best


def _moments(cards: Cards) -> Iterator[tuple[float, Moment]]:
    """Each date in the header, with its share of the exposure. `has_zone` means it is in UTC."""
    for key, share in _DATE_KEYS.items():
        value = text(cards, key)
        moment = _julian_moment(value) if "JD" in key else header_moment(value)
        if moment and moment.resolution_s == DAY_S:
            clocks = (header_moment(f"{value}T{text(cards, name)}") for name in _CLOCK_KEYS[share])
            moment = next((each for each in clocks if each and each.resolution_s < DAY_S), moment)
        if not moment:
            continue
        words = set(re.findall("[a-z]+", cards[key].comment.lower()))
        if not share and not words & {"start", "begin", "beginning"}:
            share = 0.5 if words & {"mid", "middle", "midpoint"} else float("end" in words)
        is_local = key == "DATE-LOC" or ("local" in words and not words & {"ut", "utc"})
        is_settled = moment.has_zone or is_local
        yield share, moment if is_settled else _in_utc(moment, text(cards, "TIMESYS"))


def _in_utc(moment: Moment, scale: str) -> Moment:
    """A scale that we do not know, such as LOCAL, is left as a wall clock's time."""
    scale = scale.partition("(")[0].strip()  # TT(TAI) names its realisation
    if scale not in _AHEAD_OF_TAI_S:
        return moment._replace(has_zone=scale in _UNIVERSAL_SCALES)
    import erfa

    gained_s = _GAINS_ON_TT.get(scale, 0.0) * (moment.stamp_ns / 1e9 - _GAINS_START_S)
    tai_ns = utc_ns = moment.stamp_ns - round((_AHEAD_OF_TAI_S[scale] + gained_s) * 1e9)
    for _ in range(2):  # the leap seconds are tabled by the day in UTC
        day = erfa.ufunc.jd2cal(erfa.DJM0, _UNIX_EPOCH_MJD + utc_ns / 1e9 / DAY_S)[:4]
        utc_ns = tai_ns - round(erfa.ufunc.dat(*day)[0] * 1e9)
    return Moment(utc_ns, moment.resolution_s, True)


def _julian_moment(value: str) -> Moment | None:
    """From a Julian date, modified or not: their sizes tell them apart."""
    if (days := _decimal(value)) is None:
        return None
    decimals = -int(days.as_tuple().exponent)
    days -= _MJD_ZERO_JD if days > _MJD_ZERO_JD else 0
    if not _UNIX_EPOCH_MJD < days < _LAST_MJD:
        return None
    resolution_s = DAY_S * 10.0**-decimals if decimals >= _FEWEST_DAY_DECIMALS else 0.0
    return Moment(round((days - _UNIX_EPOCH_MJD) * DAY_S * 10**9), resolution_s)


def _exposure_s(cards: Cards) -> float:
    for key in _EXPOSURE_KEYS:
        if not (value := _quantity(text(cards, key))):
            continue
        unit_s = _TIME_UNITS_S.get(text(cards, "TIMEUNIT"), 1.0) if key == "XPOSURE" else 1.0
        for spelling, size_s in _UNITS_S.items():
            # As in `200 ms`, `[ms] exposure` or `in ms`; not `1.5 / 1500 ms`.
            unit = rf"^[\d.,]+ *({spelling}) /|(/ |[\[(]|\bin )({spelling})\b"
            unit_s = size_s if re.search(unit, " / ".join(cards[key]).lower()) else unit_s
        if exposure_s := exposure_or_zero(value * unit_s):
            return exposure_s
    return 0.0


def _span_s(times: list[tuple[float, Moment]]) -> float:
    """From the start to the end, if both are finely given."""
    fine = {share: at.stamp_ns for share, at in times[::-1] if at.has_zone and at.resolution_s < 1}
    return exposure_or_zero((fine[1] - fine[0]) / 1e9) if {0, 1} <= set(fine) else 0.0


def _quantity(value: str) -> float | None:
    """A number or a fraction, with any unit after it left out."""
    above, _, below = re.sub(r" *[A-Z]+$", "", value).partition("/")
    numerator, denominator = _decimal(above), _decimal(below or "1")
    return float(numerator / denominator) if numerator and denominator else None


def _decimal(value: str) -> Decimal | None:
    value = value.strip().replace(",", ".").replace("D", "E")
    return Decimal(value) if _NUMBER.fullmatch(value) else None
