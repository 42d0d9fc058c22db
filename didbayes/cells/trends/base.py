"""What the plan asks of an assumption about trends."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import ClassVar

import numpy as np

from didbayes.arrays import Flags, Floats, Ints, ratio
from didbayes.cells.block import Block
from didbayes.cells.membership import Membership
from didbayes.cells.trends.links import IdentityLink, Link
from didbayes.cells.trends.past import Past
from didbayes.data.dataset import Dataset
from didbayes.data.over_time import period_steps


class Trends(ABC):
    """Owns each cell's base period, the data that it needs, and the scale of its effect.

    The defaults are those of parallel trends. `times` and `bases` are indices of periods.
    """

    link: ClassVar[Link] = IdentityLink()
    cells_are_separable: ClassVar[bool] = True
    """Whether a block can be fitted a few cells at a time, with the same result."""
    learns_from_past: ClassVar[bool] = False
    """Whether a block has a model to fit even without covariates."""

    def __init__(self, data: Dataset) -> None:
        self._data = data
        self._is_pooled = data.spec.base_period == "pooled"
        self._pooled: dict[int, Floats] = {}

    @property
    def has_reference(self) -> bool:
        """Whether all of a stratum's cells share its reference period as their base."""
        return self._data.spec.base_period == "universal"

    def bases(self, reference: int, times: Iterable[int]) -> Iterator[tuple[int, int]]:
        """Those of the `times` that have a cell, each with its base."""
        is_zero = self._zero_leads(reference)
        for time in times:
            if time > reference:
                yield time, reference
            elif not self.has_reference and time > 0:
                yield time, time - 1
            elif self.has_reference and time < reference and not is_zero[time]:
                yield time, reference

    def has_enough_past(self, base: int) -> Flags | None:
        """Which units do, if a cell needs more of them than its own two periods."""
        return None

    def obstacles(self, membership: Membership, times: Ints, bases: Ints) -> list[str]:
        """For each of the cells, why the assumption cannot serve it; or an empty string."""
        return [""] * len(times)

    def outcomes(self, units: Ints, times: Ints, bases: Ints, sign: int) -> Floats:
        """Units × cells: what the estimator fits. A fall in treatment has the `sign` -1."""
        changes: Floats
        if self._is_pooled:
            changes = self._data.outcomes[units][:, times] - self._pooled_bases(units, bases)
        else:
            changes = self._data.outcomes_of(units, times, bases)
        return changes if sign > 0 else -changes

    @abstractmethod
    def extend(self, block: Block, times: Ints, bases: Ints, sign: int) -> Block:
        """The block with whatever else an estimator needs under this assumption."""

    def past_variance(self, reference: int, counted: Flags) -> Floats:
        """By cluster, the variance of its mean's steps up to a period (method.md, equation 11).

        In triple differences they are the steps of its gap between the eligible and the rest. A
        steady drift is left out, so that a unit's own pre-trend does not excuse itself. With fewer
        than two of the `counted` steps the result is NaN.
        """
        data = self._data
        if reference < 2 or data.groups is None:
            return np.full(data.clusters.max() + 1, np.nan)
        rows = data.rows[:, data.columns_of(reference)]
        weights = np.nan_to_num(data.weights[rows, None]) * (counted & (rows[:, None] >= 0))
        if (eligible := data.eligible) is None:
            steps = self._cluster_steps(reference, weights)
        else:
            steps = self._cluster_steps(reference, weights * eligible[:, None])
            steps = steps - self._cluster_steps(reference, weights * ~eligible[:, None])
        return _variance_about_means(np.ascontiguousarray(steps.T))

    @abstractmethod
    def facts(self) -> list[tuple[str, str]]:
        """What a summary says of the assumption."""

    def _pooled_bases(self, units: Ints | slice, bases: Ints) -> Floats:
        """Units × cells: one figure for each unit's whole past, up to and including the base."""
        for base in set(bases.tolist()) - self._pooled.keys():
            self._pooled[base] = self._pool(Past(self._data, base))
        return np.column_stack([self._pooled[base][units] for base in bases.tolist()])

    def _pool(self, past: Past) -> Floats:
        return past.mean()

    def _zero_leads(self, reference: int) -> Flags:
        """The periods whose change up to the reference is made of lags among the covariates."""
        data = self._data
        over_time = data.over_time
        if not over_time.outcome_lags:
            return np.zeros(len(data.periods), dtype=bool)
        steps = period_steps(over_time.periods)[over_time.periods.searchsorted(data.periods)]
        is_covariate = np.isin(steps[reference] - steps + 1, list(over_time.outcome_lags))
        if not data.spec.differenced:
            return is_covariate & is_covariate[reference]
        # A lead is then the sum of all the differences after its period.
        lacking = np.cumsum(~is_covariate)
        return lacking == lacking[reference]

    def _cluster_steps(self, reference: int, weights: Floats) -> Floats:
        return self._data.cluster_steps(reference, weights)


def _variance_about_means(steps: Floats) -> Floats:
    """Of each column of steps × clusters, less each step's mean and then each cluster's."""
    unknown = np.isnan(steps)
    for axis in (1, 0):
        steps[unknown] = 0.0
        counts = steps.shape[axis] - np.count_nonzero(unknown, axis, keepdims=True)
        steps -= ratio(steps.sum(axis, keepdims=True), counts)
    steps[unknown] = 0.0
    counts = counts[0]
    return np.where(counts > 1, ratio(np.einsum("tj,tj->j", steps, steps), counts - 1), np.nan)
