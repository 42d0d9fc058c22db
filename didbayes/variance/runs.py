"""The blocks of a stack. Thousands of small ones are far quicker together than one at a time."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from didbayes.arrays import Floats, Ints, column_sums

# On runs with fewer items, a call for each costs more than its arithmetic.
_SHORT = 1_000


class Runs:
    """Consecutive runs of `length` items in all. To be summed, none may be empty."""

    def __init__(self, starts: Ints, length: int) -> None:
        self.starts = starts
        self._edges = np.concatenate([starts, [length]])
        self.lengths = self._edges[1:] - starts

    @classmethod
    def of_lengths(cls, lengths: Any) -> "Runs":
        lengths = np.asarray(lengths, dtype=int)
        ends = lengths.cumsum()
        return cls(ends - lengths, ends[-1])

    def __len__(self) -> int:
        return len(self.starts)

    @cached_property
    def slices(self) -> list[slice]:
        return [slice(*pair) for pair in pairwise(self._edges.tolist())]

    def sum(self, values: Any) -> Floats:
        """Within each run, along the first axis."""
        if len(self.starts) == 1:
            return column_sums(values)[None]
        return np.add.reduceat(values, self.starts, axis=0, dtype=float)

    def spread(self, by_run: Any) -> Any:
        """For each item its run's entry, or something that broadcasts as that."""
        return by_run if len(self.starts) == 1 else by_run.repeat(self.lengths, axis=0)

    def totals(self, values: Any) -> Floats:
        return self.spread(self.sum(values))

    def dot(self, left: Floats, right: Floats) -> Floats:
        """The `sum` of the two arrays' product."""
        if self._are_short:
            return self.sum(left * right)
        return np.array([np.einsum("im,im->m", left[run], right[run]) for run in self.slices])

    def products(self, left: Floats, right: Floats) -> Floats:
        """left'right, within each run."""
        if left.shape[1] == 1 and self._are_short:
            return self.sum(left * right)[:, None]
        return np.array([left[run].T @ right[run] for run in self.slices])

    def times_each(self, values: Floats, matrices: Floats) -> Floats:
        """The rows of each run times its matrix."""
        if values.shape[1] == 1 and self._are_short:
            return values * self.spread(matrices[:, 0])
        product = np.empty((len(values), matrices.shape[2]))
        for run, matrix in zip(self.slices, matrices, strict=True):
            np.dot(values[run], matrix, out=product[run])
        return product

    @property
    def _are_short(self) -> bool:
        return bool(self._edges[-1] < _SHORT * len(self.starts))
