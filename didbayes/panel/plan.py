"""Group-time cells: which units and periods each compares, and which cells can share work."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from didbayes import limits
from didbayes.arrays import Flags, Floats, Ints
from didbayes.errors import DataError, count, listing
from didbayes.panel.block import Block, obstacle
from didbayes.panel.cohorts import NEVER
from didbayes.panel.data import Panel
from didbayes.panel.spec import Spec


@dataclass(frozen=True)
class Cell:
    """One cohort's change from period `base` to period `time`, both indices into the periods."""

    cohort: float
    time: int
    base: int
    n_treated: int
    n_control: int
    treated_clusters: int
    control_clusters: int
    skipped: str | None


@dataclass(frozen=True)
class _Members:
    cells: list[int]
    units: Ints


class Plan:
    """The cells of a panel.

    A block holds the cells that share units, covariates and weights. A pool holds the blocks of a
    cohort that share covariates and weights, and so can share length-scales.
    """

    def __init__(self, panel: Panel, spec: Spec, *, cells: bool = True) -> None:
        self.panel, self._spec = panel, spec
        self.cohorts = np.unique(panel.cohorts[np.isfinite(panel.cohorts)])
        self.bases = {float(g): self._base(g) for g in self.cohorts if cells}
        self._check_size()
        complete = ~np.isnan(panel.covariates).any(axis=1) & ~np.isnan(panel.weights)
        if panel.scores is not None:
            complete &= ~np.isnan(panel.scores)
        self._complete = complete
        self._incomplete, self._weightless, self._unobserved = np.zeros(
            (3, len(panel.cohorts)), dtype=bool
        )
        self._missing_columns = np.zeros(panel.covariates.shape[1], dtype=bool)
        self.cells: list[Cell] = []
        static = self._is_static()
        self._pools: dict[Any, dict[bytes, _Members]] = {}
        for cohort, time, base in self._comparisons():
            treated, controls = self._members(cohort, time, base)
            clusters = [
                int(np.count_nonzero(np.bincount(panel.clusters[arm])))
                for arm in (treated, controls)
            ]
            reason = obstacle(len(treated), len(controls), clusters[1], bool(panel.column_names))
            if reason is None:
                units = np.concatenate([controls, treated])
                pool = self._pools.setdefault((cohort, None if static else base), {})
                key = np.packbits(np.bincount(units, minlength=len(panel.cohorts))).tobytes()
                pool.setdefault(key, _Members([], units)).cells.append(len(self.cells))
            self.cells.append(
                Cell(
                    cohort,
                    time,
                    base,
                    len(treated),
                    len(controls),
                    clusters[0],
                    clusters[1],
                    reason,
                )
            )

    @property
    def pool_count(self) -> int:
        return len(self._pools)

    def pools(self) -> Iterator[list[Block]]:
        """The blocks of each pool, made only when they are asked for."""
        for pool in self._pools.values():
            yield [self._block(members) for members in pool.values()]

    def is_post(self, cell: Cell) -> bool:
        return bool(self.panel.periods[cell.time] >= cell.cohort)

    def unit_weights(self) -> Floats:
        """Each unit's weight in the cohort shares: that of its base period, or the last before."""
        panel = self.panel
        weights = np.zeros(len(panel.cohorts))
        for cohort, base in self.bases.items():
            members = np.flatnonzero(panel.cohorts == cohort)
            for rows in panel.rows[members, : base + 1].T:
                known = (rows >= 0) & ~np.isnan(panel.weights[rows])
                weights[members[known]] = panel.weights[rows[known]]
        return weights

    def exclusions(self) -> dict[str, Flags]:
        """The units that some cell had to do without, by reason."""
        panel = self.panel
        missing = [
            repr(t) for t, gap in zip(panel.column_terms, self._missing_columns, strict=True) if gap
        ]
        rows = panel.rows[self._incomplete]
        for name, values in (("weights", panel.weights), ("propensity scores", panel.scores)):
            if values is not None and np.isnan(values[rows[rows >= 0]]).any():
                missing.append(name)
        reasons = {
            f"missing or infinite {listing(dict.fromkeys(missing))}": self._incomplete,
            "zero weight": self._weightless,
            "an unbalanced panel (a period that the comparison needs is absent)": self._unobserved,
        }
        return {reason: units for reason, units in reasons.items() if units.any()}

    def settle_account(self, used: Flags, trimmed: Flags, notices: list[str]) -> None:
        """Account for the units that ended up in no cell, and mention those in only some."""
        for reason, units in self.exclusions().items():
            partly = int((units & used).sum())
            advice = f"Another {count(partly, 'unit')} miss some cells for that." if partly else ""
            if not self._drop_units(units & ~used & ~trimmed, reason, advice) and partly:
                notices.append(
                    f"Some cells lack {count(partly, 'unit')} because of {reason}. Each cell uses "
                    "the units that it has; diagnostics gives the counts."
                )
        self._drop_units(trimmed & ~used, "trimmed by propensity score", None)
        self._drop_units(~used, "only in cells that were skipped", None)

    def complete_rows(self) -> Flags:
        """Units × periods: the rows that a regression on the whole panel can use."""
        panel = self.panel
        panel.account.drop(~self._complete, "missing or infinite covariates or weights")
        panel.account.drop(panel.weights == 0, "zero weight")
        return (panel.rows >= 0) & panel.account.kept[panel.rows]

    def _drop_units(self, units: Flags, reason: str, advice: str | None) -> bool:
        rows = self.panel.rows[units]
        dropped = np.zeros(self.panel.account.rows_in, dtype=bool)
        dropped[rows[rows >= 0]] = True
        return self.panel.account.drop(dropped, reason, advice)

    def _base(self, cohort: float) -> int:
        return int(np.sum(self.panel.periods + self._spec.anticipation < cohort)) - 1

    def _comparisons(self) -> Iterator[tuple[float, int, int]]:
        varying = self._spec.base_period == "varying"
        for cohort, base in self.bases.items():
            for time in range(len(self.panel.periods)):
                if varying and 0 < time <= base:
                    yield cohort, time, time - 1
                elif time > base or (time < base and not varying):
                    yield cohort, time, base

    def _members(self, cohort: float, time: int, base: int) -> tuple[Ints, Ints]:
        panel, complete = self.panel, self._complete
        treated, control = panel.cohorts == cohort, panel.cohorts == NEVER
        if self._spec.control_group == "not_yet_treated":
            latest = panel.periods[max(time, base)] + self._spec.anticipation
            control = (panel.cohorts > latest) & ~treated
        rows = panel.rows[:, base]
        observed = (rows >= 0) & (panel.rows[:, time] >= 0)
        if panel.spells is not None:
            observed &= panel.spells[:, base] == panel.spells[:, time]
        wanted = treated | control
        incomplete = wanted & observed & ~complete[rows]
        weightless = wanted & observed & complete[rows] & (panel.weights[rows] == 0)
        self._unobserved |= wanted & ~observed
        self._incomplete |= incomplete
        self._weightless |= weightless
        self._missing_columns |= np.isnan(panel.covariates[rows[incomplete]]).any(axis=0)
        usable = observed & ~incomplete & ~weightless
        return np.flatnonzero(treated & usable), np.flatnonzero(control & usable)

    def _is_static(self) -> bool:
        """Whether covariates, weights and scores are the same in all the rows of each unit."""
        panel = self.panel
        observed = panel.rows >= 0
        own = panel.rows[observed]
        last = np.broadcast_to(panel.rows.max(axis=1)[:, None], observed.shape)[observed]
        columns = [*panel.covariates.T, panel.weights]
        columns += [] if panel.scores is None else [panel.scores]
        return all(np.array_equal(values[own], values[last], equal_nan=True) for values in columns)

    def _block(self, members: _Members) -> Block:
        panel, units = self.panel, members.units
        cells = [self.cells[index] for index in members.cells]
        levels, rows = panel.outcomes[units], panel.rows[units, cells[0].base]
        weights = panel.weights[rows] / panel.weights[rows].max()
        return Block(
            cells=tuple(members.cells),
            units=units,
            rows=rows,
            treated=panel.cohorts[units] == cells[0].cohort,
            outcomes=levels[:, [c.time for c in cells]] - levels[:, [c.base for c in cells]],
            covariates=panel.covariates[rows],
            weights=weights / weights.mean(),
            clusters=panel.clusters[units],
            scores=None if panel.scores is None else panel.scores[rows],
            folds=None if panel.folds is None else panel.folds[rows],
            resolution=panel.resolution,
        )

    def _check_size(self) -> None:
        cells = len(self.bases) * (len(self.panel.periods) - 1)
        if cells > limits.CELLS:
            raise DataError(
                f"{len(self.cohorts):,} cohorts and {len(self.panel.periods):,} periods "
                f"make {cells:,} cells, past the limit of {limits.CELLS:,}. Use coarser periods."
            )
        if cells * len(self.panel.cohorts) > limits.UNITS_TIMES_CELLS:
            raise DataError(
                f"{count(len(self.panel.cohorts), 'unit')} by {count(cells, 'cell')} is past the "
                f"limit of {limits.UNITS_TIMES_CELLS:,}. Use coarser periods or fewer units."
            )
