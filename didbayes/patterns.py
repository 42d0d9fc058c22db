"""Fit a covariance as a non-negative mixture of given patterns."""

import numpy as np

from didbayes.arrays import Floats
from didbayes.solvers import covariance_root, nonnegative_least_squares

_SCORING_STEPS = 5


def fit_patterns(patterns: Floats, covariance: Floats) -> Floats:
    """The multiple of each pattern (first axis), by maximum likelihood and Fisher scoring."""
    sizes = np.trace(covariance) / np.einsum("kii->k", patterns)
    parts = patterns * sizes[:, None, None]
    shares = np.full(len(patterns), 1 / len(patterns))
    ridge = 1e-14 * np.trace(covariance) * np.eye(len(covariance))
    for _ in range(_SCORING_STEPS):
        precision = np.linalg.inv(np.tensordot(shares, parts, 1) + ridge)
        scaled = precision @ parts
        transposed = scaled.transpose(0, 2, 1).reshape(len(parts), -1)
        root = covariance_root(scaled.reshape(len(parts), -1) @ transposed.T)
        pull = transposed @ (precision @ covariance).ravel()
        shares = nonnegative_least_squares(root, np.linalg.lstsq(root.T, pull, rcond=None)[0])
        shares += 1e-9
    return shares * sizes
