"""When each unit is first treated: read from a cohort column, or derived from the treatment."""

import datetime as dt
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from didbayes.arrays import Flags, Floats, Ints
from didbayes.data.periods.axes import BETWEEN, INSIDE, Place
from didbayes.data.periods.clock import Clock, period_name, plain_number
from didbayes.data.periods.dates import parse_date
from didbayes.data.spec import Spec
from didbayes.data.values import distinct_values, parse_number, spread_over_rows
from didbayes.errors import DataError, count, examples, listing, show

NEVER = np.inf
_NEVER_WORDS = {"never", "never treated", "never-treated", "never_treated"}
# What a zero becomes when Stata or SAS, Unix, and spreadsheets read it as a date.
_ZERO_DATES = {dt.date(1960, 1, 1), dt.date(1970, 1, 1), dt.date(1899, 12, 30)}
_YEARS_LONG_BEFORE = 10
_GUESSES = {
    INSIDE: "fall inside a period, which counts as their first treated one",
    BETWEEN: "fall between periods, and count as first treated in the next",
}


class Cohorts(NamedTuple):
    """Each row's cohort on the clock's axis; NaN is missing data.

    `blank` marks the rows whose missing cohort was taken to mean never treated.
    """

    positions: Floats
    labels: dict[float, Any]
    blank: Flags


def read_cohorts(
    column: pd.Series, clock: Clock, never_treated: Any, empty: Flags, notices: list[str]
) -> Cohorts:
    """Read the cohort column."""
    codes, values = distinct_values(column)
    numbers = [parse_number(value) for value in values]
    missing = np.isnan(spread_over_rows(codes, [0 if n is None else n for n in numbers])) & ~empty
    missing_named = never_treated is not None and bool(pd.isna(never_treated))
    named = [never_treated is not None and _same(value, never_treated) for value in values]
    if never_treated is None:
        named = _usual_zeros(column.name, values, clock, notices)
    elif not (missing.any() if missing_named else any(named) or _same(np.inf, never_treated)):
        raise DataError(
            f"never_treated={show(never_treated)} does not occur in {column.name!r}, whose values "
            f"are {examples(values, 8)}."
        )
    places = []
    guesses = {guess: [] for guess in _GUESSES}  # type: ignore[var-annotated]
    coded_never = False
    unread = []
    late = []
    for value, number, is_named in zip(values, numbers, named, strict=True):
        if is_named or number == np.inf or str(value).lower() in _NEVER_WORDS:
            coded_never = True
            place = Place(NEVER)
        elif number != number:
            place = Place(np.nan)
        elif (found := clock.locate(value)) is None:
            unread.append(value)
            continue
        else:
            place = found
            if place.position > max(clock.labels):
                late.append(value)
            elif place.guess and place.position >= min(clock.labels):
                guesses[place.guess].append(value)
        places.append(place.position)
    like = f"periods like {listing(map(period_name, clock.labels.values()), 2)}"
    advice = "Write cohorts as the periods are written"
    if unread:
        raise DataError(
            f"The cohort column {column.name!r} has values that are not {like}: "
            f"{examples(unread)}. {advice}, and name a code for the never treated with "
            "never_treated=."
        )
    if late and not any(position <= max(clock.labels) for position in places):
        raise DataError(
            f"There are no treated units: the cohorts {examples(late)} of {column.name!r} are not "
            f"{like}, or lie after the last one. {advice}."
        )
    notices += [
        f"Cohorts {listing(map(period_name, guessed))} of {column.name!r} {_GUESSES[guess]}."
        for guess, guessed in guesses.items()
        if guessed
    ]
    positions = spread_over_rows(codes, places)
    blank = missing & (missing_named or not coded_never)
    positions[blank] = NEVER
    labels = {at: plain_number(value) for at, value in zip(places, values, strict=True)}
    return Cohorts(positions, labels | clock.labels, blank)


def _usual_zeros(name: Any, values: list[Any], clock: Clock, notices: list[str]) -> list[bool]:
    """Which values are the code 0, as a number or as the date that it was read as."""
    zeros = [parse_number(value) == 0 for value in values]
    numeric = [label for label in clock.labels.values() if isinstance(label, int | float)]
    if any(zeros) and numeric and min(numeric) <= 0 <= max(numeric):
        raise DataError(
            f"In {name!r}, 0 could mean never treated or first treated in period 0. Name the code "
            "of the never treated with never_treated=, or float('inf') if there are none."
        )
    first = parse_date(clock.labels[min(clock.labels)])
    for number, moment in enumerate(map(parse_date, values)):
        if not (first and moment and moment.year + _YEARS_LONG_BEFORE <= first.year):
            continue
        if moment.date() in _ZERO_DATES or (moment.tzinfo and moment.timestamp() == 0):
            zeros[number] = True
            notices.append(
                f"The cohort {period_name(values[number])} in {name!r} is a zero stored as a date, "
                "so it counts as never treated. Pass never_treated= to confirm it, or drop those "
                "units if they were always treated."
            )
    return zeros


def _same(value: Any, code: Any) -> bool:
    if parse_number(code) is not None:
        return parse_number(value) == parse_number(code)
    if parse_date(code) is not None:
        return parse_date(value) == parse_date(code)
    return str(value) == str(code).strip()


def per_unit(values: Floats, units: Ints, labels: Sequence[Any], what: str) -> Floats:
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
    treatment: Floats, units: Ints, times: Floats, labels: Sequence[Any], spec: Spec
) -> Floats:
    """Each unit's first treated period, from a 0/1 status or, with two periods, a group flag.

    The treatment must stay on, except in a two-way fixed effects regression.
    """
    name = spec.treat
    on = treatment == 1
    if not on.any():
        raise DataError(f"There are no treated units: {name!r} is never 1.")
    first_on = np.full(len(labels), NEVER)
    last_off = np.full(len(labels), -np.inf)
    np.minimum.at(first_on, units[on], times[on])
    np.maximum.at(last_off, units[~on], times[~on])
    reverting = np.flatnonzero(last_off > first_on)
    if len(reverting) and "twfe" not in spec.features:
        otherwise = spec.advise(
            "switching",
            "Otherwise, carryover='any' uses each unit's first change, and lets effects last; "
            "carryover=2, say, uses every change, and assumes that they end after two periods.",
        )
        raise DataError(
            f"The treatment {name!r} switches off in {count(len(reverting), 'unit')} "
            f"({examples(labels[unit] for unit in reverting.tolist())}). If being treated once is "
            f"what counts, pass the first treated period as cohort= in place of treat=.{otherwise}"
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
    treatment: Floats,
    cohorts: Floats,
    units: Ints,
    times: Floats,
    labels: Sequence[Any],
    names: str,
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
