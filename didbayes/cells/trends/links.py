"""The scale on which an assumption about trends is made, like a link function in a GLM.

Each method takes arrays with an entry for each term, or with draws as rows. A term's effect τ is
s(y - c), where y is the treated's `observed` mean, c their counterfactual mean, and s the sign of
the change in treatment. In an average of rises and falls, s is their mean sign.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from didbayes.arrays import Flags, Floats, ratio

# In its own s.d.s, a counterfactual mean this large is clearly positive.
_CLEARLY = 4.0


class Link(ABC):
    """Maps effects in the outcome's units to the scale of the assumption, and back."""

    is_linear: ClassVar[bool]
    divides_by_mean: ClassVar[bool] = False
    """Whether a share of the counterfactual depends on more than the assumed scale."""

    def share_of_observed(self, effects: Floats, observed: Floats) -> Floats:
        """How far the effects move with the observed means, if the assumed scale stands still."""
        return np.zeros(len(effects))

    @abstractmethod
    def forward(self, effects: Floats, observed: Floats, signs: Floats) -> tuple[Floats, Floats]:
        """The effects on the assumed scale, and the derivative of that in the effects."""

    @abstractmethod
    def inverse(self, assumed: Floats, observed: Floats, signs: Floats) -> Floats:
        """The effects in the outcome's units."""

    @abstractmethod
    def inverse_derivative(self, assumed: Floats, observed: Floats, signs: Floats) -> Floats:
        """The derivative of `inverse`."""

    @abstractmethod
    def relative(self, assumed: Floats, observed: Floats, signs: Floats) -> Floats:
        """τ/c."""

    @abstractmethod
    def relative_derivative(self, assumed: Floats, observed: Floats, signs: Floats) -> Floats:
        """The derivative of `relative`."""

    @abstractmethod
    def is_defined(self, observed: Floats, counterfactual: Floats) -> Flags:
        """Where the assumed scale exists, so that `inverse` undoes `forward`."""

    @abstractmethod
    def has_share(self, observed: Floats, counterfactual: Floats, sd: Floats) -> Flags:
        """Where τ/c is meaningful, given the effects' `sd`."""


class IdentityLink(Link):
    """The assumption is on the outcome's own scale."""

    is_linear = True
    divides_by_mean = True

    def forward(self, effects: Floats, observed: Floats, signs: Floats) -> tuple[Floats, Floats]:
        return effects, np.ones_like(effects)

    def inverse(self, assumed: Floats, observed: Floats, signs: Floats) -> Floats:
        return assumed

    def inverse_derivative(self, assumed: Floats, observed: Floats, signs: Floats) -> Floats:
        return np.ones_like(assumed)

    def relative(self, assumed: Floats, observed: Floats, signs: Floats) -> Floats:
        return assumed / np.maximum(observed - signs * assumed, 1e-3 * observed)

    def relative_derivative(self, assumed: Floats, observed: Floats, signs: Floats) -> Floats:
        return observed / (observed - signs * assumed) ** 2

    def is_defined(self, observed: Floats, counterfactual: Floats) -> Flags:
        return np.ones(len(observed), dtype=bool)

    def has_share(self, observed: Floats, counterfactual: Floats, sd: Floats) -> Flags:
        return (counterfactual > _CLEARLY * sd) & (observed > 0)


class LoggedOutcome(IdentityLink):
    """The outcome is itself a logarithm, so a share is exp(τ) - 1, whatever its mean.

    `signs` multiply τ. They are one, unless τ is a sum of which the share takes the mean.
    """

    divides_by_mean = False

    def relative(self, assumed: Floats, observed: Floats, signs: Floats) -> Floats:
        return np.expm1(signs * assumed)

    def relative_derivative(self, assumed: Floats, observed: Floats, signs: Floats) -> Floats:
        return signs * np.exp(signs * assumed)

    def has_share(self, observed: Floats, counterfactual: Floats, sd: Floats) -> Flags:
        return np.ones(len(observed), dtype=bool)


class LogLink(Link):
    """The assumption is on log(y/c)/s (method.md, equation 25).

    Where y or c is zero there is no logarithm, and τ over the larger of the two stands in.
    """

    is_linear = False

    def share_of_observed(self, effects: Floats, observed: Floats) -> Floats:
        return ratio(effects, observed)

    def forward(self, effects: Floats, observed: Floats, signs: Floats) -> tuple[Floats, Floats]:
        counterfactual = observed - signs * effects
        defined = self.is_defined(observed, counterfactual)
        derivative = ratio(
            1.0, np.where(defined, counterfactual, np.maximum(observed, counterfactual))
        )
        shares = effects * derivative
        logs = _per_sign(np.log1p(np.where(defined, signs * shares, 0.0)), signs, shares)
        return np.where(defined, logs, shares), derivative

    def inverse(self, assumed: Floats, observed: Floats, signs: Floats) -> Floats:
        return observed * _per_sign(-np.expm1(-signs * assumed), signs, assumed)

    def inverse_derivative(self, assumed: Floats, observed: Floats, signs: Floats) -> Floats:
        return observed * np.exp(-signs * assumed)

    def relative(self, assumed: Floats, observed: Floats, signs: Floats) -> Floats:
        # The observed mean cannot be under zero, which is all of the counterfactual lost.
        at_zero = np.where(signs * assumed < -1, -ratio(1.0, signs), assumed)
        shares = _per_sign(np.expm1(signs * assumed), signs, assumed)
        return np.where(observed > 0, shares, at_zero)

    def relative_derivative(self, assumed: Floats, observed: Floats, signs: Floats) -> Floats:
        return np.where(observed > 0, np.exp(signs * assumed), 1.0)

    def is_defined(self, observed: Floats, counterfactual: Floats) -> Flags:
        return (observed > 0) & self.has_share(observed, counterfactual, observed)

    def has_share(self, observed: Floats, counterfactual: Floats, sd: Floats) -> Flags:
        return counterfactual > 1e-12 * np.abs(observed)


def _per_sign(values: Floats, signs: Floats, limit: Floats) -> Floats:
    """`values`/`signs`, which tends to `limit` where rises and falls cancel."""
    return np.where(signs == 0, limit, ratio(values, signs))
