"""The units' outcomes up to a base period, in a panel that may have gaps."""

import numpy as np

from didbayes.arrays import Flags, Floats, Ints, ratio
from didbayes.data.dataset import Dataset, PanelData

_MOST_SWEEPS = 200


class Past:
    """`outcomes` (units × periods) is zero where `known` is false.

    The periods' effects are learnt from the `untreated` units, by which a gap in one unit's past
    is told from a change in everyone's outcome.
    """

    def __init__(self, data: Dataset, base: int) -> None:
        assert isinstance(data, PanelData)
        self.known: Flags = data.rows[:, : base + 1] >= 0
        if data.spells is not None:
            self.known &= data.spells[:, : base + 1] == data.spells[:, [base]]
        self.outcomes: Floats = np.where(self.known, data.outcomes[:, : base + 1], 0.0)
        self.untreated: Flags = data.cohorts > data.periods[base] + data.spec.anticipation
        self._data = data

    def mean(self) -> Floats:
        """Each unit's mean over all the periods, as if it had been seen in each."""
        effects = self.period_effects()
        totals = self.outcomes.sum(axis=1) - self.known @ effects
        return ratio(totals, self.known.sum(axis=1)) + effects.mean()

    def rate(self) -> Floats:
        """Each unit's total per unit of exposure, with the periods' factors divided out."""
        exposure = 1.0 * self.known
        if self._data.exposure is not None:
            rows = self._data.rows[:, : exposure.shape[1]]
            exposure = np.where(self.known, self._data.exposure[rows], 0.0)
        outcomes = self.outcomes[self.untreated]
        at_risk = exposure[self.untreated]
        by_unit = outcomes.sum(axis=1)
        by_period = outcomes.sum(axis=0)
        factors: Floats = np.ones(len(by_period))
        for _ in range(_MOST_SWEEPS):  # Poisson regression on unit and period effects.
            previous = factors
            factors = ratio(by_period, ratio(by_unit, at_risk @ factors) @ at_risk)
            factors = ratio(factors, factors.mean())
            if np.abs(factors - previous).max() < 1e-10:
                break
        return ratio(self.outcomes.sum(axis=1), exposure @ factors)

    def period_effects(self) -> Floats:
        """Those of a regression on unit and period effects, up to a constant."""
        known = 1.0 * self.known[self.untreated]
        outcomes = self.outcomes[self.untreated]
        if known.all():
            return np.asarray(outcomes.mean(axis=0))
        shares = ratio(known, known.sum(axis=1, keepdims=True))
        within = outcomes - known * (shares * outcomes).sum(axis=1, keepdims=True)
        gram = np.diag(known.sum(axis=0)) - known.T @ shares
        return np.asarray(np.linalg.lstsq(gram, within.sum(axis=0), rcond=1e-10)[0])

    def interpolated(self, units: Ints, periods: Ints) -> Floats:
        """In a gap, a unit's distance from the periods' effects moves along a straight line."""
        values = self.outcomes[units][:, periods]
        known = self.known[units][:, periods]
        if known.all():
            return values
        effects = self.period_effects()[periods]
        elapsed = self._data.elapsed[periods]
        for row in np.flatnonzero(~known.all(axis=1)):
            distances = (values[row] - effects)[known[row]]
            filled = effects + np.interp(elapsed, elapsed[known[row]], distances)
            values[row] = np.where(known[row], values[row], filled)
        return values
