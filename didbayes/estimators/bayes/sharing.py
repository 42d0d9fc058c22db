"""What the cells of a fit share: the search for length-scales, and the kernel's features."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from didbayes.arrays import Floats, Ints, column_sums
from didbayes.cells.block import Block, Pair
from didbayes.cells.comparison_uses import Use, comparison_uses, outcomes_in
from didbayes.cells.plan import Plan
from didbayes.estimators.bayes.lengthscales import (
    Controls,
    as_sample,
    find_lengthscales,
    signal_strength,
    spread_evenly,
    with_missed_signals,
)
from didbayes.estimators.shared.columns import Columns, sort_columns
from didbayes.gp.noise import best_noise, fit_noise
from didbayes.gp.regression import GaussianRegression
from didbayes.gp.search import Search, first_rates
from didbayes.gp.settings import GP
from didbayes.gp.space import Cache, Space

# The search takes this many distinct comparison groups, and more only for a signal that they miss.
_MOST_GROUPS = 3
# The outcomes of one group that are held for the search at most.
_MOST_VALUES = 5_000_000
# With more controls, needless roughness costs next to nothing, and alternatives would double the
# time.
_MOST_ALTERNATIVES = 3
_MOST_CONTROLS_FOR_ALTERNATIVES = 12_000
# The shared kernel's, in log likelihood: an alternative found on a few outcomes flatters those
# outcomes.
_HEAD_START = 2.0


class SharedKernel:
    """`found` has a length-scale for every design column, in the data's units."""

    def __init__(self, points: "_Points", found: Search, gp: GP) -> None:
        self.found = found
        self._points = points
        self._gp = gp
        self._spaces = Cache()
        self._models = Cache()

    def space(self, columns: Ints) -> Space:
        """The kernel on the columns that a cell can learn from."""

        def make() -> Space:
            inputs = self._points.covariates[:, columns] / self.found.lengthscales[columns]
            return Space(inputs, self.found.noise, self._gp, *self._points.sizes, shared=True)

        return self._spaces.get(columns.tobytes(), make)

    def kept(
        self, data: Iterable[Floats | Ints], train: Callable[[], GaussianRegression]
    ) -> GaussianRegression:
        """The fit to these data, made once: a survey's cells have the same groups over and over."""
        digest = hashlib.sha256(b"".join(part.tobytes() for part in data))
        return self._models.get(digest.digest(), train)

    def points(self, pair: Pair) -> Ints:
        return self._points.number[pair.points]


class SharedProcess:
    """The first of `kernels` was searched on all the outcomes, and any alternatives on a few."""

    def __init__(
        self,
        plan: Plan,
        gp: GP,
        fixed: Floats,
        prepare: Callable[[Block], Block],
        *,
        clustered: bool,
    ) -> None:
        """`prepare` makes a block's outcomes those that the process will see."""
        self._gp = gp
        self._clustered = clustered
        points = _Points(plan)
        groups, learnable = _groups_to_search(plan, prepare, clustered=clustered)
        spreads = [group.covariates.std(axis=0) for group in groups]
        scales = np.max([points.covariates.std(axis=0), *spreads], axis=0)
        used_scales = scales[learnable]
        standardised = [
            group._replace(
                covariates=(group.covariates - points.centre)[:, learnable] / used_scales
            )
            for group in groups
        ]
        # A column that none of those groups varies in keeps the search's starting value.
        start = np.where(np.isnan(fixed), scales * np.exp(-first_rates(len(fixed))), fixed)
        self.kernels = []
        alternatives = (
            _MOST_ALTERNATIVES if points.sizes[0] <= _MOST_CONTROLS_FOR_ALTERNATIVES else 0
        )
        for found in find_lengthscales(
            standardised, gp, fixed[learnable] / used_scales, alternatives
        ):
            lengthscales = start.copy()
            lengthscales[learnable] = found.lengthscales * used_scales
            self.kernels.append(SharedKernel(points, replace(found, lengthscales=lengthscales), gp))

    def divide(self, pair: Pair, columns: Columns) -> list[tuple[Ints, SharedKernel]]:
        """The positions of the cells that take each kernel."""
        if len(self.kernels) == 1:
            return [(np.arange(pair.outcomes.shape[1]), self.kernels[0])]
        choices = self._choose(pair, columns)
        return [(np.flatnonzero(choices == k), self.kernels[k]) for k in np.unique(choices)]

    def _choose(self, pair: Pair, columns: Columns) -> Ints:
        """Each cell's kernel, by the marginal likelihood of all its controls."""
        sample = as_sample(Controls.of(pair, columns.inputs, clustered=self._clustered), self._gp)
        data = sample.outcomes, sample.row_noise, self._gp
        shared, *alternatives = (kernel.space(columns.learnable) for kernel in self.kernels)
        points = self.kernels[0].points(pair)[pair.controls]
        losses = [fit_noise(shared, points, *data).loss]
        # An alternative that misses a covariate would ask for ever finer features, to make up for
        # it.
        for alternative in alternatives:
            losses.append(
                best_noise(alternative.solver(points, sample.row_noise), *data).loss + _HEAD_START
            )
        return np.where(pair.flat_controls, 0, np.argmin(losses, axis=0))


class _Points:
    """The distinct rows of covariates that any cell reads, centred. `number` finds a row's own."""

    def __init__(self, plan: Plan) -> None:
        covariates, points = plan.covariates.distinct(plan.rows_read())
        self.number = np.zeros(points.max() + 1, dtype=int)
        self.number[points] = np.arange(len(points))
        self.centre = column_sums(covariates) / len(covariates)
        self.sizes = plan.largest_pair()
        self.covariates = covariates - self.centre


def _groups_to_search(
    plan: Plan, prepare: Callable[[Block], Block], *, clustered: bool
) -> tuple[list[Controls], Ints]:
    """Groups spread over the cells, with their outcomes in the cells that use them."""
    if not plan.data.column_names:
        return [], np.zeros(0, dtype=int)
    groups = [_some_of(uses) for uses in comparison_uses(plan)]
    chosen = spread_evenly(len(groups), _MOST_GROUPS)
    if len(chosen) < len(groups):
        strength = [
            signal_strength(plan.covariates.of(uses[0].members)[0], outcomes_in(plan, uses))
            for uses in groups
        ]
        chosen = with_missed_signals(chosen, np.column_stack([s.max(axis=1) for s in strength]))
    controls = []
    learnable = []
    for uses in (groups[number] for number in chosen):
        planned = plan.block(uses[0].membership)
        block = prepare(planned)
        pair = block.pair(uses[0].position)
        # Outcomes that are prepared block by block are not at hand for the other blocks.
        outcomes = outcomes_in(plan, uses) if block is planned else pair.outcomes[pair.controls]
        varying = np.ptp(outcomes, axis=0) > block.resolution
        found = Controls.of(pair, pair.covariates, clustered=clustered)
        controls.append(found._replace(outcomes=outcomes[:, varying]))
        learnable.append(sort_columns(pair).learnable)
    return controls, np.unique(np.concatenate(learnable))


def _some_of(uses: list[Use]) -> list[Use]:
    values = len(uses[0].members.units) * max(len(use.membership.cells) for use in uses)
    return [uses[number] for number in spread_evenly(len(uses), max(_MOST_VALUES // values, 1))]
