"""The Bayesian cell engine: outcome regression and its doubly robust version."""

from typing import Any

import numpy as np

from didbayes.arrays import Floats, ratio
from didbayes.estimators.cross_fit import Weighting, cross_fit, make_weighting
from didbayes.estimators.design import Design, make_design
from didbayes.estimators.folds import assign_folds, fold_obstacle
from didbayes.estimators.learners import Learner
from didbayes.estimators.options import BayesOptions
from didbayes.estimators.outcome_model import fit_outcome_model, pooled_search
from didbayes.estimators.reports import after_trimming, explained_share, report_cells, skip
from didbayes.estimators.summary import PoolFit, Summary, by_cluster
from didbayes.estimators.uncertainty import model_summary, robust_summary
from didbayes.gp.families import FAMILIES
from didbayes.gp.model import Regression
from didbayes.panel.block import Block


def fit_pool(blocks: list[Block], options: BayesOptions, lengthscales: Floats) -> PoolFit:
    """Fit the blocks of one pool. `lengthscales` has the user's value, or NaN, for each column."""
    fit, gp = PoolFit(), options.gp
    members, trimmed_counts = [], []
    for whole in blocks:
        block, trimmed = after_trimming(fit, whole, options.propensity, options.trim, options.seed)
        if block is not None and (reason := fold_obstacle(block, options.folds)):
            skip(fit, block, f"after trimming, {reason}", trimmed)
        elif block is not None and options.family != "gaussian" and block.flat_controls[0]:
            skip(fit, block, "after trimming, all the controls have one outcome", trimmed)
        elif block is not None:
            members.append((block, make_design(block)))
            trimmed_counts.append(trimmed)
    pooled = pooled_search(members, gp, lengthscales) if gp.pooling == "auto" else None
    for (block, design), trimmed in zip(members, trimmed_counts, strict=True):
        corrected = options.method == "dr" and len(design.learnable) > 0
        folds = assign_folds(block, options.folds, options.seed) * corrected
        learner = Learner(
            options.propensity,
            design.standardised,
            block.weights,
            block.clusters,
            options.seed,
            fit.messages,
        )
        weighting = make_weighting(block, folds, learner, options, corrected=corrected)
        cells = [block] if gp.pooling == "auto" else map(block.cell, range(len(block.cells)))
        for part in cells:
            model = fit_outcome_model(
                part,
                design,
                folds,
                gp,
                lengthscales,
                robust=options.inference == "robust",
                family=options.family,
                pooled=pooled,
            )
            _summarise(fit, part, design, weighting, model, options, trimmed)
    return fit


def _summarise(
    fit: PoolFit,
    block: Block,
    design: Design,
    weighting: Weighting,
    model: Regression,
    options: BayesOptions,
    trimmed: int,
) -> None:
    pilot = Learner(
        options.pilot, design.inputs, block.weights, block.clusters, options.seed, fit.messages
    )
    crossed = cross_fit(block, weighting, model, pilot)
    residuals = model.held_out_residuals(block.clusters[~block.treated])
    control_weights = crossed.posterior_weights + crossed.pilot_weights
    figures = _describe(model, has_covariates=len(design.learnable) > 0)
    if options.inference == "robust":
        summary = robust_summary(block, weighting, crossed, model, residuals)
    else:
        summary = model_summary(block, weighting, crossed, residuals, options.draws, options.seed)
        figures["model_variance_share"] = _model_variance_share(
            block, summary, control_weights, residuals
        )
    if options.family != "gaussian":
        fitted = block.outcomes[~block.treated] - residuals
        variances = FAMILIES[options.family].variance(fitted)
        figures["dispersion"] = ratio((residuals**2).sum(axis=0), variances.sum(axis=0))
    if options.pilot != "gp":
        figures["pilot_shift"] = crossed.pilot_shift
    fit.summaries.append(summary)
    lengthscales = np.full(block.covariates.shape[1], np.nan)
    lengthscales[design.learnable] = model.description.lengthscales * design.scales
    figures |= {
        "folds": len(weighting.members),
        "trimmed": trimmed,
        "held_out_r2": explained_share(block, residuals),
        "degrees_of_freedom": summary.freedom.overall(),
    }
    report_cells(
        fit,
        block,
        design,
        weighting.scores,
        control_weights,
        figures,
        capped=weighting.riesz is not None,
        lengthscales=lengthscales,
    )


def _describe(model: Regression, *, has_covariates: bool) -> dict[str, Any]:
    fitted = model.description
    return {
        "mean": fitted.mean,
        "signal_sd": fitted.signal_sd * has_covariates,
        "noise_sd": fitted.noise_sd,
        "converged": fitted.converged,
        "evaluations": fitted.evaluations,
        "solver": fitted.solver if has_covariates else "none",
        "rank": fitted.rank * has_covariates,
        "rank_limited": fitted.rank_limited,
    }


def _model_variance_share(
    block: Block, summary: Summary, weights: Floats, residuals: Floats
) -> Floats:
    """The variance that the posterior gives the controls, over what their residuals show.

    It falls far below one under clustering, unequal noise, or a weak signal: the paper plugs in
    the level μ, whose share of the weights is put back here.
    """
    assert summary.normal is not None
    variance = (summary.normal.values**2).sum(axis=0) + summary.own_variance
    if summary.deviations is not None:
        variance = variance + summary.deviations.var(axis=0)
    shares = block.weights[~block.treated] / block.weights[~block.treated].sum()
    weights = weights + np.outer(shares, 1 - weights.sum(axis=0))
    shown = (by_cluster(block.clusters[~block.treated], weights * residuals).values ** 2).sum(
        axis=0
    )
    return np.where(shown > 0, ratio(variance, shown), 1.0)
