"""Dates and clock times in any usual spelling, a column at a time.

Cells are grouped by shape (the text with every digit as 0). A shape is parsed once, and the
digits of all its cells are then read with array arithmetic.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from functools import lru_cache

import numpy as np

from ..formats.table import Floats, Integers, Mask, positions
from . import vocabulary
from .text import plain, word_key

DAY = 86400.0
ORDERS = ("day-first", "month-first", "year-first")

_SHAPE = str.maketrans("123456789", "0" * 9)
_HALF_DAY = r"(?:\s*(?:(?P<am>a\.? ?m\b\.?|ق\.?ظ)|(?P<pm>p\.? ?m\b\.?|ب\.?ظ)))?"
_ZONE = (
    r"(?:\s*(?P<zone>z\b|utc|gmt|[a-z]{1,3}[tz]\b(?!\.? 0)))?"
    r"(?:\s*(?P<sign>[+-])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?(?!0))?(?:\[[\w/+-]+\])?"
)
_FRACTION = r"(?:[.,](?P<fraction>0{1,9})|:(?P<milli>000))?"
_CLOCKS = [
    re.compile(clock + _HALF_DAY + _ZONE, re.IGNORECASE)
    for clock in (
        rf"(?<![0+])(?P<hour>00?)(?::| ?h ?)(?P<minute>00?)(?::(?P<second>00?){_FRACTION})?(?!0)",
        rf"(?<=[ T])(?P<hour>00?)\.(?P<minute>00)(?:\.(?P<second>00){_FRACTION})?(?![0.])",
        rf"(?<=0{{8}})[T _]?(?P<hour>00)(?P<minute>00)(?:(?P<second>00){_FRACTION})?(?!0)",
        r"(?<= )(?P<hour>00?)(?= ?[ap]\.?m)",
    )
]
_DOTTED_CLOCK = re.compile(r" *(?P<hour>00?)\.(?P<minute>00)\.(?P<second>00) *")
_NUMERIC = re.compile(r" *0+([.,]0*)?([eE]\+?0+)? *")
_COMPACT_LENGTHS = (8, 12, 14)
_SERIALS = (20_000, 80_000)
_EPOCHS = (3e8, 4.1e9)
_EPOCH_UNITS = (1, 1e3, 1e6, 1e9)
_SOLAR_YEARS = (1350, 1420)
"""1971 to 2041. Later years would collide with today's lunar Hijri dates."""

Span = tuple[int, int]


@dataclass(frozen=True, slots=True)
class _Shape:
    date: tuple[Span, ...]
    """The numbers of the date as written: three, two beside a month's name, or none."""
    month: int
    solar: bool
    dotted: bool
    clock: dict[str, Span]


@dataclass(frozen=True, slots=True)
class Parsed:
    days: Floats
    """Days since 1970 under each of ORDERS, shape (3, cells); NaN where that gives no date."""
    seconds: Floats
    """Since midnight; NaN without a valid clock time, 0 for a date alone."""
    offsets: Floats
    """Seconds ahead of UTC; NaN for local time."""
    open: Mask
    """The order of day and month is not evident from the spelling."""
    dotted: Mask


def parse(
    cells: Sequence[str], zone: tzinfo = UTC, *, from_1904: bool = False, clocks: bool = False
) -> Parsed:
    """With `clocks`, the cells are times of day, and a number is a fraction of a day."""
    count = len(cells)
    parsed = Parsed(
        np.full((3, count), np.nan),
        np.full(count, np.nan),
        np.full(count, np.nan),
        np.zeros(count, bool),
        np.zeros(count, bool),
    )
    if not count:
        return parsed
    text = plain("\0".join(cells))
    cells = text.split("\0")
    numeric: list[int] = []
    for spelling, members in positions(text.translate(_SHAPE).split("\0")).items():
        if len(spelling) > 80:
            continue
        if _NUMERIC.fullmatch(spelling) and spelling.strip() not in map(
            "0".__mul__, _COMPACT_LENGTHS
        ):
            numeric += members.tolist()
        elif shape := _shape(spelling, clocks):
            alike = cells if len(members) == count else [cells[index] for index in members.tolist()]
            letters = "".join(alike).encode("utf-32-le", "replace")
            digits = np.frombuffer(letters, "<i4").reshape(len(members), -1) - ord("0")
            _read_shape(shape, spelling, digits, zone, parsed, members)
    if numeric:
        texts = [cells[index].strip().replace(",", ".") for index in numeric]
        _read_numbers(texts, from_1904, clocks, parsed, np.array(numeric))
    return parsed


def kind_of(cell: str) -> str:
    """By spelling alone: "date" (with or without a time), "clock", "serial" or ""."""
    text = plain(cell).strip()
    if not 3 < len(text) <= 80:
        return ""
    spelling = text.translate(_SHAPE)
    if _NUMERIC.fullmatch(spelling):
        number = float(text.replace(",", "."))
        compact = len(text) in _COMPACT_LENGTHS and text.isdigit() and text.startswith(("19", "20"))
        epoch = any(_EPOCHS[0] <= number / unit < _EPOCHS[1] for unit in _EPOCH_UNITS)
        return "serial" if compact or epoch or _SERIALS[0] <= number < _SERIALS[1] else ""
    shape = _shape(spelling, False)
    return "" if shape is None else "date" if shape.date else "clock"


@lru_cache(maxsize=2048)
def _shape(spelling: str, clocks: bool) -> _Shape | None:
    if clocks and (match := _DOTTED_CLOCK.fullmatch(spelling)):
        return _Shape((), 0, False, False, {name: match.span(name) for name in match.groupdict()})
    for pattern in _CLOCKS:
        if match := pattern.search(spelling):
            clock = {name: match.span(name) for name, text in match.groupdict().items() if text}
            rest = spelling[: match.start()] + " " * len(match[0]) + spelling[match.end() :]
            if shape := _date_shape(rest, clock):
                return shape
    return _date_shape(spelling, {})


def _date_shape(text: str, clock: dict[str, Span]) -> _Shape | None:
    if re.search(r"[^\w\s/.,'\"=-]", text):
        return None
    month, solar = 0, False
    for word in map(word_key, re.findall(r"[^\W\d_]+", text)):
        if not month and (word in vocabulary.MONTHS or word in vocabulary.SOLAR_MONTHS):
            solar = word in vocabulary.SOLAR_MONTHS
            month = (vocabulary.SOLAR_MONTHS if solar else vocabulary.MONTHS)[word]
        elif word not in vocabulary.DATE_FILLERS:
            return None
    spans = [match.span() for match in re.finditer(r"\d+", text)]
    if any(text[start:end].strip("0") for start, end in spans):
        return None
    if len(spans) == 1 and spans[0][1] - spans[0][0] == 8 and not month:
        start = spans[0][0]
        spans = [(start, start + 4), (start + 4, start + 6), (start + 6, start + 8)]
    lengths = "".join(str(min(end - start, 9)) for start, end in spans)
    valid = "[12][24]|4[12]" if month else "4[12][12]|[12][12][24]"
    if not re.fullmatch(valid, lengths) and (spans or month or not clock):
        return None
    # 1,234,56 and 1 23 45 are damaged numbers.
    if spans and not month and re.search("0,0|0 +0", text[spans[0][0] : spans[-1][1]]):
        return None
    return _Shape(tuple(spans), month, solar, bool(re.search(r"0\. ?00?\. ?0", text)), clock)


def _read_shape(
    shape: _Shape, spelling: str, digits: Integers, zone: tzinfo, parsed: Parsed, where: Integers
) -> None:
    def number(span: Span | None) -> Integers:
        start, end = span or (0, 0)
        return digits[:, start:end] @ 10 ** np.arange(end - start - 1, -1, -1, dtype=np.int64)

    clock = shape.clock
    hour, minute, second = (number(clock.get(name)) for name in ("hour", "minute", "second"))
    valid = (minute < 60) & (second < 60)
    if "am" in clock or "pm" in clock:
        valid &= (hour <= 12) | ("pm" in clock)
        hour = np.where(hour > 12, hour, hour % 12 + 12 * ("pm" in clock))
    seconds = hour * 3600.0 + minute * 60 + second
    if fraction := clock.get("fraction") or clock.get("milli"):
        seconds += number(fraction) / 10 ** (fraction[1] - fraction[0])
    valid &= seconds <= DAY
    if "zone" in clock:
        offset = _zone_offset(spelling[slice(*clock["zone"])].lower(), zone)
        valid &= offset is not None
        parsed.offsets[where] = offset
    if "sign" in clock:
        hours, minutes = number(clock["zone_hour"]), number(clock.get("zone_minute"))
        valid &= (hours <= 14) & (minutes < 60)
        sign = -1 if spelling[clock["sign"][0]] == "-" else 1
        parsed.offsets[where] = sign * (hours * 3600 + minutes * 60)
    parsed.seconds[where] = np.where(valid, seconds, np.nan)
    if not shape.date:
        return
    parts = [number(span) for span in shape.date]
    if shape.month:
        parts.insert(1, np.full(len(where), shape.month))
    first, middle, last = parts
    first_length, last_length = (end - start for start, end in (shape.date[0], shape.date[-1]))
    if first_length == 4:
        parsed.days[:, where] = _days(first, middle, last, shape)
        return
    year = last if last_length == 4 else _full_year(last)
    parsed.days[:, where] = _days(year, middle, first, shape)
    if not shape.month:
        parsed.days[1, where] = _days(year, first, middle, shape)
        parsed.days[2, where] = np.nan
        parsed.open[where] = True
        parsed.dotted[where] = shape.dotted
    if first_length == last_length == 2:
        parsed.days[2, where] = _days(_full_year(first), middle, last, shape)


def _full_year(year: Integers) -> Integers:
    return year + np.where(year < 70, 2000, 1900)


def _zone_offset(abbreviation: str, zone: tzinfo) -> float | None:
    for month in (1, 7):
        moment = datetime(2024, month, 15, tzinfo=zone)
        if (moment.tzname() or "").lower() == abbreviation:
            return moment.replace(tzinfo=UTC).timestamp() - moment.timestamp()
    hours = vocabulary.ZONE_HOURS.get(abbreviation)
    return None if hours is None else hours * 3600


def _days(year: Integers, month: Integers, day: Integers, shape: _Shape) -> Floats:
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    start = months.astype("datetime64[D]").astype(np.int64)
    length = (months + 1).astype("datetime64[D]").astype(np.int64) - start
    known = (year >= 1950) & (year < 2200) & (not shape.solar)
    solar = (year >= _SOLAR_YEARS[0]) & (year < _SOLAR_YEARS[1])
    if solar.any() and (shape.solar or not shape.month):
        new_year = _solar_new_year(year)
        last_month = _solar_new_year(year + 1) - new_year - 336
        start = np.where(solar, new_year + 30 * (month - 1) + np.minimum(month - 1, 6), start)
        length = np.where(solar, np.where(month == 12, last_month, 30 + (month <= 6)), length)
        known |= solar
    valid = known & (month >= 1) & (month <= 12) & (day >= 1) & (day <= length)
    return np.where(valid, start + day - 1, np.nan)


def _solar_new_year(year: Integers) -> Integers:
    """1 Farvardin in days since 1970 (19802 in 1403), by the cycle of 8 leap years in 33."""
    return 19802 + 365 * (year - 1403) + (8 * year + 21) // 33 - (8 * 1403 + 21) // 33


def _read_numbers(
    texts: list[str], from_1904: bool, clocks: bool, parsed: Parsed, where: Integers
) -> None:
    """Serial days of a spreadsheet (1954 to 2119), or seconds or their fractions since 1970."""
    numbers = np.minimum(np.array(texts, np.float64), 1e30)
    serial = (numbers <= 1) if clocks else (numbers >= _SERIALS[0]) & (numbers < _SERIALS[1])
    seconds = np.where(serial, (numbers if clocks else numbers % 1) * DAY, np.nan)
    # 45352.33333 was 08:00:00 before it was cut to five decimals.
    decimals = max(len(text.lower().partition(".")[2].partition("e")[0]) for text in texts)
    doubt = 0.501 * DAY / 10 ** max(decimals, 4)
    for step in (60, 1):
        rounded = np.round(seconds / step) * step
        seconds = np.where(np.abs(seconds - rounded) <= doubt, rounded, seconds)
    seconds = np.round(seconds, 3)
    if not clocks:
        days = np.where(serial, numbers // 1 - (24107 if from_1904 else 25569), np.nan)
        for unit in _EPOCH_UNITS:
            epoch = (numbers >= _EPOCHS[0] * unit) & (numbers < _EPOCHS[1] * unit)
            days[epoch], seconds[epoch] = np.divmod(numbers[epoch] / unit, DAY)
            parsed.offsets[where[epoch]] = 0
        parsed.days[:, where] = days
    parsed.seconds[where] = seconds
