"""The errors of the treated's means, by which some effects are divided or multiplied.

Few results need them, so they are drawn only when they are asked for.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from didbayes.arrays import Floats, Ints
from didbayes.joint.distribution import Joint
from didbayes.joint.inference import Inference, Layout
from didbayes.joint.influence import Influence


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

    def first_deviations(self, count: int) -> Floats:
        return self._joint.first_deviations(count)[:, self.kept]


@dataclass(frozen=True)
class _Once:
    make: Callable[[], Joint]

    @cached_property
    def joint(self) -> Joint:
        return self.make()


class DeferredErrors(Joint):
    """Combinations (columns of `weights`) of errors that are made when they are first needed.

    They are centred on zero, and paired with the draws of `partner`.
    """

    def __init__(self, source: _Once, weights: Any, partner: Joint) -> None:
        self._source = source
        self._weights = weights
        self._partner = partner
        self.estimates = np.zeros(weights.shape[1])

    @classmethod
    def of(cls, make: Callable[[], Joint], size: int, partner: Joint) -> "DeferredErrors":
        return cls(_Once(make), sparse.eye(size, format="csc"), partner)

    @property
    def draws(self) -> Floats:
        return self._joint.draws

    @property
    def root(self) -> Floats | None:
        return self._joint.root

    @property
    def influence(self) -> Influence | None:  # type: ignore[override]
        return self._joint.influence

    @property
    def normal(self) -> bool:
        return self._partner.normal

    @property
    def count(self) -> int:
        return self._partner.count

    def select(self, columns: slice) -> "DeferredErrors":
        return DeferredErrors(self._source, self._weights[:, columns], self._partner)

    def linear(self, weights: Any) -> "DeferredErrors":
        combined = sparse.csc_array(self._weights @ sparse.csc_array(weights))
        return DeferredErrors(self._source, combined, self._partner)

    @cached_property
    def _joint(self) -> Joint:
        return self._source.joint.linear(self._weights)
