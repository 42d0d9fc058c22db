"""Repeated cross-sections: each row is a unit of its own, and cohorts belong to groups of them."""

import numpy as np
import pandas as pd

from didbayes.arrays import Floats, Ints
from didbayes.data.account import Account
from didbayes.data.cohorts import NEVER, check_agreement, derive_cohorts, per_unit, read_cohorts
from didbayes.data.design import Shape
from didbayes.data.periods.clock import read_clock
from didbayes.data.spec import Spec
from didbayes.data.table import Table
from didbayes.data.timing import Timing, require_two_periods
from didbayes.data.values import read_ids, read_treatment
from didbayes.errors import DataError


def read_cross_sections(table: Table, spec: Spec, notices: list[str], *, absorbing: bool) -> Timing:
    """The groups are those of `unit=`, or failing that of `cluster=`."""
    time = table.column(spec.time, "time")
    clock, empty = read_clock(time), table.empty_rows(time)
    times, rows = clock.positions, np.arange(table.rows)
    account = Account(np.where(empty, -1, rows), notices)
    account.drop(empty, "empty rows", advice=None)
    account.drop(np.isnan(times), f"missing {spec.time!r}")
    role, name = ("cluster", spec.cluster) if spec.unit is None else ("unit", spec.unit)
    groups, labels = (None, []) if name is None else read_ids(table.column(name, role), notices)
    if groups is not None:
        account.drop(groups < 0, f"missing {name!r}")
    require_two_periods(len(np.unique(times[account.kept])), spec)
    treatment = None if spec.treat is None else read_treatment(table.column(spec.treat, "treat"))
    shape, period_labels, blank = Shape.STAGGERED, clock.labels, np.zeros(table.rows, dtype=bool)
    row_labels = range(table.rows)
    if spec.cohort is not None:
        column = table.column(spec.cohort, "cohort")
        cohorts, period_labels, blank = read_cohorts(
            column, clock, spec.never_treated, ~account.kept, notices
        )
        advice = "If missing means never treated here too, give all such rows one code."
        account.drop(np.isnan(cohorts), f"missing {spec.cohort!r}", advice)
        kept, status = account.kept, times >= cohorts
        if groups is not None and spec.unit is not None:
            per_unit(cohorts[kept], groups[kept], labels, f"The cohort {spec.cohort!r}")
        if treatment is not None and kept.any():
            names = f"The treatment {spec.treat!r} and the cohort {spec.cohort!r}"
            check_agreement(
                treatment[kept], cohorts[kept], rows[kept], times[kept], row_labels, names
            )
        groups = groups if spec.unit is not None else None
    else:
        assert treatment is not None
        account.drop(np.isnan(treatment), f"missing {spec.treat!r}")
        kept = account.kept
        two_periods = len(np.unique(times[kept])) == 2
        if groups is not None and _is_shared(treatment[kept], groups[kept], times[kept]):
            first = derive_cohorts(
                treatment[kept], groups[kept], times[kept], labels, spec.treat, absorbing=absorbing
            )
            cohorts = np.where(kept, first[groups], np.nan)
        else:
            _require_group_flag(treatment[kept], times[kept], spec, name, two_periods=two_periods)
            cohorts, groups = np.where(treatment == 1, times[kept].max(), NEVER), None
        status = (times >= cohorts) & (treatment == 1)
        if two_periods:
            shape = Shape.TWO_PERIODS
            spec.refuse_staggered_options("two periods")
    return Timing(
        shape,
        rows,
        row_labels,
        times,
        cohorts,
        status,
        blank,
        period_labels,
        clock,
        account,
        groups,
    )


def _is_shared(treatment: Floats, groups: Ints, times: Floats) -> bool:
    """Whether a group's rows agree in each period, and groups are seen more than once."""
    by_period = pd.Series(treatment).groupby([groups, times]).mean()
    return bool(by_period.isin([0, 1]).all() and len(by_period) > len(np.unique(groups)))


def _require_group_flag(
    treatment: Floats, times: Floats, spec: Spec, groups: str | None, *, two_periods: bool
) -> None:
    if not treatment.any():
        raise DataError(f"There are no treated units: {spec.treat!r} is never 1.")
    if two_periods and treatment[times == times.min()].any():
        return
    cause = (
        "Name the groups, such as states, with unit= or cluster="
        if groups is None
        else f"It must be the same for all the rows of a {groups!r} in a period, and those groups "
        "must recur"
    )
    raise DataError(
        f"The treatment {spec.treat!r} does not say which rows of the earlier periods belong to "
        f"the treated group. {cause}; or pass cohort=, each row's group's first treated period."
    )
