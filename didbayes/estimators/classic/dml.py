"""Double machine learning: Chang's (2020) score, with the controls' weights summing to one."""

from typing import Any

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.cells.block import Block, Pair
from didbayes.estimators.bayes.outcome_model import fit_outcome_model
from didbayes.estimators.classic.pair_fit import (
    NO_WEIGHT_LEFT,
    NotEstimable,
    PairFit,
    count_excluded,
)
from didbayes.estimators.learners import Learner
from didbayes.estimators.shared.columns import Columns
from didbayes.estimators.shared.figures import explained_share
from didbayes.estimators.shared.folds import AUTO_FOLDS, assign_folds, fold_obstacle
from didbayes.estimators.shared.options import ClassicOptions
from didbayes.estimators.shared.propensity import (
    CONTROL_SCORE_LIMIT,
    fit_scores,
    learner_for,
    odds_of,
)
from didbayes.estimators.shared.records import Figures
from didbayes.gp.settings import GP


def dml_folds(block: Block, options: ClassicOptions) -> list[Ints]:
    """The folds of each pair."""
    count = options.folds
    if isinstance(count, str):
        count = max(2, min(AUTO_FOLDS, *(group.cluster_count for group in block.groups)))
    if reason := fold_obstacle(block, count, options.seed):
        raise NotEstimable(reason)
    folds = assign_folds(block, count, options.seed)
    if folds[0].max() == 0:
        raise NotEstimable("the given folds have a single label")
    return folds


def fit_dml(
    pair: Pair, columns: Columns, folds: Ints, options: ClassicOptions, messages: list[str]
) -> PairFit:
    def learner(choice: Any) -> Learner:
        inputs = columns.standardised if isinstance(choice, str) else pair.covariates
        return learner_for(pair, choice, inputs, options.seed, messages)

    scores = np.empty(len(pair))
    for fold in range(folds.max() + 1):
        held_out = np.flatnonzero(folds == fold)
        train = np.flatnonzero(folds != fold)
        scores[held_out] = fit_scores(pair, learner(options.score_model), train, held_out)
    pilot = learner("forest" if options.pilot is None else options.pilot)
    residuals = pair.outcomes - _held_out_means(pair, columns, folds, pilot)
    on_treated = pair.weights * pair.treated
    on_controls = pair.weights * ~pair.treated * odds_of(scores) * (scores < CONTROL_SCORE_LIMIT)
    if not on_controls.any():
        raise NotEstimable(NO_WEIGHT_LEFT)
    on_treated = on_treated / on_treated.sum()
    on_controls = on_controls / on_controls.sum()
    values = (on_treated - on_controls) @ residuals
    return PairFit(
        values=values,
        influence=(on_treated - on_controls)[:, None] * residuals - np.outer(on_treated, values),
        weights=on_controls[pair.controls],
        scores=scores,
        figures=Figures(
            controls_excluded=count_excluded(pair, scores),
            folds=int(folds.max()) + 1,
            held_out_r2=explained_share(pair, residuals[pair.controls]),
        ),
    )


def _held_out_means(pair: Pair, columns: Columns, folds: Ints, pilot: Learner) -> Floats:
    process = None
    if pilot.choice == "gp":
        free = np.full(pair.covariates.shape[1], np.nan)
        process = fit_outcome_model(pair, columns, GP(), free, flat_level=True)
    fitted = np.empty_like(pair.outcomes)
    for fold in range(folds.max() + 1):
        held_out = np.flatnonzero(folds == fold)
        train = np.flatnonzero((folds != fold) & ~pair.treated)
        if process is not None:
            fitted[held_out] = process.posterior(
                held_out, held_out[~pair.treated[held_out]], outside=True
            ).mean
        else:
            fitted[held_out] = np.column_stack(
                [pilot.predict(y, train, held_out) for y in pair.outcomes.T]
            )
    return fitted
