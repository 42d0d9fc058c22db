"""Linear systems that differ only in a multiple of the identity, on LAPACK."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import blas, eigh, lapack

from didbayes.arrays import Floats, apply

# Small enough that the allocator reuses a chunk's memory, and does not ask the system for more.
CHUNK_ENTRIES = 2_000_000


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


def times_lower_transposed(rows: Floats, lower: Floats, *, overwrite: bool = False) -> Floats:
    """`rows @ lower.T` at half the cost of a general product."""
    return blas.dtrmm(1.0, lower, rows.T, lower=True, overwrite_b=overwrite).T


def product(left: Floats, right: Floats) -> Floats:
    """`left @ right` on SciPy's BLAS, which is the one that gets the threads."""
    return blas.dgemm(1.0, right.T, left.T).T


def gram_matrix(batches: Iterable[Floats], size: int) -> Floats:
    """The sum of `rows.T @ rows` over batches with `size` columns, likewise."""
    lower = np.zeros((size, size), order="F")
    for rows in batches:
        lower = blas.dsyrk(1.0, rows.T, beta=1.0, c=lower, lower=True, overwrite_c=True)
    return mirrored(lower)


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

    def __init__(self, make_matrix: Callable[[], Floats]) -> None:
        matrix = make_matrix()
        driver = "evd" if len(matrix) > 1 else "ev"  # SciPy 1.11 fails on a 1 × 1 matrix.
        ordered = matrix if matrix.flags.f_contiguous else matrix.T
        try:
            values, self.vectors = eigh(
                ordered, driver=driver, overwrite_a=True, check_finite=False
            )
        except np.linalg.LinAlgError:  # As in `symmetric_eigen`, but the matrix was overwritten.
            values, self.vectors = eigh(make_matrix(), driver="ev", check_finite=False)
        self.values = np.maximum(values, 0.0)

    def gains(self, shifts: Floats) -> Floats:
        return 1 / (self.values[:, None] + shifts)

    def rotate(self, rows: Floats) -> Floats:
        """`rows @ P'`."""
        return blas.dgemm(1.0, self.vectors, rows.T, trans_a=True).T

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
        solved = cholesky_solve(self._lower, values)
        return np.repeat(solved, len(shifts), axis=-1) if solved.shape[-1] == 1 else solved


System = Spectrum | Cholesky


class Factorisation:
    """The factorisations of one matrix, each made once and only when it is needed."""

    def __init__(self, make_matrix: Callable[[], Floats]) -> None:
        self._make_matrix = make_matrix
        self._spectrum: Spectrum | None = None
        self._single: tuple[float, Cholesky] | None = None

    def spectrum(self) -> Spectrum:
        if self._spectrum is None:
            self._spectrum = Spectrum(self._make_matrix)
        return self._spectrum

    def system(self, shifts: Floats, *, triangular: bool = False) -> System:
        """The spectrum if it is there or the shifts differ, and otherwise a Cholesky factor.

        With `triangular`, a factor wherever it can serve: it rotates rows at half the cost.
        """
        if (self._spectrum is not None and not triangular) or np.any(shifts != shifts[0]):
            return self.spectrum()
        if self._single is None or self._single[0] != shifts[0]:
            try:
                self._single = shifts[0], Cholesky(self._make_matrix(), float(shifts[0]))
            except np.linalg.LinAlgError:
                # Rounding outweighs a tiny shift; eigenvalues can be clipped at zero.
                return self.spectrum()
        return self._single[1]


def factorise(matrix: Floats, shifts: Floats) -> System:
    """The cheapest factorisation of `matrix` that serves all the shifts."""
    return Factorisation(matrix.copy).system(shifts)


def rotated_squares(system: System, batches: Iterator[Floats], count: int) -> Floats:
    """The sum of squares in each column of `system.rotate`, over `count` rows in all."""
    basis = system.basis()
    if count <= 4 * len(basis):
        return np.sum([(system.rotate(rows) ** 2).sum(axis=0) for rows in batches], axis=0)
    # The Gram matrix of many rows costs half as much as turning them.
    gram = gram_matrix(batches, len(basis))
    return np.maximum(np.einsum("ij,ij->j", system.rotate(gram), basis), 0.0)
