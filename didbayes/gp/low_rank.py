"""The low-rank solver: R ≈ FF' with Nyström features F, linear in the number of rows.

The prior variance that the features leave out is treated as independent across rows. It enters
every variance, and no mean.
"""

import copy
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from didbayes.arrays import Floats, Grouping, Ints, as_slice
from didbayes.gp.features import Features
from didbayes.gp.leave_out import (
    DiagonalBlocks,
    Piece,
    by_size,
    dense_pieces,
    factor_block,
    solve_each,
)
from didbayes.gp.linalg import CHUNK_ENTRIES, Factorisation, System, factorise, rotated_squares
from didbayes.gp.row_noise import RowNoise
from didbayes.gp.solver import Prediction

# A cluster up to this size, or up to the rank, is left out through its own small block.
_SMALL_CLUSTER = 32
# Past this many groups × rank², their variances are summed through a sketch with so many rows.
_SKETCH_WORK = 2e10
_SKETCH_ROWS = 4_000


class LowRankSolver:
    """`points` gives each row's number among the points of `features`."""

    name = "low_rank"

    def __init__(self, features: Features, points: Ints, row_noise: RowNoise) -> None:
        self.features = features
        self.points = points
        self.row_noise = row_noise
        self.rank = features.rank
        self.unexplained = float(features.residual.mean())
        self._gram = features.gram(points, row_noise)
        self._whole = Factorisation(self._gram.copy)
        self._part_grams: dict[bytes, Floats] = {}
        self.entries = 2 * self.rank**2 + len(points) * (2 + self.rank)

    def followed_by(self, points: Ints) -> "LowRankSolver":
        solver = copy.copy(self)
        solver.points = np.concatenate([self.points[: len(self.row_noise)], points])
        return solver

    def spectrum(self, values: Floats) -> tuple[Floats, Floats]:
        whole = self._whole.spectrum()
        training = self.points[: len(self.row_noise)]
        projected = self.features.project(self.row_noise.precision(values), training)
        return whole.values, whole.vectors.T @ projected

    def smoother(
        self, noise: Floats, fold: Ints | None = None, outside: bool = False
    ) -> "_LowRankSmoother":
        rows = np.arange(len(self.row_noise))
        if fold is None:
            return _LowRankSmoother(self, rows, self._whole.system(noise), noise)
        if outside:
            rest = self._gram - self._gram_of(fold)
            return _LowRankSmoother(self, np.delete(rows, fold), factorise(rest, noise), noise)
        return _LowRankSmoother(self, fold, factorise(self._gram_of(fold), noise), noise)

    def prior_variance(self, functional: Floats, at: Ints) -> Floats:
        points = self.points[at]
        explained = (self.features.project(functional, points) ** 2).sum(axis=0)
        return explained + self.features.residual[points] @ functional**2

    def diagonal_blocks(self, noise: Floats, clusters: Ints) -> DiagonalBlocks:
        system = self._whole.system(noise, triangular=True)
        members = by_size(clusters)

        def whitened(rows: Ints) -> Floats:
            rotated = system.rotate(self.features.rows(self.points[rows]))
            return self.row_noise.take(rows).whiten(rotated)

        factor: Callable[[Ints], Floats] = whitened
        if len(members) > 1 and len(clusters) * self.rank <= CHUNK_ENTRIES:
            factor = whitened(np.arange(len(clusters))).__getitem__

        def pieces() -> Iterator[Piece]:
            for alike in members:
                if alike.shape[1] <= max(self.rank, _SMALL_CLUSTER):
                    yield from dense_pieces(alike, factor, -system.gains(noise), 1.0)
                else:
                    yield from (self._large_cluster(rows, noise) for rows in alike)

        entries = len(noise) * sum(m.size * min(m.shape[1], self.rank) for m in members)
        return DiagonalBlocks(pieces, entries, self.row_noise, noise)

    def _large_cluster(self, rows: Ints, noise: Floats) -> Piece:
        """By Woodbury's identity, through the system of the rows outside the cluster."""
        outside = self._gram - self._gram_of(rows)
        factors = [factor_block(outside, ratio) for ratio in noise]
        points = Grouping(self.points[rows])
        features = self.features.rows(points.distinct)
        return Piece(rows, partial(_through_outside, points, features, factors), update=True)

    def _gram_of(self, rows: Ints) -> Floats:
        """Kept for other cells, as long as they all take less room than the rows' features."""
        key = rows.tobytes()
        if (gram := self._part_grams.get(key)) is None:
            gram = self.features.gram(self.points[rows], self.row_noise.take(rows))
            if len(self._part_grams) * self.rank < min(
                len(self.row_noise), 50_000_000 // self.rank
            ):
                self._part_grams[key] = gram
        return gram


class _LowRankSmoother:
    def __init__(self, solver: LowRankSolver, rows: Ints, system: System, noise: Floats) -> None:
        self.rows = rows
        self._features = solver.features
        self._points = solver.points
        self._system = system
        self._noise = noise
        self._training = solver.points[rows]
        self._precision = solver.row_noise.take(rows).precision

    def predict(self, values: Floats, at: Ints) -> Prediction:
        coefficients = self._coefficients(self._precision(values), self._training)
        # Mostly the rows `at` begin with the training rows.
        points = self._points[at]
        start = 0 if np.array_equal(at[: len(self.rows)], self.rows) else len(values)
        fitted = self._features.evaluate(coefficients, np.append(self._training[:start], points))
        residuals = values - fitted[: len(values)]
        solved = self._precision(residuals) / self._noise
        return Prediction(fitted[start:], solved, residuals, coefficients)

    def extend(self, prediction: Prediction, at: Ints) -> Floats:
        return self._features.evaluate(prediction.coefficients, self._points[at])

    def solve(self, values: Floats) -> Floats:
        coefficients = self._coefficients(self._precision(values), self._training)
        solved = self._features.evaluate(-coefficients, self._training)
        solved += values
        solved /= self._noise
        return self._precision(solved)

    def weights(self, functional: Floats, at: Ints) -> Floats:
        coefficients = self._coefficients(functional[:, None], self._points[as_slice(at)])
        return self._precision(self._features.evaluate(coefficients, self._training))

    def summed_variance(self, groups: Grouping, functional: Floats, at: Ints) -> Floats:
        features = self._features
        points = self._points[at]
        count = len(groups.distinct)
        left_out = functional**2 @ features.residual[points]
        if count > _SKETCH_ROWS and count * features.rank**2 > _SKETCH_WORK:
            groups, functional = _sketched(groups, functional)
        sums = features.sums(groups, functional, points)
        squares = rotated_squares(self._system, sums, len(groups.distinct))
        return self._noise * (squares @ self._system.gains(self._noise)) + left_out

    def _coefficients(self, values: Floats, points: Ints) -> Floats:
        return self._system.solve(self._features.project(values, points)[:, None], self._noise)[
            :, 0
        ]


def _through_outside(
    points: Grouping, features: Floats, factors: list[Floats], values: Floats
) -> Floats:
    return (features @ solve_each(factors, features.T @ points.sum(values)))[points.position]


def _sketched(groups: Grouping, functional: Floats) -> tuple[Grouping, Floats]:
    """Adds groups up in buckets with random signs, which keeps a sum of squares in expectation.

    The relative s.d. is at most √(2/buckets), and far less where many directions share the sum.
    The generator is fixed, so the result does not depend on the user's seed.
    """
    rng = np.random.default_rng(0)
    count = len(groups.distinct)
    buckets = rng.permutation(count) % _SKETCH_ROWS
    signs = rng.choice([-1.0, 1.0], count)
    return Grouping(buckets[groups.position]), signs[groups.position] * functional
