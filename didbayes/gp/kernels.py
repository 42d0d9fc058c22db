"""Correlation functions, and sums of their derivatives.

Inputs are scaled: each column is already divided by its length-scale. A kernel is a function of
the distance r between them. Its derivative in the log inverse length-scale of column l is
-S ∘ (zₗ - zₗ')², where S = -R'(r)/r is its *slope*; that product is never formed here.
"""

from typing import Protocol

import numpy as np

from didbayes.arrays import Floats, apply

# Below this the correlation is nil; clipping keeps subnormal numbers, which are slow, out of BLAS.
_LOWEST_EXPONENT = -60.0


class Kernel(Protocol):
    """Each method takes every row of `left` with every row of `right`."""

    def correlation(self, left: Floats, right: Floats) -> Floats:
        """R."""

    def with_slope(self, left: Floats, right: Floats) -> tuple[Floats, Floats]:
        """R and S, which may be one array."""


class SquaredExponential:
    """exp(-r²/2)."""

    def correlation(self, left: Floats, right: Floats) -> Floats:
        exponent = _minus_half_squares(left, right)
        np.clip(exponent, _LOWEST_EXPONENT, 0.0, out=exponent)
        return np.exp(exponent, out=exponent)

    def with_slope(self, left: Floats, right: Floats) -> tuple[Floats, Floats]:
        correlation = self.correlation(left, right)
        return correlation, correlation


KERNELS: dict[str, Kernel] = {"squared_exponential": SquaredExponential()}


def _minus_half_squares(left: Floats, right: Floats) -> Floats:
    """-r²/2, as a single matrix product."""
    left = np.column_stack([left, -0.5 * (left**2).sum(axis=1), np.ones(len(left))])
    right = np.column_stack([right, np.ones(len(right)), -0.5 * (right**2).sum(axis=1)])
    return left @ right.T


def derivative_sums(product: Floats, left: Floats, right: Floats) -> Floats:
    """Σᵢⱼ Mᵢⱼ ∂Rᵢⱼ for each column of the inputs, given `product` = M ∘ S."""
    moments = product @ np.column_stack([right, right**2, np.ones(len(right))])
    columns = left.shape[1]
    first, second, total = moments[:, :columns], moments[:, columns:-1], moments[:, -1:]
    return (2 * left * first - second - left**2 * total).sum(axis=0)


def derivatives_times(slope: Floats, left: Floats, right: Floats, values: Floats) -> Floats:
    """∂R @ `values` for each column of the inputs: (rows of left, columns, outcomes)."""
    powers = np.column_stack([right, right**2, np.ones(len(right))])
    moments = apply(slope, powers[:, :, None] * values[:, None, :])
    columns = left.shape[1]
    first, second, total = moments[:, :columns], moments[:, columns:-1], moments[:, -1:]
    return 2 * left[:, :, None] * first - second - left[:, :, None] ** 2 * total
