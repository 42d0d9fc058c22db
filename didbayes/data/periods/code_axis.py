"""Count periods that are written as a year and a part of it."""

import datetime as dt
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from didbayes.arrays import Floats
from didbayes.data.periods.axes import BETWEEN, Axis, Place
from didbayes.data.periods.codes import WORDS, YEAR_FIRST_DIGITS, Code, Spelling, read_codes
from didbayes.data.periods.dates import parse_date
from didbayes.data.values import parse_number

_MOST_ABSENT_IF_PLAIN = 0.5


class _Calendar(NamedTuple):
    """`ordinal` numbers the `parts` of the years consecutively; None is one that cannot exist."""

    parts: int
    letters: tuple[str, ...]
    ordinal: Callable[[int, int], int | None]
    of_date: Callable[[dt.datetime], tuple[int, int]] | None

    def number(self, code: Code | None) -> int | None:
        fits = code is not None and code.letter in self.letters
        return self.ordinal(code.year, code.part) if code and fits else None


def _equal_parts(parts: int, letter: str) -> _Calendar:
    return _Calendar(
        parts,
        ("", letter),
        lambda year, part: year * parts + part if 1 <= part <= parts else None,
        (lambda day: (day.year, (day.month - 1) * parts // 12 + 1)) if parts <= 12 else None,
    )


def _iso_week(year: int, week: int) -> int | None:
    try:
        return dt.date.fromisocalendar(year, week, 1).toordinal() // 7
    except ValueError:
        return None


_CALENDARS = [
    _equal_parts(12, "m"),
    _equal_parts(4, "q"),
    _equal_parts(2, "h"),
    _Calendar(52, ("", "w", "-w"), _iso_week, lambda day: day.isocalendar()[:2]),
    _equal_parts(52, "w"),  # Stata's years all have 52 weeks.
]


class _Reading(NamedTuple):
    """The values' `codes` in one calendar, whose count runs from `first` in steps of `step`."""

    spelling: Spelling
    calendar: _Calendar
    codes: list[Code]
    first: float
    step: int
    positions: Floats

    @property
    def absent(self) -> float:
        return float(1 - len(np.unique(self.positions)) / (self.positions.max() + 1))


def code_axis(values: list[Any], spellings: list[Spelling]) -> Axis | None:
    """Count the periods, if the readings that leave the fewest of them absent agree."""
    readings = list(_readings(values, spellings)) if len(values) > 1 else []
    best = [reading for reading in readings if reading.absent == 0] or readings
    if best and all(not reading.spelling.plain for reading in best):
        fewest = min(reading.absent for reading in best)
        best = [reading for reading in best if reading.absent == fewest]
    if not best or any(
        not np.array_equal(reading.positions, best[0].positions) for reading in best
    ):
        return None
    largest = max(parse_number(value) or 0.0 for value in values)
    fiscal = any("fy" in str(value).lower() for value in values)
    by_year = dict(zip((code.year for code in best[0].codes), best[0].positions, strict=True))

    def locate(value: Any) -> Place | None:
        number = parse_number(value)
        day = parse_date(value)
        for spelling, calendar, codes, first, step, _ in best:
            count = calendar.number(spelling.read(value, codes[0].year))
            if count is None and day and calendar.of_date and len(best) == 1 and not fiscal:
                count = calendar.ordinal(*calendar.of_date(day))
            if count is None and not day:
                count = calendar.number(YEAR_FIRST_DIGITS.read(value) or WORDS[0].read(value))
            if count is None and number and 1000 <= number < 3000 and len(by_year) == len(codes):
                if number in by_year:
                    return Place(float(by_year[int(number)]))
                count = calendar.ordinal(int(number), codes[0].part)
            if count is not None:
                steps = (count - first) / step
                return Place(float(np.ceil(steps)), BETWEEN if steps % 1 else "")
        if number is None or 1000 <= number <= max(largest, codes[0].year + 100):
            return None
        return Place(np.inf if number > 1000 else -1.0)  # Codes such as 999999 and -1.

    return Axis(locate, counted=True)


def _readings(values: list[Any], spellings: list[Spelling]) -> Iterator[_Reading]:
    for spelling, codes in read_codes(values, spellings):
        for calendar in _CALENDARS:
            counts = np.array([calendar.number(code) for code in codes], dtype=float)
            if np.isnan(counts).any() or np.ptp(counts) == 0:
                continue
            step = int(np.gcd.reduce(np.diff(np.unique(counts)).astype(int)))
            positions = (counts - counts.min()) / step
            reading = _Reading(spelling, calendar, codes, counts.min(), step, positions)
            # Dec-31 and Jan-01 are days, and not two months that lie 371 apart.
            usual = step < calendar.parts or step % calendar.parts == 0
            usual |= spelling is YEAR_FIRST_DIGITS
            if not spelling.plain or (usual and reading.absent <= _MOST_ABSENT_IF_PLAIN):
                yield reading
