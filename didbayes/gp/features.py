"""Nyström features F of some distinct points, such that R ≈ FF'.

Rows of data refer to points by number, so rows with equal covariates cost no more than one.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from didbayes.arrays import Floats, Grouping, Ints, apply, chunks, consecutive_runs
from didbayes.gp.kernels import Kernel
from didbayes.gp.linalg import CHUNK_ENTRIES, gram_matrix, lower_inverse, times_lower_transposed
from didbayes.gp.pivots import independent_pivots
from didbayes.gp.row_noise import RowNoise

# Past this many entries F is made again whenever it is needed.
_STORED_ENTRIES = 160_000_000
# Small enough for a block of correlations to be used while it is still in the processor's cache.
_BLOCK_ENTRIES = 200_000
# BLAS makes a product of up to this many multiplications without first copying its factors.
_SMALL_PRODUCT = 500_000
_SAMPLED_POINTS = 5_000
# Runs of this many points are used in place, which saves a fifth of a fit to 100,000 units.
_LONG_RUN = 200


class Features:
    """`residual` is the prior variance that the features leave out at each point."""

    def __init__(self, kernel: Kernel, inputs: Floats, pivots: Floats) -> None:
        self._kernel = kernel
        self._inputs = inputs
        self._pivots, lower = independent_pivots(kernel, pivots)
        self._whiten = lower_inverse(lower)
        self.rank = len(self._pivots)
        # Under a near-linear fit all correlations are close to one, and what tells rows apart
        # would be lost to rounding in their sums. The constant part is then carried on its own.
        self._centred = kernel.correlation(self._pivots[:1], self._pivots).min() > 0.9
        self._constant = self._whiten.sum(axis=1) * self._centred
        stored = len(inputs) * self.rank <= _STORED_ENTRIES
        known = np.arange(0, len(inputs), 1 if stored else 1 + len(inputs) // _SAMPLED_POINTS)
        matrix: Floats = np.empty((len(known), self.rank))
        for part, block in self._correlations(known):
            matrix[part] = block
        matrix = self._whitened(matrix)
        residual = np.maximum(1 - np.einsum("ij,ij->i", matrix, matrix), 0.0)
        self.residual = residual if stored else np.full(len(inputs), residual.mean())
        self._stored = matrix if stored else None
        self.entries = matrix.size

    def parts(self, points: Ints) -> Iterator[slice]:
        return chunks(len(points), CHUNK_ENTRIES // self.rank)

    def rows(self, points: Ints) -> Floats:
        """F[points]."""
        if self._stored is not None:
            return self._stored[points]
        return self._whitened(self._correlation(points))

    def gram(self, points: Ints, row_noise: RowNoise) -> Floats:
        """F[points]' Σ⁻¹ F[points]."""
        totals = np.bincount(points, row_noise.weights)
        used = np.flatnonzero(totals)

        def weighted(part: slice) -> Floats:
            features = self.rows(used[part])
            features *= np.sqrt(totals[used[part], None])
            return features

        gram = gram_matrix(map(weighted, self.parts(used)), self.rank)
        if not row_noise.shock:
            return gram
        sums = self.sums(row_noise.grouping, row_noise.discounted_weights, points)
        return gram - gram_matrix(sums, self.rank)

    def sums(self, groups: Grouping, values: Floats, points: Ints) -> Iterator[Floats]:
        """For each group, the sum of values × F[points]; a few at a time, in any order."""
        if len(groups.distinct) == 1:
            yield self.project(values, points)[None]
            return
        if len(groups.distinct) == len(points):
            for part in self.parts(points):
                yield values[part, None] * self.rows(points[part])
            return
        if len(points) * self.rank <= _BLOCK_ENTRIES:
            yield groups.sum(values[:, None] * self.rows(points))
            return
        over_points = sparse.csr_array((values, (groups.position, points)))
        for part in self.parts(groups.distinct):
            some = over_points[part]
            used = np.unique(some.indices)
            some = some[:, used].tocsc()
            yield np.asarray(sum(some[:, p] @ self.rows(used[p]) for p in self.parts(used)))

    def project(self, values: Floats, points: Ints) -> Floats:
        """F[points]' values."""
        if self._stored is None:
            total = sum(
                _transposed_times(block, values[part]) for part, block in self._correlations(points)
            )
            through_constant = np.multiply.outer(self._constant, values.sum(axis=0))
            return apply(self._whiten, np.asarray(total)) + through_constant
        if (runs := _runs(points)) is not None:
            return np.asarray(sum(_transposed_times(self._stored[p], values[r]) for r, p in runs))
        if self._few(points):
            return np.asarray(
                sum(_transposed_times(self.rows(points[p]), values[p]) for p in self.parts(points))
            )
        entries = (np.ones(len(points)), points, np.arange(len(points) + 1))
        summing = sparse.csc_array(entries, shape=(len(self._stored), len(points)))
        return _transposed_times(self._stored, apply(summing, values))

    def evaluate(self, coefficients: Floats, points: Ints) -> Floats:
        """F[points] coefficients."""
        if self._stored is None:
            on_pivots = apply(self._whiten.T, coefficients)
            varying = [apply(block, on_pivots) for _, block in self._correlations(points)]
            return np.concatenate(varying) + apply(self._constant[None], coefficients)
        columns = coefficients.reshape(self.rank, -1)
        if (runs := _runs(points)) is not None:
            fitted = np.empty((len(points), columns.shape[1]))
            for rows, stored in runs:
                _multiply(self._stored[stored], columns, fitted[rows])
        elif self._few(points):
            fitted = np.concatenate([self.rows(points[p]) @ columns for p in self.parts(points)])
        else:
            fitted = np.empty((len(self._stored), columns.shape[1]))
            _multiply(self._stored, columns, fitted)
            fitted = fitted.take(points, axis=0)
        return fitted.reshape(len(points), *coefficients.shape[1:])

    def _whitened(self, correlations: Floats) -> Floats:
        """Rows of F, made in the memory of their correlations with the pivots."""
        features = times_lower_transposed(correlations, self._whiten, overwrite=True)
        if self._centred:
            features += self._constant
        return features

    def _few(self, points: Ints) -> bool:
        """Whether copying these rows of F costs less than a product with all of it."""
        return 4 * len(points) < len(self._inputs) or len(points) * self.rank < 50_000

    def _correlations(self, points: Ints) -> Iterator[tuple[slice, Floats]]:
        for part in chunks(len(points), _BLOCK_ENTRIES // self.rank):
            yield part, self._correlation(points[part])

    def _correlation(self, points: Ints) -> Floats:
        correlation = self._kernel.correlation(self._inputs[points], self._pivots)
        return correlation - 1 if self._centred else correlation


def _runs(points: Ints) -> list[tuple[slice, slice]] | None:
    """The rows and points of each run, if runs are long: they need no copy of F.

    A cohort with distinct covariates that do not change over time is a single run.
    """
    if (1 + np.count_nonzero(points[1:] - points[:-1] != 1)) * _LONG_RUN > len(points):
        return None
    return consecutive_runs(points)


def _multiply(matrix: Floats, columns: Floats, out: Floats) -> None:
    for part in chunks(len(matrix), max(_SMALL_PRODUCT // columns.size, 256)):
        np.matmul(matrix[part], columns, out=out[part])


def _transposed_times(matrix: Floats, values: Floats) -> Floats:
    """`matrix.T @ values`, the way round that BLAS runs fastest for a few columns."""
    product = (values.reshape(len(values), -1).T @ matrix).T
    return product.reshape(matrix.shape[1], *values.shape[1:])
