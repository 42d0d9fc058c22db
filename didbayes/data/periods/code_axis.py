"""Codes that join a year to a part of it: 200112, 201004, 20104, 2020-W53, FY2010Q4."""

import datetime as dt
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from didbayes.arrays import Floats
from didbayes.data.periods.axes import BETWEEN, Locate, Place
from didbayes.data.periods.dates import parse_date
from didbayes.data.values import parse_number

_DIGITS = re.compile(r"((?:19|20)\d\d)()(\d\d?)")
_LETTERED = re.compile(r"(?:fy[ _]?)?(\d{4})(-w|[-_ ]?[hqw])(\d\d?)")


class _Reading(NamedTuple):
    """`ordinal` numbers a year's parts consecutively, and is None for a part that cannot exist."""

    letters: tuple[str, ...]
    ordinal: Callable[[int, int], int | None]
    of_date: Callable[[dt.datetime], tuple[int, int]] | None


def _equal_parts(parts: int, *letters: str) -> _Reading:
    return _Reading(
        letters,
        lambda year, part: year * parts + part if 1 <= part <= parts else None,
        (lambda day: (day.year, (day.month - 1) * parts // 12 + 1)) if parts <= 12 else None,
    )


def _iso_week(year: int, week: int) -> int | None:
    try:
        return dt.date.fromisocalendar(year, week, 1).toordinal() // 7
    except ValueError:
        return None


_READINGS = [
    _equal_parts(12, ""),
    _equal_parts(4, "", "q"),
    _equal_parts(2, "", "h"),
    _Reading(("", "w", "-w"), _iso_week, lambda day: day.isocalendar()[:2]),
    _equal_parts(52, "", "w"),  # Stata's years all have 52 weeks.
]


def code_axis(values: list[Any]) -> Locate | None:
    """Count the periods, if all the readings that fit the codes best agree on the count."""
    codes = [code for value in values if (code := _parse(value))]
    if len(codes) < max(len(values), 2):
        return None
    candidates = []
    for reading in _READINGS:
        counts = np.array([_count(reading, code) for code in codes], dtype=float)
        if not np.isnan(counts).any() and np.ptp(counts) > 0:
            step = np.gcd.reduce(np.diff(np.unique(counts)).astype(int))
            candidates.append((reading, counts.min(), step, (counts - counts.min()) / step))
    # Plain digits could be a running count too; a letter leaves no such doubt.
    most_absent = 0.5 if codes[0][1] == "" else 1.0
    for allowed in (0.0, most_absent):
        fitting = [c for c in candidates if _absent_share(c[-1]) <= allowed]
        if fitting:
            break
    if not fitting or any(not np.array_equal(c[-1], fitting[0][-1]) for c in fitting):
        return None
    largest = max(parse_number(value) or 0.0 for value in values)
    fiscal = any(str(value).lower().startswith("fy") for value in values)

    def locate(value: Any) -> Place | None:
        code, number, day = _parse(value), parse_number(value), parse_date(value)
        for reading, first, step, _ in fitting:
            count = None if code is None else _count(reading, code)
            if code is None and day and reading.of_date and len(fitting) == 1 and not fiscal:
                count = reading.ordinal(*reading.of_date(day))
            if count is not None:
                steps = (count - first) / step
                return Place(float(np.ceil(steps)), BETWEEN if steps % 1 else "")
        if code is None and number is not None and not 1000 <= number <= largest:
            return Place(np.inf if number > largest else -1.0)  # Codes such as 999999 and -1.
        return None

    return locate


def _parse(value: Any) -> tuple[int, str, int] | None:
    """The year, the letter that follows it, and the part."""
    number = parse_number(value)
    if number is None:
        match = _LETTERED.fullmatch(str(value).lower())
    else:
        match = _DIGITS.fullmatch(f"{number:.0f}") if number.is_integer() else None
    if not match:
        return None
    letter = match[2] if match[2] == "-w" else match[2][-1:]
    return int(match[1]), letter, int(match[3])


def _count(reading: _Reading, code: tuple[int, str, int]) -> int | None:
    year, letter, part = code
    return reading.ordinal(year, part) if letter in reading.letters else None


def _absent_share(positions: Floats) -> float:
    return float(1 - len(np.unique(positions)) / (positions.max() + 1))
