"""The classical cell engine: the parametric estimators, and double machine learning."""

from dataclasses import replace
from typing import Any

import numpy as np

from didbayes.arrays import Floats
from didbayes.estimators.bootstrap import exponential_blocks
from didbayes.estimators.design import Design, make_design
from didbayes.estimators.folds import AUTO_FOLDS, assign_folds, fold_obstacle
from didbayes.estimators.learners import Learner
from didbayes.estimators.linear import fit_linear, influence, regressors
from didbayes.estimators.options import ClassicOptions
from didbayes.estimators.outcome_model import fit_outcome_model
from didbayes.estimators.propensity import CONTROL_SCORE_LIMIT, fit_scores, odds_of
from didbayes.estimators.reports import after_trimming, explained_share, report_cells, skip
from didbayes.estimators.small_sample import freedom
from didbayes.estimators.summary import PoolFit, Summary, by_cluster
from didbayes.gp.settings import GP
from didbayes.panel.block import Block

_NO_WEIGHT_LEFT = f"every control has a propensity score of {CONTROL_SCORE_LIMIT} or more"


def fit_pool(blocks: list[Block], options: ClassicOptions, clusters: int) -> PoolFit:
    """Fit the blocks of one pool. `clusters` counts those of the whole panel."""
    fit = PoolFit()
    choice = options.propensity
    if choice is None:
        choice = "forest" if options.method == "dml" else "logit"
    for whole in blocks:
        block, trimmed = after_trimming(
            fit, whole, choice, options.trim, options.seed, unscaled=options.method == "dml"
        )
        if block is None:
            continue
        design = make_design(block)
        if options.method == "dml" and len(design.learnable):
            reason = _fit_dml(fit, block, design, choice, options, trimmed)
        else:
            reason = _fit_parametric(fit, block, design, options, clusters, trimmed)
        if reason is not None:
            skip(fit, block, reason, trimmed)
    return fit


def _fit_parametric(
    fit: PoolFit, block: Block, design: Design, options: ClassicOptions, clusters: int, trimmed: int
) -> str | None:
    # Without covariates every method is the difference of means.
    method = options.method if len(design.learnable) else "or"
    columns = regressors(block, design.inputs)
    if block.n_control <= columns.shape[1]:
        return (
            f"too few controls: a regression on {columns.shape[1]} columns would fit them exactly"
        )
    point = fit_linear(method, block, columns, block.weights[None])
    if not point.converged and method == "dr_improved":
        return "no weighting of the controls matches the treated units' covariates"
    if method != "or" and not point.control_weights.any():
        return _NO_WEIGHT_LEFT
    terms, weights = influence(method, block, columns, point)
    summary = _summary(block, point.estimates[0], terms, weights)
    if options.inference == "bayesian_bootstrap":
        batches = exponential_blocks(options.draws, clusters, options.seed, len(block.units))
        refits = (
            fit_linear(
                method, block, columns, batch[:, block.clusters] * block.weights, point.propensity
            )
            for batch in batches
        )
        replicates = np.concatenate([refit.estimates for refit in refits])
        summary = replace(summary, normal=None, deviations=replicates - summary.estimates)
    scores = point.scores[0]
    if method == "or":
        everyone = np.arange(len(block.units))
        logit = Learner(
            "logit", design.standardised, block.weights, block.clusters, options.seed, fit.messages
        )
        scores = fit_scores(block, logit, everyone, everyone)
    figures = {"trimmed": trimmed, "converged": point.converged}
    if options.method != "or":
        figures["controls_excluded"] = _excluded(block, point.scores[0])
    _record(fit, block, design, summary, scores, weights, figures, capped=False)
    return None


def _fit_dml(
    fit: PoolFit, block: Block, design: Design, choice: Any, options: ClassicOptions, trimmed: int
) -> str | None:
    """The score of Chang (2020), with the controls' weights normalised to sum to one."""
    count = options.folds
    if isinstance(count, str):
        count = max(2, min(AUTO_FOLDS, block.treated_clusters, block.control_clusters))
    if reason := fold_obstacle(block, count):
        return reason
    folds = assign_folds(block, count, options.seed)
    if folds.max() == 0:
        return "the given folds have a single label"

    def learner(chosen: Any) -> Learner:
        inputs = design.standardised if isinstance(chosen, str) else block.covariates
        return Learner(chosen, inputs, block.weights, block.clusters, options.seed, fit.messages)

    pilot = learner("forest" if options.pilot is None else options.pilot)
    process = None
    if pilot.choice == "gp":
        free = np.full(block.covariates.shape[1], np.nan)
        process = fit_outcome_model(block, design, folds, GP(), free, robust=True)
    scores, fitted = np.empty(len(folds)), np.empty_like(block.outcomes)
    for fold in range(folds.max() + 1):
        own, train = np.flatnonzero(folds == fold), np.flatnonzero(folds != fold)
        scores[own] = fit_scores(block, learner(choice), train, own)
        if process is not None:
            fitted[own] = process.posterior(own, fold, outside=True).mean
        else:
            controls = train[~block.treated[train]]
            fitted[own] = np.column_stack(
                [pilot.predict(y, controls, own) for y in block.outcomes.T]
            )
    residuals = block.outcomes - fitted
    on_treated, on_controls = (
        block.weights * block.treated,
        block.weights * ~block.treated * odds_of(scores) * (scores < CONTROL_SCORE_LIMIT),
    )
    if not on_controls.any():
        return _NO_WEIGHT_LEFT
    on_treated, on_controls = on_treated / on_treated.sum(), on_controls / on_controls.sum()
    estimates = (on_treated - on_controls) @ residuals
    terms = (on_treated - on_controls)[:, None] * residuals - np.outer(on_treated, estimates)
    figures = {
        "trimmed": trimmed,
        "controls_excluded": _excluded(block, scores),
        "folds": int(folds.max()) + 1,
        "held_out_r2": explained_share(block, residuals[~block.treated]),
    }
    summary = _summary(block, estimates, terms, on_controls)
    _record(fit, block, design, summary, scores, on_controls, figures, capped=True)
    return None


def _excluded(block: Block, scores: Floats) -> int:
    return int((scores[~block.treated] >= CONTROL_SCORE_LIMIT).sum())


def _summary(block: Block, estimates: Floats, terms: Floats, control_weights: Floats) -> Summary:
    arms = [(block.treated, block.weights), (~block.treated, np.abs(control_weights))]
    designs = [by_cluster(block.clusters[arm], w[arm, None]).values ** 2 for arm, w in arms]
    treated, control = (
        (by_cluster(block.clusters[arm], terms[arm]).values ** 2).sum(axis=0) for arm, _ in arms
    )
    ones = np.ones(len(block.cells))
    return Summary(
        cells=block.cells,
        estimates=estimates,
        freedom=freedom(designs[0] * ones, designs[1] * ones, treated, 0.0, control),
        normal=by_cluster(block.clusters, terms),
    )


def _record(
    fit: PoolFit,
    block: Block,
    design: Design,
    summary: Summary,
    scores: Floats,
    weights: Floats,
    figures: dict[str, Any],
    *,
    capped: bool,
) -> None:
    fit.summaries.append(summary)
    by_cell = np.repeat(weights[~block.treated, None], len(block.cells), axis=1)
    report_cells(fit, block, design, scores, by_cell, figures, capped=capped)
