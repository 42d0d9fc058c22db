"""The blocks of a stack. Thousands of small ones are far quicker together than one at a time."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from didbayes.arrays import Floats, Ints


class Runs:
    """Consecutive runs of `length` items in all. To be summed, none may be empty."""

    def __init__(self, starts: Ints, length: int) -> None:
        self.starts = starts
        self._edges = np.append(starts, length)
        self._lengths = self._edges[1:] - starts

    @classmethod
    def of_lengths(cls, lengths: Any) -> "Runs":
        ends = np.cumsum(lengths).astype(int)
        return cls(np.append(0, ends[:-1]), ends[-1])

    def __len__(self) -> int:
        return len(self.starts)

    @cached_property
    def slices(self) -> list[slice]:
        return [slice(*pair) for pair in pairwise(self._edges.tolist())]

    def sum(self, values: Any) -> Floats:
        """Within each run, along the first axis."""
        if len(self) == 1:
            return values.sum(axis=0, keepdims=True, dtype=float)
        return np.add.reduceat(values, self.starts, axis=0, dtype=float)

    def spread(self, by_run: Any) -> Any:
        """For each item its run's entry, or something that broadcasts as that."""
        return by_run if len(self) == 1 else np.repeat(by_run, self._lengths, axis=0)

    def totals(self, values: Any) -> Floats:
        return self.spread(self.sum(values))
