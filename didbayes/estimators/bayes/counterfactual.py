"""One comparison's part of the counterfactual, as a linear function of its outcomes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from didbayes.arrays import Floats, Ints, as_slice
from didbayes.cells.block import Pair
from didbayes.estimators.bayes.weighting import Fold, Weighting
from didbayes.estimators.learners import Learner
from didbayes.gp.model import HeldOut, Posterior, Regression
from didbayes.gp.posterior import GaussianPosterior


class Linear(NamedTuple):
    """An estimate of a weighted mean of m. Axes are estimands, any rows, and cells.

    `weights` are those of the controls' outcomes in it. `contrast` is that of a `Linearisation`,
    for all of the pair's units.
    """

    values: Floats
    weights: Floats
    contrast: Floats | None = None

    def plus(self, *others: "Linear") -> "Linear":
        """In the memory of this one, which must be as wide as the others."""
        for other in others:
            for total, part in zip(self, other, strict=True):
                if total is not None and part is not None:
                    total += part
        return self


class FoldPosterior(NamedTuple):
    """A fold's units, the posterior on them, and its weights ℓ = w̄ - g (units × estimands)."""

    members: Ints
    posterior: Posterior
    functional: Floats


@dataclass(frozen=True, kw_only=True)
class Counterfactual:
    """The mean of one comparison's m over the target.

    Attributes
    ----------
    estimate, posterior_weights
        The whole of it, and the controls' weights through m̄ alone.
    pilot_shift
        What a pilot other than the process added to its values.
    posterior_mean, pilot_mean
        m̄ and the process's m̂ at each of the target's units, from its own fold's fits.
    held_out
        Each control's prediction from outside its cluster.
    on_target
        The posterior there given all the controls, if the pilot needed it.
    """

    estimate: Linear
    posterior_weights: Floats
    pilot_shift: Floats
    posterior_mean: Floats
    pilot_mean: Floats
    held_out: HeldOut
    on_target: Posterior | None
    pair: Pair
    weighting: Weighting
    model: Regression
    folds: list[FoldPosterior]

    def imbalance(self, estimand: int) -> Floats:
        """Units × cells: how the latent function enters the error of the estimate."""
        _, weights, contrast = self.estimate
        if contrast is not None:
            return contrast[estimand]
        imbalance = np.empty((len(self.pair), weights.shape[2]))
        np.negative(weights[estimand], out=imbalance[self.pair.controls])
        imbalance[self.pair.target] = self.weighting.shares[self.pair.target, estimand, None]
        return imbalance


def cross_fit(
    pair: Pair,
    weighting: Weighting,
    model: Regression,
    held_out: HeldOut,
    pilot: Learner,
) -> Counterfactual:
    """The sum over folds of (w̄ - g)'m̄ + g'm̂ (method.md, equation 5)."""
    folds = [_fold_posterior(pair, weighting, model, fold) for fold in weighting.folds]
    corrected = weighting.folds[0].riesz is not None
    first, *others = (_posterior_term(pair, model, fold, corrected=corrected) for fold in folds)
    through_posterior = first.plus(*others)
    posterior_mean = _on_target(pair, [(fold.members, fold.posterior.mean) for fold in folds])
    pilot_means: list[tuple[Ints, Floats]] = []
    pilot_terms = []
    on_target = None
    shift = np.zeros_like(first.values)
    for weighted_fold in weighting.folds if corrected else []:
        assert weighted_fold.riesz is not None
        if weighting.by_cluster:
            target = np.arange(pair.n_control, len(pair))
            on_target = model.posterior(target)
            term = _held_out_term(pair, on_target, held_out, weighted_fold.riesz)
            pilot_means.append((target, on_target.mean))
        else:
            controls = _controls_of(pair, weighting, weighted_fold)
            outside = model.posterior(weighted_fold.members, controls, outside=True)
            term = _linear(pair, outside, outside.mean, weighted_fold.riesz)
            pilot_means.append((weighted_fold.members, outside.mean))
            if pilot.choice != "gp":
                shift += weighted_fold.riesz.T @ (
                    _learnt(pair, pilot, controls, weighted_fold.members) - outside.mean
                )
        pilot_terms.append(term)
    estimate = (
        pilot_terms[0].plus(*pilot_terms[1:], through_posterior) if corrected else through_posterior
    )
    return Counterfactual(
        estimate=estimate._replace(values=estimate.values + shift),
        posterior_weights=through_posterior.weights,
        pilot_shift=shift,
        posterior_mean=posterior_mean,
        pilot_mean=_on_target(pair, pilot_means) if corrected else posterior_mean,
        held_out=held_out,
        on_target=on_target,
        pair=pair,
        weighting=weighting,
        model=model,
        folds=folds,
    )


def _on_target(pair: Pair, parts: list[tuple[Ints, Floats]]) -> Floats:
    """The target's rows. Each part has some of the pair's units, ascending, and their values."""
    gathered = np.empty((len(pair) - pair.n_control, pair.outcomes.shape[1]))
    for members, values in parts:
        first = members.searchsorted(pair.n_control)
        gathered[as_slice(members[first:] - pair.n_control)] = values[first:]
    return gathered


def _controls_of(pair: Pair, weighting: Weighting, fold: Fold) -> Ints | None:
    return fold.members[~pair.treated[fold.members]] if len(weighting.folds) > 1 else None


def _fold_posterior(
    pair: Pair, weighting: Weighting, model: Regression, fold: Fold
) -> FoldPosterior:
    controls = _controls_of(pair, weighting, fold)
    posterior = model.posterior(fold.members, controls, direction=fold.direction)
    functional = weighting.shares[fold.members] - (0.0 if fold.riesz is None else fold.riesz)
    return FoldPosterior(fold.members, posterior, functional)


def _posterior_term(
    pair: Pair, model: Regression, fold: FoldPosterior, *, corrected: bool
) -> Linear:
    """(w̄ - g)'m̄."""
    members, posterior, functional = fold
    controls = members[~pair.treated[members]]
    smoothed = functional
    terms = []
    # The prior is adjusted for the ATT alone, so other estimands take y as m̄.
    if corrected and functional.shape[1] > 1:
        on_outcomes = np.zeros((functional.shape[1], pair.n_control))
        smoothed = functional.copy()
        on_outcomes[1:, controls] = functional[: len(controls), 1:].T
        smoothed[: len(controls), 1:] = 0
        values = on_outcomes @ pair.outcomes[pair.controls]
        terms.append(Linear(values, on_outcomes[..., None]))
    if isinstance(posterior, GaussianPosterior) and posterior.has_shocks:
        # A control's m̄ holds its cluster's shock, and a target unit's the controls' mean shock.
        on_shocks = np.outer(pair.control_weights, smoothed[len(controls) :].sum(axis=0))
        on_shocks /= pair.n_control
        on_shocks[controls] += smoothed[: len(controls)]
        values, weights = map(np.array, zip(*map(posterior.shocks, on_shocks.T), strict=True))
        terms.append(Linear(values, weights))
    return _linear(pair, posterior, posterior.mean, smoothed).plus(*terms)


def _held_out_term(pair: Pair, on_target: Posterior, held_out: HeldOut, riesz: Floats) -> Linear:
    """g'm̂, where each control is predicted from outside its cluster."""
    on_controls = pair.outcomes[pair.controls] - held_out.residuals
    term = _linear(pair, on_target, on_target.mean, riesz[pair.target])
    return term.plus(_linear(pair, held_out, on_controls, riesz[pair.controls]))


def _linear(pair: Pair, fit: Posterior | HeldOut, mean: Floats, functional: Floats) -> Linear:
    if functional.shape[1] == 1:
        given = (part[None] for part in fit.linearise(functional[:, 0]) if part is not None)
        return Linear(functional.T @ mean, *given)
    asked = np.flatnonzero(functional.any(axis=0)).tolist() or [0]
    answers = [fit.linearise(functional[:, estimand]) for estimand in asked]

    def stacked(parts: tuple[Floats, ...]) -> Floats:
        whole = np.zeros((functional.shape[1], *parts[0].shape))
        for estimand, part in zip(asked, parts, strict=True):
            whole[estimand] = part
        return whole

    by_kind = (parts for parts in zip(*answers, strict=True) if parts[0] is not None)
    return Linear(functional.T @ mean, *map(stacked, by_kind))


def _learnt(pair: Pair, pilot: Learner, left_out: Ints | None, at: Ints) -> Floats:
    train = np.delete(np.arange(pair.n_control), [] if left_out is None else left_out)
    return np.column_stack([pilot.predict(y, train, at) for y in pair.outcomes.T])
