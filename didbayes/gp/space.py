"""The kernel on a set of distinct points, and the solvers that several cells share on it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.gp.exact import ExactSolver
from didbayes.gp.features import Features
from didbayes.gp.low_rank import LowRankSolver
from didbayes.gp.pivots import pivots_if_cheaper
from didbayes.gp.row_noise import RowNoise
from didbayes.gp.settings import GP
from didbayes.gp.solver import Solver

_CACHED_ENTRIES = 60_000_000
# Features are made for noise ratios this many times apart, so that like cells share them.
_NOISE_STEP = 2.0


class Cache:
    """Keeps what is expensive to make while there is room. Nothing but speed depends on it."""

    def __init__(self) -> None:
        self._kept: dict[Any, Any] = {}
        self._entries = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, ()  # A worker makes its own.

    def get(self, key: Any, make: Callable[[], Any]) -> Any:
        if key in (kept := self._kept):
            return kept[key]
        if self._entries > _CACHED_ENTRIES:
            kept = self._kept = {}
            self._entries = 0
        kept[key] = made = make()
        self._entries += getattr(made, "entries", 0)
        return made


class Space:
    """Points whose `inputs` are divided by their length-scales.

    `noise` is the ratio λ that sets the features' accuracy. A cell has up to `training_rows`
    controls among its `cell_rows` units. A space that is `shared` serves many such cells.
    """

    def __init__(
        self,
        inputs: Floats,
        noise: float,
        gp: GP,
        training_rows: int,
        cell_rows: int,
        *,
        shared: bool,
    ) -> None:
        self._inputs = inputs
        self._noise = noise
        self._gp = gp
        self._sizes = (training_rows, cell_rows)
        self._shared = shared
        self._features = Cache()
        self._solvers = Cache()
        self.entries = 50 * inputs.size

    def solver(self, points: Ints, row_noise: RowNoise, noise: float = np.inf) -> Solver:
        """For these training rows, and fine enough for a smaller `noise` than the space's own."""
        steps = int(np.ceil(np.log(max(self._noise / noise, 1.0)) / np.log(_NOISE_STEP)))

        def make() -> Solver:
            features = self._features.get(steps, lambda: self._make_features(steps))
            if features is None:
                return ExactSolver(self._gp.chosen_kernel(), self._inputs, points, row_noise)
            return LowRankSolver(features, points, row_noise)

        key = (steps, points.tobytes(), row_noise.key)
        return self._solvers.get(key, make) if self._shared else make()

    def _make_features(self, steps: int) -> Features | None:
        kernel = self._gp.chosen_kernel()
        inputs = self._inputs
        if inputs.shape[1] == 0:
            return Features(kernel, inputs, inputs[:1])  # A constant kernel has rank one.
        noise = self._noise / _NOISE_STEP**steps
        pivots = pivots_if_cheaper(
            inputs, noise, self._gp, *self._sizes, "shared" if self._shared else "cell"
        )
        return None if pivots is None else Features(kernel, inputs, inputs[pivots])
