"""What one comparison's fit adds to some cells."""

from typing import NamedTuple

import numpy as np

from didbayes.arrays import Floats, Ints, columns_of
from didbayes.cells.block import Block
from didbayes.estimators.shared.figures import PairReport


class Terms(NamedTuple):
    """The arrays of a contribution that end in an axis of cells. One column may serve them all.

    Attributes
    ----------
    values, weights
        Estimands (× controls): the mean of m over the target, and the outcomes' weights in it.
    pilot_shift
        What a pilot other than the process added to the values.
    residuals, at_target
        The controls' held-out residuals, and m at each of the target's units.
    variance
        Estimands: what the process adds to the variance.
    posterior_weights, deviations
        For model inference: the controls' weights through m̄ alone, and any draws of its error.
    """

    values: Floats
    weights: Floats
    pilot_shift: Floats
    residuals: Floats
    at_target: Floats
    variance: Floats
    posterior_weights: Floats | None = None
    deviations: Floats | None = None


class Contribution(NamedTuple):
    """It comes before the comparison's sign. `shares` (w̄) and `folds` are those of the target."""

    terms: Terms
    shares: Floats
    folds: Ints
    report: PairReport | None
    lengthscales: Floats

    def only(self, positions: Ints) -> "Contribution":
        """For some of the cells, in their order."""
        if len(positions) == self.terms.values.shape[1]:
            return self
        terms = Terms._make(
            None if array is None else columns_of(array, positions) for array in self.terms
        )
        return self._replace(terms=terms, report=self.report and self.report.only(positions))


def signed(block: Block, parts: list[Floats]) -> Floats:
    """Σ sign × part over the block's comparisons."""
    return np.asarray(sum(sign * part for sign, part in zip(block.signs, parts, strict=True)))


def effects(block: Block, fits: list[Contribution]) -> Floats:
    """τ̂ = w̄'y - Σ sign × counterfactual, for each estimand and cell (equation 1)."""
    observed = fits[0].shares.T @ block.target.outcomes
    return observed - signed(block, [fit.terms.values for fit in fits])


def unit_effects(block: Block, fits: list[Contribution]) -> Floats:
    """y - Σ sign × m at each of the target's units."""
    return block.target.outcomes - signed(block, [fit.terms.at_target for fit in fits])
