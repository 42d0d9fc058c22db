"""The squared-exponential correlation and its derivatives.

Inputs are scaled: each column is already divided by its length-scale. The derivative of R with
respect to the log inverse length-scale of column l is -R ∘ (zₗ - zₗ')², never formed here.
"""

import numpy as np

from didbayes.arrays import Floats, apply

# Below this the correlation is nil; clipping keeps subnormal numbers, which are slow, out of BLAS.
_LOWEST_EXPONENT = -60.0


def correlation(left: Floats, right: Floats) -> Floats:
    """exp(-‖z - z'‖²/2) for every row z of `left` and z' of `right`."""
    left = np.column_stack([left, -0.5 * (left**2).sum(axis=1), np.ones(len(left))])
    right = np.column_stack([right, np.ones(len(right)), -0.5 * (right**2).sum(axis=1)])
    exponent = left @ right.T
    np.clip(exponent, _LOWEST_EXPONENT, 0.0, out=exponent)
    return np.exp(exponent, out=exponent)


def derivative_sums(product: Floats, left: Floats, right: Floats) -> Floats:
    """Σᵢⱼ Mᵢⱼ ∂Rᵢⱼ for each column of the inputs, given `product` = M ∘ R."""
    moments = product @ np.column_stack([right, right**2, np.ones(len(right))])
    columns = left.shape[1]
    first, second, total = moments[:, :columns], moments[:, columns:-1], moments[:, -1:]
    return (2 * left * first - second - left**2 * total).sum(axis=0)


def derivatives_times(matrix: Floats, left: Floats, right: Floats, values: Floats) -> Floats:
    """∂R @ `values` for each column of the inputs: (rows of left, columns, outcomes)."""
    powers = np.column_stack([right, right**2, np.ones(len(right))])
    moments = apply(matrix, powers[:, :, None] * values[:, None, :])
    columns = left.shape[1]
    first, second, total = moments[:, :columns], moments[:, columns:-1], moments[:, -1:]
    return 2 * left[:, :, None] * first - second - left[:, :, None] ** 2 * total
