"""The blocks' reports, cell by cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from didbayes.arrays import Floats, Ints, ratio
from didbayes.cells.estimated import CellIndex
from didbayes.cells.plan import Plan
from didbayes.cells.sizes import Sizes
from didbayes.data.dataset import Dataset
from didbayes.data.periods.clock import event_time, period_name, plain_number
from didbayes.estimators.shared.fitted import FittedCells
from didbayes.estimators.shared.records import Figures, Overlap

_SIZES = ["n_treated", "n_control", "treated_clusters", "control_clusters"]


class BlockOverlap(NamedTuple):
    """The overlap of each comparison of the cells in these rows of the table."""

    cells: Ints
    overlaps: list[Overlap]


@dataclass(frozen=True)
class Diagnostics:
    """`table` has a row per planned cell. `by_cohort` says that its rows are group-time cells."""

    table: pd.DataFrame
    by_cohort: bool
    columns: list[str]
    blocks: list[BlockOverlap]
    absorbed: tuple[str, ...] = ()
    """The columns that stand for fixed effects, and so are not balanced."""

    @cached_property
    def estimated(self) -> pd.DataFrame:
        return self.table[self.table["skipped"].isna()]

    @cached_property
    def figures(self) -> Any:
        """`Figures` with a Series over the estimated cells for each one that applies."""
        cells = self.estimated
        return Figures(**{name: cells.get(name) for name in Figures._fields})

    def term_index(self) -> pd.DataFrame:
        """What `tidy()` says of each estimated cell, beside its estimate."""
        wanted = ["cohort", "time", "event_time", "direction", "history", "n_treated", "n_control"]
        return self.estimated[[name for name in wanted if name in self.table]].rename_axis(None)

    def overlaps_of(self, term: str) -> list[Overlap]:
        row = self.table.index.get_loc(term)
        return next(block.overlaps for block in self.blocks if row in block.cells)

    def balance_table(self) -> pd.DataFrame:
        rows = sorted(
            (cell, number, position, overlap)
            for block in self.blocks
            for number, overlap in enumerate(block.overlaps)
            for position, cell in enumerate(block.cells)
        )
        treated, control, weighted, sd = np.hstack(
            [
                [o.target_mean, o.comparison_mean, o.weighted_mean[position], o.pooled_sd]
                for _, _, position, o in rows
            ]
        )
        terms = self.table.index[[row[0] for row in rows]]
        index = {"term": terms.repeat(len(self.columns)), "covariate": self.columns * len(rows)}
        if len(self.blocks[0].overlaps) > 1:
            index["comparison"] = np.repeat([row[-1].name for row in rows], len(self.columns))
        figures = {
            "treated_mean": treated,
            "control_mean": control,
            "weighted_control_mean": weighted,
            "std_diff_before": ratio(treated - control, sd),
            "std_diff_after": ratio(treated - weighted, sd),
        }
        table = pd.DataFrame(figures, pd.MultiIndex.from_frame(pd.DataFrame(index)))
        table[table.index.isin(self.absorbed, level="covariate")] = np.nan
        return table

    def short_balance(self) -> pd.DataFrame:
        table = self.balance_table()
        cells = self.estimated
        weights = cells["n_treated"][cells["event_time"] >= 0 if self.by_cohort else slice(None)]
        table = table[table.index.isin(weights.index, level="term")]
        mass = pd.Series(weights[table.index.get_level_values("term")].to_numpy(), table.index)
        rows = {"level": table.index.names[1:], "sort": False}
        mass /= mass.groupby(**rows).transform("sum")
        largest = table["std_diff_after"].abs().groupby(**rows).max()
        return (
            table.mul(mass, axis=0).groupby(**rows).sum(min_count=1).assign(largest_after=largest)
        )


def tabulate_regression(data: Dataset, sizes: list[Sizes], cells: CellIndex | None) -> Diagnostics:
    """Without `cells`, there is a single effect."""
    terms, columns = ["ATT"], dict[str, Any]()
    if cells is not None:
        terms, columns = _name_cells(data, cells.cohorts, cells.times)
        terms = [f"ATT({term})" for term in terms]
    columns["skipped"] = [None] * len(terms)
    columns |= {name: [getattr(size, name) for size in sizes] for name in _SIZES}
    table = pd.DataFrame(columns, pd.Index(terms, name="term"))
    return Diagnostics(table, cells is not None, [], [])


def tabulate_cells(plan: Plan, fitted: FittedCells) -> Diagnostics:
    blocks = [*fitted.estimated, *fitted.skipped]
    cells = [block.cells for block in blocks]
    names = plan.data.column_names
    terms, columns = _identify(plan)

    def add(name: str, values: Sequence[Any]) -> None:
        if any(value is not None for value in values) or name == "skipped":
            columns[name] = _by_cell(cells, values, len(terms))

    add("skipped", [block.skipped for block in blocks])
    for name in _SIZES:
        add(name, [getattr(block.sizes, name) for block in blocks])
    comparisons = blocks[0].sizes.by_name
    for name in comparisons if len(comparisons) > 1 else []:
        add(f"n[{name}]", [block.sizes.by_name[name] for block in blocks])
    by_figure = zip(*(block.figures for block in blocks), strict=True)
    for name, values in zip(Figures._fields, by_figure, strict=True):
        add(name, values)
    for number, name in enumerate(names):
        lengthscales = (block.lengthscales for block in blocks)
        add(
            f"lengthscale[{name}]",
            [None if scales is None else scales[number] for scales in lengthscales],
        )
    table = pd.DataFrame(columns).set_axis(pd.Index(terms, name="term"))
    overlaps = [BlockOverlap(block.cells, block.overlaps) for block in fitted.estimated]
    absorbed = tuple(names[k] for k in plan.data.absorbed.columns) if plan.data.absorbed else ()
    return Diagnostics(table, plan.data.is_staggered, names, overlaps, absorbed)


def _by_cell(blocks: list[Ints], values: Sequence[Any], count: int) -> Any:
    """The cells of each of the `blocks` have one value, one each, or None."""
    cells = [part for part, value in zip(blocks, values, strict=True) if value is not None]
    known = [value for value in values if value is not None]
    if not known:
        return pd.Series([None] * count)
    if any(isinstance(value, np.ndarray) and value.ndim for value in known):
        spread = np.concatenate(
            [
                value if getattr(value, "shape", ()) == part.shape else np.full(len(part), value)
                for part, value in zip(cells, known, strict=True)
            ]
        )
    else:
        spread = np.repeat(known, list(map(len, cells)))
    rows = np.concatenate(cells)
    if len(rows) == count:
        return spread[np.argsort(rows)]
    return pd.Series(spread, rows).reindex(range(count))


def _identify(plan: Plan) -> tuple[list[str], dict[str, Any]]:
    data = plan.data
    if not data.is_staggered:
        return ["ATT"], {}
    terms, columns = _name_cells(
        data, plan.cohorts, data.periods[plan.times], data.periods[plan.bases]
    )
    labels = plan.timing.stratum_labels()
    for name, by_stratum in labels.items():
        columns[name] = [by_stratum[number] for number in plan.stratum_of]
    if len(set(zip(*labels.values(), strict=True))) > 1:
        parts = zip(terms, columns["direction"], columns["history"], strict=True)
        terms = [f"{term}, {direction} from {history}" for term, direction, history in parts]
    return [f"ATT({term})" for term in terms], columns


def _name_cells(
    data: Dataset, cohorts: Floats, times: Floats, bases: Floats | None = None
) -> tuple[list[str], dict[str, Any]]:
    names = {at: period_name(v) for at, v in data.labels.items()}
    positions = {"cohort": cohorts, "time": times, "base": bases}
    columns = {
        name: [data.labels[at] for at in values.tolist()]
        for name, values in positions.items()
        if values is not None
    }
    events, position = np.unique(event_time(cohorts, times), return_inverse=True)
    columns["event_time"] = np.array([plain_number(event) for event in events])[position].tolist()
    cells = zip(cohorts.tolist(), times.tolist(), strict=True)
    return [f"{names[cohort]}, {names[time]}" for cohort, time in cells], columns
