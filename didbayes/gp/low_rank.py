"""The low-rank solver: R ≈ FF' with Nyström features F, linear in the number of rows.

The prior variance that the features leave out is treated as independent across rows. It enters
every variance, and no mean.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from didbayes.arrays import Floats, Ints, apply, chunks
from didbayes.gp.kernels import Kernel
from didbayes.gp.linalg import (
    CHUNK_ENTRIES,
    Spectrum,
    System,
    factorise,
    gram_matrix,
    lower_inverse,
    pair_sums,
    solve_diagonal_blocks,
    times_lower_transposed,
)
from didbayes.gp.pivots import independent_pivots
from didbayes.gp.solver import Prediction

# Small enough for a block of correlations to be used while it is still in the processor's cache.
_BLOCK_ENTRIES = 200_000


class LowRankSolver:
    """Holds one Gram matrix per fold. F is never stored: memory would grow as rows × rank."""

    name = "low_rank"

    def __init__(
        self,
        kernel: Kernel,
        inputs: Floats,
        values: Floats,
        weights: Floats,
        folds: Ints,
        pivots: Floats,
    ) -> None:
        self._kernel, self._inputs, self._folds = kernel, inputs, folds
        self.weights = weights
        self._pivots, lower = independent_pivots(kernel, pivots)
        self._whiten = lower_inverse(lower)
        self.rank = len(self._pivots)
        # Under a near-linear fit all correlations are close to one, and what tells rows apart
        # would be lost to rounding in their sums. The constant part is then carried on its own.
        self._centred = kernel.correlation(self._pivots[:1], self._pivots).min() > 0.9
        self._constant = self._whiten.sum(axis=1) * self._centred
        self.residual = np.ones(len(inputs))
        self._grams = np.zeros((folds.max() + 1, self.rank, self.rank))
        self._projected = np.zeros((self.rank, values.shape[1]))
        for fold, gram in enumerate(self._grams):
            members = np.flatnonzero(folds == fold)
            for part in self._parts(members):
                rows = members[part]
                features, root = self.features(rows), np.sqrt(weights[rows, None])
                self._record_residual(rows, features)
                features *= root
                gram += gram_matrix(features)
                self._projected += features.T @ (root * values[rows])
        others = np.arange(len(weights), len(inputs))
        for part in self._parts(others):
            self._record_residual(others[part], self.features(others[part]))
        self.unexplained = float(self.residual.mean())
        self._whole: System | None = None

    def spectrum(self) -> tuple[Floats, Floats]:
        self._whole = whole = Spectrum(self._grams.sum(axis=0))
        return whole.values, whole.vectors.T @ self._projected

    def smoother(
        self, noise: Floats, fold: int | None = None, outside: bool = False
    ) -> "_Smoother":
        if fold is None:
            return _Smoother(self, np.arange(len(self.weights)), self._system(noise), noise)
        gram = self._grams[(np.arange(len(self._grams)) == fold) != outside].sum(axis=0)
        rows = np.flatnonzero((self._folds == fold) != outside)
        return _Smoother(self, rows, factorise(gram, noise), noise)

    def prior_variance(self, functional: Floats, at: Ints) -> Floats:
        return (self.project(functional, at) ** 2).sum(axis=0) + self.residual[at] @ functional**2

    def leave_out(self, noise: Floats, groups: Ints, values: Floats) -> Floats:
        system, root = self._system(noise), np.sqrt(self.weights)

        def factor(rows: Ints) -> Floats:
            return system.rotate(self.features(rows)) * root[rows, None]

        scale = root[:, None, None]
        solved = solve_diagonal_blocks(factor, -system.gains(noise), 1.0, groups, values / scale)
        return noise * solved / scale

    def features(self, rows: Ints) -> Floats:
        """F[rows]."""
        features = times_lower_transposed(self._correlation(rows), self._whiten)
        return features + self._constant if self._centred else features

    def project(self, values: Floats, rows: Ints) -> Floats:
        """F[rows]' values."""
        total = np.zeros((self.rank, *values.shape[1:]))
        for part, correlation in self._correlations(rows):
            total += apply(correlation.T, values[part])
        return apply(self._whiten, total) + np.multiply.outer(self._constant, values.sum(axis=0))

    def evaluate(self, coefficients: Floats, rows: Ints) -> Floats:
        """F[rows] coefficients."""
        on_pivots = apply(self._whiten.T, coefficients)
        varying = [apply(block, on_pivots) for _, block in self._correlations(rows)]
        return np.concatenate(varying) + apply(self._constant[None], coefficients)

    def grouped_features(self, groups: Any, rows: Ints) -> Iterator[Floats]:
        """`groups` @ F[rows], a few groups at a time."""
        for part in chunks(groups.shape[0], CHUNK_ENTRIES // self.rank):
            some = groups[part]
            used = np.unique(some.indices)
            some = some[:, used].tocsc()
            total = np.zeros((some.shape[0], self.rank))
            for piece in self._parts(used):
                total += some[:, piece] @ self.features(rows[used[piece]])
            yield total

    def _correlations(self, rows: Ints) -> Iterator[tuple[slice, Floats]]:
        for part in chunks(len(rows), _BLOCK_ENTRIES // self.rank):
            yield part, self._correlation(rows[part])

    def _correlation(self, rows: Ints) -> Floats:
        correlation = self._kernel.correlation(self._inputs[rows], self._pivots)
        return correlation - 1 if self._centred else correlation

    def _parts(self, rows: Ints) -> Iterator[slice]:
        return chunks(len(rows), CHUNK_ENTRIES // self.rank)

    def _record_residual(self, rows: Ints, features: Floats) -> None:
        self.residual[rows] = np.maximum(1 - np.einsum("ij,ij->i", features, features), 0.0)

    def _system(self, noise: Floats) -> System:
        if self._whole is None:
            self._whole = factorise(self._grams.sum(axis=0), noise)
        return self._whole


class _Smoother:
    def __init__(self, solver: LowRankSolver, rows: Ints, system: System, noise: Floats) -> None:
        self.rows = rows
        self._solver, self._system, self._noise = solver, system, noise
        self._weights = solver.weights[rows, None, None]

    def predict(self, values: Floats, at: Ints) -> Prediction:
        coefficients = self._coefficients(self._weights * values, self.rows)
        wanted = np.zeros(len(self._solver.residual), dtype=bool)
        wanted[self.rows] = wanted[at] = True
        fitted = self._solver.evaluate(coefficients, np.flatnonzero(wanted))
        position = np.cumsum(wanted) - 1
        residuals = values - fitted[position[self.rows]]
        solved = self._weights * residuals / self._noise
        # In this form rounding enters at second order. Plain v'C⁻¹u is lost to it when λ is tiny.
        forms = pair_sums(residuals, solved) + pair_sums(coefficients, coefficients)
        return Prediction(fitted[position[at]], solved, forms)

    def weights(self, functional: Floats, at: Ints) -> Floats:
        coefficients = self._coefficients(functional[:, None, :], at)
        return (self._weights * self._solver.evaluate(coefficients, self.rows))[:, 0]

    def summed_variance(self, groups: Any, at: Ints) -> Floats:
        squares = np.zeros(self._solver.rank)
        for features in self._solver.grouped_features(groups, at):
            squares += (self._system.rotate(features) ** 2).sum(axis=0)
        left_out = (groups.multiply(groups) @ self._solver.residual[at]).sum()
        return self._noise * (squares @ self._system.gains(self._noise)) + left_out

    def _coefficients(self, values: Floats, rows: Ints) -> Floats:
        return self._system.solve(self._solver.project(values, rows), self._noise)
