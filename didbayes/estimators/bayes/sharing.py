"""What all the cells of a fit share: one search for length-scales, and the kernel's features."""

from dataclasses import replace

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.cells.block import Pair
from didbayes.cells.plan import Plan, Use
from didbayes.estimators.bayes.lengthscales import (
    Controls,
    find_lengthscales,
    signal_strength,
    spread_evenly,
    with_missed_signals,
)
from didbayes.estimators.shared.columns import sort_columns
from didbayes.gp.search import first_rates
from didbayes.gp.settings import GP
from didbayes.gp.space import Cache, Space

# The search takes this many distinct comparison groups, and more only for a signal that they miss.
_MOST_GROUPS = 3
# The outcomes of one group that are held for the search at most.
_MOST_VALUES = 5_000_000


class SharedProcess:
    """`found` has a length-scale for every design column, in the data's units."""

    def __init__(self, plan: Plan, gp: GP, fixed: Floats) -> None:
        self._gp, self._spaces = gp, Cache()
        rows = plan.rows_read()
        points, first = np.unique(plan.data.points[rows], return_index=True)
        self._number = np.zeros(points.max() + 1, dtype=int)
        self._number[points] = np.argsort(np.argsort(first))  # By first appearance.
        covariates = plan.data.covariates[rows[np.sort(first)]]
        self._centre, self._sizes = covariates.mean(axis=0), plan.largest_pair()
        self._covariates = covariates - self._centre
        groups, learnable = _groups_to_search(plan)
        scales = np.max(
            [covariates.std(axis=0), *(g.covariates.std(axis=0) for g in groups)], axis=0
        )
        own = scales[learnable]
        standardised = [
            group._replace(covariates=(group.covariates - self._centre)[:, learnable] / own)
            for group in groups
        ]
        found = find_lengthscales(standardised, gp, fixed[learnable] / own)
        # A column that none of those groups varies in keeps the search's starting value.
        lengthscales = np.where(np.isnan(fixed), scales * np.exp(-first_rates(len(fixed))), fixed)
        lengthscales[learnable] = found.lengthscales * own
        self.found = replace(found, lengthscales=lengthscales)

    def space(self, columns: Ints) -> Space:
        """The kernel on the columns that a cell can learn from."""

        def make() -> Space:
            inputs = self._covariates[:, columns] / self.found.lengthscales[columns]
            return Space(inputs, self.found.noise, self._gp, *self._sizes, shared=True)

        return self._spaces.get(columns.tobytes(), make)

    def points(self, pair: Pair) -> Ints:
        return self._number[pair.points]


def _groups_to_search(plan: Plan) -> tuple[list[Controls], Ints]:
    """Groups spread over the cells, with their outcomes in the cells that use them."""
    if not plan.data.column_names:
        return [], np.zeros(0, dtype=int)
    uses = [_some_of(own) for own in plan.comparison_uses()]
    chosen = spread_evenly(len(uses), _MOST_GROUPS)
    if len(chosen) < len(uses):
        groups = map(plan.comparison_group, uses)
        strength = [signal_strength(g.covariates, g.outcomes).max(axis=1) for g in groups]
        chosen = with_missed_signals(chosen, np.column_stack(strength))
    controls, learnable = [], []
    for own in (uses[number] for number in chosen):
        group, pair = plan.comparison_group(own), plan.block(own[0].lineup).pairs[own[0].position]
        varying = np.ptp(group.outcomes, axis=0) > plan.data.resolution
        controls.append(
            Controls(group.covariates, group.outcomes[:, varying], pair.control_weights)
        )
        learnable.append(sort_columns(pair).learnable)
    return controls, np.unique(np.concatenate(learnable))


def _some_of(uses: list[Use]) -> list[Use]:
    values = len(uses[0].members.units) * max(len(use.lineup.cells) for use in uses)
    return [uses[number] for number in spread_evenly(len(uses), max(_MOST_VALUES // values, 1))]
