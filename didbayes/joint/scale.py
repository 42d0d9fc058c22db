"""Effects in levels, as shares of the counterfactual, and on the scale of the assumption.

The treated's observed means count as known, so each is a rising function of any other.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from didbayes.arrays import Flags, Floats, ratio
from didbayes.joint.law import Joint

# In its own s.d.s, a counterfactual mean this large is clearly positive.
_CLEARLY = 4.0


class MappedLaw(Joint):
    """A rising `function` of each quantity of `base`. S.d.s follow its `slopes` at the estimates.

    Those of the draws would rest on a few of them, since a ratio's tails can be very heavy.
    """

    def __init__(self, base: Joint, function: Callable[[Floats], Floats], slopes: Floats) -> None:
        self.base, self._function, self._slopes, self._root = base, function, slopes, None
        self.estimates = function(base.estimates)

    @cached_property
    def draws(self) -> Floats:
        return self._function(self.base.draws)

    @property
    def count(self) -> int:
        return self.base.count

    def tail_probability(self) -> Floats:
        return self.base.tail_probability()

    def interval(self, alpha: float) -> Floats:
        return self._function(self.base.interval(alpha).T).T

    def band(self, alpha: float) -> Floats:
        return self._function(self.base.band(alpha).T).T

    def _factor(self) -> Floats:
        return self.base._factor() * self._slopes


class Scale(NamedTuple):
    """Each term's counterfactual mean is `observed` less `signs` times its effect.

    The assumption is on the log ratio of the two if trends are `proportional`, and else on levels.
    Where the treated have no events there is no logarithm, and the ratio less one stands in.
    """

    observed: Floats
    signs: Floats
    proportional: bool

    def select(self, terms: slice | Flags) -> "Scale":
        return Scale(self.observed[terms], self.signs[terms], self.proportional)

    def assumed(self, joint: Joint) -> Joint:
        """The law on the scale of the assumption (method.md, equation 25)."""
        if isinstance(joint, MappedLaw):
            return joint.base
        if not self.proportional:
            return joint
        counterfactual = self.observed - joint.estimates
        logs = np.log(np.where(self.observed > 0, self.observed / counterfactual, 1 / np.e))
        return joint.rescaled(logs, 1 / counterfactual)

    def shown(self, assumed: Joint, *, relative: bool) -> Joint:
        """From the scale of the assumption, to levels or to shares of the counterfactual."""
        if not (relative or self.proportional):
            return assumed
        counterfactual = self._counterfactual(assumed.estimates)
        slopes = self.observed / counterfactual**2 if not self.proportional else counterfactual
        if relative and self.proportional:
            slopes = np.where(self.observed > 0, np.exp(assumed.estimates), 1.0)
        return MappedLaw(assumed, self.relative if relative else self.levels, slopes)

    def levels(self, assumed: Floats) -> Floats:
        return self.observed - self._counterfactual(assumed) if self.proportional else assumed

    def relative(self, assumed: Floats) -> Floats:
        if self.proportional:
            return np.where(self.observed > 0, np.expm1(assumed), np.maximum(assumed, -1.0))
        return assumed / np.maximum(self._counterfactual(assumed), 1e-3 * self.observed)

    def doubtful(self, assumed: Joint) -> Flags:
        """The terms whose means are not clearly positive."""
        if self.proportional:
            return np.zeros(len(self.observed), dtype=bool)
        small = self._counterfactual(assumed.estimates) <= _CLEARLY * assumed.sd()
        return small | (self.observed <= 0)

    def combined(self, assumed: Floats, weights: Floats) -> tuple["Scale", Floats, float]:
        """For a weighted sum of effects in levels: its scale, slopes in `assumed`, and value."""
        counterfactual, signs = self._counterfactual(assumed), weights @ self.signs / weights.sum()
        total, effect = weights @ counterfactual, float(weights @ self.levels(assumed))
        scale = Scale(np.array([total + signs * effect]), np.array([signs]), self.proportional)
        if not self.proportional:
            return scale, weights, effect
        return scale, ratio(weights * counterfactual, total), float(np.log1p(effect / total))

    def _counterfactual(self, assumed: Floats) -> Floats:
        if self.proportional:
            return self.observed * np.exp(-assumed)
        return self.observed - self.signs * assumed
