"""Proportional trends with a log-linear growth factor ρ, and logit odds a.

The counterfactual total is Σ (ρ + η) b over the treated, where b is the outcome at the base, and η
is the controls' Σ a (y - ρb) / Σ ab. Outcome regression has no η, and weighting no ρ.
"""

import numpy as np
from scipy.special import expit

from didbayes.arrays import Floats, ratio
from didbayes.cells.trends.proportional import GrowthBlock
from didbayes.estimators.classic.linear import CAP, span_for
from didbayes.estimators.classic.pair_fit import NotEstimable, PairFit
from didbayes.estimators.shared.columns import Columns
from didbayes.estimators.shared.logit import logit_loss, newton, solve_each, weighted_grams
from didbayes.estimators.shared.propensity import odds_of
from didbayes.estimators.shared.records import Figures


class _Logit:
    """One fit for each row of `weights`."""

    def __init__(self, regressors: Floats, shares: Floats, weights: Floats) -> None:
        coefficients, self.converged = newton(logit_loss(shares), regressors, weights)
        self.scores = expit(coefficients @ regressors.T)
        self._regressors = regressors
        self._residuals = weights * (shares - self.scores)
        self._information = weighted_grams(regressors, weights * self.scores * (1 - self.scores))

    def influence(self, response: Floats) -> Floats:
        """Each unit's, through the coefficients, on a sum with this `response` to their indices."""
        slopes = solve_each(self._information, response @ self._regressors)
        return self._residuals * (slopes @ self._regressors.T)


def fit_growth(block: GrowthBlock, columns: Columns, method: str) -> PairFit:
    """Arrays are cells × units. The variance is that of the log ratio, put in levels."""
    (pair,) = block.pairs
    regressors = span_for(pair, columns)
    treated = 1.0 * pair.treated
    adjusts = len(columns.learnable)
    outcomes = pair.weights * pair.outcomes.T
    bases = pair.weights * np.concatenate(block.baselines).T
    odds: Floats
    growth: Floats
    growth = np.zeros_like(bases)
    odds = np.tile(1 - treated, (len(bases), 1))
    trend = selection = None
    if adjusts and method != "ipw":  # Given the sum of two Poisson counts, one of them is binomial.
        shares = ratio(outcomes, outcomes + bases)
        trend = _Logit(regressors, shares, (outcomes + bases) * (1 - treated))
        growth = odds_of(trend.scores, CAP)
    if adjusts:
        selection = _Logit(regressors, treated, bases)
        odds = odds * odds_of(selection.scores, CAP) if method != "or" else odds

    def total(values: Floats) -> Floats:
        return values.sum(axis=1, keepdims=True)

    weights = (odds * bases / total(odds * bases))[:, pair.controls].T
    odds *= total(treated * bases) / total(odds * bases) * (trend is None or method != "or")
    residuals = outcomes - growth * bases
    rest = ratio(total(odds * residuals), total(treated * bases))
    expected = treated * (growth + rest) * bases
    unexplained = odds * (residuals - rest * bases)
    if ((total(expected) <= 0) & (total(treated * bases) > 0)).any():
        raise NotEstimable("the correction leaves no positive counterfactual")
    error = expected + unexplained
    error += 0.0 if trend is None else trend.influence(growth * bases * (treated - odds))
    error += 0.0 if selection is None else selection.influence(unexplained)
    observed = treated * outcomes
    mass = pair.weights @ treated
    # The treated's outcomes with the ratio taken out, where both totals are positive.
    factors = np.where(total(expected) > 0, ratio(total(expected), total(observed)), 1.0)
    later = np.where(total(observed) > 0, observed * factors, expected)
    return PairFit(
        values=block.sign * total(observed - expected)[:, 0] / mass,
        influence=block.sign * (later - error).T / mass,
        weights=weights,
        scores=np.full(len(pair), mass / len(pair)) if selection is None else selection.scores[-1],
        figures=Figures(converged=all(model.converged for model in (trend, selection) if model)),
    )
