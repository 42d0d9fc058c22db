"""The mixture of some columns that comes nearest to zero, with weights on the simplex."""

import numpy as np

from didbayes.arrays import Floats
from didbayes.solvers import nonnegative_least_squares

_NEWTON_STEPS = 200
# Non-negative least squares takes time in the square of its columns.
_COLUMNS_AT_ONCE = 500
_FEW_TIES = 100


def sparse_mixture(gaps: Floats, ridge: float = 0.0) -> Floats:
    """Minimise |gaps w|² + ridge |w|², where the ridge only breaks ties.

    The problem is homogeneous, so one more row for Σw = 1 makes it non-negative least squares.
    """
    gaps = _with_few_rows(gaps)
    if ridge:
        gaps = np.vstack([gaps, np.sqrt(ridge) * np.eye(gaps.shape[1])])
    rows = np.vstack([gaps / (np.abs(gaps).max() or 1.0), np.ones(gaps.shape[1])])
    weights = nonnegative_least_squares(rows, np.append(np.zeros(len(gaps)), 1.0))
    return weights / weights.sum()


def most_even_mixture(gaps: Floats, ridge: float) -> Floats:
    """`sparse_mixture` in time that is linear in the columns: only tied ones get the ridge."""
    weights = sparse_mixture(gaps)
    nearest = gaps @ weights
    is_tied = nearest @ gaps - nearest @ nearest <= 1e-10 * np.abs(gaps).max() ** 2
    tied = np.flatnonzero(is_tied | (weights > 0))
    if len(tied) > _FEW_TIES:
        weights[tied] = dense_mixture(gaps[:, tied] - nearest[:, None], ridge)
    elif len(tied) > np.count_nonzero(weights):
        weights[tied] = sparse_mixture(gaps[:, tied], ridge)
    return weights


def _with_few_rows(gaps: Floats) -> Floats:
    """The same lengths |gaps w|."""
    return np.asarray(np.linalg.qr(gaps, mode="r")) if len(gaps) > gaps.shape[1] else gaps


def distance_to_mixtures(gaps: Floats) -> float:
    """The least |gaps w| over many columns, of which only those that would lower it are tried."""
    used = np.arange(min(gaps.shape[1], _COLUMNS_AT_ONCE))
    tolerance = 1e-12 * np.abs(gaps).max() ** 2
    for _ in range(_NEWTON_STEPS):
        weights = sparse_mixture(gaps[:, used])
        nearest = gaps[:, used] @ weights
        gains = nearest @ nearest - nearest @ gaps
        if gains.max() <= tolerance or len(used) == len(gains):
            break
        used = np.union1d(used[weights > 0], np.argsort(-gains)[:_COLUMNS_AT_ONCE])
    return float(np.linalg.norm(nearest))


def dense_mixture(gaps: Floats, ridge: float) -> Floats:
    """The same under a real ridge, by Newton's method on the dual: linear in the columns."""
    gaps = _with_few_rows(gaps) / np.sqrt(ridge)

    def dual(residual: Floats) -> tuple[float, Floats]:
        pull = -residual @ gaps
        weights = _nearest_on_simplex(pull)
        return float(weights @ (weights - 2 * pull) - residual @ residual), weights

    residual = np.zeros(len(gaps))
    value, weights = dual(residual)
    for _ in range(_NEWTON_STEPS):
        gradient = gaps @ weights - residual
        active = gaps[:, weights > 0]
        active = active - active.mean(axis=1, keepdims=True)
        step = np.linalg.solve(np.eye(len(gaps)) + active @ active.T, gradient)
        if step @ gradient <= 1e-15 * abs(value):
            break
        while (trial := dual(residual + step))[0] < value - 1e-13 * abs(value):
            step /= 2
        residual = residual + step
        (value, weights) = trial
    return weights


def _nearest_on_simplex(values: Floats) -> Floats:
    values = values - values.max()
    descending = np.sort(values)[::-1]
    thresholds = (descending.cumsum() - 1) / np.arange(1, len(values) + 1)
    return np.maximum(values - thresholds[descending > thresholds][-1], 0.0)
