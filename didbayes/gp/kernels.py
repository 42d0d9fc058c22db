"""Correlation functions, and sums of their derivatives.

Inputs are scaled: each column is already divided by its length-scale. A kernel is a function of
the distance r between them (method.md, equation 3).
Its derivative in the log inverse length-scale of column l is
-S ∘ (zₗ - zₗ')², where S = -R'(r)/r is its *slope*; that product is never formed here.
"""

from typing import Protocol

import numpy as np

from didbayes.arrays import Floats, apply

# Below this the correlation is nil; clipping keeps subnormal numbers, which are slow, out of BLAS.
_LOWEST_EXPONENT = -60.0


class Kernel(Protocol):
    """Each method takes every row of `left` with every row of `right`."""

    label: str
    accuracy: float
    """The prior variance that low-rank features may leave out, as a share of the noise variance.

    A rough kernel spreads its last percent over detail that no sample can see.
    """

    def correlation(self, left: Floats, right: Floats) -> Floats:
        """R."""

    def with_slope(self, left: Floats, right: Floats) -> tuple[Floats, Floats]:
        """R and S, as two arrays: R gets overwritten."""


class SquaredExponential:
    """exp(-r²/2)."""

    label = "squared-exponential"
    accuracy = 0.001

    def correlation(self, left: Floats, right: Floats) -> Floats:
        exponent = _minus_half_squares(left, right)
        np.clip(exponent, _LOWEST_EXPONENT, 0.0, out=exponent)
        return np.exp(exponent, out=exponent)

    def with_slope(self, left: Floats, right: Floats) -> tuple[Floats, Floats]:
        correlation = self.correlation(left, right)
        return correlation, correlation.copy()


class Matern52:
    """(1 + s + s²/3) exp(-s), with s = √5 r: a function with two derivatives."""

    label = "Matern 5/2"
    accuracy = 0.005

    def correlation(self, left: Floats, right: Floats) -> Floats:
        distance, decay = _distance_and_decay(left, right, 5.0)
        decay *= 1 + distance * (1 + distance / 3)
        return decay

    def with_slope(self, left: Floats, right: Floats) -> tuple[Floats, Floats]:
        distance, decay = _distance_and_decay(left, right, 5.0)
        slope = (1 + distance) * decay
        decay *= np.square(distance, out=distance)
        decay /= 3
        decay += slope
        slope *= 5 / 3
        return decay, slope


class Matern32:
    """(1 + s) exp(-s), with s = √3 r: a function with one derivative."""

    label = "Matern 3/2"
    accuracy = 0.02

    def correlation(self, left: Floats, right: Floats) -> Floats:
        return self.with_slope(left, right)[0]

    def with_slope(self, left: Floats, right: Floats) -> tuple[Floats, Floats]:
        distance, decay = _distance_and_decay(left, right, 3.0)
        distance += 1
        distance *= decay
        decay *= 3
        return distance, decay


KERNELS: dict[str, Kernel] = {
    "squared_exponential": SquaredExponential(),
    "matern52": Matern52(),
    "matern32": Matern32(),
}


def _distance_and_decay(left: Floats, right: Floats, factor: float) -> tuple[Floats, Floats]:
    """s = √factor × r, and exp(-s)."""
    distance = _minus_half_squares(left, right)
    distance *= -2 * factor
    np.sqrt(distance.clip(0.0, _LOWEST_EXPONENT**2, out=distance), out=distance)
    decay = np.negative(distance)
    return distance, np.exp(decay, out=decay)


def _minus_half_squares(left: Floats, right: Floats) -> Floats:
    """-r²/2, as a single matrix product."""
    return _with_square(left, -2) @ _with_square(right, -1).T


def _with_square(inputs: Floats, place: int) -> Floats:
    """With two more columns: minus half the squared length in this `place`, and ones."""
    extended = np.ones((len(inputs), inputs.shape[1] + 2))
    extended[:, :-2] = inputs
    extended[:, place] = -0.5 * np.einsum("ik,ik->i", inputs, inputs)
    return extended


def derivative_sums(product: Floats, left: Floats, right: Floats) -> Floats:
    """Σᵢⱼ Mᵢⱼ ∂Rᵢⱼ for each column of the inputs, given `product` = M ∘ S."""
    moments = product @ np.column_stack([right, right**2, np.ones(len(right))])
    columns = left.shape[1]
    first = moments[:, :columns]
    second = moments[:, columns:-1]
    total = moments[:, -1:]
    return (2 * left * first - second - left**2 * total).sum(axis=0)


def derivatives_times(slope: Floats, left: Floats, right: Floats, values: Floats) -> Floats:
    """∂R @ `values` for each column of the inputs: (rows of left, columns, outcomes)."""
    powers = np.column_stack([right, right**2, np.ones(len(right))])
    moments = apply(slope, powers[:, :, None] * values[:, None, :])
    columns = left.shape[1]
    first = moments[:, :columns]
    second = moments[:, columns:-1]
    total = moments[:, -1:]
    return 2 * left[:, :, None] * first - second - left[:, :, None] ** 2 * total
