"""The shape of the training rows' noise: their weights, and a shock that a cluster shares."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from didbayes.arrays import Floats, Grouping, Ints, apply


@dataclass(frozen=True)
class RowNoise:
    """The noise has covariance σ²Σ, with Σ = W⁻¹ + θZZ' (method.md, equation 2).

    W holds the `weights`, Z the dummies of the `clusters`, and θ is `shock`. Solvers work on values
    that are whitened by L, where L'L = Σ⁻¹. All methods act along the first axis, and may
    return the very array that they are given.

    Some rows may be `copies` of others in their cluster. They add weight, but no information.
    """

    weights: Floats
    clusters: Ints | None = None
    shock: float = 0.0
    copies: int = 0

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def distinct_rows(self) -> int:
        return len(self.weights) - self.copies

    def take(self, rows: Ints) -> "RowNoise":
        if len(rows) == len(self) and np.all(rows[1:] > rows[:-1]):
            return self
        clusters = None if self.clusters is None else self.clusters[rows]
        return replace(self, weights=self.weights[rows], clusters=clusters)

    @property
    def key(self) -> tuple[bytes, bytes, float]:
        clusters = self.grouping.position.tobytes() if self.shock else b""
        return self.weights.tobytes(), clusters, self.shock

    @property
    def is_white(self) -> bool:
        """Whether Σ is the identity."""
        return self._uniform and not self.shock

    @cached_property
    def grouping(self) -> Grouping:
        return Grouping(np.arange(len(self)) if self.clusters is None else self.clusters)

    def whiten(self, values: Floats, power: int = 1) -> Floats:
        """L values, or L⁻¹ values for a `power` of -1."""
        if power == 1:
            return self._damp_means(self._rooted(values, 1), 1)
        return self._rooted(self._damp_means(values, -1), -1)

    def whiten_transposed(self, values: Floats, power: int = 1) -> Floats:
        """L' values, or its inverse."""
        if power == 1:
            return self._rooted(self._damp_means(values, 1), 1)
        return self._damp_means(self._rooted(values, -1), -1)

    def whiten_both_sides(self, matrix: Floats) -> Floats:
        """L matrix L' for a symmetric matrix, as a new array."""
        if self.shock:
            return self.whiten(self.whiten(matrix).T)
        whitened = matrix * self._root
        whitened *= self._root[:, None]
        return whitened

    def precision(self, values: Floats) -> Floats:
        """Σ⁻¹ values."""
        weighted = values if self._uniform else _scaled(self.weights, values)
        if self.shock:
            summing, spreading = self._discounted
            weighted = weighted - apply(spreading, apply(summing, values))
        return weighted

    def shared(self, values: Floats) -> Floats:
        """θZZ' values."""
        return self.shock * self.grouping.totals(values)

    def variance(self, coefficients: Floats) -> Floats:
        """The form c'Σc for each column c."""
        independent = (1 / self.weights) @ coefficients**2
        if not self.shock:
            return independent
        return independent + self.shock * (self.grouping.sum(coefficients) ** 2).sum(axis=0)

    @cached_property
    def discounted_weights(self) -> Floats:
        """The entries of U (clusters × rows) in Σ⁻¹ = W - U'U."""
        return self.weights * np.sqrt(self.shock / self._inflation)[self.grouping.position]

    @cached_property
    def _discounted(self) -> tuple[Any, Any]:
        matrix = self.grouping.matrix(self.discounted_weights)
        return matrix, matrix.T

    @property
    def log_determinant(self) -> float:
        shared = np.log(self._inflation).sum() if self.shock else 0.0
        return float(shared - np.log(self.weights).sum())

    @cached_property
    def _root(self) -> Floats:
        return np.sqrt(self.weights)

    @cached_property
    def _totals(self) -> Floats:
        return self.grouping.sum(self.weights)

    @property
    def _inflation(self) -> Floats:
        return 1 + self.shock * self._totals

    @cached_property
    def _uniform(self) -> bool:
        return bool((self.weights == 1).all())

    def _rooted(self, values: Floats, power: int) -> Floats:
        return values if self._uniform else _scaled(self._root**power, values)

    def _damp_means(self, values: Floats, power: int) -> Floats:
        """The partial demeaning of random-effects regression, on values that are weighted."""
        if not self.shock:
            return values
        sums = self.grouping.sum(self._rooted(values, 1))
        removed = _scaled((1 - self._inflation ** (-power / 2)) / self._totals, sums)
        return values - self._rooted(removed.take(self.grouping.position, axis=0), 1)


def _scaled(factors: Floats, values: Floats) -> Floats:
    return np.einsum("i,i...->i...", factors, values)
