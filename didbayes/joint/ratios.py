"""Effects that are divided or multiplied by an estimated total (method.md, equation 26)."""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from didbayes.arrays import Floats, ratio
from didbayes.cells.trends.links import Link

# Normal tails would take a total of a few large units to zero, where it cannot go.
_LEAST_SHARE_OF_TOTAL = 0.5

Linked = TypeVar("Linked", bound="_Linked")


class Quotient(NamedTuple):
    """Each effect over its total.

    A total moves with its error, and against the effect by `signs`: a counterfactual mean is the
    observed one less the effect, whereas a dose has the sign zero.
    """

    effects: Floats
    totals: Floats
    signs: Floats

    def __call__(self, values: Floats, errors: Floats | float) -> Floats:
        quotient = self.effects / self.totals
        totals = self.totals + errors - self.signs * (values - self.effects)
        least = _LEAST_SHARE_OF_TOTAL * self.totals
        near = values / np.maximum(totals, least)
        return np.where(totals > least, near, quotient + (values - quotient * totals) / least)

    def slopes(self) -> tuple[Floats, Floats]:
        quotient = self.effects / self.totals
        return (1 + self.signs * quotient) / self.totals, -quotient / self.totals

    def zeros(self) -> Floats:
        return np.zeros(len(self.effects))

    def select(self, terms: slice) -> "Quotient":
        return Quotient(self.effects[terms], self.totals[terms], self.signs[terms])


@dataclass(frozen=True)
class _Linked:
    """A function that goes through the scale of the `link`, on which the errors are symmetric."""

    effects: Floats
    observed: Floats
    signs: Floats
    link: Link

    def zeros(self) -> Floats:
        assumed, slopes = self.link.forward(self.effects, self.observed, self.signs)
        return self.effects - ratio(assumed, slopes)

    def select(self: Linked, terms: slice) -> Linked:
        return type(self)(self.effects[terms], self.observed[terms], self.signs[terms], self.link)

    def _assumed(self, values: Floats) -> Floats:
        assumed, slopes = self.link.forward(self.effects, self.observed, self.signs)
        return assumed + slopes * (values - self.effects)


class LinkedShare(_Linked):
    """The share of the counterfactual, where the link gives it without any mean."""

    def __call__(self, values: Floats, errors: Floats | float) -> Floats:
        return self.link.relative(self._assumed(values), self.observed, self.signs)

    def slopes(self) -> tuple[Floats, Floats]:
        assumed, slopes = self.link.forward(self.effects, self.observed, self.signs)
        derivative = self.link.relative_derivative(assumed, self.observed, self.signs)
        return slopes * derivative, np.zeros(len(slopes))


class LinkedLevel(_Linked):
    """The effect in levels: the treated's observed mean times a function of the assumed scale.

    The mean's error is put on its logarithm, so that it stays positive and changes no sign.
    """

    def __call__(self, values: Floats, errors: Floats | float) -> Floats:
        drawn, estimated = (
            self.link.inverse(self._assumed(effects), self.observed, self.signs)
            for effects in (values, self.effects)
        )
        defined = self.link.is_defined(self.observed, self.observed - self.signs * self.effects)
        levels = np.where(defined, self.effects + (drawn - estimated), values)
        return levels * np.exp(ratio(errors, self.observed))

    def slopes(self) -> tuple[Floats, Floats]:
        return np.ones(len(self.effects)), ratio(self.effects, self.observed)
