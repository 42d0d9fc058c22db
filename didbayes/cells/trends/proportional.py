"""Proportional trends: given the covariates, both arms' means would have grown by one factor."""

from dataclasses import dataclass

import numpy as np

from didbayes.arrays import Floats, Grouping, Ints, ratio
from didbayes.cells.block import Block
from didbayes.cells.membership import Membership
from didbayes.cells.sizes import obstacle
from didbayes.cells.trends.base import Trends
from didbayes.cells.trends.links import LogLink
from didbayes.cells.trends.past import Past


@dataclass(frozen=True, kw_only=True)
class GrowthBlock(Block):
    """Its outcomes are levels, and not changes.

    Attributes
    ----------
    baselines
        For each group, units × cells: the base period's outcome, times the growth of any exposure.
    sign
        That of the change in treatment, by which the estimator must multiply the effect.
    """

    baselines: list[Floats]
    sign: int


class Proportional(Trends):
    """The counterfactual is the treated's baseline times the controls' growth factor."""

    link = LogLink()
    cells_are_separable = False  # A unit has one size, which is a mean over the cells.

    def obstacles(self, membership: Membership, times: Ints, bases: Ints) -> list[str]:
        """An empty base among the treated is no obstacle: skipping it would bias the averages."""
        data = self._data
        (controls,) = membership.comparisons
        is_positive = data.outcomes[controls.units][:, times] > 0
        was_positive = self._baselines(controls.units, times, bases) > 0
        reasons = np.full(len(times), "", dtype=object)
        reasons[~is_positive.any(axis=0)] = "the controls' outcomes are all zero in the period"
        reasons[~was_positive.any(axis=0)] = (
            "the controls' outcomes are all zero in the base period"
        )
        if not self.has_reference:  # Such a lead says nothing of the growth from its base.
            is_empty = ~self._baselines(membership.target.units, times, bases).any(axis=0)
            is_lead = data.periods[times] < data.cohorts[membership.target.units[0]]
            reasons[is_empty & is_lead] = "the treated's outcomes are all zero in the base period"
        left = reasons == ""
        active = (is_positive | was_positive)[:, left].any(axis=1)
        active_controls = [(controls.role, data.clusters[controls.units[active]])]
        target = data.clusters[membership.target.units]
        if reason := obstacle(target, active_controls, covariates=bool(data.column_names)):
            reasons[left] = f"among the units with a positive outcome, {reason}"
        return reasons.tolist()

    def outcomes(self, units: Ints, times: Ints, bases: Ints, sign: int) -> Floats:
        return self._data.outcomes[units][:, times]

    def extend(self, block: Block, times: Ints, bases: Ints, sign: int) -> GrowthBlock:
        baselines = [self._baselines(group.units, times, bases) for group in block.groups]
        return GrowthBlock(**vars(block), baselines=baselines, sign=sign)

    def facts(self) -> list[tuple[str, str]]:
        exposure = self._data.spec.exposure
        means = "means" if exposure is None else f"means per {exposure}"
        return [
            ("Trends", f"proportional: both arms' {means} grow by the same factor; see relative()")
        ]

    def _baselines(self, units: Ints, times: Ints, bases: Ints) -> Floats:
        """Units × cells: each unit's outcome if its own rate had stayed as it was."""
        if not self._is_pooled:
            return self._from_one_period(units, times, bases)
        rates = self._pooled_bases(units, bases)
        exposure = self._data.exposure
        return rates if exposure is None else rates * exposure[self._data.rows[units][:, times]]

    def _pool(self, past: Past) -> Floats:
        return past.rate()

    def _from_one_period(self, units: Ints | slice, times: Ints, bases: Ints) -> Floats:
        data = self._data
        outcomes = data.outcomes[units][:, bases]
        if (exposure := data.exposure) is None:
            return outcomes
        rows = data.rows[units]
        return outcomes * exposure[rows[:, times]] / exposure[rows[:, bases]]

    def _cluster_steps(self, reference: int, weights: Floats) -> Floats:
        """(later - baseline)/(later + baseline), for the clusters' totals."""
        times = np.arange(1, reference + 1)
        later = self._data.outcomes[:, times]
        baselines = self._from_one_period(slice(None), times, times - 1)
        by_cluster = Grouping(self._data.clusters)
        steps = by_cluster.sum(weights * np.nan_to_num(later - baselines))
        sizes = by_cluster.sum(weights * np.nan_to_num(later + baselines))
        return np.where(sizes > 0, ratio(steps, sizes), np.nan)
