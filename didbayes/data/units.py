"""Which rows of a long frame belong together: a panel's units, or a survey's groups."""

import numpy as np
import pandas as pd

from didbayes.arrays import Floats, Ints
from didbayes.data.periods.clock import Clock, period_name
from didbayes.data.spec import Spec
from didbayes.data.table import Table
from didbayes.data.values import read_ids
from didbayes.errors import DataError, count, listing

NOT_A_PANEL = "For repeated cross-sections, with other people in each period, pass panel=False."
# Where fewer of a survey's rows lie in groups that recur, its groups are drawn anew in each period.
LEAST_RECURRING = 0.2


def survey_advice(spec: Spec) -> str:
    """The advice to pass panel=False, where the rest of the call allows it."""
    return spec.advise("survey", NOT_A_PANEL)


def unit_column(table: Table, spec: Spec, time: pd.Series) -> pd.Series:
    """`unit=`; failing that, the index or `cluster=`."""
    if spec.unit is not None:
        return table.column(spec.unit, "unit")
    cluster = None if spec.cluster is None else table.column(spec.cluster, "cluster")
    index = index_units(table, time, cluster)
    if index is None and cluster is None:
        raise DataError(
            f"A long panel needs unit=, the column that identifies each unit.{survey_advice(spec)}"
        )
    return cluster if index is None else index


def index_units(table: Table, time: pd.Series, named: pd.Series | None) -> pd.Series | None:
    """The index's units, unless they contradict a `named` column that could serve as well."""
    index = table.unit_level(time)
    if index is None or named is None:
        return index
    from_index = read_ids(index, [])[0]
    other = read_ids(named, [])[0]
    serves = not pd.DataFrame({"id": other, "time": time})[other >= 0].duplicated().any()
    return None if serves and not nests(from_index, other) else index


def nests(finer: Ints, coarser: Ints) -> bool:
    """Whether each of the `finer` codes goes with a single one of the `coarser`."""
    known = (finer >= 0) & (coarser >= 0)
    parent = np.zeros(finer.max() + 1, dtype=coarser.dtype)
    parent[finer[known]] = coarser[known]
    return bool(np.array_equal(parent[finer[known]], coarser[known]))


def recurring_share(groups: Ints, times: Floats | Ints) -> float:
    """The share of the rows whose group is seen in more than one period."""
    some_time = np.zeros(groups.max() + 1)
    some_time[groups] = times
    return float(np.mean((np.bincount(groups, times != some_time[groups]) > 0)[groups]))


def require_one_row_each(
    units: Ints, times: Floats, labels: list[object], clock: Clock, name: object, spec: Spec
) -> None:
    """A panel has no unit twice in a period, and some unit in two."""
    position, periods = pd.factorize(times, sort=True)
    pairs = np.sort(units.astype(np.int64) * len(periods) + position, kind="stable")
    repeated = np.unique(pairs[1:][pairs[1:] == pairs[:-1]])
    if len(repeated):
        shown = listing(
            f"({labels[unit]}, {period_name(clock.labels[periods[period]])})"
            for unit, period in zip(*np.divmod(repeated, len(periods)), strict=True)
        )
        advice = "Remove the duplicate rows, or make the unit ids unique."
        if spec.unit is None and name == spec.cluster:
            advice = "If the cluster is not the unit, pass unit=; otherwise remove the duplicates."
        raise DataError(
            f"There are duplicate rows for {count(len(repeated), 'pair')} of {name!r} and "
            f"{spec.time!r}: {shown}. {advice}{survey_advice(spec)}"
        )
    if np.bincount(units).max() == 1:
        raise DataError(f"No unit of {name!r} is seen twice.{survey_advice(spec)}")
