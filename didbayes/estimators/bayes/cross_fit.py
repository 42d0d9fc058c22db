"""One comparison's part of the counterfactual, fold by fold, as a linear function of its outcomes.

Each fold adds (w̄ - g)'m̄ + g'm̂, with m̄ the posterior mean and m̂ the pilot. Outcome regression is
the case of one fold and Riesz weights g = 0.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.cells.block import Pair
from didbayes.estimators.bayes.weighting import Weighting
from didbayes.estimators.learners import Learner
from didbayes.gp.model import Posterior, Regression


class FoldPosterior(NamedTuple):
    """A fold's units, the posterior on them, and its weights ℓ = w̄ - g (units × questions)."""

    members: Ints
    posterior: Posterior
    functional: Floats


@dataclass(frozen=True, kw_only=True)
class Counterfactual:
    """The mean of one comparison's m over the target, and the pieces of its uncertainty.

    The last axis runs over cells. In the first five arrays, the first runs over questions.

    Attributes
    ----------
    pilot_shift
        What another learner's m̂ added to `values`.
    posterior_weights, pilot_weights
        How the controls' outcomes enter `values` through m̄, and through the process's m̂.
    imbalance
        How the latent function at each unit enters the error of `values`.
    posterior_mean, pilot_mean
        m̄ and the process's m̂ at each unit, from its own fold's fits.
    residuals
        Each control's outcome less its prediction from outside its cluster.
    """

    values: Floats
    pilot_shift: Floats
    posterior_weights: Floats
    pilot_weights: Floats
    imbalance: Floats
    posterior_mean: Floats
    pilot_mean: Floats
    residuals: Floats
    sign: float
    pair: Pair
    weighting: Weighting
    model: Regression
    folds: list[FoldPosterior]

    def control_weights(self, question: int) -> Floats:
        """b: the weights that the controls get in all."""
        return self.posterior_weights[question] + self.pilot_weights[question]


def cross_fit(
    pair: Pair, sign: float, weighting: Weighting, model: Regression, pilot: Learner
) -> Counterfactual:
    """Go through the folds."""
    questions, cells = weighting.shares.shape[1], pair.outcomes.shape[1]
    values, pilot_shift = np.zeros((2, questions, cells))
    posterior_weights, pilot_weights = np.zeros((2, questions, pair.n_control, cells))
    imbalance = np.zeros((questions, len(pair), cells))
    posterior_mean, pilot_mean = np.empty((2, len(pair), cells))

    def add(posterior: Posterior, functional: Floats, control_weights: Floats) -> None:
        values[:] += functional.T @ posterior.mean
        for question, column in enumerate(functional.T):
            linear = posterior.linearise(column)
            control_weights[question] += linear.weights
            imbalance[question] += linear.contrast

    folds = []
    for number, fold in enumerate(weighting.folds):
        members, label = fold.members, number if len(weighting.folds) > 1 else None
        posterior = model.posterior(members, label, direction=fold.direction)
        functional = weighting.shares[members] - (0.0 if fold.riesz is None else fold.riesz)
        folds.append(FoldPosterior(members, posterior, functional))
        posterior_mean[members] = pilot_mean[members] = posterior.mean
        add(posterior, functional, posterior_weights)
        if fold.riesz is None:
            continue
        unadjusted = model.posterior(members, label, outside=True)
        pilot_mean[members] = unadjusted.mean
        add(unadjusted, fold.riesz, pilot_weights)
        if pilot.choice != "gp":
            train = np.flatnonzero(~pair.treated & (label is None or weighting.labels != label))
            learnt = np.column_stack([pilot.predict(y, train, members) for y in pair.outcomes.T])
            pilot_shift += fold.riesz.T @ (learnt - unadjusted.mean)
    return Counterfactual(
        values=values + pilot_shift,
        pilot_shift=pilot_shift,
        posterior_weights=posterior_weights,
        pilot_weights=pilot_weights,
        imbalance=imbalance,
        posterior_mean=posterior_mean,
        pilot_mean=pilot_mean,
        residuals=model.held_out_residuals(pair.clusters[pair.controls]),
        sign=sign,
        pair=pair,
        weighting=weighting,
        model=model,
        folds=folds,
    )


def target_shares(fits: list[Counterfactual], question: int) -> Floats:
    """w̄, which is the same in every pair."""
    return fits[0].weighting.shares[fits[0].pair.target, question]


def effect(fits: list[Counterfactual], question: int) -> Floats:
    """τ̂ = w̄'y - Σ sign × counterfactual."""
    observed = target_shares(fits, question) @ fits[0].pair.outcomes[fits[0].pair.target]
    return observed - sum(fit.sign * fit.values[question] for fit in fits)


def unit_effects(fits: list[Counterfactual], means: list[Floats]) -> Floats:
    """y - Σ sign × m at each of the target's units, given each comparison's m on its pair."""
    fitted = sum(fit.sign * mean[fit.pair.target] for fit, mean in zip(fits, means, strict=True))
    return fits[0].pair.outcomes[fits[0].pair.target] - fitted
