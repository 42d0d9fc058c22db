"""Robust variance where the target and some comparisons lie in the same clusters.

A state is in both periods of a survey, and holds both its eligible and its ineligible. What its
groups share cancels in the estimate, so they are added up before any noise is measured or
borrowed, and each side's clusters then count as a panel's do.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from didbayes.arrays import Floats, Ints, ratio
from didbayes.cells.block import Block
from didbayes.estimators.bayes.cross_fit import Counterfactual
from didbayes.estimators.bayes.noise_law import NoiseLaw, contrast_shock
from didbayes.estimators.bayes.target_noise import ControlNoise, centring_stretch
from didbayes.joint.estimates import ByCluster, add_up, by_cluster


def with_target(block: Block) -> list[bool]:
    """For each comparison, whether most of it lies in the target's clusters."""
    target, found = block.target, []
    for role, group in block.comparisons if len(block.comparisons) > 1 else []:
        inside = group.weights @ np.isin(group.clusters, target.clusters) > group.weights.sum() / 2
        found.append(bool(inside) and (role.source is None or target.cluster_count > 1))
    return found or [False]


class Side(NamedTuple):
    """Groups whose clusters are the same: the coefficient, weight and cluster of every unit."""

    coefficients: Floats
    weights: Floats
    clusters: Ints

    @classmethod
    def of(cls, parts: list[tuple[Floats, Floats, Ints]]) -> "Side":
        coefficients, weights, clusters = (np.concatenate(own) for own in zip(*parts, strict=True))
        return cls(np.abs(coefficients), weights, clusters)

    def masses(self) -> Floats:
        totals = by_cluster(self.clusters, self.coefficients).values
        return totals / totals.sum()

    def variances(self, law: NoiseLaw) -> Floats:
        """Of each cluster's influence; `law.shock` is that of the contrast between its groups."""
        own = by_cluster(self.clusters, self.coefficients**2 * law.of_units(self.weights)).values
        return own + law.shock * self.masses() ** 2


def in_estimate(fit: Counterfactual, question: int) -> tuple[Floats, Floats, Ints]:
    pair = fit.pair
    coefficients = fit.sign * fit.control_weights(question).mean(axis=1)
    return coefficients, pair.control_weights, pair.clusters[pair.controls]


def cluster_noise(fits: list[Counterfactual]) -> ControlNoise:
    """The noise that the target's clusters would have, judged by those of one control cohort."""
    outside = [fit for fit in fits if not fit.standing.with_target]
    if len(outside) == len(fits):
        return fits[0].noise
    if not outside:
        nothing = ByCluster(np.zeros(0, dtype=int), np.zeros((0, fits[0].pair.outcomes.shape[1])))
        return ControlNoise(replace(fits[0].noise.law, shock=0.0), nothing, np.zeros(0))
    return _contrasts(
        [f for f in outside if f.standing.role.source == outside[0].standing.role.source]
    )


def _contrasts(fits: list[Counterfactual]) -> ControlNoise:
    """Each cluster's own difference between its groups, as a sample of a cluster's noise."""
    law, terms, variances, present = fits[0].noise.law, [], [], []
    within = []
    for fit in fits:
        weights, clusters = fit.pair.control_weights, fit.pair.clusters[fit.pair.controls]
        shares = weights / np.bincount(clusters, weights)[clusters]
        means = by_cluster(clusters, shares[:, None] * fit.held_out.residuals)
        position = np.searchsorted(means.clusters, clusters)
        deviations = (fit.held_out.residuals - means.values[position]) ** 2
        within.append(
            (deviations.mean(axis=1) / law.of_units(weights), len(weights) - len(means.clusters))
        )
        terms.append(means.times(np.sign(fit.sign)))
        variances.append(by_cluster(clusters, shares**2 * law.of_units(weights)))
        present.append(means.clusters)
    contrasts, own = add_up(terms), add_up(variances).values
    complete = np.bincount(np.concatenate(present))[contrasts.clusters] == len(fits)
    complete &= complete.sum() > 1
    contrasts = ByCluster(contrasts.clusters[complete], contrasts.values[complete])
    unit_variance = ratio(sum(s.sum() for s, _ in within), sum(df for _, df in within))
    shock = contrast_shock((contrasts.values**2).mean(axis=1), own[complete], float(unit_variance))
    total = own[complete] + shock
    pattern = contrasts.times(1 / np.sqrt(len(total) * total)[:, None])
    return ControlNoise(replace(law, shock=shock), pattern, np.sqrt(total))


def control_side(
    fits: list[Counterfactual], question: int, law: NoiseLaw
) -> tuple[ByCluster, ByCluster]:
    """The controls' influence, restored for its centring, and the s.d. expected of each cluster."""
    side = Side.of([in_estimate(fit, question) for fit in fits])
    influence = add_up([fit.influence(fit.control_weights(question)) for fit in fits])
    variances = side.variances(law)
    stretch, _ = centring_stretch(variances, side.masses())
    return influence.times(-stretch), ByCluster(influence.clusters, np.sqrt(variances)[:, None])
