"""Who is observed when, and treated from when."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from didbayes.arrays import Flags, Floats, Ints, marked
from didbayes.data.account import Account
from didbayes.data.cohorts import NEVER, check_agreement, derive_cohorts, per_unit, read_cohorts
from didbayes.data.design import Shape
from didbayes.data.periods.clock import Clock, read_clock
from didbayes.data.spec import Spec
from didbayes.data.table import Table
from didbayes.data.treatment_paths import changes_in, lay_out, read_amounts, require_room
from didbayes.data.units import require_one_row_each, unit_column
from didbayes.data.values import read_ids, read_treatment
from didbayes.errors import DataError, count, examples
from didbayes.support.checks import advise, require_support


@dataclass(frozen=True)
class RowIndex:
    """The unit, period and cohort of each row; `clock` is None with one row per unit.

    `status` says whether the row is under treatment, and `blank` that its cohort was missing and
    taken to mean never treated. Repeated cross-sections may have `groups`, such as states. With
    `cohorts_from_status`, a group's cohort is known only from the periods in which it is seen.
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
    cohorts_from_status: bool = False
    amounts: Floats | None = None
    """Each row's treatment, where it may rise and fall. The cohort is then the first change."""
    owners: Sequence[Any] = ()
    """The labels of a panel's units, or of a survey's groups."""
    owner_column: Any = None


def read_wide(table: Table, spec: Spec, notices: list[str]) -> RowIndex:
    """One row per unit."""
    column = table.column(spec.treat, "treat")
    treatment = _read_status(table, spec)
    empty = table.empty_rows(column)
    units = np.where(empty, -1, np.arange(table.rows))
    labels = list(range(table.rows))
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
    times = np.ones(table.rows)
    status = treatment == 1
    blank = np.zeros(table.rows, dtype=bool)
    return RowIndex(Shape.WIDE, units, labels, times, cohorts, status, blank, {}, None, account)


def read_long(table: Table, spec: Spec, notices: list[str]) -> RowIndex:
    """One row per unit and period; in repeated cross-sections each row is a unit of its own.

    Cohorts belong to the `owners`: a panel's units, or a survey's groups if it names any.
    """
    time = table.column(spec.time, "time")
    clock = read_clock(time)
    empty = table.empty_rows(time)
    times = clock.positions
    rows = np.arange(table.rows)
    ids = unit_column(table, spec, time) if spec.panel else _group_column(table, spec)
    owners, names = (rows, []) if ids is None else read_ids(ids, notices)
    units, labels = (owners, names) if spec.panel else (rows, range(table.rows))
    account = Account(np.where(empty, -1, units), notices)
    account.drop(empty, "empty rows", advice=None)
    account.drop(owners < 0, f"missing {getattr(ids, 'name', None)!r}")
    account.drop(np.isnan(times), f"missing {spec.time!r}")
    _require_two_periods(len(pd.unique(marked(times, account.kept))), spec)
    if ids is not None and spec.panel:
        require_one_row_each(
            marked(units, account.kept), marked(times, account.kept), names, clock, ids.name, spec
        )
    if spec.carryover is not None:
        amounts = read_amounts(table.column(spec.treat, "treat"), notices)
        account.drop(np.isnan(amounts), f"missing {spec.treat!r}")
        cohorts = first_changes(amounts, units, times, account.kept, spec)
        return RowIndex(
            shape=Shape.STAGGERED,
            units=units,
            unit_labels=labels,
            times=times,
            cohorts=cohorts,
            status=amounts > 0,
            blank=np.zeros(table.rows, dtype=bool),
            labels=clock.labels,
            clock=clock,
            account=account,
            amounts=amounts,
            owners=names,
            owner_column=getattr(ids, "name", None),
        )
    treatment = None if spec.treat is None else _read_status(table, spec)
    shape = Shape.STAGGERED
    period_labels = clock.labels
    from_status = False
    if spec.cohort is not None:
        column = table.column(spec.cohort, "cohort")
        cohorts, period_labels, blank = read_cohorts(
            column, clock, spec.never_treated, ~account.kept, notices
        )
        advice = "If missing means never treated here too, give all such units one code."
        account.drop(np.isnan(cohorts), f"missing {spec.cohort!r}", advice)
        kept = account.kept
        status = times >= cohorts
        if spec.panel or spec.unit is not None:
            per_unit(
                marked(cohorts, kept), marked(owners, kept), names, f"The cohort {spec.cohort!r}"
            )
        if treatment is not None and kept.any():
            both = f"The treatment {spec.treat!r} and the cohort {spec.cohort!r}"
            check_agreement(
                treatment[kept],
                marked(cohorts, kept),
                marked(units, kept),
                marked(times, kept),
                labels,
                both,
            )
    else:
        assert treatment is not None
        account.drop(np.isnan(treatment), f"missing {spec.treat!r}")
        kept = account.kept
        blank = np.zeros(table.rows, dtype=bool)
        on = treatment[kept]
        periods = marked(times, kept)
        if spec.panel or (ids is not None and _is_shared(on, marked(owners, kept), periods)):
            first = derive_cohorts(on, marked(owners, kept), periods, names, spec)
            cohorts = np.where(kept, first[owners], np.nan)
            from_status = bool(np.any(np.isfinite(marked(cohorts, kept)) & (on == 0)))
        else:
            _require_group_flag(on, periods, spec, None if ids is None else ids.name)
            cohorts = np.where(treatment == 1, periods.max(), NEVER)
        status = (times >= cohorts) & (treatment == 1)
        if len(pd.unique(periods)) == 2:
            shape = Shape.TWO_PERIODS
            require_support(spec.features | {"two_periods"})
    groups = None if spec.panel or ids is None else owners
    return RowIndex(
        shape=shape,
        units=units,
        unit_labels=labels,
        times=times,
        cohorts=cohorts,
        status=status,
        blank=blank,
        labels=period_labels,
        clock=clock,
        account=account,
        groups=groups,
        cohorts_from_status=from_status,
        owners=names,
        owner_column=getattr(ids, "name", None),
    )


def _read_status(table: Table, spec: Spec) -> Floats:
    for_amounts = spec.advise(
        "switching", "For an amount that changes over time, pass carryover='any'."
    )
    return read_treatment(table.column(spec.treat, "treat"), for_amounts=for_amounts)


def first_changes(amounts: Floats, units: Ints, times: Floats, kept: Flags, spec: Spec) -> Floats:
    """For each row, the period in which its unit's treatment first changes."""
    _require_two_periods(len(pd.unique(marked(times, kept))), spec)
    require_room(int(units.max()) + 1, len(pd.unique(marked(times, kept))))
    paths, periods = lay_out(amounts, units, times, kept)
    changes = changes_in(paths)
    if not changes.any():
        raise DataError(
            f"The treatment {spec.treat!r} never changes within a unit, so there are no events. If "
            "it marks a treated group, leave carryover= out."
        )
    return np.where(changes.any(axis=1), periods[changes.argmax(axis=1)], NEVER)[units]


def _group_column(table: Table, spec: Spec) -> pd.Series | None:
    role, name = ("cluster", spec.cluster) if spec.unit is None else ("unit", spec.unit)
    return None if name is None else table.column(name, role)


def _require_two_periods(periods: int, spec: Spec) -> None:
    if periods < 2:
        wide = advise(
            spec.features - {"cohort"},
            "one_row",
            "For one row per unit, pass treat= without time= or cohort=.",
        )
        raise DataError(
            f"{spec.time!r} has {count(periods, 'period')} with data; a difference needs two.{wide}"
        )


def _is_shared(treatment: Floats, groups: Ints, times: Floats) -> bool:
    """Whether a group's rows agree in each period, and groups are seen more than once."""
    by_period = pd.Series(treatment).groupby([groups, times]).mean()
    return bool(by_period.isin([0, 1]).all() and len(by_period) > len(np.unique(groups)))


def _require_group_flag(treatment: Floats, times: Floats, spec: Spec, groups: Any) -> None:
    if not treatment.any():
        raise DataError(f"There are no treated units: {spec.treat!r} is never 1.")
    if len(pd.unique(times)) == 2 and treatment[times == times.min()].any():
        return
    cause = (
        "If it is a status, name the groups, such as states, with unit= or cluster="
        if groups is None
        else f"A status must be the same for all the rows of a {groups!r} in a period, and those "
        "groups must recur"
    )
    raise DataError(
        f"The treatment {spec.treat!r} does not say when each row's group is first treated. "
        f"{cause}. Otherwise pass cohort=, a column with that period."
    )
