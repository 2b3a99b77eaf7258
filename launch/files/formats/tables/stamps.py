"""One cell as a time: a clock time, a date, both, or a range of them. Times are wall times in seconds."""

import datetime
import functools
import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .....nodes.dispatch.model.local_time import DAY, HOUR, Zone

_OFFSET = r"z|(?:utc|gmt)?[-+]\d\d?:?(?:\d\d)?|utc|gmt|ces?t|bst"
_CLOCK = re.compile(rf"(\d{{1,4}})[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?\s*({_OFFSET})?")
_DATE = re.compile(r"(?:[a-z]{2,9}\.?,? )?(\d{1,4})([-/. ])(\d{1,2}|[a-z]{3,9})\2(\d{1,4})(?:[ t,]+(.+))?")
_MONTH_FIRST = re.compile(r"(?:[a-z]{3,9},? )??([a-z]{3,9})\.? (\d{1,2}),? (\d{4})")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t :]?(\d\d)(\d\d)?(\d\d)?)?(z?)")
_RANGE = re.compile(r"\s+(?:-|to|bis)\s+|\s*–\s*|(?<=[\dz])/(?=\d{4}-)")
_SHORT_RANGE = re.compile(r"(\d{1,2}(?::\d\d)?)\s*-\s*(\d{1,2}(?::\d\d)?)")
_DATE_THEN_HOURS = re.compile(r"(.*\d{2}[-/.]\d{2,4})\s+(?:kl\.?\s*)?(\d{1,2}\s*-\s*\d{1,2})")
_DATE_THEN_CLOCK = re.compile(r"(\d{1,4}[-/.]\d\d?[-/.]\d{1,4})[ T](\d\d?:[\d:.]+(?:Z|[-+][\d:]+)?)")
_IN_BRACKETS = re.compile(r"\s*\(([^()]*)\)")
_NAMED_OFFSETS = {"z": 0.0, "utc": 0.0, "gmt": 0.0, "cet": HOUR, "cest": 2 * HOUR, "bst": HOUR}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ORDINAL_1970 = datetime.date(1970, 1, 1).toordinal()
DAY_ZERO = -25569 * DAY  # of a spreadsheet's day numbers, 30 December 1899


class Stamp(NamedTuple):
    date: float | None  # its midnight
    clock: float | None  # since midnight
    offset: float | None = None  # from UTC, if the cell gives it

    @property
    def wall(self) -> float:
        return (self.date or 0.0) + (self.clock or 0.0)

    @property
    def zone(self) -> Zone:
        return datetime.timezone(datetime.timedelta(seconds=self.offset or 0.0))

    def until(self, end: "Stamp") -> float:
        """The seconds to an end. Unless both have dates, it is the next time that the clock shows it."""
        seconds = end.wall - self.wall
        if self.offset is not None and end.offset is not None:
            seconds += self.offset - end.offset
        if self.date is None or end.date is None:
            return seconds % DAY or DAY
        if self.clock is not None and -HOUR < seconds <= 0:  # the clocks went back meanwhile
            return seconds + HOUR
        return seconds


@functools.lru_cache(maxsize=4096)
def _clock(text: str) -> tuple[float, float | None]:
    """Seconds since midnight, and any offset. Raises ValueError."""
    found = _CLOCK.fullmatch(re.sub(r"^(\d+)(?=\s*[ap]\.?m)", r"\1:00", text.removesuffix(" uhr").removeprefix("kl. ")))
    if not found or int(found[2]) > 59:
        raise ValueError
    hours = int(found[1]) % 12 + 12 * (found[4] == "p") if found[4] else int(found[1])
    seconds = hours * HOUR + int(found[2]) * 60 + float((found[3] or "0").replace(",", "."))
    zone = found[5]
    if zone is None or zone in _NAMED_OFFSETS:
        return seconds, _NAMED_OFFSETS.get(zone or "")
    sign, digits = re.findall(r"([-+])([\d:]+)", zone)[0]
    whole, _, minutes = digits.partition(":") if ":" in digits else (digits[:2], "", digits[2:])
    if int(whole) > 23 or int(minutes or 0) > 59:
        raise ValueError
    return seconds, (int(whole) * HOUR + int(minutes or 0) * 60) * (-1 if sign == "-" else 1)


def _midnight(year: int, month: int, day: int) -> float:
    return (datetime.date(year + 2000 * (year < 100), month, day).toordinal() - _ORDINAL_1970) * DAY


@functools.lru_cache(maxsize=4096)
def _single(text: str, day_first: bool) -> Stamp:
    if found := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second = (int(part or 0) for part in found.groups()[:6])
        if hour > 24 or minute > 59 or second > 59:
            raise ValueError
        clock = hour * HOUR + minute * 60 + second if found[4] else None
        return Stamp(_midnight(year, month, day), clock, 0.0 if found[7] else None)
    if text[:1].isalpha():
        text = _MONTH_FIRST.sub(r"\2 \1 \3", text)
    found = _DATE.fullmatch(text)
    if not found:
        return Stamp(None, *_clock(text))
    first, last = int(found[1]), int(found[4])
    middle = int(found[3]) if found[3].isdigit() else _MONTHS.index(found[3][:3]) + 1
    if len(found[1]) == 4:
        date = _midnight(first, middle, last)
    elif day_first or found[2] == "." or not found[3].isdigit():
        date = _midnight(last, middle, first)
    else:
        date = _midnight(last, first, middle)
    return Stamp(date, *_clock(found[5])) if found[5] else Stamp(date, None)


def _ends_of(cell: str) -> list[str]:
    """The start of a range and its end, or a lone time."""
    text = cell.lower()
    if "(" in text:  # the name of a zone, which counts for its whole column
        text = _IN_BRACKETS.sub("", text)
    date = ""
    if found := _DATE_THEN_HOURS.fullmatch(text):
        date, text = f"{found[1]} ", found[2]
    if short := _SHORT_RANGE.fullmatch(text):
        start, end = (clock if ":" in clock else f"{clock}:00" for clock in short.groups())
        return [date + start, end]
    return _RANGE.split(text, 1)


def parse_stamp(cell: str, *, day_first: bool = True) -> Stamp:
    """Of a range, its start. Raises ValueError."""
    if found := _DATE_THEN_CLOCK.fullmatch(cell):  # a long table has few dates and few clock times, each read once
        return Stamp(_single(found[1], day_first).date, *_clock(found[2].lower()))
    return _single(_ends_of(cell)[0], day_first)


def range_length(cell: str, *, day_first: bool = True) -> float | None:
    """None if the cell is no range."""
    try:
        start, end = (_single(text, day_first) for text in _ends_of(cell))
    except ValueError:
        return None
    return start.until(end)


def with_late_midnights(stamps: Sequence[Stamp]) -> list[Stamp]:
    """A 00:00 that follows the evening of its own date, as in `22:00, 23:00, 00:00`, is that date's 24:00."""
    moved = list(stamps)
    midnights = Counter(stamp.date for stamp in stamps if stamp.clock == 0)
    for row, stamp in enumerate(stamps):
        if stamp.clock != 0 or midnights[stamp.date] > 1:
            continue
        for pair in (stamps[max(row - 2, 0) : row], stamps[row + 1 : row + 3][::-1]):  # oldest first, or newest
            clocks = [other.clock or 0.0 for other in pair if other.date == stamp.date]
            if len(clocks) == 2 and DAY / 2 <= clocks[0] < clocks[1]:
                moved[row] = stamp._replace(clock=DAY)
    return moved


def zone_words(cells: Sequence[str]) -> str:
    """What stands in brackets in a column of times."""
    return " ".join(sorted({f"({words})" for cell in cells if "(" in cell for words in _IN_BRACKETS.findall(cell)})[:3])


def is_stamp(cell: str) -> bool:
    for day_first in (True, False):
        try:
            parse_stamp(cell, day_first=day_first)
        except ValueError:
            continue
        return True
    return False


def counted_stamps(numbers: Sequence[float], *, whole_days: bool, day_zero: float) -> list[Stamp] | None:
    """Plain numbers as times, if their size says that they are Unix times or a spreadsheet's day numbers.

    Whole numbers of that size may only number the rows, so they are days only if `whole_days`.
    """
    if not all(map(math.isfinite, numbers)):
        return None
    low, high = min(numbers), max(numbers)
    for per_second in (1.0, 1e3, 1e6, 1e9):
        if 1e8 * per_second <= low and high < 1e10 * per_second:
            return [Stamp(*_parted(number / per_second), 0.0) for number in numbers]
    whole = all(number.is_integer() for number in numbers)
    if low >= 20_000 and high < 80_000 and (whole_days or not whole):  # from 1954 to 2119
        stamps = [Stamp(*_parted(day_zero + _to_the_clock(number))) for number in numbers]
        return [stamp._replace(clock=None) for stamp in stamps] if whole else stamps
    on_minutes = all(abs(number * 1440 - round(number * 1440)) < 0.08 for number in numbers)
    if low >= 0 and 0.2 < high <= 1 and len(numbers) > 3 and on_minutes:  # shares of a day
        return [Stamp(None, _to_the_clock(number)) for number in numbers]
    return None


def _to_the_clock(days: float) -> float:
    """In seconds. Four decimals of a day are only good to nine seconds, so near a minute it is that minute."""
    minutes = round(days * 1440) * 60.0
    return minutes if abs(days * DAY - minutes) < 4.4 else float(round(days * DAY))


def _parted(wall: float) -> tuple[float, float]:
    return wall - wall % DAY, wall % DAY
