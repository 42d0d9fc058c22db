"""Effects in levels, as shares of the counterfactual, and on the scale of the assumption.

The treated's observed means count as known, so each is a rising function of any other.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from didbayes.arrays import Flags, Floats, Ints
from didbayes.cells.trends.links import Link
from didbayes.joint.distribution import Joint, times


class MappedDistribution(Joint):
    """A rising `function` of each quantity of `base`. S.d.s follow its `slopes` at the estimates.

    Those of the draws would rest on a few of them, since a ratio's tails can be very heavy.
    """

    def __init__(self, base: Joint, function: Callable[[Floats], Floats], slopes: Floats) -> None:
        self.base = base
        self._function = function
        self._slopes = slopes
        self._root = None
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

    The `link` leads to the scale on which the assumption about trends is made.
    """

    observed: Floats
    signs: Floats
    link: Link

    def select(self, terms: slice | Flags | Ints) -> "Scale":
        return Scale(self.observed[terms], self.signs[terms], self.link)

    def counterfactual(self, effects: Floats) -> Floats:
        return self.observed - self.signs * effects

    def is_defined(self, effects: Floats) -> Flags:
        """The terms that exist on the scale of the assumption."""
        return self.link.is_defined(self.observed, self.counterfactual(effects))

    def has_share(self, effects: Joint) -> Flags:
        """The terms, given in levels, whose means are positive enough to divide by."""
        counterfactual = self.counterfactual(effects.estimates)
        return self.link.has_share(self.observed, counterfactual, effects.sd())

    def assumed(self, joint: Joint) -> Joint:
        """The distribution on the scale of the assumption."""
        if isinstance(joint, MappedDistribution):
            return joint.base
        if self.link.is_linear:
            return joint
        return joint.rescaled(*self.link.forward(joint.estimates, self.observed, self.signs))

    def shown(self, assumed: Joint, *, relative: bool) -> Joint:
        """From the scale of the assumption, to levels or to shares of the counterfactual."""
        link = self.link
        at_estimates = (assumed.estimates, self.observed, self.signs)
        if relative:
            return MappedDistribution(
                assumed, self.relative, link.relative_derivative(*at_estimates)
            )
        if link.is_linear:
            return assumed
        return MappedDistribution(assumed, self.levels, link.inverse_derivative(*at_estimates))

    def levels(self, assumed: Floats) -> Floats:
        return self.link.inverse(assumed, self.observed, self.signs)

    def relative(self, assumed: Floats) -> Floats:
        return self.link.relative(assumed, self.observed, self.signs)

    def averaged(self, effects: Floats, weights: Any) -> "Scale":
        """That of some averages (columns of `weights`) of the terms, given their `effects`."""
        terms = np.array([self.observed, self.counterfactual(effects), self.signs, effects])
        observed, counterfactual, signs, effects = times(terms, weights)
        if np.ptp(self.signs):  # Rises and falls mix on the side of the counterfactual.
            observed = counterfactual + signs * effects
        return Scale(observed, signs, self.link)

    def combined(self, assumed: Floats, weights: Floats) -> tuple["Scale", Floats, float]:
        """For a weighted sum of the effects in levels: its scale, and its gradient and value.

        The last two are on the scale of the assumption, as `assumed` is.
        """
        effects = self.levels(assumed)
        effect = np.array([weights @ effects])
        signs = np.array([weights @ self.signs / weights.sum()])
        observed = weights @ self.counterfactual(effects) + signs * effect
        value, slope = self.link.forward(effect, observed, signs)
        gradient = (
            slope * weights * self.link.inverse_derivative(assumed, self.observed, self.signs)
        )
        return Scale(observed, signs, self.link), gradient, value.item()
