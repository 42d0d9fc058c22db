"""When each unit is first treated: read from a cohort column, or derived from the treatment."""

from typing import Any

import numpy as np
import pandas as pd

from didbayes.arrays import Floats, Ints
from didbayes.errors import DataError, count, examples, show
from didbayes.panel.clock import Clock, plain_number
from didbayes.panel.dates import parse_date
from didbayes.panel.values import distinct_values, parse_number, spread_over_rows

NEVER = np.inf
_NEVER_WORDS = {"never", "never treated", "never-treated", "never_treated"}


def read_cohorts(
    column: pd.Series, clock: Clock, never_treated: Any, empty: Any, notices: list[str]
) -> tuple[Floats, dict[float, Any]]:
    """Each row's cohort on the clock's axis (NaN where it is missing data), and their labels."""
    codes, values = distinct_values(column)
    numbers = [parse_number(value) for value in values]
    missing = np.isnan(spread_over_rows(codes, [0 if n is None else n for n in numbers])) & ~empty
    missing_named = never_treated is not None and bool(pd.isna(never_treated))
    named = [never_treated is not None and _same(value, never_treated) for value in values]
    if never_treated is not None and not (missing.any() if missing_named else any(named)):
        raise DataError(
            f"never_treated={show(never_treated)} does not occur in {column.name!r}, whose values "
            f"are {examples(values, 8)}."
        )
    periods = [plain_number(label) for label in clock.labels.values()]
    numeric = [period for period in periods if isinstance(period, int | float)]
    zero_is_a_time = bool(numeric) and min(numeric) <= 0 <= max(numeric)
    if never_treated is None and 0 in numbers and zero_is_a_time:
        raise DataError(
            f"In {column.name!r}, 0 could mean never treated or first treated in period 0. Name "
            "the code of the never treated with never_treated=."
        )
    located: list[float | None] = []
    coded_never = False
    for value, number, is_named in zip(values, numbers, named, strict=True):
        zero = number == 0 and never_treated is None
        if is_named or zero or number == np.inf or str(value).lower() in _NEVER_WORDS:
            coded_never = True
            located.append(NEVER)
        else:
            located.append(np.nan if number != number else clock.locate(value))
    if None in located:
        unread = [value for value, at in zip(values, located, strict=True) if at is None]
        raise DataError(
            f"The cohort column {column.name!r} has values that are not periods like "
            f"{examples(clock.labels.values(), 2)}: {examples(unread)}. Write cohorts as the "
            "periods are written, and name a code for the never treated with never_treated=."
        )
    positions = np.array(located, dtype=float)
    if clock.counted:
        between = (positions != np.ceil(positions)) & (positions > 0)
        between &= positions < max(clock.labels)
        if between.any():
            notices.append(
                f"Cohorts {examples(values[i] for i in np.flatnonzero(between))} of "
                f"{column.name!r} fall between periods, and count as first treated in the next."
            )
        positions = np.ceil(positions)
    else:
        positions = _snapped(positions, np.array(sorted(clock.labels)))
    cohorts = spread_over_rows(codes, positions)
    if missing_named or not coded_never:
        cohorts[missing] = NEVER
    labels = {float(at): plain_number(value) for at, value in zip(positions, values, strict=True)}
    return cohorts, labels | clock.labels


def _snapped(cohorts: Floats, periods: Floats) -> Floats:
    """A cohort that misses a fractional period by single-precision rounding is that period."""
    nearest = periods[np.searchsorted((periods[1:] + periods[:-1]) / 2, cohorts)]
    tolerance = np.minimum(2e-7 * np.abs(nearest), 0.01 * np.diff(periods).min())
    return np.where(np.abs(cohorts - nearest) <= tolerance, nearest, cohorts)


def _same(value: Any, code: Any) -> bool:
    if parse_number(code) is not None:
        return parse_number(value) == parse_number(code)
    if parse_date(code) is not None:
        return parse_date(value) == parse_date(code)
    return str(value) == str(code).strip()


def per_unit(values: Floats, units: Ints, labels: list[Any], what: str) -> Floats:
    """The one value that each unit has in all its rows (NaN for a unit with no rows)."""
    result = np.full(len(labels), np.nan)
    result[units] = values
    changing = np.unique(units[result[units] != values])
    if len(changing):
        raise DataError(
            f"{what} changes within {count(len(changing), 'unit')} "
            f"({examples(labels[unit] for unit in changing)}). It must have one value in all the "
            "rows of a unit."
        )
    return result


def derive_cohorts(
    treatment: Floats, units: Ints, times: Floats, labels: list[Any], name: Any
) -> Floats:
    """Each unit's first treated period, from a 0/1 status or, with two periods, a group flag."""
    on = treatment == 1
    if not on.any():
        raise DataError(f"There are no treated units: {name!r} is never 1.")
    first_on, last_off = np.full(len(labels), NEVER), np.full(len(labels), -np.inf)
    np.minimum.at(first_on, units[on], times[on])
    np.maximum.at(last_off, units[~on], times[~on])
    reverting = np.flatnonzero(last_off > first_on)
    if len(reverting):
        raise DataError(
            f"The treatment {name!r} switches off in {count(len(reverting), 'unit')} "
            f"({examples(labels[unit] for unit in reverting)}). A unit must stay treated: drop "
            "those rows, or describe the first treatment with cohort=."
        )
    if np.any(np.isfinite(first_on) & np.isfinite(last_off)):
        return first_on
    if len(np.unique(times)) > 2:
        raise DataError(
            f"The treatment {name!r} never changes within a unit, so it does not say when "
            "treatment began. Pass cohort=, a column with each unit's first treated period."
        )
    return np.where(np.isfinite(first_on), times.max(), NEVER)


def check_agreement(
    treatment: Floats, cohorts: Floats, units: Ints, times: Floats, labels: list[Any], names: str
) -> None:
    """`treatment` must be an ever-treated flag or a status for these cohorts, given by row."""
    known = ~np.isnan(treatment)
    against_status = known & (treatment != (times >= cohorts))
    # A unit treated after the last period may be flagged either way.
    later = np.isfinite(cohorts) & (cohorts > times.max())
    against_flag = known & ~later & (treatment != np.isfinite(cohorts))
    wrong = min(against_status, against_flag, key=np.count_nonzero)
    if wrong.any():
        offenders = np.unique(units[wrong])
        raise DataError(
            f"{names} disagree for {count(len(offenders), 'unit')} "
            f"({examples(labels[unit] for unit in offenders)}). The treatment must be 1 in all "
            "rows of a treated unit, or exactly from its cohort's period on. Correct one of them, "
            "or pass only one."
        )
