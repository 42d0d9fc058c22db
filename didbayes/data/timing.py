"""Who is observed when, and treated from when: the rules that decide which rows stay."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from didbayes.arrays import Flags, Floats, Ints
from didbayes.data.account import Account
from didbayes.data.cohorts import NEVER, check_agreement, derive_cohorts, per_unit, read_cohorts
from didbayes.data.design import Shape
from didbayes.data.periods.clock import Clock, period_name, read_clock, spacing_notices
from didbayes.data.spec import Spec
from didbayes.data.table import Table
from didbayes.data.values import read_ids, read_treatment
from didbayes.errors import DataError, count, examples, listing

_NOT_A_PANEL = "For repeated cross-sections, with other people in each period, pass panel=False."


@dataclass(frozen=True)
class Timing:
    """The unit, period and cohort of each row; `clock` is None with one row per unit.

    `status` says whether the row is under treatment, and `blank` that its cohort was missing and
    taken to mean never treated. Repeated cross-sections may have `groups`, such as states.
    """

    shape: Shape
    units: Ints
    unit_labels: Sequence[Any]
    times: Floats
    cohorts: Floats
    status: Flags
    blank: Flags
    labels: dict[float, Any]
    clock: Clock | None
    account: Account
    groups: Ints | None = None


def read_wide(table: Table, spec: Spec, notices: list[str]) -> Timing:
    """One row per unit."""
    column = table.column(spec.treat, "treat")
    treatment, empty = read_treatment(column), table.empty_rows(column)
    units, labels = np.where(empty, -1, np.arange(table.rows)), list(range(table.rows))
    if spec.unit is not None:
        units, labels = read_ids(table.column(spec.unit, "unit"), notices)
        repeated = np.flatnonzero(np.bincount(units[units >= 0], minlength=1) > 1)
        if len(repeated):
            raise DataError(
                f"Without time= the data must have one row per unit, but {spec.unit!r} has "
                f"duplicates: {examples(labels[unit] for unit in repeated)}. Pass time= for a "
                "long panel."
            )
    elif table.has_panel_index():
        notices.append(
            "The index looks like (unit, period), but without time= each row counts as a unit and "
            "the outcome is not differenced. Pass time= for a long panel."
        )
    account = Account(units, notices)
    account.drop(empty, "empty rows", advice=None)
    account.drop(units < 0, f"missing {spec.unit!r}")
    cohorts = np.where(np.isnan(treatment), np.nan, np.where(treatment == 1, 1.0, NEVER))
    account.drop(np.isnan(treatment), f"missing {spec.treat!r}")
    times, status, blank = np.ones(table.rows), treatment == 1, np.zeros(table.rows, dtype=bool)
    return Timing(Shape.WIDE, units, labels, times, cohorts, status, blank, {}, None, account)


def read_long(table: Table, spec: Spec, notices: list[str], *, absorbing: bool) -> Timing:
    """One row per unit and period."""
    time = table.column(spec.time, "time")
    clock, empty = read_clock(time), table.empty_rows(time)
    times = clock.positions
    ids = table.unit_level(time) if spec.unit is None else table.column(spec.unit, "unit")
    from_cluster = ids is None
    if ids is None:
        if spec.cluster is None:
            raise DataError(
                f"A long panel needs unit=, the column that identifies each unit. {_NOT_A_PANEL}"
            )
        ids = table.column(spec.cluster, "cluster")
    units, labels = read_ids(ids, notices)
    account = Account(units, notices)
    account.drop(empty, "empty rows", advice=None)
    account.drop(units < 0, f"missing {ids.name!r}")
    account.drop(np.isnan(times), f"missing {spec.time!r}")
    _check_rows(
        units[account.kept], times[account.kept], labels, clock, ids.name, from_cluster, spec
    )
    treatment = None if spec.treat is None else read_treatment(table.column(spec.treat, "treat"))
    shape, period_labels = Shape.STAGGERED, clock.labels
    if spec.cohort is not None:
        column = table.column(spec.cohort, "cohort")
        cohorts, period_labels, blank = read_cohorts(
            column, clock, spec.never_treated, ~account.kept, notices
        )
        advice = "If missing means never treated here too, give all such units one code."
        account.drop(np.isnan(cohorts), f"missing {spec.cohort!r}", advice)
        kept, status = account.kept, times >= cohorts
        per_unit(cohorts[kept], units[kept], labels, f"The cohort {spec.cohort!r}")
        if treatment is not None and kept.any():
            names = f"The treatment {spec.treat!r} and the cohort {spec.cohort!r}"
            check_agreement(treatment[kept], cohorts[kept], units[kept], times[kept], labels, names)
    else:
        assert treatment is not None
        account.drop(np.isnan(treatment), f"missing {spec.treat!r}")
        kept = account.kept
        first = derive_cohorts(
            treatment[kept], units[kept], times[kept], labels, spec.treat, absorbing=absorbing
        )
        cohorts, blank = np.where(kept, first[units], np.nan), np.zeros(table.rows, dtype=bool)
        status = (times >= cohorts) & (treatment == 1)
        if len(np.unique(times[kept])) == 2:
            shape = Shape.TWO_PERIODS
            spec.refuse_staggered_options("two periods")
    return Timing(
        shape, units, labels, times, cohorts, status, blank, period_labels, clock, account
    )


def require_two_periods(periods: int, spec: Spec) -> None:
    if periods < 2:
        raise DataError(
            f"{spec.time!r} has {count(periods, 'period')} with data; a difference needs two. For "
            "one row per unit, leave time= out."
        )


def _check_rows(
    units: Ints,
    times: Floats,
    labels: list[Any],
    clock: Clock,
    name: Any,
    from_cluster: bool,
    spec: Spec,
) -> None:
    position, periods = pd.factorize(times, sort=True)
    require_two_periods(len(periods), spec)
    pairs = np.sort(units.astype(np.int64) * len(periods) + position, kind="stable")
    repeated = np.unique(pairs[1:][pairs[1:] == pairs[:-1]])
    if len(repeated):
        shown = listing(
            f"({labels[unit]}, {period_name(clock.labels[periods[period]])})"
            for unit, period in zip(*np.divmod(repeated, len(periods)), strict=True)
        )
        advice = "Remove the duplicate rows, or make the unit ids unique."
        if from_cluster:
            advice = "If the cluster is not the unit, pass unit=; otherwise remove the duplicates."
        raise DataError(
            f"There are duplicate rows for {count(len(repeated), 'pair')} of {name!r} and "
            f"{spec.time!r}: {shown}. {advice} {_NOT_A_PANEL}"
        )
    if np.bincount(units).max() == 1:
        raise DataError(f"No unit of {name!r} is seen twice. {_NOT_A_PANEL}")


def settle_periods(timing: Timing, spec: Spec, notices: list[str]) -> tuple[Floats, Floats]:
    """Drop what no cell can use; return the periods, and the cohorts with the controls as NEVER."""
    account, times, anticipation = timing.account, timing.times, spec.anticipation
    cohorts = timing.cohorts
    _require_rows(timing, np.isfinite(cohorts), "treated units")
    if timing.clock is None:
        _require_rows(timing, cohorts == NEVER, "controls")
        return np.array([0.0, 1.0]), cohorts
    early = account.kept & (cohorts - anticipation <= _first_period(timing, anticipation))
    names = listing(period_name(timing.labels[g]) for g in np.unique(cohorts[early]))
    advice = (
        f"These always-treated units (cohort {names}) have no untreated period to compare with."
    )
    codes = np.unique(cohorts[early])
    if spec.cohort is not None and (len(codes) == 1 or (codes < np.nanmin(times)).any()):
        account.hint = " If that cohort is a code for the never treated, pass never_treated=."
        advice += account.hint
    account.drop(early, "treated from the start", advice)
    if spec.panel:
        seen_untreated = np.zeros(len(timing.unit_labels), dtype=bool)
        seen_untreated[timing.units[account.kept & (times + anticipation < cohorts)]] = True
        advice = "They are never observed before their treatment."
        rows_per_unit = np.bincount(timing.units[account.kept])
        if (rows_per_unit == 1).sum() > (rows_per_unit > 1).sum():
            advice += f" Most units are seen once. {_NOT_A_PANEL}"
            account.hint += f" {_NOT_A_PANEL}"
        account.drop(~seen_untreated[timing.units], "units that enter already treated", advice)
    _require_rows(timing, np.isfinite(cohorts), "treated units")
    never_in_data = cohorts > np.nanmax(times) + anticipation
    cohorts = np.where(cohorts > times[account.kept].max() + anticipation, NEVER, cohorts)
    if not (account.kept & (cohorts == NEVER)).any():
        if never_in_data.any() and spec.control_group == "never_treated":
            _require_rows(timing, never_in_data, "controls")
        cohorts = _use_last_cohort(timing, cohorts, anticipation, notices)
    if not (account.kept & (times >= cohorts)).any():
        raise DataError(
            "There are no treated units: no unit is observed in or after its first treated period."
            + account.blame(times >= cohorts)
        )
    periods = np.unique(times[account.kept])
    if len(periods) > 1:
        notices += spacing_notices(timing.clock, periods, spec.time)
        if 0 < anticipation < np.diff(periods).min():
            notices.append(
                f"anticipation={anticipation} is in the units of {spec.time!r}, and shorter than "
                f"its step of {np.diff(periods).min():g}, so it may cover no period."
            )
    return periods, cohorts


def whole_sample(timing: Timing) -> tuple[Floats, Floats]:
    """As `settle_periods`, for a regression that uses every row."""
    _require_rows(timing, timing.status, "treated units")
    _require_rows(timing, ~timing.status, "controls")
    if timing.clock is None:
        return np.array([0.0, 1.0]), timing.cohorts
    periods = np.unique(timing.times[timing.account.kept])
    return periods, np.where(timing.cohorts > periods[-1], NEVER, timing.cohorts)


def _first_period(timing: Timing, anticipation: int) -> float:
    """The first period in which some unit is untreated."""
    untreated = timing.account.kept & (timing.times + anticipation < timing.cohorts)
    return float(timing.times[untreated].min(initial=np.finfo(float).max))


def _use_last_cohort(
    timing: Timing, cohorts: Floats, anticipation: int, notices: list[str]
) -> Floats:
    account = timing.account
    present = np.unique(cohorts[account.kept])
    if len(present) < 2:
        raise DataError(
            "There are no controls: every unit is first treated in the same period."
            + account.blame(cohorts != present[0])
        )
    last = present[-1]
    account.drop(
        timing.times >= last - anticipation,
        "periods in which every unit is treated",
        f"There are no never-treated units, so the last cohort "
        f"({period_name(timing.labels[last])}) serves as the control until it is treated.",
    )
    return np.where(cohorts == last, NEVER, cohorts)


def _require_rows(timing: Timing, rows: Flags, what: str) -> None:
    if not (rows & timing.account.kept).any():
        raise DataError(f"There are no {what}.{timing.account.blame(np.ones_like(rows))}")
