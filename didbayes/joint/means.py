"""The errors of the treated's means, by which some effects are divided or multiplied.

Few results need them, so they are drawn only when they are asked for.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from didbayes.arrays import Floats, Ints
from didbayes.joint.distribution import Joint
from didbayes.joint.inference import Inference, Layout


@dataclass(frozen=True)
class MeanErrors:
    """The means' distribution has a column for each kind of mean and each estimated cell.

    `kept` are the columns that are still in use.
    """

    layout: Layout
    inference: Inference
    kept: Ints

    @cached_property
    def _joint(self) -> Joint:
        return self.inference.errors_of_means(self.layout)

    def averaged(self, weights: Any, on_cells: Any) -> Joint:
        """The errors of some combinations of the kept means, as in `Joint.averaged`."""
        placing = sparse.eye(self.layout.mean_count, format="csc")[:, self.kept]
        return self._joint.averaged(placing @ weights, on_cells)


class CombinedErrors(Joint):
    """The errors of some combinations of the `effects` and the `means`, centred on zero.

    The rows of `weights` (sparse) are the columns of `effects`, followed by the means. The
    combinations belong to averages with the weights `on_cells`.
    """

    def __init__(self, effects: Joint, means: MeanErrors, weights: Any, on_cells: Any) -> None:
        self._effects = effects
        self._means = means
        self._weights = sparse.csc_array(weights)
        self._on_cells = sparse.csc_array(on_cells)
        self.estimates = np.zeros(weights.shape[1])

    @property
    def draws(self) -> Floats:
        return self._joint.draws

    @property
    def root(self) -> Floats | None:
        return self._joint.root

    @property
    def normal(self) -> bool:
        return self._effects.normal

    @property
    def count(self) -> int:
        return self._effects.count

    def select(self, columns: slice) -> "CombinedErrors":
        return self.linear(sparse.eye(len(self.estimates), format="csc")[:, columns])

    def linear(self, weights: Any) -> "CombinedErrors":
        weights = sparse.csc_array(weights)
        return CombinedErrors(
            self._effects, self._means, self._weights @ weights, self._on_cells @ weights
        )

    @cached_property
    def _joint(self) -> Joint:
        first = len(self._effects.estimates)
        errors = self._means.averaged(self._weights[first:], self._on_cells)
        if self._weights[:first].count_nonzero():
            errors = errors.plus(self._effects.averaged(self._weights[:first], self._on_cells))
        return errors.rescaled(self.estimates, np.ones(len(self.estimates)))
