"""The group-time cells of a study, gathered into blocks that can share their work."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from didbayes import limits
from didbayes.arrays import Flags, Floats, Ints
from didbayes.cells.block import Block, Comparison, Group
from didbayes.cells.exclusions import Exclusions
from didbayes.cells.membership import Lineup, Members, line_up
from didbayes.cells.sizes import Sizes, count_groups, obstacle
from didbayes.data.dataset import Dataset
from didbayes.data.spec import Spec
from didbayes.errors import DataError, count


class Skipped(NamedTuple):
    """Cells that cannot be estimated, and why."""

    cells: Ints
    sizes: Sizes
    reason: str


class Plan:
    """Cell c compares `cohorts[c]` in period `times[c]` with period `bases[c]`.

    Periods are indices into the data's. `lineups` holds, for each cohort, the groups of each of its
    blocks; `block()` makes the arrays only when they are asked for.
    """

    def __init__(self, data: Dataset, spec: Spec) -> None:
        self.data, self.spec, self.exclusions = data, spec, Exclusions(data)
        self.references = {
            float(cohort): int(np.sum(data.periods + spec.anticipation < cohort)) - 1
            for cohort in data.treated_cohorts()
        }
        self._check_size()
        cohorts, times, bases = zip(*self._periods_compared(), strict=True)
        self.cohorts, self.times, self.bases = np.array(cohorts), np.array(times), np.array(bases)
        self.skipped: list[Skipped] = []
        self.static = data.is_static()
        self.lineups = {cohort: self._line_up(cohort) for cohort in self.references}

    @property
    def post(self) -> Flags:
        """For each cell, whether its period is a treated one."""
        return self.data.periods[self.times] >= self.cohorts

    def block(self, lineup: Lineup) -> Block:
        everyone = [lineup.target, *lineup.comparisons]
        heaviest = max(self.data.weights[self.data.rows[m.units, m.period]].max() for m in everyone)
        target, *groups = (self._group(members, lineup.cells, heaviest) for members in everyone)
        comparisons = [
            Comparison(members.name, members.sign, group)
            for members, group in zip(lineup.comparisons, groups, strict=True)
        ]
        return Block(
            cells=lineup.cells,
            target=target,
            comparisons=comparisons,
            resolution=self.data.resolution,
        )

    def blocks(self) -> Iterator[Block]:
        return (self.block(lineup) for lineups in self.lineups.values() for lineup in lineups)

    def largest_comparison(self) -> int:
        lineups = (lineup for own in self.lineups.values() for lineup in own)
        return max(len(members.units) for lineup in lineups for members in lineup.comparisons)

    def unit_weights(self) -> Floats:
        """Each unit's weight in the cohort shares: that of its base period, or the last before."""
        data = self.data
        weights = np.zeros(len(data.cohorts))
        for cohort, base in self.references.items():
            members = np.flatnonzero(data.cohorts == cohort)
            for rows in data.rows[members, : base + 1].T:
                known = (rows >= 0) & ~np.isnan(data.weights[rows])
                weights[members[known]] = data.weights[rows[known]]
        return weights

    def _periods_compared(self) -> Iterator[tuple[float, int, int]]:
        varying = self.spec.base_period == "varying"
        for cohort, base in self.references.items():
            for time in range(len(self.data.periods)):
                if varying and 0 < time <= base:
                    yield cohort, time, time - 1
                elif time > base or (time < base and not varying):
                    yield cohort, time, base

    def _line_up(self, cohort: float) -> list[Lineup]:
        data, own = self.data, np.flatnonzero(self.cohorts == cohort)
        merged: dict[Any, Lineup] = {}
        for base in np.unique(self.bases[own]):
            cells = own[self.bases[own] == base]
            for part in line_up(data, self.spec, self.exclusions, cohort, self.times[cells], base):
                # Where covariates never change, cells with different bases can share a block.
                groups = (m.units.tobytes() for m in (part.target, *part.comparisons))
                key = (None if self.static else base, *groups)
                earlier = merged[key].cells if key in merged else cells[:0]
                merged[key] = part._replace(cells=np.append(earlier, cells[part.cells]))
        return [lineup for lineup in merged.values() if self._admit(lineup)]

    def _admit(self, lineup: Lineup) -> bool:
        target = self.data.clusters[lineup.target.units]
        comparisons = {m.name: self.data.clusters[m.units] for m in lineup.comparisons}
        reason = obstacle(target, comparisons, covariates=bool(self.data.column_names))
        if reason is not None:
            sizes = count_groups(target, list(comparisons.values()))
            self.skipped.append(Skipped(lineup.cells, sizes, reason))
        return reason is None

    def _group(self, members: Members, cells: Ints, heaviest: float) -> Group:
        data, units = self.data, members.units
        levels, rows = data.outcomes[units], data.rows[units, members.period]
        return Group(
            units=units,
            outcomes=levels[:, self.times[cells]] - levels[:, self.bases[cells]],
            covariates=data.covariates[rows],
            weights=data.weights[rows] / heaviest,
            questions=np.ones((len(units), 1)),
            clusters=data.clusters[units],
            scores=None if data.scores is None else data.scores[rows],
            folds=None if data.folds is None else data.folds[rows],
        )

    def _check_size(self) -> None:
        cohorts, periods = len(self.references), len(self.data.periods)
        cells, units = cohorts * (periods - 1), len(self.data.cohorts)
        if cells > limits.CELLS:
            raise DataError(
                f"{cohorts:,} cohorts and {periods:,} periods make {cells:,} cells, past the limit "
                f"of {limits.CELLS:,}. Use coarser periods."
            )
        if cells * units > limits.UNITS_TIMES_CELLS:
            raise DataError(
                f"{count(units, 'unit')} by {count(cells, 'cell')} is past the limit of "
                f"{limits.UNITS_TIMES_CELLS:,}. Use coarser periods or fewer units."
            )
