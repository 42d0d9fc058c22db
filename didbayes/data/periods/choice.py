"""Decide what kind of thing the periods of a column are."""

import re
from typing import Any

import numpy as np

from didbayes.data.periods import codes
from didbayes.data.periods.axes import Axis, Place
from didbayes.data.periods.code_axis import code_axis
from didbayes.data.periods.date_axis import date_axis
from didbayes.data.periods.dates import parse_date, parse_year_last
from didbayes.data.periods.number_axis import number_axis
from didbayes.data.values import parse_number

_STAGES = [
    "pre|before|baseline|prior",
    "during|mid|midline|interim",
    "post|after|endline|follow[-_ ]?up",
]
_SUFFIX = r"(?:[-_ ]?(?:treatment|treat|period|policy|reform|intervention|test|survey))?"
_YEAR_AND_QUARTER = re.compile(r"\d{4}[-_ ]?q\d", re.IGNORECASE)


def choose_axis(values: list[Any]) -> Axis | None:
    """The reading that fits all the values, or None where their order is unclear."""
    numbers = number_axis(values)
    if numbers is not None and all(parse_number(value) is not None for value in values):
        return _read_digits(values, numbers)
    dates = date_axis(values)
    if dates is not None and not all(_YEAR_AND_QUARTER.fullmatch(str(v)) for v in values):
        # 2010-11 is November, unless every label is such a span of two years.
        return numbers if numbers is not None and str(values[0])[0].isdigit() else dates
    # Q101, Q102 is a running count, and Q410, Q111 is not.
    if numbers is not None and (str(values[0])[0].isdigit() or _step(numbers, values) == 1):
        return code_axis(values, [codes.YEAR_FIRST_DIGITS]) or numbers
    return (
        code_axis(values, codes.WORDS) or dates or numbers or _year_last(values) or _stages(values)
    )


def _read_digits(values: list[Any], numbers: Axis) -> Axis | None:
    """Numbers are themselves, unless they are the digits of a date."""
    if axis := code_axis(values, [codes.YEAR_FIRST_DIGITS]) or date_axis(values):
        return axis
    order = _order(numbers, values)
    if _step(numbers, values) is None:
        if _hides_a_month_or_century(values):
            return None
        if (axis := code_axis(values, codes.DECIMALS)) and _step(axis, values) == 1:
            return axis
    # With the year last, digits that are not in order of time cannot be taken for numbers.
    for _, reading in codes.read_codes(values, codes.YEAR_LAST_DIGITS):
        dated = [(code.year, code.part) for code in reading]
        if all(1 <= code.part <= 53 for code in reading) and _ranks(dated) != order:
            return code_axis(values, codes.YEAR_LAST_DIGITS)
    for day_first in (True, False):
        days = [parse_year_last(value, day_first=day_first) for value in values]
        if None not in days and _ranks(days) != order:
            return _year_last(values)
    return numbers


def _hides_a_month_or_century(values: list[Any]) -> bool:
    """2010.9 beside 2010.11, or 99 beside 00: as numbers, these are in the wrong order."""
    numbers = np.sort([parse_number(value) or 0.0 for value in values])
    if numbers[0] == 0 and 90 <= numbers[-1] <= 99:
        wrapped = np.sort((numbers + 50) % 100)
        return bool(np.ptp(np.diff(wrapped)) == 0)
    if numbers[0] < 100 and 9000 < numbers[-1] < 10_000:  # 9912 beside 0001.
        return bool(np.isin(numbers % 100, range(1, 13)).all())
    found = [re.fullmatch(r"((?:19|20)\d\d)\.([1-9]|1[012])", str(value)) for value in values]
    months = sorted((int(month[1]), int(month[2]), float(month[0])) for month in found if month)
    return len(months) == len(values) and bool(np.any(np.diff([m[-1] for m in months]) <= 0))


def _year_last(values: list[Any]) -> Axis | None:
    """Dates such as 15/03/2010, where only one order of day and month fits them all."""
    fitting: dict[tuple[Any, ...], list[bool]] = {}
    for day_first in (True, False):
        days = tuple(parse_year_last(value, day_first=day_first) for value in values)
        if None not in days:
            fitting.setdefault(days, []).append(day_first)
    if len(fitting) != 1 or (axis := date_axis(list(next(iter(fitting))))) is None:
        return None
    (orders,) = fitting.values()
    locate_date = axis.locate

    def locate(value: Any) -> Place | None:
        days = {parse_year_last(value, day_first=order) for order in orders} - {None}
        if len(days) > 1:
            return None
        return locate_date(days.pop() if days and not parse_date(value) else value)

    return axis._replace(locate=locate)


def _stages(values: list[Any]) -> Axis | None:
    """Words such as pre and post, of which each stage has one."""

    def stage(value: Any) -> int | None:
        found = (re.fullmatch(f"(?:{words}){_SUFFIX}", str(value).lower()) for words in _STAGES)
        return next((number for number, match in enumerate(found) if match), None)

    stages = [found for value in values if (found := stage(value)) is not None]
    if len(stages) < len(values) or len(set(stages)) < len({str(v).lower() for v in values}):
        return None
    places = {number: Place(float(rank)) for rank, number in enumerate(sorted(set(stages)))}
    return Axis(lambda value: None if (found := stage(value)) is None else places.get(found), True)


def _positions(axis: Axis, values: list[Any]) -> list[float]:
    return [place.position for place in map(axis.locate, values) if place is not None]


def _step(axis: Axis, values: list[Any]) -> float | None:
    """The gap between consecutive periods, if they all have the same one."""
    gaps = np.diff(np.unique(_positions(axis, values)))
    return float(gaps[0]) if len(gaps) and np.allclose(gaps, gaps[0]) else None


def _order(axis: Axis, values: list[Any]) -> list[int]:
    return _ranks(_positions(axis, values))


def _ranks(keys: list[Any]) -> list[int]:
    return sorted(range(len(keys)), key=keys.__getitem__)
