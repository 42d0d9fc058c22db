"""The influence function of Sant'Anna and Zhao's (2020) estimators, for panels and surveys alike.

Each group adds, with its sign, its weighted mean residual and the treated's mean fit.
"""

from typing import NamedTuple

import numpy as np

from didbayes.arrays import Flags, Floats, ratio
from didbayes.estimators.shared.logit import solve_each, weighted_grams
from didbayes.solvers import symmetric_eigen


class GroupFit(NamedTuple):
    """One group: the weights of its mean residual and of its regression, if it has one.

    `coefficients` are regressors × cells. R's DRDID adds `offset` to one group's gap in regressors.
    """

    rows: slice
    sign: float
    mean_weights: Floats
    regression_weights: Floats | None
    coefficients: Floats
    offset: Floats | float = 0.0


def influence(
    method: str,
    groups: list[GroupFit],
    outcomes: Floats,
    regressors: Floats,
    treated: Flags,
    weights: Floats,
    scores: Floats,
) -> tuple[Floats, Floats]:
    """Each unit's share of the error in each cell, and its outcome's weight in its group."""
    on_treated = normalised(weights * treated)
    terms = np.zeros(outcomes.shape)
    total_weights = np.zeros(len(weights))
    response = np.zeros((outcomes.shape[1], regressors.shape[1]))
    for rows, sign, mean_weights, regression_weights, coefficients, offset in groups:
        fitted = regressors @ coefficients
        group_regressors = regressors[rows]
        residuals = outcomes[rows] - fitted[rows]
        from_mean = sign * mean_weights[:, None] * (residuals - mean_weights @ residuals)
        terms += sign * on_treated[:, None] * (fitted - on_treated @ fitted)
        terms[rows] += from_mean
        total_weights[rows] = mean_weights
        if regression_weights is not None:
            gap = on_treated @ regressors - mean_weights @ group_regressors
            both = np.array([regression_weights] * 2)
            exact, as_in_r = both * (
                least_squares(group_regressors, both, np.array([gap, gap + offset]))
                @ group_regressors.T
            )
            total_weights[rows] += exact
            # By the improved estimator's first-order conditions, fitting its models has no effect.
            if method != "dr_improved":
                terms[rows] += sign * as_in_r[:, None] * residuals
        response += 0.0 if treated[rows.start] else from_mean.T @ group_regressors
    if method in ("dr", "ipw"):
        information = weighted_grams(regressors, (weights * scores * (1 - scores))[None])
        slopes = solve_each(information, response)
        terms += (weights * (treated - scores))[:, None] * (regressors @ slopes.T)
    return terms, total_weights


def least_squares(regressors: Floats, weights: Floats, right: Floats) -> Floats:
    """Solve with X'WX for each row of `weights`, with no slope for what is constant."""
    means = normalised(weights) @ regressors[:, 1:]
    total = weights.sum(axis=1)
    grams = (
        weighted_grams(regressors[:, 1:], weights) if means.size else np.zeros((len(total), 0, 0))
    )
    centred = grams / total[:, None, None] - means[:, :, None] * means[:, None, :]
    values, vectors = symmetric_eigen(centred)
    inverse = (vectors * ratio(values > 1e-10, values)[:, None, :]) @ vectors.transpose(0, 2, 1)
    slopes = np.einsum("bkl,bl->bk", inverse, right[:, 1:] - means * right[:, :1]) / total[:, None]
    return np.column_stack([right[:, 0] / total - (means * slopes).sum(axis=1), slopes])


def normalised(weights: Floats) -> Floats:
    return ratio(weights, weights.sum(axis=-1, keepdims=True))
