"""Make the plan: list the cells, find their groups, and skip those that cannot be estimated."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from didbayes.arrays import Ints, chunks
from didbayes.cells.block import BLOCK_VALUES
from didbayes.cells.covariates import CellCovariates
from didbayes.cells.exclusions import Screen
from didbayes.cells.membership import Members, Membership
from didbayes.cells.plan import Plan, Skipped, check_size
from didbayes.cells.sizes import Clustered, count_groups, obstacle
from didbayes.cells.timing import timing_of
from didbayes.cells.trends import trends_of
from didbayes.data.dataset import Dataset
from didbayes.errors import DataError

# With by= or dose=, a cell takes about this many times the memory.
_COST_OF_SPLITTING = 5
# With fewer cells to a block, the work that they would share costs more than their own.
_FEWEST_CELLS = 3


def make_plan(data: Dataset) -> Plan:
    """The cells of the data's design."""
    return _Planner(data).plan()


class _Planner:
    """Collects what is skipped or left out while the memberships are found."""

    def __init__(self, data: Dataset) -> None:
        self._data = data
        self._timing = timing_of(data)
        self._trends = trends_of(data)
        check_size(data, self._timing)
        cells = [
            (number, time, base)
            for number, stratum in enumerate(self._timing.strata)
            for time, base in self._trends.bases(stratum.reference, self._timing.times(stratum))
        ]
        if not cells:
            raise DataError(f"No cohort is seen within event_window={data.spec.event_window}.")
        self._stratum_of, self._times, self._bases = np.array(cells).T
        self._screen = Screen(data)
        self._skipped: list[Skipped] = []
        self._small_controls: set[float] = set()

    def plan(self) -> Plan:
        strata = range(len(self._timing.strata))
        memberships = tuple(tuple(self._memberships(number)) for number in strata)
        groups = [m for stratum in memberships for membership in stratum for m in membership.groups]
        return Plan(
            data=self._data,
            timing=self._timing,
            trends=self._trends,
            stratum_of=self._stratum_of,
            times=self._times,
            bases=self._bases,
            memberships=memberships,
            skipped=tuple(self._skipped),
            small_controls=frozenset(self._small_controls),
            exclusions=self._screen.exclusions(),
            covariates=CellCovariates(self._data, groups),
            trimmed=np.zeros(len(self._data.cohorts), dtype=bool),
        )

    def _memberships(self, number: int) -> Iterator[Membership]:
        """Those of one stratum that can be estimated, in blocks that fit in memory."""
        for wanted in self._wanted_memberships(number):
            membership = self._with_enough_units(wanted)
            if membership is not None:
                yield from self._in_blocks(self._without_obstacles(membership))

    def _wanted_memberships(self, number: int) -> list[Membership]:
        data = self._data
        stratum = self._timing.strata[number]
        all_cells = np.flatnonzero(self._stratum_of == number)
        merged: dict[Any, Membership] = {}
        bases = np.unique(self._bases[all_cells])
        for base in bases:
            cells = all_cells[self._bases[all_cells] == base]
            times = self._times[cells]
            with_past = self._trends.has_enough_past(base)
            parts = self._timing.memberships(stratum, times, base, with_past, self._screen)
            if data.over_time.factors:
                parts = (single for part in parts for single in part.one_by_one(times))
            for part in parts:
                # Cells with different bases can share a block if they read the same data.
                key: Any = len(merged)
                if len(bases) > 1:
                    digests = tuple(members.digest(data) for members in part.groups)
                    key = (digests, None if with_past is None else base)
                numbers = cells[part.cells]
                if key in merged:
                    numbers = np.append(merged[key].cells, numbers)
                merged[key] = part._replace(cells=numbers)
        return list(merged.values())

    def _with_enough_units(self, membership: Membership) -> Membership | None:
        """Leave out control cohorts that are too small, and share the work among the rest."""
        data = self._data
        target = data.clusters[membership.target.units]
        by_source: dict[float | None, list[Members]] = {}
        for members in membership.comparisons:
            by_source.setdefault(members.role.source, []).append(members)

        def too_small(groups: list[Members]) -> str | None:
            return obstacle(target, self._clustered(groups), covariates=bool(data.column_names))

        of_the_cohort = by_source.pop(None, [])
        usable = {source: groups for source, groups in by_source.items() if not too_small(groups)}
        if reason := too_small(of_the_cohort if usable else membership.comparisons):
            if len(target) == 0 and membership.target.column + 1 < data.over_time.longest_lag:
                reason = "a lag falls before the first period"
            self._skip(membership, membership.cells, reason)
            return None
        self._small_controls |= {c for c in by_source.keys() - usable.keys() if c is not None}
        if len(by_source) == 1:
            return membership
        precision = np.array(
            [1 / sum(1 / len(members.units) for members in groups) for groups in usable.values()]
        )
        controls = [
            members._replace(role=members.role._replace(sign=members.role.sign * share))
            for groups, share in zip(usable.values(), precision / precision.sum(), strict=True)
            for members in groups
        ]
        return membership._replace(comparisons=[*controls, *of_the_cohort])

    def _without_obstacles(self, membership: Membership) -> Membership:
        """With only the cells that the assumption on trends can serve."""
        cells = membership.cells
        reasons = self._trends.obstacles(membership, self._times[cells], self._bases[cells])
        if not any(reasons):
            return membership
        for reason in sorted(set(reasons) - {""}):
            self._skip(membership, cells[np.array(reasons) == reason], reason)
        return membership._replace(cells=cells[np.array(reasons) == ""])

    def _in_blocks(self, membership: Membership) -> list[Membership]:
        cells = membership.cells
        if len(cells) == 1:
            return [membership]
        values = sum(len(members.units) for members in membership.groups)
        if self._data.variation is not None:
            values *= _COST_OF_SPLITTING
        width = max(BLOCK_VALUES // values, _FEWEST_CELLS)
        runs = chunks(len(cells), width if self._trends.cells_are_separable else len(cells))
        return [membership._replace(cells=cells[run]) for run in runs]

    def _skip(self, membership: Membership, cells: Ints, reason: str) -> None:
        target = self._data.clusters[membership.target.units]
        sizes = count_groups(target, self._clustered(membership.comparisons))
        self._skipped.append(Skipped(cells, sizes, reason))

    def _clustered(self, groups: list[Members]) -> list[Clustered]:
        return [(members.role, self._data.clusters[members.units]) for members in groups]
