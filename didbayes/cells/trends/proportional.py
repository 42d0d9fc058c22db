"""Proportional trends: given the covariates, both arms' means would have grown by one factor."""

from dataclasses import dataclass

import numpy as np

from didbayes.arrays import Floats, Grouping, Ints, ratio
from didbayes.cells.block import Block
from didbayes.cells.membership import Members, Membership
from didbayes.cells.sizes import obstacle
from didbayes.cells.trends.base import Trends
from didbayes.cells.trends.links import LogLink
from didbayes.data.periods.clock import period_name
from didbayes.errors import DataError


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
    mix_is_random = False  # The effect is that on these units, however their sizes differ.

    def obstacles(self, membership: Membership, times: Ints, bases: Ints) -> list[str]:
        data = self._data
        (controls,), cohort = membership.comparisons, data.cohorts[membership.target.units[0]]
        treated_events = data.outcomes[membership.target.units] > 0
        events = data.outcomes[controls.units] > 0
        reasons = np.full(len(times), "", dtype=object)
        reasons[~events[:, times].any(axis=0)] = "the controls have no events in the period"
        for who, own in (("controls", events), ("treated", treated_events)):
            empty = ~own[:, bases].any(axis=0)
            reasons[empty] = f"the {who} have no events in the base period"
            if (needed := empty & (data.periods[times] >= cohort)).any():
                name, base = (data.labels[at] for at in (cohort, data.periods[bases[needed][0]]))
                raise DataError(
                    f"trends='proportional' has nothing to grow from for cohort "
                    f"{period_name(name)}: {data.outcome_name!r} is zero for all the {who} in its "
                    f"base period, {period_name(base)}. Use coarser periods, or leave that cohort "
                    "out."
                )
        left = reasons == ""
        active = events[:, np.append(times[left], bases[left])].any(axis=1)
        active_controls = [(controls.role, data.clusters[controls.units[active]])]
        target = data.clusters[membership.target.units]
        if reason := obstacle(target, active_controls, covariates=bool(data.column_names)):
            reasons[left] = f"among the units that have events, {reason}"
        return reasons.tolist()

    def outcomes(self, units: Ints, times: Ints, bases: Ints, sign: int) -> Floats:
        return self._data.outcomes[units][:, times]

    def extend(
        self, block: Block, membership: Membership, times: Ints, bases: Ints, sign: int
    ) -> GrowthBlock:
        groups = [*membership.comparisons, membership.target]
        baselines = [self._baselines(members, times, bases) for members in groups]
        return GrowthBlock(**vars(block), baselines=baselines, sign=sign)

    def facts(self) -> list[tuple[str, str]]:
        exposure = self._data.spec.exposure
        means = "means" if exposure is None else f"means per {exposure}"
        return [
            ("Trends", f"proportional: both arms' {means} grow by the same factor; see relative()")
        ]

    def _baselines(self, members: Members, times: Ints, bases: Ints) -> Floats:
        """Without covariates it is the group's total exposure that grows, as in a Poisson model.

        A term that sums to zero then carries each unit's share of that growth into the variance.
        """
        data = self._data
        outcomes = data.outcomes[members.units][:, bases]
        if (exposure := data.exposure) is None:
            return outcomes
        rows = data.rows[members.units]
        before, after = exposure[rows[:, bases]], exposure[rows[:, times]]
        if data.column_names:
            return outcomes * after / before
        weights = data.weights[rows[:, members.column]]
        growth = weights @ after / (weights @ before)
        rate = weights @ outcomes / (weights @ before)
        return growth * outcomes + rate * (after - growth * before)

    def _cluster_steps(self, reference: int, weights: Floats) -> Floats:
        """(later - earlier)/(later + earlier), for the clusters' totals."""
        levels = self._data.outcomes[:, : reference + 1]
        by_cluster = Grouping(self._data.clusters)
        steps = by_cluster.sum(weights[:, None] * np.nan_to_num(np.diff(levels)))
        sizes = by_cluster.sum(weights[:, None] * np.nan_to_num(levels[:, 1:] + levels[:, :-1]))
        return np.where(sizes > 0, ratio(steps, sizes), np.nan)
