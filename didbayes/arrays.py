"""Array types and the few helpers that every layer uses."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]


def chunks(length: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover `range(length)`."""
    size = max(size, 1)
    for start in range(0, length, size):
        yield slice(start, min(start + size, length))


def grouping(codes: Ints, weights: Floats | None = None) -> tuple[Ints, Any]:
    """The distinct codes, and the sparse matrix that sums (weighted) rows within each."""
    present = np.bincount(codes) > 0
    distinct, position = np.flatnonzero(present), (np.cumsum(present) - 1)[codes]
    entries = (
        np.ones(len(codes)) if weights is None else weights,
        position,
        np.arange(len(codes) + 1),
    )
    return distinct, sparse.csc_array(entries, shape=(len(distinct), len(codes)))


def apply(matrix: Any, values: Floats) -> Floats:
    """`matrix @ values` along the first axis of `values`, whatever axes follow."""
    product = matrix @ values.reshape(len(values), math.prod(values.shape[1:]))
    return product.reshape(matrix.shape[0], *values.shape[1:])


def effective_count(weights: Floats) -> Floats:
    """Kish's effective number of rows, (Σw)²/Σw², for each column."""
    return ratio(weights.sum(axis=0) ** 2, (weights**2).sum(axis=0))


def ratio(numerator: Any, denominator: Any) -> Floats:
    """Elementwise quotient that is zero where the denominator is."""
    zeros = np.zeros(np.broadcast(numerator, denominator).shape)
    return np.divide(numerator, denominator, out=zeros, where=denominator != 0)


def standardise(values: Floats) -> Floats:
    """Columns with mean zero and s.d. one; a constant column becomes zero."""
    return ratio(values - values.mean(axis=0), values.std(axis=0))


def covariance_root(covariance: Floats) -> Floats:
    """A matrix B with B'B = `covariance`, which may be singular.

    The symmetric root of the correlation matrix is unique, so draws made with it do not depend on
    the signs that LAPACK gives to eigenvectors.
    """
    if not np.isfinite(covariance).all():
        return np.full_like(covariance, np.nan)  # The caller reports the overflow.
    varying = np.flatnonzero(np.diag(covariance))
    block, sd = np.ix_(varying, varying), np.sqrt(np.diag(covariance)[varying])
    values, vectors = np.linalg.eigh(covariance[block] / np.outer(sd, sd))
    values[values < 1e-12 * values.max(initial=0.0)] = 0.0
    root = np.zeros_like(covariance)
    root[block] = (vectors * np.sqrt(values)) @ vectors.T * sd
    return root


def count_distinct(codes: Ints) -> int:
    """How many different values there are among non-negative codes."""
    return int(np.count_nonzero(np.bincount(codes)))
