"""The errors of the treated's means, by which some effects are divided or multiplied.

Few results need them, so they are drawn only when they are asked for.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from didbayes.arrays import Floats, Ints
from didbayes.deferred import Deferred
from didbayes.joint.distribution import Joint
from didbayes.joint.inference import Inference, Layout
from didbayes.joint.influence import Influence


@dataclass(frozen=True)
class MeanErrors:
    """The means' distribution has a column for each kind of mean and each estimated cell.

    `kept` are those of its `count` columns that are still in use.
    """

    errors: Deferred[Joint]
    count: int
    kept: Ints

    @classmethod
    def of(cls, layout: Layout, inference: Inference) -> "MeanErrors":
        count = layout.mean_count
        errors = Deferred(partial(inference.errors_of_means, layout))
        nothing = Deferred.known(Joint(np.zeros(0), np.zeros((0, 0))))
        return cls(errors if count else nothing, count, np.arange(count))

    def averaged(self, weights: Any, on_cells: Any) -> Joint:
        """The errors of some combinations of the kept means, as in `Joint.averaged`."""
        placing = sparse.eye(self.count, format="csc")[:, self.kept]
        return self.errors.value.averaged(placing @ weights, on_cells)

    def first_deviations(self, count: int) -> Floats:
        return self.errors.value.first_deviations(count)[:, self.kept]


class DeferredErrors(Joint):
    """Combinations (columns of `weights`) of errors that are made when they are first needed.

    They are centred on zero, and paired with the draws of `partner`.
    """

    def __init__(self, source: Deferred[Joint], weights: Any, partner: Joint) -> None:
        self._source = source
        self._weights = weights
        self._partner = partner
        self.estimates = np.zeros(weights.shape[1])

    @classmethod
    def of(cls, make: Callable[[], Joint], size: int, partner: Joint) -> "DeferredErrors":
        return cls(Deferred(make), sparse.eye(size, format="csc"), partner)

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
        return self._source.value.linear(self._weights)
