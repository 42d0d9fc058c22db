"""Robust inference; docs/method.md has the formulas."""

import numpy as np

from didbayes.arrays import Floats, Ints, ratio
from didbayes.cells.block import Pair
from didbayes.estimators.bayes import terms
from didbayes.estimators.bayes.cross_fit import Counterfactual, effect, target_shares, unit_effects
from didbayes.estimators.bayes.inference import BayesInference
from didbayes.estimators.bayes.small_sample import bootstrap_moments
from didbayes.joint.draws import draw_posterior
from didbayes.joint.estimates import ByCluster, Estimates, add_up
from didbayes.joint.law import Joint


class RobustInference(BayesInference):
    """Bootstraps every group's residuals, and adds the process's own uncertainty about its fit."""

    name = label = "robust"
    borrows_noise = flat_level = True

    def shares(self, pair: Pair, folds: Ints) -> Floats:
        mass = (pair.weights * pair.treated)[:, None] * pair.questions
        return mass / mass.sum(axis=0)

    def riesz(self, pair: Pair, shares: Floats, odds: Floats, own: Ints, train: Ints) -> Floats:
        """It sums to zero in each fold."""
        tilted = (pair.weights[own] * odds * ~pair.treated[own])[:, None] * pair.questions[own]
        return shares[own] - tilted * ratio(shares[own].sum(axis=0), tilted.sum(axis=0))

    def estimates(self, cells: Ints, fits: list[Counterfactual], question: int) -> Estimates:
        effects = unit_effects(fits, [fit.pilot_mean for fit in fits])
        clusters = fits[0].pair.clusters[fits[0].pair.target]
        treated = terms.bootstrap_mean(effects, target_shares(fits, question), clusters)
        noise = terms.target_noise(fits[0], question, [treated])
        treated = treated._replace(totals=noise.stretch * treated.totals)
        influences, parts, unknown = [], [noise.part], np.zeros(len(cells))
        for fit in fits:
            weights = fit.control_weights(question)
            influence, own = terms.control_influence(fit, weights), _unknown(fit, question)
            influences.append(influence)
            parts.append(terms.comparison_part(fit, weights, influence.squares() + own))
            unknown += own
        influence = add_up(influences)
        normal, own_variance = terms.along(influence, unknown)
        return Estimates(
            cells=cells,
            values=effect(fits, question),
            parts=parts,
            ratios=[treated],
            # With unequal clusters the bootstrap's mean is not the weighted mean.
            shift=ratio(bootstrap_moments(treated.mass)[0], treated.mass) @ treated.totals,
            resampled=ByCluster(influence.clusters, -influence.values),
            normal=normal,
            cohort_normal=noise.borrowed,
            own_variance=own_variance,
        )

    def join(
        self, estimates: list[Estimates], cohorts: list[float], sizes: list[ByCluster]
    ) -> Joint:
        return draw_posterior(estimates, cohorts, sizes, self.draws, self.seed, student_tails=True)


def _unknown(fit: Counterfactual, question: int) -> Floats:
    """v: what the process does not know of m."""
    everyone, shares = np.arange(len(fit.pair)), fit.weighting.shares[:, question]
    spread = fit.model.posterior(everyone).spread(shares, fit.pair.clusters)
    imbalance = fit.model.prior_variance(fit.imbalance[question])
    # Another learner has no weights to trace its error through, so all that it moved counts.
    return fit.sign**2 * (imbalance + spread + fit.pilot_shift[question] ** 2)
