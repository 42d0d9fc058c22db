"""Sant'Anna and Zhao's (2020) estimators for repeated cross-sections, as in R's DRDID.

They take the mix of covariates to be stable, and so average over the treated of both periods. Each
of the four groups adds, with its sign, its weighted mean residual and the treated's mean fit.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from didbayes.arrays import Flags, Floats, ratio
from didbayes.cells.block import Block
from didbayes.estimators.classic.linear import CAP, span_of
from didbayes.estimators.classic.pair_fit import NO_WEIGHT_LEFT, NotEstimable
from didbayes.estimators.shared.columns import varies
from didbayes.estimators.shared.logit import (
    logit_loss,
    newton,
    solve_each,
    tilting_loss,
    weighted_grams,
)
from didbayes.estimators.shared.propensity import CONTROL_SCORE_LIMIT, odds_of


class _GroupFit(NamedTuple):
    """One group under a batch of weights: those of its mean residual, and of its regression."""

    rows: slice
    sign: float
    mean_weights: Floats
    regression_weights: Floats | None
    coefficients: Floats


@dataclass(frozen=True)
class PooledFit:
    """The estimate under each row of a batch of weights. Units follow the block's `groups`."""

    values: Floats
    propensity: Floats | None
    scores: Floats
    converged: bool
    groups: list[_GroupFit]


class PooledSample:
    """A cell's four groups, stacked."""

    def __init__(self, block: Block, method: str) -> None:
        groups, roles = block.groups, [comparison.role for comparison in block.comparisons]
        sizes = [len(group) for group in groups]
        self.rows = [slice(end - n, end) for n, end in zip(sizes, np.cumsum(sizes), strict=True)]
        self.clusters = np.concatenate([group.clusters for group in groups])
        self.weights = np.concatenate([group.weights for group in groups])
        self.weights /= self.weights.mean()
        self.treated: Flags = np.repeat([role.source is None for role in roles] + [True], sizes)
        self._signs = [-role.sign for role in roles] + [1.0]
        self._outcome = (
            np.concatenate([g.outcomes[:, 0] for g in groups]) - groups[0].outcomes[0, 0]
        )
        covariates = np.concatenate([group.covariates for group in groups])
        inputs = covariates[:, varies(covariates[~self.treated])]
        inputs = (inputs - inputs[~self.treated].mean(axis=0)) / inputs[~self.treated].std(axis=0)
        self._regressors = span_of(inputs, ~self.treated)
        # Without covariates every method is the difference of means.
        self.method = method if inputs.shape[1] else "or"

    def fit(self, weights: Floats, start: Floats | None = None) -> PooledFit:
        regressors, treated = self._regressors, self.treated.astype(float)
        propensity, scores, converged = None, np.zeros_like(weights), True
        if self.method != "or":
            loss = tilting_loss(treated) if self.method == "dr_improved" else logit_loss(treated)
            propensity, converged = newton(loss, regressors, weights, start=start)
            scores = expit(propensity @ regressors.T)
        on_treated = _normalised(weights * treated) @ regressors
        groups = [
            self._fit_group(*own, weights, scores)
            for own in zip(self.rows, self._signs, strict=True)
        ]
        values = np.zeros(len(weights))
        for group in groups:
            gap = on_treated - group.mean_weights @ regressors[group.rows]
            own = group.mean_weights @ self._outcome[group.rows] + (gap * group.coefficients).sum(
                axis=1
            )
            values += group.sign * own
        return PooledFit(values, propensity, scores, converged, groups)

    def influence(self, fit: PooledFit) -> tuple[Floats, Floats]:
        """Each unit's share of the error, and the weight that its outcome gets in its group."""
        regressors, on_treated = self._regressors, _normalised(self.weights[None] * self.treated)[0]
        terms, total_weights = np.zeros((2, len(self.weights)))
        # By the improved estimator's first-order conditions, fitting the models has no effect.
        corrected, response = self.method != "dr_improved", np.zeros(regressors.shape[1])
        # DRDID gives part of the base-period controls' regression effect the opposite sign to the
        # derivative's. That part vanishes if the logit is right, and is kept to give R's errors.
        before = fit.groups[-2]
        treated_before = before.mean_weights[0] @ regressors[before.rows]
        for rows, sign, (mean_weights,), regression_weights, (coefficients,) in fit.groups:
            fitted, own = regressors @ coefficients, regressors[rows]
            residuals = self._outcome[rows] - fitted[rows]
            from_mean = sign * mean_weights * (residuals - mean_weights @ residuals)
            terms += sign * on_treated * (fitted - on_treated @ fitted)
            terms[rows] += from_mean
            total_weights[rows] = mean_weights
            if regression_weights is not None:
                gap = on_treated @ regressors - mean_weights @ own
                total_weights[rows] += regression_weights[0] * (
                    own @ _solve(own, regression_weights, gap[None])[0]
                )
                if self.method == "dr" and sign > 0 and not self.treated[rows.start]:
                    gap = gap - 2 * (treated_before - mean_weights @ own)
                through = regression_weights[0] * (
                    own @ _solve(own, regression_weights, gap[None])[0]
                )
                terms[rows] += corrected * sign * through * residuals
            response += 0.0 if self.treated[rows.start] else from_mean @ own
        if self.method in ("dr", "ipw"):
            scores = fit.scores[0]
            information = weighted_grams(regressors, (self.weights * scores * (1 - scores))[None])
            slopes = solve_each(information, response[None])[0]
            terms += self.weights * (self.treated - scores) * (regressors @ slopes)
        return terms, total_weights

    def _fit_group(self, rows: slice, sign: float, weights: Floats, scores: Floats) -> _GroupFit:
        own, is_treated = self._regressors[rows], self.treated[rows.start]
        mean_weights = regression_weights = weights[:, rows]
        if not is_treated and self.method != "or":
            tilted = weights[:, rows] * odds_of(scores[:, rows], CAP)
            mean_weights = tilted * (scores[:, rows] < CONTROL_SCORE_LIMIT)
            regression_weights = tilted if self.method == "dr_improved" else regression_weights
            if len(weights) == 1 and not mean_weights.any():
                raise NotEstimable(NO_WEIGHT_LEFT)
        if self.method == "ipw" or (is_treated and self.method == "or"):
            nothing = np.zeros((len(weights), own.shape[1]))
            return _GroupFit(rows, sign, _normalised(mean_weights), None, nothing)
        if len(own) <= own.shape[1]:
            raise NotEstimable(
                f"too few units in a group: a regression on {own.shape[1]} columns would fit them "
                "exactly"
            )
        coefficients = _solve(
            own, regression_weights, (regression_weights * self._outcome[rows]) @ own
        )
        return _GroupFit(rows, sign, _normalised(mean_weights), regression_weights, coefficients)


def _solve(regressors: Floats, weights: Floats, right: Floats) -> Floats:
    """With X'WX, leaving out of the slopes whatever is constant within the group."""
    means = _normalised(weights) @ regressors[:, 1:]
    total = weights.sum(axis=1)
    grams = (
        weighted_grams(regressors[:, 1:], weights) if means.size else np.zeros((len(total), 0, 0))
    )
    centred = grams / total[:, None, None] - means[:, :, None] * means[:, None, :]
    values, vectors = np.linalg.eigh(centred)
    inverse = (vectors * ratio(values > 1e-10, values)[:, None, :]) @ vectors.transpose(0, 2, 1)
    slopes = np.einsum("bkl,bl->bk", inverse, right[:, 1:] - means * right[:, :1]) / total[:, None]
    return np.column_stack([right[:, 0] / total - (means * slopes).sum(axis=1), slopes])


def _normalised(weights: Floats) -> Floats:
    return ratio(weights, weights.sum(axis=1, keepdims=True))
