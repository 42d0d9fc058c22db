"""Robust inference: each group's residuals, by cluster, and Student's tails.

docs/method.md derives it, and names the function behind each equation.
"""

from dataclasses import dataclass

import numpy as np

from didbayes.arrays import Floats, Ints, ratio
from didbayes.cells.block import Pair
from didbayes.estimators.bayes.cross_fit import Counterfactual, effect, target_shares, unit_effects
from didbayes.estimators.bayes.inference import BayesInference
from didbayes.estimators.bayes.target_noise import TargetNoise, noise_ratios
from didbayes.estimators.shared.figures import explained_share
from didbayes.estimators.shared.freedom import freedom_of
from didbayes.estimators.shared.records import Figures
from didbayes.joint.estimates import ByCluster, Estimates, VariancePart, add_up
from didbayes.joint.factors import FactorLaw, Placed, cluster_factor, independent_factors
from didbayes.joint.inference import Layout
from didbayes.joint.law import Joint

# Student's t has a finite kurtosis, and so a stable simulated s.d., only above 4.
LEAST_FREEDOM = 5.0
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
        pair, effects = fits[0].pair, unit_effects(fits, [fit.pilot_mean for fit in fits])
        own = pair.weights[pair.target], pair.clusters[pair.target]
        target = TargetNoise.measure(effects, target_shares(fits, question), *own, fits[0].noise)
        influences, parts, unplaced = [], [target.part()], np.zeros(len(cells))
        mean = np.full((len(cells), 1), 1 / len(cells))
        for fit in fits:
            weights = fit.control_weights(question)
            shown = fit.influence(weights)
            variance = comparison_variance(fit, question, shown.squares())
            influence, left = shown.rescaled(variance)
            influences.append(influence.times(-1.0))
            parts.append(VariancePart(variance, fit.freedom(weights)))
            unplaced += left
        return RobustEstimates(
            cells=cells,
            values=effect(fits, question),
            parts=parts,
            normal=add_up(influences),
            own_variance=unplaced,
            target=target,
            leverage=add_up(
                [fit.leverage(fit.control_weights(question)).combined(mean) for fit in fits]
            ),
        )

    def figures(self, fits: list[Counterfactual], estimates: Estimates) -> Figures:
        return Figures(noise_kurtosis=fits[0].noise.kurtosis())

    def join(self, layout: Layout) -> Joint:
        blocks = [block for block in layout.blocks if isinstance(block, RobustEstimates)]
        noises, columns = [block.target for block in blocks], [block.cells for block in blocks]
        noisier = noise_ratios(noises, columns, layout.cohort_index, 1 * layout.post)
        shared, borrowed = layout.placed_sizes(), dict[int, list[Placed]]()
        mixed = [block.target.mixed(noisier[block.cells]) for block in blocks]
        for block, (own, from_controls) in zip(blocks, mixed, strict=True):
            shared += [Placed(block.cells, block.normal), Placed(block.cells, own)]
            cohort = int(layout.cohort_index[block.cells[0]])
            borrowed.setdefault(cohort, []).append(Placed(block.cells, from_controls))
        factors = [cluster_factor(terms) for terms in (shared, *borrowed.values())]
        factors += [f for b in blocks for f in independent_factors(b.cells, b.own_variance)]
        freedom = max(overall_freedom(layout, blocks, mixed), LEAST_FREEDOM)
        return FactorLaw(layout.centre(), factors, self.draws, self.seed, freedom)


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


def overall_freedom(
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
    variances, freedoms, lent = [], [], 0.0
    for members in cohorts.values():
        owns, borrowings, noises = zip(*members, strict=True)
        variances.append(add_up(list(owns)).squares().item())
        freedoms.append(np.mean([noise.freedom for noise in noises]))
        lent += add_up(list(borrowings)).squares().item()
    # The influence and the borrowed noise rest on the same residuals, so they err together.
    shown, leverage = add_up(influences).squares().item(), add_up(leverages).values
    share = ratio(shown, shown + lent) ** 2
    wobble = share / freedom_of(leverage**2).item() + (1 - share) / max(len(leverage) - 1, 1)
    parts = ratio(np.append(variances, shown + lent), sum(variances) + shown + lent)
    if not parts.any():
        return np.inf
    return float(1 / (parts**2 @ (1 / (np.append(freedoms, 1 / wobble) + 2))) - 2)
