"""The part of a comparison's fit that does not depend on the outcomes: shares, scores and odds."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.cells.block import Pair
from didbayes.estimators.bayes.odds import averaged_logits
from didbayes.estimators.learners import Learner
from didbayes.estimators.shared.propensity import fit_scores, held_out_scores, odds_of


class WeightRule(Protocol):
    """How a kind of inference normalises the weights. Arrays are units × estimands."""

    def shares(self, pair: Pair, folds: Ints) -> Floats:
        """w̄: the target's weights in the effect, and zero for the controls."""

    def riesz(self, pair: Pair, shares: Floats, odds: Floats, members: Ints, train: Ints) -> Floats:
        """g on one fold's `direct` units, whose `odds` were learnt from the units `train`."""


@dataclass(frozen=True)
class Fold:
    """One fold's units, their Riesz weights g, and the direction of its prior adjustment."""

    members: Ints
    riesz: Floats | None
    direction: Floats | None


@dataclass(frozen=True)
class Weighting:
    """`labels` gives each unit's fold, and `shares` is w̄ (units × estimands).

    With `by_cluster` there is one fold, whose pilot predicts each control from outside its cluster.
    `misspecification` is the probability that the odds are wrong: one, without evidence for them.
    """

    labels: Ints
    folds: list[Fold]
    shares: Floats
    scores: Floats
    misspecification: float
    by_cluster: bool


def make_weighting(
    pair: Pair,
    labels: Ints,
    learner: Learner,
    rule: WeightRule,
    adjustment: float | None,
    *,
    by_cluster: bool,
) -> Weighting:
    """Fit the scores. With an `adjustment` of None they are a diagnostic, and correct nothing."""
    scores: Floats
    shares = rule.shares(pair, labels)
    scores = np.empty(len(pair))
    folds = []
    misspecification = 0.0 if pair.scores is not None and adjustment is not None else 1.0
    count = int(labels.max()) + 1
    for number in range(count):
        members = np.flatnonzero(labels == number)
        train = members if count == 1 else np.flatnonzero(labels != number)
        if by_cluster and learner.choice == "logit" and adjustment is not None:
            scores, misspecification = averaged_logits(pair, learner.inputs)
        elif by_cluster:
            scores = held_out_scores(pair, learner)
        else:
            scores[members] = fit_scores(pair, learner, train, members)
        if adjustment is None:
            folds.append(Fold(members, None, None))
            continue
        odds = odds_of(scores[members])
        direction = _prior_direction(pair, members, odds, adjustment) if adjustment > 0 else None
        folds.append(Fold(members, rule.riesz(pair, shares, odds, members, train), direction))
    return Weighting(labels, folds, shares, scores, misspecification, by_cluster)


def _prior_direction(pair: Pair, members: Ints, odds: Floats, adjustment: float) -> Floats | None:
    """ςₙ γ̂(0, x)/ν: the treated share cancels against Γₙ, and the sign against λ's symmetry."""
    is_control = ~pair.treated[members]
    controls = is_control.sum()
    size = adjustment * np.log(controls) / np.sqrt(controls)
    direction = np.zeros(len(pair))
    weights = pair.weights[members] * is_control
    direction[members] = odds * (size * weights.sum() / (weights @ odds))
    return direction if size > 0 else None
