"""The dense solver: cubic in the training rows, and free of approximation."""

import copy
from collections.abc import Iterator
from functools import partial

import numpy as np

from didbayes.arrays import Floats, Grouping, Ints, as_slice, chunks
from didbayes.gp.kernels import Kernel
from didbayes.gp.leave_out import DiagonalBlocks, Piece, by_size, dense_pieces
from didbayes.gp.linalg import (
    CHUNK_ENTRIES,
    Factorisation,
    System,
    cholesky,
    cholesky_solve,
    factorise,
)
from didbayes.gp.row_noise import RowNoise
from didbayes.gp.solver import Prediction


class ExactSolver:
    """Factorises the training rows once; a fold is left out by a block downdate."""

    name = "exact"
    unexplained = 0.0

    def __init__(self, kernel: Kernel, inputs: Floats, points: Ints, row_noise: RowNoise) -> None:
        self.rank = len(row_noise)
        self.row_noise = row_noise
        self.entries = 2 * self.rank**2
        self._kernel = kernel
        self._all_inputs = inputs
        self._inputs = inputs[points]
        self._training = kernel.correlation(self._inputs, self._inputs)
        self._others: Floats = np.empty((0, self.rank))
        self._among_others: Floats | None = None
        self._whole = Factorisation(partial(row_noise.whiten_both_sides, self._training))

    def followed_by(self, points: Ints) -> "ExactSolver":
        solver = copy.copy(self)
        training = self._inputs[: self.rank]
        others = self._all_inputs[points]
        solver._inputs = np.concatenate([training, others])
        solver._others = self._kernel.correlation(others, training)
        few = len(others) ** 2 <= CHUNK_ENTRIES // 4
        solver._among_others = self._kernel.correlation(others, others) if few else None
        return solver

    def spectrum(self, values: Floats) -> tuple[Floats, Floats]:
        whole = self._whole.spectrum()
        projected = whole.vectors.T @ self.row_noise.whiten(values)
        return whole.values, np.sqrt(whole.values)[:, None] * projected

    def smoother(
        self, noise: Floats, fold: Ints | None = None, outside: bool = False
    ) -> "_ExactSmoother":
        rows = np.arange(self.rank)
        if fold is None:
            return _ExactSmoother(self, rows, self._whole.system(noise), noise)
        if outside:
            return _Downdated(self, np.delete(rows, fold), self._whole.system(noise), noise, fold)
        weighted = self.row_noise.take(fold).whiten_both_sides(self._training[np.ix_(fold, fold)])
        return _ExactSmoother(self, fold, factorise(weighted, noise), noise)

    def prior_variance(self, functional: Floats, at: Ints) -> Floats:
        on_training, others = self._both_parts(functional, at)
        variance = (on_training * (self._training @ on_training + 2 * self._others.T @ others)).sum(
            axis=0
        )
        for part, block in self.correlations(np.arange(self.rank, len(self._inputs))):
            variance += (others[part] * (block @ others)).sum(axis=0)
        return variance

    def diagonal_blocks(self, noise: Floats, clusters: Ints) -> DiagonalBlocks:
        system = self._whole.system(noise)
        members = by_size(clusters)
        basis = system.basis()
        gains = system.gains(noise)

        def pieces() -> Iterator[Piece]:
            for alike in members:
                yield from dense_pieces(alike, basis.__getitem__, gains, 0.0)

        entries = len(noise) * sum(alike.size * alike.shape[1] for alike in members)
        return DiagonalBlocks(pieces, entries, self.row_noise, 1.0)

    def correlations(self, rows: Ints) -> Iterator[tuple[slice, Floats]]:
        """R[rows, rows], a few rows at a time: only a few rows to predict have it stored."""
        if self._among_others is not None and len(rows) and rows.min() >= self.rank:
            stored = as_slice(rows - self.rank)
            yield slice(len(rows)), self._among_others[stored][:, stored]
            return
        inputs = self._inputs[rows]
        for part in chunks(len(rows), CHUNK_ENTRIES // max(len(rows), 1)):
            yield part, self._kernel.correlation(inputs[part], inputs)

    def from_training(self, values: Floats, rows: Ints, at: Ints) -> Floats:
        """R[at, rows] @ values. Padding with zeros is cheaper than copying the block."""
        padded = values if len(rows) == self.rank else _padded(values, rows, self.rank)
        return np.concatenate([self._training @ padded, self._others @ padded])[at]

    def to_training(self, values: Floats, at: Ints) -> Floats:
        """R[training, at] @ values."""
        on_training, others = self._both_parts(values, at)
        return self._training @ on_training + self._others.T @ others

    def cross(self, at: Ints) -> Floats:
        """R[at, training], for ascending rows."""
        first = at.searchsorted(self.rank)
        if first == 0:
            return self._others[as_slice(at - self.rank)]
        return np.concatenate([self._training[at[:first]], self._others[at[first:] - self.rank]])

    def _both_parts(self, values: Floats, at: Ints) -> tuple[Floats, Floats]:
        padded = _padded(values, at, len(self._inputs))
        return padded[: self.rank], padded[self.rank :]


def _padded(values: Floats, rows: Ints, length: int) -> Floats:
    padded = np.zeros((length, *values.shape[1:]))
    padded[rows] = values
    return padded


class _ExactSmoother:
    def __init__(self, solver: ExactSolver, rows: Ints, system: System, noise: Floats) -> None:
        self.rows = rows
        self._solver = solver
        self._system = system
        self._noise = noise
        self._row_noise = solver.row_noise.take(rows)

    def predict(self, values: Floats, at: Ints) -> Prediction:
        solved = self.solve(values)
        fitted = self._solver.from_training(solved, self.rows, at)
        return Prediction(
            fitted, solved, np.array(np.broadcast_to(values, solved.shape)), solved[:0]
        )

    def extend(self, prediction: Prediction, at: Ints) -> Floats:
        return self._solver.from_training(prediction.solved, self.rows, at)

    def solve(self, values: Floats) -> Floats:
        return self._solve(values[:, None])[:, 0]

    def weights(self, functional: Floats, at: Ints) -> Floats:
        return self.solve(self._solver.to_training(functional, at)[self.rows, None])

    def summed_variance(self, groups: Grouping, functional: Floats, at: Ints) -> Floats:
        prior = 0.0
        for part, block in self._solver.correlations(at):
            if len(groups.distinct) > 1:
                block = block * (groups.position[part, None] == groups.position)
            prior += float(functional[part] @ block @ functional)
        with_training = groups.weighted_sum(functional, self._solver.cross(at))
        with_training = with_training[:, as_slice(self.rows)]
        rotated = self._system.rotate(self._row_noise.whiten(with_training.T).T)
        return prior - (rotated**2).sum(axis=0) @ self._system.gains(self._noise)

    def _solve(self, values: Floats) -> Floats:
        noise = self._row_noise
        return noise.whiten_transposed(self._solve_weighted(noise.whiten(values)))

    def _solve_weighted(self, values: Floats) -> Floats:
        return self._system.solve(values, self._noise)


class _Downdated(_ExactSmoother):
    """All training rows but a held-out set H: Q - Q[:, H] Q[H, H]⁻¹ Q[H, :], with Q = C⁻¹."""

    def __init__(
        self, solver: ExactSolver, rows: Ints, system: System, noise: Floats, held_out: Ints
    ) -> None:
        super().__init__(solver, rows, system, noise)
        self._held_out = held_out
        basis = system.basis()[held_out]
        scaled = (basis * np.sqrt(gain) for gain in system.gains(noise).T)
        self._blocks = [cholesky(factor @ factor.T) for factor in scaled]

    def summed_variance(self, groups: Grouping, functional: Floats, at: Ints) -> Floats:
        raise TypeError("A smoother trained outside a fold serves for predictions only.")

    def _solve_weighted(self, values: Floats) -> Floats:
        padded = np.zeros((self._solver.rank, values.shape[1], len(self._noise)))
        padded[self.rows] = values
        leak = self._system.solve(padded, self._noise)[self._held_out]
        for outcome, block in enumerate(self._blocks):
            padded[self._held_out, :, outcome] = -cholesky_solve(block, leak[..., outcome])
        return self._system.solve(padded, self._noise)[self.rows]
