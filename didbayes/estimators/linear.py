"""The parametric estimators of Sant'Anna and Zhao (2020) for panel data.

Each is Σ w₁r - Σ w₀r: w₁ weighs the treated, w₀ the controls by their odds (zero for "or"), and r
is the outcome less its linear fit (the outcome itself for "ipw").
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from didbayes.arrays import Floats, ratio
from didbayes.estimators.logit import logit_loss, newton, solve_each, tilting_loss, weighted_grams
from didbayes.estimators.propensity import CONTROL_SCORE_LIMIT, odds_of
from didbayes.panel.block import Block

_CAP = 1 - 1e-6


def regressors(block: Block, inputs: Floats) -> Floats:
    """An intercept and an orthonormal basis of what the covariates span among the controls."""
    _, sizes, directions = np.linalg.svd(inputs[~block.treated], full_matrices=False)
    kept = sizes > 1e-7 * sizes.max(initial=0.0)
    basis = inputs @ directions[kept].T * (np.sqrt(block.n_control) / sizes[kept])
    return np.column_stack([np.ones(len(inputs)), basis])


@dataclass(frozen=True)
class LinearFit:
    """One fit for each row of a batch of unit weights; that is the first axis throughout."""

    estimates: Floats
    propensity: Floats | None
    scores: Floats
    treated_weights: Floats
    control_weights: Floats
    regression_weights: Floats
    coefficients: Floats
    converged: bool


def fit_linear(
    method: str, block: Block, design: Floats, weights: Floats, start: Floats | None = None
) -> LinearFit:
    """Estimate under each row of `weights`; `start` is a guess at the propensity coefficients."""
    treated, outcomes = block.treated.astype(float), block.outcomes - block.outcomes[0]
    treated_weights = _normalised(weights * treated)
    control_weights, regression_weights = np.zeros_like(weights), weights * (1 - treated)
    propensity, scores, converged = None, control_weights, True
    if method != "or":
        loss = tilting_loss(treated) if method == "dr_improved" else logit_loss(treated)
        propensity, converged = newton(loss, design, weights, start=start)
        scores = expit(propensity @ design.T)
        tilted, usable = regression_weights * odds_of(scores, _CAP), scores < CONTROL_SCORE_LIMIT
        control_weights = _normalised(tilted * usable)
    if method == "dr_improved":
        # As in R's DRDID, the regression keeps every control, and the rest are not scaled up.
        regression_weights = _normalised(tilted)
        control_weights = regression_weights * usable
    contrast = treated_weights - control_weights
    coefficients = np.zeros((len(weights), design.shape[1], outcomes.shape[1]))
    if method != "ipw":
        grams = weighted_grams(design, regression_weights)
        for cell, outcome in enumerate(outcomes.T):
            coefficients[..., cell] = solve_each(grams, (regression_weights * outcome) @ design)
    estimates = contrast @ outcomes - np.einsum("bk,bkm->bm", contrast @ design, coefficients)
    return LinearFit(
        estimates,
        propensity,
        scores,
        treated_weights,
        control_weights,
        regression_weights,
        coefficients,
        converged,
    )


def influence(method: str, block: Block, design: Floats, fit: LinearFit) -> tuple[Floats, Floats]:
    """Each unit's share of the estimation error, and the weights that the outcomes get in all."""
    residuals = block.outcomes - block.outcomes[0] - design @ fit.coefficients[0]
    on_treated, on_controls = fit.treated_weights[0], fit.control_weights[0]
    from_controls = on_controls[:, None] * (residuals - on_controls @ residuals)
    terms = on_treated[:, None] * (residuals - on_treated @ residuals) - from_controls
    total_weights = on_controls.copy()
    if method == "dr_improved":
        # Both models' first-order conditions make the effects of estimating them vanish.
        estimate = (on_treated - on_controls) @ residuals
        terms = (on_treated - on_controls)[:, None] * residuals - np.outer(on_treated, estimate)
        return terms, total_weights
    if method != "ipw":
        gram = weighted_grams(design, fit.regression_weights)
        gap = (on_treated - on_controls) @ design
        through_regression = fit.regression_weights[0] * (design @ solve_each(gram, gap[None])[0])
        terms -= through_regression[:, None] * residuals
        total_weights += through_regression
    if method in ("dr", "ipw"):
        scores = fit.scores[0]
        information = weighted_grams(design, (block.weights * scores * (1 - scores))[None])
        response = solve_each(information, from_controls.T @ design)
        terms -= (block.weights * (block.treated - scores))[:, None] * (design @ response.T)
    return terms, total_weights


def _normalised(weights: Floats) -> Floats:
    return ratio(weights, weights.sum(axis=1, keepdims=True))
