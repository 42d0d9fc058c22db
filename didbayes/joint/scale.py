"""Effects in levels, as shares of the counterfactual, and on the scale of the assumption.

A *linear* distribution of effects is in levels, and symmetric about its estimates. Where the link
is not linear, its errors are those on the scale of the assumption, converted at the estimates.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from didbayes.arrays import Flags, Floats, Ints
from didbayes.cells.trends.links import Link
from didbayes.joint.distribution import Joint, times
from didbayes.joint.nonlinear import MappedDistribution
from didbayes.joint.ratios import LinkedLevel, LinkedShare, Quotient

# Of the observed mean: a limit may lie where the counterfactual would be smaller, or negative.
_LEAST_COUNTERFACTUAL = 1e-3


class Scale(NamedTuple):
    """Each term's counterfactual mean is `observed` less `signs` times its effect.

    The `link` leads to the scale on which the assumption about trends is made. `errors` are those
    of `observed`, paired with the effects' draws; None if the means play no part.
    """

    observed: Floats
    signs: Floats
    link: Link
    errors: Joint | None = None

    def select(self, terms: slice | Flags | Ints) -> "Scale":
        chosen = sparse.eye(len(self.observed), format="csc")[:, terms]
        errors = self.errors and self.errors.linear(chosen)
        return Scale(self.observed[terms], self.signs[terms], self.link, errors)

    def without_closed_form(self) -> "Scale":
        errors = self.errors
        if errors is None or not errors.normal:
            return self
        return self._replace(errors=Joint(errors.estimates, errors.draws, None, errors.influence))

    def counterfactual(self, effects: Floats) -> Floats:
        return self.observed - self.signs * effects

    def is_defined(self, effects: Floats) -> Flags:
        """The terms that exist on the scale of the assumption."""
        return self.link.is_defined(self.observed, self.counterfactual(effects))

    def has_share(self, effects: Joint) -> Flags:
        """The terms, given in levels, whose means are positive enough to divide by."""
        linear = self.linear(effects)
        counterfactual = self.counterfactual(linear.estimates)
        return self.link.has_share(self.observed, counterfactual, linear.sd())

    def shown(self, linear: Joint, *, relative: bool = False) -> Joint:
        """The distribution of the effects in levels, or of their shares of the counterfactual."""
        link = self.link
        effects = linear.estimates
        if relative and link.divides_by_mean:
            totals = np.maximum(self.counterfactual(effects), _LEAST_COUNTERFACTUAL * self.observed)
            return MappedDistribution(linear, Quotient(effects, totals, self.signs), self.errors)
        if relative:
            return MappedDistribution(linear, LinkedShare(effects, self.observed, self.signs, link))
        if link.is_linear:
            return linear
        level = LinkedLevel(effects, self.observed, self.signs, link)
        return MappedDistribution(linear, level, self.errors)

    def linear(self, shown: Joint) -> Joint:
        """Undo `shown`."""
        return shown.base if isinstance(shown, MappedDistribution) else shown

    def assumed(self, shown: Joint) -> Joint:
        """The distribution on the scale of the assumption."""
        linear = self.linear(shown)
        if self.link.is_linear:
            return linear
        return linear.rescaled(*self.link.forward(linear.estimates, self.observed, self.signs))

    def from_assumed(self, assumed: Joint) -> Joint:
        """The linear distribution, given that on the scale of the assumption."""
        if self.link.is_linear:
            return assumed
        slopes = self.link.inverse_derivative(assumed.estimates, self.observed, self.signs)
        return assumed.rescaled(self.levels(assumed.estimates), slopes)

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
        return Scale(observed, signs, self.link, self.errors and self.errors.linear(weights))

    def summed(self, linear: Joint, weights: Floats) -> tuple[Joint, "Scale"]:
        """The linear distribution and the scale of some sums of the terms, by 0/1 `weights`."""
        counts = weights.sum(axis=0)
        means = self.averaged(linear.estimates, weights / counts)
        errors = self.errors and self.errors.linear(weights)
        scale = Scale(means.observed * counts, means.signs, self.link, errors)
        sums = linear.linear(weights)
        shares = self.link.share_of_observed(linear.estimates, self.observed)[:, None]
        gaps = weights * (shares - self.link.share_of_observed(sums.estimates, scale.observed))
        if self.errors is not None and gaps.any():
            sums = sums.plus(self.errors.linear(gaps))
        return sums, scale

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
        errors = self.errors and self.errors.linear(weights[:, None])
        return Scale(observed, signs, self.link, errors), gradient, value.item()

    def limits(self, assumed: Joint, limits: Floats, alpha: float, *, relative: bool) -> Floats:
        """Convert wider (lower, upper) `limits` of one term from the scale of the assumption.

        Each is taken as the term's usual limit under a bias, so the mean's error counts in it too.
        """
        biases = limits - assumed.interval(alpha)[0]
        converted = np.empty(2)
        for side, bias in enumerate(biases):
            moved = self.from_assumed(assumed.rescaled(assumed.estimates + bias, np.ones(1)))
            converted[side] = self.shown(moved, relative=relative).interval(alpha)[0, side]
        return converted
