"""The parametric estimators of Sant'Anna and Zhao (2020) for panel data.

Each is Σ w₁r - Σ w₀r: w₁ weighs the treated, w₀ the controls by their odds (zero for "or"), and r
is the outcome less its linear fit (the outcome itself for "ipw").
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from didbayes.arrays import Flags, Floats, ratio
from didbayes.cells.block import Pair
from didbayes.estimators.classic.pair_fit import (
    NO_MATCH,
    NO_WEIGHT_LEFT,
    NotEstimable,
    PairFit,
    count_excluded,
)
from didbayes.estimators.shared.columns import Columns
from didbayes.estimators.shared.logit import (
    logit_loss,
    newton,
    solve_each,
    tilting_loss,
    weighted_grams,
)
from didbayes.estimators.shared.propensity import CONTROL_SCORE_LIMIT, logit_scores, odds_of
from didbayes.estimators.shared.records import Figures

CAP = 1 - 1e-6


def fit_parametric(pair: Pair, columns: Columns, chosen: str) -> PairFit:
    # Without covariates every method is the difference of means.
    method = chosen if len(columns.learnable) else "or"
    regressors = span_of(columns.inputs, ~pair.treated)
    if pair.n_control <= regressors.shape[1]:
        raise NotEstimable(
            f"too few controls: a regression on {regressors.shape[1]} columns would fit them "
            "exactly"
        )
    point = fit_linear(method, pair, regressors, pair.weights[None])
    if not point.converged and method == "dr_improved":
        raise NotEstimable(NO_MATCH)
    if method != "or" and not point.control_weights.any():
        raise NotEstimable(NO_WEIGHT_LEFT)
    terms, weights = influence(method, pair, regressors, point)
    excluded = None if chosen == "or" else count_excluded(pair, point.scores[0])

    def refit(batch: Floats) -> Floats:
        weights = batch[:, pair.clusters] * pair.weights
        return fit_linear(method, pair, regressors, weights, point.propensity).estimates

    return PairFit(
        values=point.estimates[0],
        influence=terms,
        weights=weights[pair.controls],
        scores=logit_scores(pair, columns.standardised) if method == "or" else point.scores[0],
        figures=Figures(converged=point.converged, controls_excluded=excluded),
        refit=refit,
    )


def span_of(inputs: Floats, controls: Flags) -> Floats:
    """An intercept and an orthonormal basis of what the covariates span among the controls."""
    _, sizes, directions = np.linalg.svd(inputs[controls], full_matrices=False)
    kept = sizes > 1e-7 * sizes.max(initial=0.0)
    basis = inputs @ directions[kept].T * (np.sqrt(controls.sum()) / sizes[kept])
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
    method: str, pair: Pair, regressors: Floats, weights: Floats, start: Floats | None = None
) -> LinearFit:
    """Estimate under each row of `weights`; `start` is a guess at the propensity coefficients."""
    treated, outcomes = pair.treated.astype(float), pair.outcomes - pair.outcomes[0]
    treated_weights = _normalised(weights * treated)
    control_weights, regression_weights = np.zeros_like(weights), weights * (1 - treated)
    propensity, scores, converged = None, control_weights, True
    if method != "or":
        loss = tilting_loss(treated) if method == "dr_improved" else logit_loss(treated)
        propensity, converged = newton(loss, regressors, weights, start=start)
        scores = expit(propensity @ regressors.T)
        tilted, usable = regression_weights * odds_of(scores, CAP), scores < CONTROL_SCORE_LIMIT
        control_weights = _normalised(tilted * usable)
    if method == "dr_improved":
        # As in R's DRDID, the regression keeps every control, and the rest are not scaled up.
        regression_weights = _normalised(tilted)
        control_weights = regression_weights * usable
    contrast = treated_weights - control_weights
    coefficients = np.zeros((len(weights), regressors.shape[1], outcomes.shape[1]))
    if method != "ipw":
        grams = weighted_grams(regressors, regression_weights)
        for cell, outcome in enumerate(outcomes.T):
            coefficients[..., cell] = solve_each(grams, (regression_weights * outcome) @ regressors)
    estimates = contrast @ outcomes - np.einsum("bk,bkm->bm", contrast @ regressors, coefficients)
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


def influence(method: str, pair: Pair, regressors: Floats, fit: LinearFit) -> tuple[Floats, Floats]:
    """Each unit's share of the estimation error, and the weights that the outcomes get in all."""
    residuals = pair.outcomes - pair.outcomes[0] - regressors @ fit.coefficients[0]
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
        gram = weighted_grams(regressors, fit.regression_weights)
        gap = (on_treated - on_controls) @ regressors
        through_regression = fit.regression_weights[0] * (
            regressors @ solve_each(gram, gap[None])[0]
        )
        terms -= through_regression[:, None] * residuals
        total_weights += through_regression
    if method in ("dr", "ipw"):
        scores = fit.scores[0]
        information = weighted_grams(regressors, (pair.weights * scores * (1 - scores))[None])
        response = solve_each(information, from_controls.T @ regressors)
        terms -= (pair.weights * (pair.treated - scores))[:, None] * (regressors @ response.T)
    return terms, total_weights


def _normalised(weights: Floats) -> Floats:
    return ratio(weights, weights.sum(axis=1, keepdims=True))
