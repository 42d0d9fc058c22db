"""The cells that were estimated, described without their estimates."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from didbayes.arrays import Flags, Floats, Ints, count_distinct
from didbayes.cells.plan import Plan
from didbayes.cells.timing.base import MassRule, Size, Target
from didbayes.cells.trends.links import Link
from didbayes.data.dataset import Dataset
from didbayes.data.periods.clock import event_time


class TreatedValues(NamedTuple):
    """What an effect may be divided by, for the treated units of some estimated `cells`.

    `values` has arrays of units × cells: the outcomes where their level is known, then any doses.
    """

    cells: Ints
    clusters: Ints
    shares: Floats
    values: list[Floats]


@dataclass(frozen=True, kw_only=True)
class CellIndex:
    """Arrays run over the estimated cells. Periods are on the clock's axis.

    Attributes
    ----------
    cohort_index, size_index
        The number of each cell's stratum, and of its size in averages.
    pools
        Cells with different numbers here have different controls.
    noise_kinds
        Cells with the same number here learn from each other how noisy the treated are.
    doses
        Cells × 2: the treated's means of what `Timing.doses` gives.
    targets
        Each cell's treated units.
    observed
        Their mean outcome, where its level is known.
    link
        That of the assumption on trends.
    clusters
        How many are in any cell.
    periods, elapsed
        All the data's periods, and the time that had passed at each.
    skipped
        The cohort, period and sign of each cell that was skipped.
    """

    cohorts: Floats
    times: Floats
    bases: Floats
    signs: Ints
    cohort_index: Ints
    size_index: Ints
    pools: Ints
    noise_kinds: Ints
    doses: Floats | None
    targets: list[Ints]
    observed: Floats | None
    link: Link
    clusters: int
    periods: Floats
    elapsed: Floats
    anticipation: int
    skipped: Floats

    @property
    def event_times(self) -> Floats:
        return event_time(self.cohorts, self.times)

    @property
    def leads(self) -> Ints:
        """The cells before treatment, and before any anticipation of it."""
        return np.flatnonzero(self.event_times < -self.anticipation)

    def count_treated(self, members: Ints) -> int:
        """The units in the targets of these cells, each counted once in a stratum."""
        distinct = {id(self.targets[cell]): cell for cell in members}
        by_stratum: dict[int, list[Ints]] = {}
        for cell in distinct.values():
            by_stratum.setdefault(self.cohort_index[cell], []).append(self.targets[cell])
        return sum(count_distinct(np.concatenate(units)) for units in by_stratum.values())


def index_cells(
    plan: Plan, blocks: list[tuple[Ints, Ints]], used: Flags, mass_rule: MassRule
) -> tuple[CellIndex, list[Size], list[TreatedValues]]:
    """The index, the sizes that it refers to, and each block's treated values.

    `blocks` has the planned cells and the treated units of each estimated block.
    """
    data = plan.data
    trends = plan.trends
    numbers = np.concatenate([cells for cells, _ in blocks])
    order = np.argsort(numbers)
    estimated = numbers[order]
    block_of = np.repeat(np.arange(len(blocks)), [len(cells) for cells, _ in blocks])[order]

    targets = [
        Target(plan.stratum(cells[0]), plan.times[cells], bool(plan.post[cells].any()), units)
        for cells, units in blocks
    ]
    sizes, size_numbers = plan.timing.shares(targets, used, mass_rule)
    strata, cohort_index = np.unique(plan.stratum_of[estimated], return_inverse=True)
    last_treatments = [plan.timing.strata[number].history[-1:] for number in strata]
    pools = np.array([last_treatments.index(last) for last in last_treatments])

    kinds = np.array([plan.timing.noise_kinds(plan.timing.strata[number]) for number in strata])

    in_levels = outcome_is_in_levels(data)
    treated = []
    for (cells, units), target in zip(blocks, targets, strict=True):
        values = plan.timing.doses(target)
        if in_levels:
            values.insert(0, data.outcomes[units[:, None], data.columns_of(target.times)])
        shares = _shares(data, units, plan.bases[cells[0]], mass_rule)
        positions = estimated.searchsorted(cells)
        treated.append(TreatedValues(positions, data.clusters[units], shares, values))
    means = [
        np.concatenate([block.shares @ block.values[number] for block in treated])[order]
        for number in range(len(treated[0].values))
    ]
    times = data.periods[plan.times]
    index = CellIndex(
        cohorts=plan.cohorts[estimated],
        times=times[estimated],
        bases=data.periods[plan.bases[estimated]],
        signs=plan.signs[estimated],
        cohort_index=cohort_index,
        size_index=np.array(size_numbers)[block_of],
        pools=pools[cohort_index],
        noise_kinds=kinds[cohort_index, plan.times[estimated]],
        doses=np.column_stack(means[-2:]) if len(means) > 1 else None,
        targets=[targets[block].units for block in block_of],
        observed=means[0] if in_levels else None,
        link=trends.link,
        clusters=count_distinct(data.clusters[used]),
        periods=data.periods,
        elapsed=data.elapsed,
        anticipation=data.spec.anticipation,
        skipped=np.delete(np.column_stack([plan.cohorts, times, plan.signs]), numbers, axis=0),
    )
    return index, sizes, treated


def mean_outcomes(
    data: Dataset, units: Ints, base: int, times: Ints, mass_rule: MassRule
) -> Floats:
    """The units' mean in each of these periods, weighted as in an effect; NaN if one is absent."""
    return _shares(data, units, base, mass_rule) @ data.outcomes[units][:, data.columns_of(times)]


def _shares(data: Dataset, units: Ints, base: int, mass_rule: MassRule) -> Floats:
    weights = data.weights[data.rows[units, data.columns_of(base)]]
    mass = mass_rule(weights / weights.max(), data.clusters[units])
    return mass / mass.sum()


def outcome_is_in_levels(data: Dataset) -> bool:
    """With one row per unit, only a likelihood for levels shows that the outcome is no change."""
    features = data.spec.features
    return "differenced" not in features and ("one_row" not in features or "family" in features)
