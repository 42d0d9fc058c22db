"""Propensity scores, and trimming by them."""

from typing import Any

import numpy as np
from scipy.special import expit

from didbayes.arrays import Floats, Ints
from didbayes.estimators.design import make_design
from didbayes.estimators.learners import Learner
from didbayes.estimators.logit import logit_loss, newton
from didbayes.panel.block import Block

SCORE_CAP = 0.99
# From this score on, the classical estimators give a control no weight, as R's do.
CONTROL_SCORE_LIMIT = 0.995
# Keeps the odds of a fold's controls from all being zero.
_SCORE_FLOOR = 1e-9
# A standard normal prior on each standardised coefficient.
_RIDGE = 1.0


def fit_scores(block: Block, learner: Learner, train: Ints, at: Ints) -> Floats:
    """Uncapped scores of the units `at`, learnt from the units `train`."""
    if block.scores is not None:
        return block.scores[at]
    treated = block.treated.astype(float)
    if learner.choice != "logit" and learner.inputs.shape[1] > 0:
        return learner.predict(treated, train, at, classifier=True)
    design = np.column_stack([np.ones(len(treated)), learner.inputs])
    weights = block.weights[None, train]
    coefficients, _ = newton(logit_loss(treated[train]), design[train], weights, _RIDGE)
    return expit(design[at] @ coefficients[0])


def odds_of(scores: Floats, cap: float = SCORE_CAP) -> Floats:
    """π/(1 - π) of the capped scores."""
    capped = np.clip(scores, _SCORE_FLOOR, cap)
    return capped / (1 - capped)


def trim_block(
    block: Block, choice: Any, trim: float, seed: int, messages: list[str], unscaled: bool
) -> Block:
    """Drop the units whose score exceeds 1 - `trim`. A learner's scores are held-out ones."""
    own_learner = not isinstance(choice, str)
    inputs = block.covariates if unscaled and own_learner else make_design(block).standardised
    learner = Learner(choice, inputs, block.weights, block.clusters, seed, messages)
    everyone = np.arange(len(block.units))
    if block.scores is None and choice != "logit" and inputs.shape[1] > 0:
        scores = learner.held_out_scores(block.treated.astype(float))
    else:
        scores = fit_scores(block, learner, everyone, everyone)
    return block.keep(scores <= 1 - trim)
