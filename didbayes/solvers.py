"""Matrix routines that turn to a slower method where the usual one fails."""

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import lsq_linear, nnls

from didbayes.arrays import Floats, ratio


def symmetric_eigen(matrix: Floats) -> tuple[Floats, Floats]:
    """Ascending eigenvalues, and their vectors as columns."""
    try:
        values, vectors = np.linalg.eigh(matrix)
    except np.linalg.LinAlgError:  # Divide and conquer can fail where many eigenvalues are equal.
        values, vectors = eigh(matrix, driver="ev", check_finite=False)
    return values, vectors


def covariance_root(covariance: Floats) -> Floats:
    """A matrix B with B'B = `covariance`, which may be singular.

    The symmetric root of the correlation matrix is unique, so draws made with it do not depend on
    the signs that LAPACK gives to eigenvectors.
    """
    if not np.isfinite(covariance).all():
        return np.full_like(covariance, np.nan)  # The caller reports the overflow.
    if covariance.size == 1:
        return np.sqrt(covariance)
    varying = np.flatnonzero(np.diag(covariance))
    block = np.ix_(varying, varying)
    sd = np.sqrt(np.diag(covariance)[varying])
    values, vectors = symmetric_eigen(covariance[block] / np.outer(sd, sd))
    values[values < 1e-12 * values.max(initial=0.0)] = 0.0
    root = np.zeros_like(covariance)
    root[block] = (vectors * np.sqrt(values)) @ vectors.T * sd
    return root


def whitening(covariance: Floats) -> Floats:
    """Weights (columns) for as many uncorrelated combinations of unit variance as it has."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    values, vectors = symmetric_eigen(ratio(covariance, np.outer(sd, sd)))
    kept = values > 1e-9 * max(values[-1], 1.0)
    return ratio(vectors[:, kept] / np.sqrt(values[kept]), sd[:, None])


def nonnegative_least_squares(matrix: Floats, target: Floats) -> Floats:
    """The x ≥ 0 that minimises |matrix x - target|."""
    try:
        return np.asarray(nnls(matrix, target, maxiter=30 * sum(matrix.shape))[0])
    except (RuntimeError, ValueError):  # SciPy 1.12 to 1.14 give up on dependent columns.
        return np.asarray(lsq_linear(matrix, target, (0, np.inf), method="bvls", tol=1e-14).x)
