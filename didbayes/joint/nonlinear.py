"""Nonlinear functions of estimates, taken draw by draw."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy.special import ndtr, ndtri

from didbayes.arrays import Floats, ratio
from didbayes.joint.distribution import Joint, times

# Two successive Fibonacci numbers, whose lattice fills a square evenly.
_LATTICE_POINTS = 10_946
_LATTICE_STEP = 6_765


class TermFunction(Protocol):
    """A function of each term's value and of the error in a mean that belongs to the term."""

    def __call__(self, values: Floats, errors: Floats | float) -> Floats:
        """The arguments have an entry for each term, or draws as rows."""

    def slopes(self) -> tuple[Floats, Floats]:
        """The derivatives in both arguments, at the estimates."""

    def zeros(self) -> Floats:
        """The values at which the function is zero, if there is no error."""

    def select(self, terms: slice) -> "TermFunction":
        """The function of some of the terms."""


class NonlinearDistribution(Joint):
    """Intervals come from the draws, but s.d.s from their linear approximation, the `tangent`.

    Those of the draws would rest on a few of them, since a ratio's tails can be very heavy.
    """

    def __init__(self, tangent: Joint, draws: Floats) -> None:
        super().__init__(tangent.estimates, draws)
        self._tangent = tangent

    @property
    def tangent(self) -> Joint:
        return self._tangent

    def select(self, columns: slice) -> Joint:
        return NonlinearDistribution(self.tangent.select(columns), self.draws[:, columns])

    def linear(self, weights: Any) -> Joint:
        return NonlinearDistribution(self.tangent.linear(weights), times(self.draws, weights))

    def _band(self, alpha: float) -> Floats:
        """Pointwise intervals, at the level that makes the tangent's simultaneous."""
        distances = self.tangent.standardised()
        critical = np.quantile(distances.max(axis=1), 1 - alpha)
        if self.tangent.normal:
            return self.interval(2 * ndtr(-critical))
        varying = distances[:, distances.any(axis=0)]
        return self.interval(float(np.mean(varying > critical)) if varying.size else alpha)

    def _factor(self) -> Floats:
        return self.tangent._factor()


class MappedDistribution(NonlinearDistribution):
    """A `function` of each term of `base`, and of `errors` that are paired with it.

    The function rises with the term. If both arguments are exactly normal, a fixed lattice takes
    the place of the draws, so that no interval depends on the seed.
    """

    def __init__(self, base: Joint, function: TermFunction, errors: Joint | None = None) -> None:
        self.base = base
        self._function = function
        self._errors = errors
        self._root = None
        self.estimates = function(base.estimates, 0.0)

    @cached_property
    def draws(self) -> Floats:
        return self._function(self.base.draws, 0.0 if self._errors is None else self._errors.draws)

    @cached_property
    def tangent(self) -> Joint:
        on_values, on_errors = self._function.slopes()
        tangent = self.base.tangent.rescaled(self.estimates, on_values)
        if self._errors is None:
            return tangent
        return tangent.plus(self._errors.rescaled(self._errors.estimates, on_errors))

    @property
    def count(self) -> int:
        return self.base.count

    def select(self, columns: slice) -> Joint:
        errors = self._errors and self._errors.select(columns)
        return MappedDistribution(self.base.select(columns), self._function.select(columns), errors)

    def tail_probability(self) -> Floats:
        base = self.base
        zeros = self._function.zeros()
        if zeros.any():
            base = base.rescaled(base.estimates - zeros, np.ones(len(zeros)))
        if self._errors is None:
            return base.tail_probability()
        values, mapped = self._points()
        keeps_signs = (np.sign(values - zeros) == np.sign(mapped)).all(axis=0)
        of_points = Joint(self.estimates, mapped).tail_probability()
        return np.where(keeps_signs, base.tail_probability(), of_points)

    def interval(self, alpha: float) -> Floats:
        if self._errors is None:
            return self._function(self.base.interval(alpha).T, 0.0).T
        return Joint(self.estimates, self._points()[1]).interval(alpha)

    def _band(self, alpha: float) -> Floats:
        """The function at the most likely points on the limits of the tangent's band."""
        moves = self.tangent.draws - self.estimates
        distances = self.tangent._band(alpha).T - self.estimates
        reach = ratio(distances, np.einsum("sk,sk->k", moves, moves))

        def along(joint: Joint) -> Floats:
            deviations = joint.tangent.draws - joint.estimates
            return joint.estimates + reach * np.einsum("sk,sk->k", deviations, moves)

        errors = 0.0 if self._errors is None else along(self._errors)
        return self._function(along(self.base), errors).T

    def _points(self) -> tuple[Floats, Floats]:
        """Values from each term's own distribution, before and after the function."""
        base = self.base
        errors = self._errors
        assert errors is not None
        if base.root is None or errors.root is None:
            return base.draws, self.draws
        shared = min(len(base.root), len(errors.root))
        sd = base.sd()
        along = ratio(np.einsum("jk,jk->k", base.root[:shared], errors.root[:shared]), sd)
        across = np.sqrt(np.maximum(errors.sd() ** 2 - along**2, 0.0))
        numbers = np.arange(_LATTICE_POINTS)[:, None]
        first = ndtri((numbers + 0.5) / _LATTICE_POINTS)
        second = first[numbers[:, 0] * _LATTICE_STEP % _LATTICE_POINTS]
        values = base.estimates + first * sd
        return values, self._function(values, first * along + second * across)
