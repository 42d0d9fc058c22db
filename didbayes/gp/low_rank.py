"""The low-rank solver: R ≈ FF' with Nyström features F, linear in the number of rows.

The prior variance that the features leave out is treated as independent across rows. It enters
every variance, and no mean.
"""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from didbayes.arrays import Floats, Grouping, Ints
from didbayes.gp.features import Features
from didbayes.gp.leave_out import (
    DiagonalBlocks,
    Piece,
    by_size,
    dense_pieces,
    factor_block,
    solve_each,
)
from didbayes.gp.linalg import Factorisation, System, factorise, pair_sums, rotated_squares
from didbayes.gp.solver import Prediction

# A cluster up to this size, or up to the rank, is left out through its own small block.
_SMALL_CLUSTER = 32
# Past this many groups × rank², their variances are summed through a sketch with so many rows.
_SKETCH_WORK, _SKETCH_ROWS = 2e10, 4_000


class LowRankSolver:
    """`points` gives each row's number among the points of `features`."""

    name = "low_rank"

    def __init__(self, features: Features, points: Ints, weights: Floats) -> None:
        self.features, self.points, self.weights = features, points, weights
        self.rank, self.unexplained = features.rank, float(features.residual.mean())
        self._gram = features.gram(points, weights)
        self._whole = Factorisation(self._gram.copy)
        self._part_grams: dict[bytes, Floats] = {}
        self.entries = 2 * self.rank**2 + len(points) * (2 + self.rank)

    def followed_by(self, points: Ints) -> "LowRankSolver":
        solver = copy.copy(self)
        solver.points = np.concatenate([self.points[: len(self.weights)], points])
        return solver

    def spectrum(self, values: Floats) -> tuple[Floats, Floats]:
        whole, training = self._whole.spectrum(), self.points[: len(self.weights)]
        projected = self.features.project(self.weights[:, None] * values, training)
        return whole.values, whole.vectors.T @ projected

    def smoother(
        self, noise: Floats, fold: Ints | None = None, outside: bool = False
    ) -> "_Smoother":
        rows = np.arange(len(self.weights))
        if fold is None:
            return _Smoother(self, rows, self._whole.system(noise), noise)
        if outside:
            rest = self._gram - self._gram_of(fold)
            return _Smoother(self, np.delete(rows, fold), factorise(rest, noise), noise)
        return _Smoother(self, fold, factorise(self._gram_of(fold), noise), noise)

    def prior_variance(self, functional: Floats, at: Ints) -> Floats:
        points = self.points[at]
        explained = (self.features.project(functional, points) ** 2).sum(axis=0)
        return explained + self.features.residual[points] @ functional**2

    def diagonal_blocks(self, noise: Floats, clusters: Ints) -> DiagonalBlocks:
        system = self._whole.system(noise, triangular=True)
        root, members = np.sqrt(self.weights), by_size(clusters)

        def factor(rows: Ints) -> Floats:
            rotated = system.rotate(self.features.rows(self.points[rows]))
            rotated *= root[rows, None]
            return rotated

        def pieces() -> Iterator[Piece]:
            for alike in members:
                if alike.shape[1] <= max(self.rank, _SMALL_CLUSTER):
                    yield from dense_pieces(alike, factor, -system.gains(noise), 1.0)
                else:
                    yield from (self._large_cluster(rows, noise) for rows in alike)

        entries = len(noise) * sum(m.size * min(m.shape[1], self.rank) for m in members)
        return DiagonalBlocks(pieces, entries, np.sqrt(noise) / root[:, None])

    def _large_cluster(self, rows: Ints, noise: Floats) -> Piece:
        """By Woodbury's identity, through the system of the rows outside the cluster."""
        outside = self._gram - self._gram_of(rows)
        return Piece(
            rows, partial(self._solve_large, rows, [factor_block(outside, n) for n in noise])
        )

    def _solve_large(self, rows: Ints, factors: list[Floats], values: Floats) -> Floats:
        root, points = np.sqrt(self.weights[rows, None]), self.points[rows]
        coefficients = solve_each(factors, self.features.project(root * values, points))
        return values + root * self.features.evaluate(coefficients, points)

    def _gram_of(self, rows: Ints) -> Floats:
        """Kept for other cells, as long as they all take less room than the rows' features."""
        key = rows.tobytes()
        if (gram := self._part_grams.get(key)) is None:
            gram = self.features.gram(self.points[rows], self.weights[rows])
            if len(self._part_grams) * self.rank < min(len(self.weights), 50_000_000 // self.rank):
                self._part_grams[key] = gram
        return gram


class _Smoother:
    def __init__(self, solver: LowRankSolver, rows: Ints, system: System, noise: Floats) -> None:
        self.rows = rows
        self._features, self._points = solver.features, solver.points
        self._system, self._noise = system, noise
        self._training, self._weights = solver.points[rows], solver.weights[rows, None, None]

    def predict(self, values: Floats, at: Ints) -> Prediction:
        coefficients = self._coefficients(self._weights * values, self._training)
        fitted = self._features.evaluate(coefficients, np.append(self._training, self._points[at]))
        residuals = values - fitted[: len(values)]
        solved = self._weights / self._noise * residuals
        # In this form rounding enters at second order. Plain v'C⁻¹u is lost to it when λ is tiny.
        forms = pair_sums(residuals, solved) + pair_sums(coefficients, coefficients)
        return Prediction(fitted[len(values) :], solved, forms)

    def solve(self, values: Floats) -> Floats:
        coefficients = self._coefficients(self._weights * values[:, None], self._training)
        fitted = self._features.evaluate(coefficients[:, 0], self._training)
        return self._weights[:, 0] / self._noise * (values - fitted)

    def weights(self, functional: Floats, at: Ints) -> Floats:
        coefficients = self._coefficients(functional[:, None, None], self._points[at])
        return self._weights[:, 0] * self._features.evaluate(coefficients[:, 0], self._training)

    def summed_variance(self, groups: Any, at: Ints) -> Floats:
        features, points = self._features, self._points[at]
        left_out = (groups.multiply(groups) @ features.residual[points]).sum()
        if groups.shape[0] > _SKETCH_ROWS and groups.shape[0] * features.rank**2 > _SKETCH_WORK:
            groups = _sketch(groups.shape[0]) @ groups
        groups = groups.tocsr()

        def sums(part: slice) -> Floats:
            some = groups[part]
            used = np.unique(some.indices)
            some = some[:, used].tocsc()
            return np.asarray(
                sum(some[:, p] @ features.rows(points[used[p]]) for p in features.parts(used))
            )

        batches = map(sums, features.parts(np.arange(groups.shape[0])))
        squares = rotated_squares(self._system, batches, groups.shape[0])
        return self._noise * (squares @ self._system.gains(self._noise)) + left_out

    def _coefficients(self, values: Floats, points: Ints) -> Floats:
        return self._system.solve(self._features.project(values, points), self._noise)


def _sketch(groups: int) -> Any:
    """Adds groups up in buckets with random signs, which keeps a sum of squares in expectation.

    The relative s.d. is at most √(2/buckets), and far less where many directions share the sum.
    The generator is fixed, so the result does not depend on the user's seed.
    """
    rng = np.random.default_rng(0)
    return Grouping(rng.permutation(groups) % _SKETCH_ROWS).matrix(rng.choice([-1.0, 1.0], groups))
