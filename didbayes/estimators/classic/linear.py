"""The parametric estimators of Sant'Anna and Zhao (2020) for panel data.

Each is Σ w₁r - Σ w₀r: w₁ weighs the treated, w₀ the controls by their odds (zero for "or"), and r
is the outcome less its linear fit (the outcome itself for "ipw").
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from didbayes.arrays import Flags, Floats
from didbayes.cells.block import Pair
from didbayes.estimators.classic.influence import GroupFit, influence, normalised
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
    regressors = span_for(pair, columns)
    point = fit_linear(method, pair, regressors, pair.weights[None])
    if not point.converged and method == "dr_improved":
        raise NotEstimable(NO_MATCH)
    if method != "or" and not point.control_weights.any():
        raise NotEstimable(NO_WEIGHT_LEFT)
    terms, weights = _influence(method, pair, regressors, point)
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


def span_for(pair: Pair, columns: Columns) -> Floats:
    """The regressors, if the controls outnumber them."""
    regressors = span_of(columns.inputs, ~pair.treated)
    if pair.n_control <= regressors.shape[1]:
        raise NotEstimable(
            f"too few controls: a regression on {regressors.shape[1]} columns would fit them "
            "exactly"
        )
    return regressors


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
    treated = pair.treated.astype(float)
    outcomes = pair.outcomes - pair.outcomes[0]
    treated_weights = normalised(weights * treated)
    control_weights = np.zeros_like(weights)
    regression_weights = weights * (1 - treated)
    propensity = None
    scores = control_weights
    converged = True
    if method != "or":
        loss = tilting_loss(treated) if method == "dr_improved" else logit_loss(treated)
        propensity, converged = newton(loss, regressors, weights, start=start)
        scores = expit(propensity @ regressors.T)
        tilted = regression_weights * odds_of(scores, CAP)
        usable = scores < CONTROL_SCORE_LIMIT
        control_weights = normalised(tilted * usable)
    if method == "dr_improved":
        # As in R's DRDID, the regression keeps every control, and the rest are not scaled up.
        regression_weights = normalised(tilted)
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


def _influence(
    method: str, pair: Pair, regressors: Floats, fit: LinearFit
) -> tuple[Floats, Floats]:
    outcomes = pair.outcomes - pair.outcomes[0]
    coefficients = fit.coefficients[0]
    controls = pair.controls
    on_treated = fit.treated_weights[0]
    on_controls = fit.control_weights[0]
    in_regression = None if method == "ipw" else fit.regression_weights[0, controls]
    groups = [
        GroupFit(
            slice(0, pair.n_control), -1.0, on_controls[controls], in_regression, coefficients
        ),
        GroupFit(pair.target, 1.0, on_treated[pair.target], None, 0 * coefficients),
    ]
    sample = outcomes, regressors, pair.treated, pair.weights, fit.scores[0]
    terms, weights = influence(method, groups, *sample)
    if method != "dr_improved":
        return terms, weights
    # Where controls were excluded, R's DRDID centres their terms on the treated.
    left = on_controls @ (outcomes - regressors @ coefficients)
    return terms + np.outer(on_treated - on_controls, left), on_controls
