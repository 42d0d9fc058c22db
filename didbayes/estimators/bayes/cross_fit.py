"""One comparison's part of the counterfactual, fold by fold, as a linear function of its outcomes.

Each fold adds (w̄ - g)'m̄ + g'm̂, with m̄ the posterior mean and m̂ the pilot. Outcome regression is
the case of one fold and Riesz weights g = 0.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.cells.block import Pair, Role
from didbayes.estimators.bayes.target_noise import ControlNoise
from didbayes.estimators.bayes.weighting import Weighting
from didbayes.estimators.learners import Learner
from didbayes.estimators.shared.dof import satterthwaite_dof
from didbayes.gp.model import HeldOut, Posterior, Regression
from didbayes.joint.estimates import ByCluster, by_cluster


class Standing(NamedTuple):
    """A comparison's role, and whether it lies in the target's own clusters."""

    role: Role
    with_target: bool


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
    held_out
        Each control's prediction from outside its cluster.
    """

    values: Floats
    pilot_shift: Floats
    posterior_weights: Floats
    pilot_weights: Floats
    imbalance: Floats
    posterior_mean: Floats
    pilot_mean: Floats
    held_out: HeldOut
    standing: Standing
    pair: Pair
    weighting: Weighting
    model: Regression
    folds: list[FoldPosterior]

    @property
    def sign(self) -> float:
        return self.standing.role.sign

    def control_weights(self, question: int) -> Floats:
        """b: the weights that the controls get in all."""
        return self.posterior_weights[question] + self.pilot_weights[question]

    def influence(self, weights: Floats) -> ByCluster:
        """uⱼ = sign × Σ bᵢrᵢ over each of the comparison's clusters."""
        clusters = self.pair.clusters[self.pair.controls]
        return by_cluster(clusters, weights * self.held_out.residuals).times(self.sign)

    @cached_property
    def noise(self) -> ControlNoise:
        clusters = self.pair.clusters[self.pair.controls]
        return ControlNoise.fit(self.held_out.residuals, self.pair.control_weights, clusters)

    def leverage(self, weights: Floats) -> ByCluster:
        """The s.d. that each cluster's influence is expected to have, up to scale."""
        sizes = by_cluster(self.pair.clusters[self.pair.controls], np.abs(weights))
        return sizes.times(abs(self.sign) * self.noise.sd_of_means[:, None])

    def dof(self, weights: Floats) -> Floats:
        """The degrees of freedom behind the squares of the influence."""
        return satterthwaite_dof(self.leverage(weights).values ** 2)

    @property
    def has_covariates(self) -> bool:
        return len(self.model.description.lengthscales) > 0


def cross_fit(
    pair: Pair,
    standing: Standing,
    weighting: Weighting,
    model: Regression,
    held_out: HeldOut,
    pilot: Learner,
) -> Counterfactual:
    """Go through the folds."""
    questions, cells = weighting.shares.shape[1], pair.outcomes.shape[1]
    values, pilot_shift = np.zeros((2, questions, cells))
    posterior_weights, pilot_weights = np.zeros((2, questions, pair.n_control, cells))
    imbalance = np.zeros((questions, len(pair), cells))
    posterior_mean, pilot_mean = np.empty((2, len(pair), cells))

    folds = []

    def add(fit: Posterior | HeldOut, mean: Floats, functional: Floats, weights: Floats) -> None:
        values[:] += functional.T @ mean
        for question in np.flatnonzero(functional.any(axis=0)):
            linear = fit.linearise(functional[:, question])
            weights[question] += linear.weights
            imbalance[question] += linear.contrast

    for fold in weighting.folds:
        members = fold.members
        training = members[~pair.treated[members]] if len(weighting.folds) > 1 else None
        posterior = model.posterior(members, training, direction=fold.direction)
        functional = weighting.shares[members] - (0.0 if fold.riesz is None else fold.riesz)
        folds.append(FoldPosterior(members, posterior, functional))
        posterior_mean[members] = pilot_mean[members] = posterior.mean
        if fold.riesz is not None and questions > 1:
            # The prior is adjusted for the ATT alone, so other questions take the outcomes as m̄.
            controls, functional = members[~pair.treated[members]], functional.copy()
            direct = functional[: len(controls), 1:]
            values[1:] += direct.T @ pair.outcomes[controls]
            posterior_weights[1:, controls] += direct.T[..., None]
            direct[:] = 0.0
        add(posterior, posterior.mean, functional, posterior_weights)
        if fold.riesz is None:
            continue
        at = members[pair.target] if weighting.by_cluster else members
        unadjusted = model.posterior(at, training, outside=True)
        pilot_mean[at] = unadjusted.mean
        add(unadjusted, unadjusted.mean, fold.riesz[-len(at) :], pilot_weights)
        if weighting.by_cluster:
            pilot_mean[pair.controls] = pair.outcomes[pair.controls] - held_out.residuals
            add(held_out, pilot_mean[pair.controls], fold.riesz[pair.controls], pilot_weights)
        elif pilot.choice != "gp":
            train = np.delete(np.arange(pair.n_control), [] if training is None else training)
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
        held_out=held_out,
        standing=standing,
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
