"""What the numbers in files' names say: their order, and which are missing."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from decimal import Decimal
from itertools import accumulate, pairwise
from statistics import median_low

# A minus is a sign only where it cannot be a hyphen.
_NUMBER = re.compile(r"((?:(?<![^_= ])-)?[0-9]+(?:[.,][0-9]+)*)")
_TIME_OF_DAY = re.compile(r"(?:20\d{6})?([01]\d|2[0-3])([0-5]\d)([0-5]\d)(\d{3}|\.\d+)?")
_SPLIT_TIME = re.compile(r"(?<!\d)(\d\d)([-_:.])(\d\d)\2(\d\d)(?!\d|\2\d\d(?!\d))")
_FIRST_UNIX_S = 10**9  # in 2001; no counter is so large
_STEP_SLACK = Decimal("0.2")  # of a step, for names that are times with some jitter
_USUAL_SHARE = 1 / 3  # of the gaps that must be of one step, for the others to be holes
_MOST_STEPS = 10**6  # a longer jump is another run's numbering

Parts = tuple[tuple[str, ...], tuple[Decimal, ...]]  # the words, and the numbers between them


def pattern_of(name: str) -> str:
    return _NUMBER.sub("#", name.lower())


def name_order(names: Sequence[str]) -> list[int]:
    """The indices that sort names by the values of their numbers: 2 before 10, .25 before .5."""
    keys = [
        (list(zip(words, (*numbers, Decimal("-inf")), strict=True)), name)
        for (words, numbers), name in zip(_parts(names), names, strict=True)
    ]
    return sorted(range(len(names)), key=keys.__getitem__)


def frame_numbers(names: Sequence[str], period_s: float) -> list[int]:
    """Each frame's number from 0, with room left for those that the names show to be missing.

    Among the names of the commonest pattern, take the last number that only rises and does so by
    whole steps. A step need not be 1, as in every tenth frame, or a name that is a time.
    """
    parts = _parts([_SPLIT_TIME.sub(r"\1\3\4", name) for name in names])
    commonest = Counter(words for words, _ in parts).most_common(1)[0][0]
    members = [index for index, (words, _) in enumerate(parts) if words == commonest]
    steps = [1] * (len(names) - 1)
    for column in reversed(list(zip(*(parts[index][1] for index in members), strict=True))):
        if found := _steps(column, period_s):
            for (before, after), count in zip(pairwise(members), found, strict=True):
                steps[after - 1] = max(count - (after - before - 1), 1)
            break
    return list(accumulate(steps, initial=0))


def _parts(names: Sequence[str]) -> list[Parts]:
    """One point or comma makes a decimal, unless the names show that a counter follows it.

    Decimals are written to one length, or without final zeros. So 1.9 and 1.10 are counted.
    """
    pieces = [_NUMBER.split(name.lower()) for name in names]
    fractions = defaultdict(set)
    for each in pieces:
        for place, number in enumerate(each[1::2]):
            fractions[tuple(each[::2]), place].update(re.split("[.,]", number)[1:])
    counted = {
        key
        for key, seen in fractions.items()
        if len(set(map(len, seen))) > 1 and any(re.fullmatch("[1-9].*0", one) for one in seen)
    }
    found = []
    for each in pieces:
        words = [each[0]]
        numbers: list[Decimal] = []
        for place, (number, word) in enumerate(zip(each[1::2], each[2::2], strict=True)):
            fields = re.split("[.,]", number)
            if len(fields) == 2 and (tuple(each[::2]), place) not in counted:
                fields = [".".join(fields)]
            numbers += map(Decimal, fields)
            words += [*"." * (len(fields) - 1), word]
        found.append((tuple(words), tuple(numbers)))
    return found


def _steps(values: Sequence[Decimal], period_s: float) -> list[int] | None:
    """How many steps each gap is, or None if the values do not count."""
    times_s = _times_s(values)
    if times_s and not any(period_s / 2 <= b - a <= period_s * 2 for a, b in pairwise(times_s)):
        times_s = None  # a counter that only looks like a time
    gaps = [later - earlier for earlier, later in pairwise(times_s or values)]
    if not gaps or min(gaps) <= 0:
        return None
    least = min(gaps)
    single = [gap for gap in gaps if gap < least * Decimal("1.5")]
    step = median_low(single)
    # In whole seconds, a period of 1.4 s shows as gaps of 1 and 2, with nothing missing.
    if times_s and step == 1 and 1 < period_s < 2:
        return None
    counts = [round(gap / step) for gap in gaps]
    are_whole = all(abs(gap / step - n) <= _STEP_SLACK for gap, n in zip(gaps, counts, strict=True))
    is_usual = len(single) >= _USUAL_SHARE * len(gaps)
    return counts if are_whole and is_usual and max(counts) <= _MOST_STEPS else None


def _times_s(values: Sequence[Decimal]) -> Sequence[Decimal] | None:
    """The values as seconds, if they are all times: HHMMSS, in which 100 follows 59, or Unix's."""
    matches = [_TIME_OF_DAY.fullmatch(f"{value:f}".zfill(6 + _decimals(value))) for value in values]
    found = [match.groups("0") for match in matches if match]
    if len(found) == len(values) and min(values) >= 10_000:  # from 01:00:00; below it, a counter
        return [
            3600 * int(h) + 60 * int(m) + Decimal(f"{s}.{f.lstrip('.')}") for h, m, s, f in found
        ]
    return values if min(values) >= _FIRST_UNIX_S else None


def _decimals(value: Decimal) -> int:
    """The characters from the point on."""
    return len("".join(f"{value:f}".partition(".")[1:]))
