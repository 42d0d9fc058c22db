"""Numeric periods are their own positions, once rounding has been taken out of them."""

import re
from typing import Any, NamedTuple

import numpy as np

from didbayes.arrays import Floats
from didbayes.data.periods.axes import INSIDE, Axis, Place
from didbayes.data.values import parse_number

_SINGLE_PRECISION = float(np.finfo(np.float32).eps)
_NUMBERED = re.compile(
    r"(?:wave|round|period|time|year|yr|quarter|month|week|day|[twyqm])[ _]?(\d+)", re.IGNORECASE
)
_FISCAL_YEAR = re.compile(r"fy[ _']?(\d\d|\d{4})", re.IGNORECASE)
_YEAR_SPAN = re.compile(r"(?:fy[ _]?)?(\d{4}) ?[-/–] ?(\d\d|\d{4})", re.IGNORECASE)


class _Grid(NamedTuple):
    origin: float
    step: float
    tolerance: float

    def misses(self, values: Any) -> Any:
        steps = (values - self.origin) / self.step
        return np.abs(steps - np.round(steps)) * self.step > self.tolerance

    def place(self, value: float) -> Place:
        if not np.isfinite(value):
            return Place(value)
        steps = np.floor((value - self.origin + self.tolerance) / self.step)
        # On a binary grid, adding a whole number of years to a month is exact.
        position = np.round((self.origin + steps * self.step) * 2.0**40) / 2.0**40
        return Place(float(position), INSIDE if self.misses(value) else "")


def number_axis(values: list[Any]) -> Axis | None:
    """For numbers, and for labels that are a number with a word: wave 3, FY2010, 2010/11."""
    for read in (parse_number, _numbered, _fiscal_years(values), _year_span):
        numbers = np.array([read(value) for value in values if read(value) is not None])
        if len(numbers) == len(values):
            break
    else:
        return None
    grid = _find_grid(np.unique(numbers[np.isfinite(numbers)]))

    def locate(value: Any) -> Place | None:
        number = read(value)
        # Beside 2010/11, a bare 2011 could name either of two periods.
        if number is None and read is not _year_span:
            number = parse_number(value)
        if number is None:
            return None
        return Place(number) if grid is None else grid.place(number)

    return Axis(locate, counted=False)


def _find_grid(periods: Floats) -> _Grid | None:
    """The coarsest grid that holds all the periods, but for single-precision rounding."""
    if len(periods) < 2:
        return None
    rounding = _SINGLE_PRECISION * np.abs(periods).max()
    if np.all(periods == np.round(periods)):
        return _Grid(0.0, 1.0, min(rounding, 0.01))
    grids = [_Grid(0.0, 1 / parts, rounding) for parts in range(1, 367)]
    gaps = np.diff(periods)
    if len(periods) > 3 and gaps.min() > 0.07:
        grids.insert(99, _Grid(0.0, 1 / 12, 0.0051))  # Months, written with two decimals.
    steps = np.round(gaps / gaps.min()).sum()
    grids.append(_Grid(periods[0], np.ptp(periods) / steps, 2 * rounding))
    fitting = (g for g in grids if 5 * g.tolerance < g.step and not g.misses(periods).any())
    return next(fitting, None)


def _numbered(value: Any) -> float | None:
    match = _NUMBERED.fullmatch(str(value))
    return float(match[1]) if match else None


def _fiscal_years(periods: list[Any]) -> Any:
    """A reader that puts FY99 before FY00."""
    first = _FISCAL_YEAR.fullmatch(str(periods[0])) if periods else None
    anchor = int(first[1]) if first else 0
    anchor += 0 if anchor > 99 else 1900 if anchor > 60 else 2000

    def read(value: Any) -> float | None:
        match = _FISCAL_YEAR.fullmatch(str(value))
        if not match:
            return None
        year = int(match[1])
        return float(year if year > 99 else anchor + (year - anchor + 50) % 100 - 50)

    return read


def _year_span(value: Any) -> float | None:
    match = _YEAR_SPAN.fullmatch(str(value))
    if match and int(match[2]) in (int(match[1]) + 1, (int(match[1]) + 1) % 100):
        return float(match[1])
    return None
