"""The posterior mean of the effect, fold by fold, as a linear function of the outcomes.

Outcome regression is the case of one fold and Riesz weights g = 0. In each fold the estimate
gains w̄'y - (w̄ - g)'m̄ - g'm̂, with m̄ the posterior mean and m̂ the pilot.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.estimators.learners import Learner
from didbayes.estimators.options import BayesOptions
from didbayes.estimators.propensity import fit_scores, odds_of
from didbayes.gp.model import Posterior, Regression
from didbayes.panel.block import Block


class Riesz(NamedTuple):
    """For each fold: the weights g on its units, and the direction of its prior adjustment."""

    weights: list[Floats]
    directions: list[Floats | None]


@dataclass(frozen=True)
class Weighting:
    """The part of a block's fit that does not depend on its outcomes.

    `mass` is each treated unit's bootstrap weight at e = 1, and `shares` (w̄) is that normalised.
    """

    folds: Ints
    members: list[Ints]
    mass: Floats
    shares: Floats
    scores: Floats
    riesz: Riesz | None


class FoldPosterior(NamedTuple):
    """A fold's units, the posterior on them, and the weights ℓ = w̄ - g that it gets."""

    members: Ints
    posterior: Posterior
    functional: Floats


@dataclass
class CrossFit:
    """The estimates, and the pieces from which their uncertainty is built.

    Attributes
    ----------
    posterior_mean, pilot_mean
        m̄ and the process's m̂ at each unit, from its own fold's fits.
    pilot_shift
        What another learner's m̂ added to the estimates.
    posterior_weights, pilot_weights
        How the controls' outcomes enter the estimate through m̄, and through the process's m̂.
    contrast
        How the latent function enters the estimate's error.
    """

    estimates: Floats
    posterior_mean: Floats
    pilot_mean: Floats
    pilot_shift: Floats
    posterior_weights: Floats
    pilot_weights: Floats
    contrast: Floats
    folds: list[FoldPosterior] = field(default_factory=list)


def treated_mass(weights: Floats, clusters: Ints, inference: str) -> Floats:
    """Each unit's weight in the estimand: the paper's clustered algorithm divides by nⱼ."""
    return weights / np.bincount(clusters)[clusters] if inference == "model" else weights


def make_weighting(
    block: Block, folds: Ints, learner: Learner, options: BayesOptions, *, corrected: bool
) -> Weighting:
    """Fit the propensity scores. Without the correction they serve as a diagnostic only."""
    members: list[Ints] = [np.flatnonzero(folds == fold) for fold in range(folds.max() + 1)]
    mass = treated_mass(block.weights, block.clusters, options.inference) * block.treated
    paper = options.inference == "model"
    shares = mass / (len(members) * np.bincount(folds, mass)[folds] if paper else mass.sum())
    scores, riesz = np.empty(len(folds)), Riesz([], [])
    for fold, own in enumerate(members):
        train = own if len(members) == 1 else np.flatnonzero(folds != fold)
        scores[own] = fit_scores(block, learner, train, own)
        treated, weights, odds = block.treated[own], block.weights[own], odds_of(scores[own])
        on_controls = -weights * odds * ~treated
        if paper:
            treated_share = np.average(block.treated[train], weights=block.weights[train])
            scale = treated_share * weights.sum() * len(members)
            riesz.weights.append((weights * treated + on_controls) / scale)
        else:
            riesz.weights.append(shares[own] - on_controls * shares[own].sum() / on_controls.sum())
        # ςₙ γ̂(0, x)/ν: the treated share cancels against Γₙ, and the sign against λ's symmetry.
        controls = (~treated).sum()
        size = options.gp.adjustment * np.log(controls) / np.sqrt(controls)
        direction = np.zeros(len(folds))
        direction[own] = size * odds / np.average(odds, weights=weights * ~treated)
        riesz.directions.append(direction if size > 0 else None)
    return Weighting(folds, members, mass, shares, scores, riesz if corrected else None)


def cross_fit(block: Block, weighting: Weighting, model: Regression, pilot: Learner) -> CrossFit:
    """Go through the folds."""
    outcomes, shares, riesz = block.outcomes, weighting.shares, weighting.riesz
    on_controls = outcomes[: block.n_control]
    fit = CrossFit(
        estimates=shares @ outcomes,
        posterior_mean=np.empty_like(outcomes),
        pilot_mean=np.empty_like(outcomes),
        pilot_shift=np.zeros(outcomes.shape[1]),
        posterior_weights=np.zeros_like(on_controls),
        pilot_weights=np.zeros_like(on_controls),
        contrast=np.zeros_like(outcomes),
    )
    for number, members in enumerate(weighting.members):
        fold = number if len(weighting.members) > 1 else None
        correction = 0.0 if riesz is None else riesz.weights[number]
        posterior = model.posterior(members, fold, direction=riesz and riesz.directions[number])
        functional = shares[members] - correction
        fit.folds.append(FoldPosterior(members, posterior, functional))
        fit.posterior_mean[members] = fit.pilot_mean[members] = posterior.mean
        fit.estimates -= functional @ posterior.mean
        weights, contrast = posterior.linearise(functional)
        fit.posterior_weights += weights
        fit.contrast += contrast
        if riesz is None:
            continue
        unadjusted = model.posterior(members, fold, outside=True)
        weights, contrast = unadjusted.linearise(riesz.weights[number])
        fit.pilot_weights += weights
        fit.contrast += contrast
        fit.pilot_mean[members] = unadjusted.mean
        fit.estimates -= riesz.weights[number] @ unadjusted.mean
        if pilot.choice != "gp":
            train = np.flatnonzero(~block.treated & (fold is None or weighting.folds != fold))
            learnt = np.column_stack([pilot.predict(y, train, members) for y in outcomes.T])
            fit.pilot_shift += riesz.weights[number] @ (unadjusted.mean - learnt)
    fit.estimates += fit.pilot_shift
    return fit
