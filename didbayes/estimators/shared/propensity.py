"""Propensity scores."""

from typing import Any

import numpy as np
from scipy.special import expit

from didbayes.arrays import Floats, Ints
from didbayes.cells.block import Pair
from didbayes.estimators.learners import Learner
from didbayes.estimators.shared.logit import logit_loss, newton

SCORE_CAP = 0.99
# From this score on, the classical estimators give a control no weight, as R's do.
CONTROL_SCORE_LIMIT = 0.995
# Keeps the odds of a fold's controls from all being zero.
_SCORE_FLOOR = 1e-9
# A standard normal prior on each standardised coefficient.
RIDGE = 1.0


def learner_for(pair: Pair, choice: Any, inputs: Floats, seed: int, messages: list[str]) -> Learner:
    return Learner(choice, inputs, pair.weights, pair.clusters, seed, messages)


def fit_scores(pair: Pair, learner: Learner, train: Ints, at: Ints) -> Floats:
    """Uncapped scores of the units `at`, learnt from the units `train`."""
    if pair.scores is not None:
        return pair.scores[at]
    if learner.choice != "logit" and learner.inputs.shape[1] > 0:
        return learner.predict(pair.treated.astype(float), train, at, classifier=True)
    return logit_scores(pair, learner.inputs, train)[at]


def held_out_scores(pair: Pair, learner: Learner) -> Floats:
    """Every unit's score. The logit cannot overfit much, so it alone uses the full sample."""
    if pair.scores is None and learner.choice != "logit" and learner.inputs.shape[1] > 0:
        return learner.held_out_scores(pair.treated.astype(float))
    everyone = np.arange(len(pair))
    return fit_scores(pair, learner, everyone, everyone)


def logit_scores(pair: Pair, inputs: Floats, train: Ints | slice = slice(None)) -> Floats:
    """The score of every unit, from a logit on the units `train`."""
    if inputs.shape[1] == 0:
        weights = pair.weights[train]
        return np.full(len(pair), weights @ pair.treated[train] / weights.sum())
    regressors = np.column_stack([np.ones(len(pair)), inputs])
    loss = logit_loss(pair.treated[train].astype(float))
    coefficients, _ = newton(loss, regressors[train], pair.weights[None, train], RIDGE)
    return expit(regressors @ coefficients[0])


def odds_of(scores: Floats, cap: float = SCORE_CAP) -> Floats:
    """π/(1 - π) of the capped scores."""
    capped = np.clip(scores, _SCORE_FLOOR, cap)
    return capped / (1 - capped)
