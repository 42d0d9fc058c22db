"""Robust inference: each group's residuals, by cluster, and Student's tails.

docs/method.md derives it, and names the function behind each equation.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from didbayes.arrays import Floats, Ints, ratio
from didbayes.cells.block import Pair
from didbayes.estimators.bayes.cross_fit import Counterfactual, effect, target_shares, unit_effects
from didbayes.estimators.bayes.inference import BayesInference
from didbayes.estimators.bayes.shared_clusters import Side, cluster_noise, control_side, in_estimate
from didbayes.estimators.bayes.target_noise import TargetNoise, centred_sums, noise_ratios
from didbayes.estimators.shared.dof import satterthwaite_dof
from didbayes.estimators.shared.figures import explained_share
from didbayes.estimators.shared.records import Figures
from didbayes.joint.estimates import ByCluster, Estimates, VariancePart, add_up, by_cluster
from didbayes.joint.factors import FactorLaw, Placed, cluster_factor, independent_factors
from didbayes.joint.inference import Layout
from didbayes.joint.law import Joint

# Student's t has a finite kurtosis, and so a stable simulated s.d., only above 4.
LEAST_DOF = 5.0
_NEGLIGIBLE = 0.01
# The process can overstate its error in the tails, so it may take off no more than this share.
_MOST_SURPLUS = 0.25


@dataclass(frozen=True, kw_only=True)
class RobustEstimates(Estimates):
    """`normal` holds the comparisons' influence. The target's waits for the other cohorts.

    `leverage` is the s.d. that each cluster's influence is expected to have, up to scale.
    """

    normal: ByCluster
    target: TargetNoise
    leverage: ByCluster


class RobustInference(BayesInference):
    """Counts each source of variance once."""

    name = label = "robust"
    borrows_noise = flat_level = holds_out = True
    kernel = "matern32"

    def shares(self, pair: Pair, folds: Ints) -> Floats:
        mass = (pair.weights * pair.treated)[:, None] * pair.questions
        return ratio(mass, mass.sum(axis=0))

    def riesz(self, pair: Pair, shares: Floats, odds: Floats, own: Ints, train: Ints) -> Floats:
        """It sums to zero in each fold."""
        tilted = (pair.weights[own] * odds * ~pair.treated[own])[:, None] * pair.questions[own]
        return shares[own] - tilted * ratio(shares[own].sum(axis=0), tilted.sum(axis=0))

    def estimates(self, cells: Ints, fits: list[Counterfactual], question: int) -> Estimates:
        pair, shares = fits[0].pair, target_shares(fits, question)
        asked, effects = shares > 0, unit_effects(fits, [fit.pilot_mean for fit in fits])
        weights = pair.weights[pair.target] / pair.weights[pair.controls].mean()
        target = (shares[asked], weights[asked], pair.clusters[pair.target][asked])
        own = centred_sums(effects[asked], target[0], target[2])
        sides = (
            _with_shared_clusters if any(f.standing.with_target for f in fits) else _group_by_group
        )
        noise, influence, leverage, parts, unplaced = sides(fits, question, own, target)
        return RobustEstimates(
            cells=cells,
            values=effect(fits, question),
            parts=[noise.part(), *parts],
            normal=influence,
            own_variance=unplaced,
            target=noise,
            leverage=leverage,
        )

    def figures(self, fits: list[Counterfactual], estimates: Estimates) -> Figures:
        assert isinstance(estimates, RobustEstimates)
        return Figures(noise_skewness=estimates.target.skewness)

    def join(self, layout: Layout) -> Joint:
        blocks = [block for block in layout.blocks if isinstance(block, RobustEstimates)]
        noises, columns = [block.target for block in blocks], [block.cells for block in blocks]
        noisier = noise_ratios(noises, columns, layout.cohort_index, 1 * layout.post)
        shared, borrowed = layout.placed_sizes(), dict[int, list[Placed]]()
        mixed = [block.target.mixed(noisier[block.cells]) for block in blocks]
        for block, (own, from_controls) in zip(blocks, mixed, strict=True):
            shared += [Placed(block.cells, block.normal), Placed(block.cells, own)]
            cohort = int(layout.cohort_index[block.cells[0]])
            if len(from_controls.clusters):
                borrowed.setdefault(cohort, []).append(Placed(block.cells, from_controls))
        factors = [cluster_factor(terms) for terms in (shared, *borrowed.values())]
        factors += [f for b in blocks for f in independent_factors(b.cells, b.own_variance)]
        dof = max(overall_dof(layout, blocks, mixed), LEAST_DOF)
        return FactorLaw(layout.centre(), factors, self.draws, self.seed, dof)


class _Sides(NamedTuple):
    """The target's noise; the rest's influence, leverage and parts; variance with no pattern."""

    noise: TargetNoise
    influence: ByCluster
    leverage: ByCluster
    parts: list[VariancePart]
    unplaced: Floats


def _group_by_group(
    fits: list[Counterfactual], question: int, own: ByCluster, target: tuple[Floats, Floats, Ints]
) -> _Sides:
    variances, masses = fits[0].noise.law.of_sums(*target), by_cluster(target[2], target[0]).values
    influences, leverages, parts, unplaced = [], [], [], np.zeros(own.values.shape[1])
    for fit in fits:
        weights = fit.control_weights(question)
        shown, leverage = fit.influence(weights), fit.leverage(weights)
        variance = comparison_variance(fit, question, shown.squares())
        influence, left = shown.rescaled(variance)
        influences.append(influence.times(-1.0))
        leverages.append(ByCluster(leverage.clusters, leverage.values.mean(axis=1, keepdims=True)))
        parts.append(VariancePart(variance, satterthwaite_dof(leverage.values**2)))
        unplaced += left
    noise = TargetNoise.measure(own, variances, masses, fits[0].noise)
    return _Sides(noise, add_up(influences), add_up(leverages), parts, unplaced)


def _with_shared_clusters(
    fits: list[Counterfactual], question: int, own: ByCluster, target: tuple[Floats, Floats, Ints]
) -> _Sides:
    inside = [fit for fit in fits if fit.standing.with_target]
    outside = [fit for fit in fits if not fit.standing.with_target]
    contrasts = cluster_noise(fits)
    side = Side.of([target, *(in_estimate(fit, question) for fit in inside)])
    own = add_up([own, *(f.influence(f.control_weights(question)).times(-1.0) for f in inside)])
    noise = TargetNoise.measure(own, side.variances(contrasts.law), side.masses(), contrasts)
    extra = np.zeros(own.values.shape[1])
    for fit in fits:
        shown = (fit.sign * fit.control_weights(question) * fit.held_out.residuals) ** 2
        extra += np.maximum(comparison_variance(fit, question, shown.sum(0)) - shown.sum(0), 0.0)
    if outside:
        influence, leverage = control_side(outside, question, contrasts.law)
    else:
        influence, leverage = own.times(0.0), ByCluster(own.clusters, side.masses()[:, None])
    variance = influence.squares() + extra
    influence, unplaced = influence.rescaled(variance)
    part = VariancePart(variance, satterthwaite_dof(leverage.values**2) * np.ones_like(variance))
    return _Sides(noise, influence, leverage, [part], unplaced)


def comparison_variance(fit: Counterfactual, question: int, shown: Floats) -> Floats:
    """What the residuals show, with the process's error put in place of their own share of it."""
    pair, weights = fit.pair, fit.control_weights(question)
    error = fit.model.prior_variance(fit.imbalance[question])
    in_residuals, noise = fit.held_out.expected_squares(weights)
    expected = in_residuals + noise
    if fit.has_covariates and np.any(np.maximum(error, in_residuals) > _NEGLIGIBLE * noise):
        on_target = fit.model.posterior(np.arange(len(pair))[pair.target])
        shares = fit.weighting.shares[pair.target, question]
        in_residuals = in_residuals + on_target.spread(shares, pair.clusters[pair.target])
    missing = np.maximum(error - in_residuals, 0.0)
    surplus = shown * np.clip(ratio(in_residuals - error, expected), 0.0, _MOST_SURPLUS)
    # Under wrong odds the error is a bias, which does not show in the residuals at all.
    signal = np.clip(np.nan_to_num(explained_share(pair, fit.held_out.residuals)), 0.0, 1.0)
    doubt, scale = fit.weighting.doubt * signal, fit.sign**2
    bias = np.minimum(scale * np.minimum(error, in_residuals), shown)
    # Another learner has no weights to trace its error through, so all that it moved counts.
    shift = fit.pilot_shift[question]
    return shown + scale * (missing + shift**2) - (1 - doubt) * surplus + doubt * bias


def overall_dof(
    layout: Layout, blocks: list[RobustEstimates], mixed: list[tuple[ByCluster, ByCluster]]
) -> float:
    """Welch's (1947) degrees of freedom for the overall effect."""
    sizes = np.array([size.values.sum() for size in layout.sizes])
    weights = sizes[layout.cohort_index] * layout.post
    influences, leverages = [], []
    cohorts: dict[int, list[tuple[ByCluster, ByCluster, TargetNoise]]] = {}
    for block, (own, borrowed) in zip(blocks, mixed, strict=True):
        if (share := weights[block.cells, None] / weights.sum()).any():
            influences.append(block.normal.combined(share))
            leverages.append(block.leverage.times(share.sum()))
            terms = own.combined(share), borrowed.combined(share), block.target
            cohorts.setdefault(int(layout.cohort_index[block.cells[0]]), []).append(terms)
    variances, dofs, lent = [], [], 0.0
    for members in cohorts.values():
        owns, borrowings, noises = zip(*members, strict=True)
        variances.append(add_up(list(owns)).squares().item())
        dofs.append(np.mean([noise.dof for noise in noises]))
        lent += add_up(list(borrowings)).squares().item()
    # The influence and the borrowed noise rest on the same residuals, so they err together.
    shown, leverage = add_up(influences).squares().item(), add_up(leverages).values
    share = ratio(shown, shown + lent) ** 2
    wobble = share / satterthwaite_dof(leverage**2).item() + (1 - share) / max(len(leverage) - 1, 1)
    parts = ratio(np.append(variances, shown + lent), sum(variances) + shown + lent)
    if not parts.any():
        return np.inf
    return float(1 / (parts**2 @ (1 / (np.append(dofs, 1 / wobble) + 2))) - 2)
