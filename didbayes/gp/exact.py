"""The dense solver: cubic in the training rows, and free of approximation."""

from typing import Any

import numpy as np

from didbayes.arrays import Floats, Ints, apply
from didbayes.gp.kernels import Kernel
from didbayes.gp.linalg import (
    Spectrum,
    System,
    cholesky,
    cholesky_solve,
    factorise,
    pair_sums,
    solve_diagonal_blocks,
)
from didbayes.gp.solver import Prediction


class ExactSolver:
    """Factorises the training rows once; a fold is left out by a block downdate."""

    name = "exact"
    unexplained = 0.0

    def __init__(
        self, kernel: Kernel, inputs: Floats, values: Floats, weights: Floats, folds: Ints
    ) -> None:
        self.rank = len(weights)
        self.root_weights = np.sqrt(weights)
        self.correlation = kernel.correlation(inputs, inputs)
        self._values, self._folds = values, folds
        self._whole: System | None = None

    def spectrum(self) -> tuple[Floats, Floats]:
        self._whole = whole = Spectrum(self._weighted(np.arange(self.rank)))
        projected = whole.vectors.T @ (self.root_weights[:, None] * self._values)
        return whole.values, np.sqrt(whole.values)[:, None] * projected

    def smoother(
        self, noise: Floats, fold: int | None = None, outside: bool = False
    ) -> "_Smoother":
        if fold is None:
            return _Smoother(self, np.arange(self.rank), self._system(noise), noise)
        inside = np.flatnonzero(self._folds == fold)
        if outside:
            rest = np.flatnonzero(self._folds != fold)
            return _Downdated(self, rest, self._system(noise), noise, inside)
        return _Smoother(self, inside, factorise(self._weighted(inside), noise), noise)

    def prior_variance(self, functional: Floats, at: Ints) -> Floats:
        return (functional * self.times(at, at, functional)).sum(axis=0)

    def leave_out(self, noise: Floats, groups: Ints, values: Floats) -> Floats:
        system, root = self._system(noise), self.root_weights[:, None, None]
        basis, gains = system.basis(), system.gains(noise)
        return solve_diagonal_blocks(basis.__getitem__, gains, 0.0, groups, values / root) / root

    def times(self, rows: Ints, columns: Ints, values: Floats) -> Floats:
        """R[rows, columns] @ values. Padding with zeros is cheaper than copying the block."""
        padded = np.zeros((columns.max() + 1, *values.shape[1:]))
        padded[columns] = values
        return apply(self.correlation[: rows.max() + 1, : len(padded)], padded)[rows]

    def _system(self, noise: Floats) -> System:
        if self._whole is None:
            self._whole = factorise(self._weighted(np.arange(self.rank)), noise)
        return self._whole

    def _weighted(self, rows: Ints) -> Floats:
        block = self.correlation[np.ix_(rows, rows)]
        block *= self.root_weights[rows]
        block *= self.root_weights[rows, None]
        return block


class _Smoother:
    def __init__(self, solver: ExactSolver, rows: Ints, system: System, noise: Floats) -> None:
        self.rows = rows
        self._solver, self._system, self._noise = solver, system, noise
        self._root = solver.root_weights[rows]

    def predict(self, values: Floats, at: Ints) -> Prediction:
        solved = self._solve(values)
        fitted = self._solver.times(at, self.rows, solved)
        return Prediction(fitted, solved, pair_sums(values, solved))

    def weights(self, functional: Floats, at: Ints) -> Floats:
        return self._solve(self._solver.times(self.rows, at, functional)[:, None, :])[:, 0]

    def summed_variance(self, groups: Any, at: Ints) -> Floats:
        with_all = groups @ self._solver.correlation[at]
        prior = groups.multiply(with_all[:, at]).sum()
        rotated = self._system.rotate(with_all[:, self.rows] * self._root)
        return prior - (rotated**2).sum(axis=0) @ self._system.gains(self._noise)

    def _solve(self, values: Floats) -> Floats:
        root = self._root[:, None, None]
        return root * self._solve_weighted(root * values)

    def _solve_weighted(self, values: Floats) -> Floats:
        return self._system.solve(values, self._noise)


class _Downdated(_Smoother):
    """All training rows but a held-out set H: Q - Q[:, H] Q[H, H]⁻¹ Q[H, :], with Q = C⁻¹."""

    def __init__(
        self, solver: ExactSolver, rows: Ints, system: System, noise: Floats, held_out: Ints
    ) -> None:
        super().__init__(solver, rows, system, noise)
        self._held_out = held_out
        basis = system.basis()[held_out]
        scaled = (basis * np.sqrt(gain) for gain in system.gains(noise).T)
        self._blocks = [cholesky(factor @ factor.T) for factor in scaled]

    def summed_variance(self, groups: Any, at: Ints) -> Floats:
        raise TypeError("A smoother trained outside a fold serves for predictions only.")

    def _solve_weighted(self, values: Floats) -> Floats:
        padded = np.zeros((self._solver.rank, values.shape[1], len(self._noise)))
        padded[self.rows] = values
        leak = self._system.solve(padded, self._noise)[self._held_out]
        for outcome, block in enumerate(self._blocks):
            padded[self._held_out, :, outcome] = -cholesky_solve(block, leak[..., outcome])
        return self._system.solve(padded, self._noise)[self.rows]
