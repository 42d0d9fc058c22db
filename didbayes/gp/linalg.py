"""Linear systems that differ only in a multiple of the identity, on LAPACK."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import blas, eigh, lapack

from didbayes.arrays import Floats, Ints, apply, chunks

CHUNK_ENTRIES = 4_000_000


def cholesky(matrix: Floats, shift: float = 0.0) -> Floats:
    """The lower Cholesky factor of `matrix` + shift·I, made in the memory of `matrix`."""
    matrix.flat[:: len(matrix) + 1] += shift
    # A symmetric matrix equals its transpose, one of which LAPACK can take without a copy.
    ordered = matrix if matrix.flags.f_contiguous else matrix.T
    lower, status = lapack.dpotrf(ordered, lower=True, overwrite_a=True)
    if status != 0:
        raise np.linalg.LinAlgError("The kernel matrix is not positive definite.")
    return lower


def cholesky_solve(lower: Floats, values: Floats) -> Floats:
    """(LL')⁻¹ applied along the first axis of `values`."""
    solution, _ = lapack.dpotrs(lower, values.reshape(len(values), -1), lower=True)
    return solution.reshape(values.shape)


def lower_inverse(lower: Floats) -> Floats:
    """The inverse of a lower-triangular matrix."""
    return lapack.dtrtri(lower, lower=True)[0]


def times_lower_transposed(rows: Floats, lower: Floats) -> Floats:
    """`rows @ lower.T` at half the cost of a general product."""
    return blas.dtrmm(1.0, lower, rows.T, lower=True).T


def product(left: Floats, right: Floats) -> Floats:
    """`left @ right` on SciPy's BLAS, which is the one that gets the threads."""
    return blas.dgemm(1.0, right.T, left.T).T


def gram_matrix(rows: Floats) -> Floats:
    """`rows.T @ rows`, likewise."""
    return mirrored(blas.dsyrk(1.0, rows.T, lower=True))


def mirrored(lower: Floats) -> Floats:
    """The symmetric matrix with this lower triangle; the upper one must be zero."""
    full = lower + lower.T
    np.fill_diagonal(full, np.diag(lower))
    return full


def pair_sums(left: Floats, right: Floats) -> Floats:
    """Sums over rows of every product of a left and a right column, for each outcome."""
    return left.transpose(2, 1, 0) @ right.transpose(2, 0, 1)


class Spectrum:
    """A positive semi-definite matrix A, ready to solve (A + λI)x = v for any λ.

    The inverse is P' diag(gains) P, with P the same for every λ.
    """

    def __init__(self, matrix: Floats) -> None:
        driver = "evd" if len(matrix) > 1 else "ev"  # SciPy 1.11 fails on a 1 × 1 matrix.
        values, self.vectors = eigh(matrix, driver=driver, overwrite_a=True, check_finite=False)
        self.values = np.maximum(values, 0.0)

    def gains(self, shifts: Floats) -> Floats:
        return 1 / (self.values[:, None] + shifts)

    def rotate(self, rows: Floats) -> Floats:
        """`rows @ P'`."""
        return product(rows, self.vectors)

    def basis(self) -> Floats:
        """P'."""
        return self.vectors

    def solve(self, values: Floats, shifts: Floats) -> Floats:
        return apply(self.vectors, apply(self.vectors.T, values) * self.gains(shifts)[:, None, :])


class Cholesky:
    """The same interface as `Spectrum` for a single λ, several times cheaper."""

    def __init__(self, matrix: Floats, shift: float) -> None:
        self._lower = cholesky(matrix, shift)

    @cached_property
    def _inverse(self) -> Floats:
        return lower_inverse(self._lower)

    def gains(self, shifts: Floats) -> Floats:
        return np.ones((len(self._lower), len(shifts)))

    def rotate(self, rows: Floats) -> Floats:
        return times_lower_transposed(rows, self._inverse)

    def basis(self) -> Floats:
        return self._inverse.T

    def solve(self, values: Floats, shifts: Floats) -> Floats:
        return cholesky_solve(self._lower, values)


System = Spectrum | Cholesky


def factorise(matrix: Floats, shifts: Floats) -> System:
    """The cheapest factorisation of `matrix` that serves all the shifts."""
    if np.all(shifts == shifts[0]):
        try:
            return Cholesky(matrix.copy(), float(shifts[0]))
        except np.linalg.LinAlgError:
            pass  # Rounding outweighs a tiny shift; the spectrum can be clipped at zero.
    return Spectrum(matrix)


def solve_diagonal_blocks(
    factor: Callable[[Ints], Floats], gains: Floats, identity: float, groups: Ints, values: Floats
) -> Floats:
    """Solve with each group's diagonal block of identity·I + Φ diag(gains) Φ'.

    `factor` returns rows of Φ. Groups of one size are solved together, because there can be a
    million of them.
    """
    rank = len(gains)
    order = np.argsort(groups, kind="stable")
    sizes = np.bincount(groups)[groups[order]]
    solution = np.empty_like(values)
    for size in np.unique(sizes):
        members = order[sizes == size].reshape(-1, size)
        if size > rank:
            for rows in members:
                solution[rows] = _solve_tall(factor, gains, identity, rows, values[rows])
            continue
        for part in chunks(len(members), CHUNK_ENTRIES // (size * rank)):
            rows = members[part]
            features = factor(rows.ravel())
            if size == 1:
                diagonal = np.maximum(identity + features**2 @ gains, 1e-14)
                solution[rows[:, 0]] = values[rows[:, 0]] / diagonal[:, None, :]
                continue
            features = features.reshape(len(rows), size, rank)
            for outcome, gain in enumerate(gains.T):
                blocks = (features * gain) @ features.transpose(0, 2, 1) + identity * np.eye(size)
                solution[rows, :, outcome] = np.linalg.solve(blocks, values[rows, :, outcome])
    return solution


def _solve_tall(
    factor: Callable[[Ints], Floats], gains: Floats, identity: float, rows: Ints, values: Floats
) -> Floats:
    """One block with more rows than Φ has columns, by Woodbury's identity."""
    parts = list(chunks(len(rows), CHUNK_ENTRIES // len(gains)))
    gram = np.zeros((len(gains), len(gains)))
    projected = np.zeros((len(gains), *values.shape[1:]))
    for part in parts:
        features = factor(rows[part])
        gram += gram_matrix(features)
        projected += apply(features.T, values[part])
    for outcome, gain in enumerate(gains.T):
        inner = gram + np.diag(identity / gain)
        projected[..., outcome] = np.linalg.solve(inner, projected[..., outcome])
    explained = np.concatenate([apply(factor(rows[part]), projected) for part in parts])
    return (values - explained) / identity
