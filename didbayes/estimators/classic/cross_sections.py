"""Sant'Anna and Zhao's (2020) estimators for repeated cross-sections, as in R's DRDID.

They take the mix of covariates to be stable, and so average over the treated of both periods.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from didbayes.arrays import Flags, Floats
from didbayes.cells.block import Block
from didbayes.estimators.classic.influence import GroupFit, influence, least_squares, normalised
from didbayes.estimators.classic.linear import CAP, span_of
from didbayes.estimators.classic.pair_fit import NO_WEIGHT_LEFT, NotEstimable
from didbayes.estimators.shared.columns import varies
from didbayes.estimators.shared.logit import (
    logit_loss,
    newton,
    tilting_loss,
)
from didbayes.estimators.shared.propensity import CONTROL_SCORE_LIMIT, odds_of


@dataclass(frozen=True)
class PooledFit:
    """The estimate under each row of a batch of weights. Units follow the block's `groups`.

    The arrays of each group have a row for each of the batch.
    """

    values: Floats
    propensity: Floats | None
    scores: Floats
    converged: bool
    groups: list[GroupFit]


class PooledSample:
    """A cell's four groups, stacked."""

    def __init__(self, block: Block, method: str) -> None:
        groups = block.groups
        roles = [comparison.role for comparison in block.comparisons]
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
        regressors = self._regressors
        treated = self.treated.astype(float)
        propensity = None
        scores = np.zeros_like(weights)
        converged = True
        if self.method != "or":
            loss = tilting_loss(treated) if self.method == "dr_improved" else logit_loss(treated)
            propensity, converged = newton(loss, regressors, weights, start=start)
            scores = expit(propensity @ regressors.T)
        on_treated = normalised(weights * treated) @ regressors
        groups = [
            self._fit_group(*rows_and_sign, weights, scores)
            for rows_and_sign in zip(self.rows, self._signs, strict=True)
        ]
        values = np.zeros(len(weights))
        for group in groups:
            gap = on_treated - group.mean_weights @ regressors[group.rows]
            adjusted_mean = group.mean_weights @ self._outcome[group.rows] + (
                gap * group.coefficients
            ).sum(axis=1)
            values += group.sign * adjusted_mean
        return PooledFit(values, propensity, scores, converged, groups)

    def influence(self, fit: PooledFit) -> tuple[Floats, Floats]:
        """Each unit's share of the error, and the weight that its outcome gets in its group."""
        groups = [
            GroupFit(
                rows,
                sign,
                means[0],
                None if in_regression is None else in_regression[0],
                coefficients.T,
            )
            for rows, sign, means, in_regression, coefficients, _ in fit.groups
        ]
        # DRDID gives part of the base-period controls' regression effect the opposite sign to the
        # derivative's. That part vanishes if the logit is right, and is kept to give R's errors.
        means = [group.mean_weights @ self._regressors[group.rows] for group in groups]
        for number, group in enumerate(groups):
            if self.method == "dr" and group.sign > 0 and not self.treated[group.rows.start]:
                groups[number] = group._replace(offset=2 * (means[number] - means[-2]))
        sample = self._outcome[:, None], self._regressors, self.treated, self.weights, fit.scores[0]
        terms, weights = influence(self.method, groups, *sample)
        return terms[:, 0], weights

    def _fit_group(self, rows: slice, sign: float, weights: Floats, scores: Floats) -> GroupFit:
        regressors = self._regressors[rows]
        is_treated = self.treated[rows.start]
        mean_weights = regression_weights = weights[:, rows]
        if not is_treated and self.method != "or":
            tilted = weights[:, rows] * odds_of(scores[:, rows], CAP)
            mean_weights = tilted * (scores[:, rows] < CONTROL_SCORE_LIMIT)
            regression_weights = tilted if self.method == "dr_improved" else regression_weights
            if len(weights) == 1 and not mean_weights.any():
                raise NotEstimable(NO_WEIGHT_LEFT)
        if self.method == "ipw" or (is_treated and self.method == "or"):
            nothing = np.zeros((len(weights), regressors.shape[1]))
            return GroupFit(rows, sign, normalised(mean_weights), None, nothing)
        if len(regressors) <= regressors.shape[1]:
            raise NotEstimable(
                f"too few units in a group: a regression on {regressors.shape[1]} columns would "
                "fit them exactly"
            )
        coefficients = least_squares(
            regressors, regression_weights, (regression_weights * self._outcome[rows]) @ regressors
        )
        return GroupFit(rows, sign, normalised(mean_weights), regression_weights, coefficients)
