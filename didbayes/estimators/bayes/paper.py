"""Model inference: the paper's algorithms as printed (method.md, equation 18)."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from didbayes.arrays import Floats, Ints, chunks, ratio
from didbayes.cells.block import Block, Group, Pair
from didbayes.estimators.bayes.contribution import Contribution, Terms, effects, unit_effects
from didbayes.estimators.bayes.counterfactual import Counterfactual
from didbayes.estimators.bayes.inference import Answers, BayesInference, FittedBlock
from didbayes.estimators.shared.dof import satterthwaite_dof
from didbayes.estimators.shared.records import Figures
from didbayes.gp.laplace import LaplacePosterior
from didbayes.gp.posterior import GaussianPosterior
from didbayes.joint.bootstrap import bootstrap_moments, bootstrap_sums
from didbayes.joint.distribution import Joint
from didbayes.joint.estimates import (
    ByCluster,
    Estimates,
    Placed,
    VariancePart,
    add_up,
    by_cluster,
    pooled_part,
)
from didbayes.joint.factors import FactorDistribution, cluster_factor, independent_factors
from didbayes.joint.inference import Layout
from didbayes.joint.influence import OWN, ErrorTerms, Influence, private


class BootstrapMean(NamedTuple):
    """Σ eⱼ totalsⱼ / Σ eⱼ massⱼ, which is zero at e = 1."""

    mass: Floats
    totals: ByCluster


@dataclass(frozen=True, kw_only=True)
class ModelEstimates(Estimates):
    """There is a bootstrap mean over the target's units in each fold."""

    means: list[BootstrapMean]


class ModelInference(BayesInference):
    """The Bayesian bootstrap of the target, and the function's own posterior."""

    name = label = "model"
    flat_level = holds_out = knows_clusters = False
    kernel = "squared_exponential"

    def target_mass(self, weights: Floats, clusters: Ints) -> Floats:
        """The clustered algorithm divides by the size of the cluster."""
        return weights / np.bincount(clusters)[clusters]

    def notes(self, cluster_sizes: Ints) -> list[str]:
        notes = ["Model inference treats the controls as independent and equally noisy."]
        if np.ptp(cluster_sizes) > 0:
            notes.append("Under model inference clusters, not units, weigh equally in the effect.")
        return notes

    def shares(self, pair: Pair, folds: Ints) -> Floats:
        """Folds weigh equally."""
        mass = np.append(np.zeros(pair.n_control), pair.weights[pair.target] / pair.cluster_sizes)
        mass = mass[:, None] * pair.estimands
        return ratio(mass, by_cluster(folds, mass).values[folds]) / (folds.max() + 1)

    def riesz(self, pair: Pair, shares: Floats, odds: Floats, members: Ints, train: Ints) -> Floats:
        """γ̂ = (D - (1 - D) odds)/P(D = 1), over the size of the fold."""
        weights = pair.weights[:, None] * pair.estimands
        treated_share = pair.treated[train] @ weights[train] / pair.weights[train].sum()
        signed = np.where(pair.treated[members], 1.0, -odds)[:, None] * weights[members]
        return signed * shares[members].sum(axis=0) / (treated_share * pair.weights[members].sum())

    def terms(self, fit: Counterfactual, position: int) -> Terms:
        values, weights, _ = fit.estimate
        variance = np.zeros_like(values)
        deviations = []
        rng = np.random.default_rng([self.seed, 2, position])
        for members, posterior, functional in fit.folds:
            shares_and_clusters = fit.weighting.shares[members, 0], fit.pair.clusters[members]
            if isinstance(posterior, GaussianPosterior):
                variance[0] += _function_variance(posterior, functional[:, 0], *shares_and_clusters)
            elif isinstance(posterior, LaplacePosterior):
                drawn = _function_draws(
                    posterior, functional[:, 0], *shares_and_clusters, self.draws, rng
                )
                deviations.append(drawn)
        return Terms(
            values,
            weights,
            fit.pilot_shift,
            fit.held_out.residuals,
            fit.posterior_mean,
            variance,
            fit.posterior_weights[0],
            np.sum(deviations, axis=0) if deviations else None,
        )

    def answer(self, parts: list[FittedBlock]) -> list[Answers]:
        answers = []
        for block, fits in parts:
            estimates = self._estimates(block, fits)
            answers.append(Answers(estimates, _figures(block, fits, estimates)))
        return answers

    def _estimates(self, block: Block, fits: list[Contribution]) -> Estimates:
        cells = block.cells
        clusters = block.target.clusters
        gaps = unit_effects(block, fits)
        shares = fits[0].shares[:, 0]
        labels = fits[0].folds
        means = [
            _bootstrap_mean(gaps, shares * (labels == fold), clusters)
            for fold in np.unique(labels[shares > 0])
        ]
        independent_variance = np.sum([mean.totals.squares() for mean in means], axis=0)
        direct_dof = np.full(
            len(cells), satterthwaite_dof(by_cluster(clusters, shares).values ** 2)
        )
        parts = [VariancePart(independent_variance, direct_dof)]
        influences = []
        variance = np.zeros(len(cells))
        deviations = []
        for (role, group), fit in zip(block.comparisons, fits, strict=True):
            weights = fit.terms.posterior_weights
            assert weights is not None
            influences.append(_influence(group, fit, role.sign * weights))
            sizes = by_cluster(group.clusters, np.abs(weights)).values
            dof = np.full(len(cells), satterthwaite_dof(sizes**2))
            parts.append(VariancePart(influences[-1].squares(), dof))
            variance += role.sign**2 * fit.terms.variance[0]
            if fit.terms.deviations is not None:
                deviations.append(role.sign * fit.terms.deviations)
        # The function's normals are correlated across cells as the controls' residuals are.
        normal, remainder = add_up(influences).rescaled(variance)
        drawn = np.sum(deviations, axis=0) if deviations else None
        return ModelEstimates(
            cells=cells,
            values=effects(block, fits)[0],
            parts=parts,
            means=means,
            normal=normal,
            independent_variance=remainder,
            deviations=drawn,
            influence=None if drawn is None else add_up(influences).rescaled(drawn.var(axis=0))[0],
        )

    def join(self, layout: Layout) -> Joint:
        blocks = [block for block in layout.blocks if isinstance(block, ModelEstimates)]
        factors = [cluster_factor(layout.placed_normals())]
        factors += [f for b in blocks for f in independent_factors(b.cells, b.independent_variance)]
        centre = layout.centre()
        draws = FactorDistribution(centre, factors, self.draws, self.seed).draws
        means = [(block.cells, mean) for block in blocks for mean in block.means]
        sums = bootstrap_sums(_bootstrap_terms(layout), self.draws, self.seed)
        for (cells, _), drawn in zip(means, sums, strict=False):
            draws[:, cells] += drawn[:, 1:] / drawn[:, :1]
        draws[:, len(layout.post) :] = np.hstack(sums[len(means) :])
        for block in blocks:
            if block.deviations is not None:
                draws[:, block.cells] += block.deviations
        influence = Influence.of(partial(_influence_terms, layout), len(centre), exact=False)
        return Joint(centre, draws, influence=influence)

    def errors_of_means(self, layout: Layout) -> Joint:
        beside = [_with_mass(means.shares, means.influence) for means in layout.means]
        sums = bootstrap_sums(_bootstrap_terms(layout), self.draws, self.seed, beside)
        draws = np.empty((self.draws, layout.mean_count))
        for means, drawn in zip(layout.means, sums, strict=True):
            draws[:, means.columns] = drawn[:, 1:] / drawn[:, :1]
        influence = Influence.of({OWN: layout.placed_means()}.copy, layout.mean_count, exact=False)
        return Joint(np.zeros(layout.mean_count), draws, influence=influence)


def _influence_terms(layout: Layout) -> ErrorTerms:
    """The bootstrap's linear part. The function's own draws go as the controls' residuals do."""
    terms = {OWN: [*layout.placed_normals(), *layout.placed_sizes()]}
    for block in layout.blocks:
        assert isinstance(block, ModelEstimates)
        terms[OWN] += [Placed(block.cells, mean.totals) for mean in block.means]
        if block.influence is not None:
            terms[OWN].append(Placed(block.cells, block.influence))
        sds = np.sqrt(np.broadcast_to(block.independent_variance, len(block.cells)))
        terms |= private("function", block.cells, np.diag(sds))
    return terms


def _bootstrap_terms(layout: Layout) -> list[ByCluster]:
    """Each fold's mean over its target, and then the sizes."""
    blocks = [block for block in layout.blocks if isinstance(block, ModelEstimates)]
    return [*(_with_mass(*mean) for block in blocks for mean in block.means), *layout.sizes]


def _with_mass(mass: Floats, totals: ByCluster) -> ByCluster:
    return ByCluster(totals.clusters, np.c_[mass, totals.values])


def _influence(group: Group, fit: Contribution, weights: Floats) -> ByCluster:
    return by_cluster(group.clusters, weights * fit.terms.residuals)


def _figures(block: Block, fits: list[Contribution], estimates: Estimates) -> Figures:
    """The variance that the posterior gives the controls, over what their residuals show.

    It falls far below one under clustering, unequal noise, or a weak signal: the paper plugs in
    the level μ, whose share of the weights is put back here.
    """
    assert estimates.normal is not None
    variance = estimates.normal.squares() + estimates.independent_variance
    if estimates.deviations is not None:
        variance = variance + estimates.deviations.var(axis=0)
    influences = []
    for (role, group), fit in zip(block.comparisons, fits, strict=True):
        weights = fit.terms.weights[0]
        given = group.weights
        through_level = np.outer(given / given.sum(), 1 - weights.sum(axis=0))
        influences.append(_influence(group, fit, role.sign * (weights + through_level)))
    sampling = add_up(influences).squares()
    return Figures(
        model_variance_share=np.where(sampling > 0, ratio(variance, sampling), 1.0),
        degrees_of_freedom=pooled_part(estimates.parts).dof,
    )


def _bootstrap_mean(effects: Floats, shares: Floats, clusters: Ints) -> BootstrapMean:
    """The target's unit effects, resampled by cluster among those that have a share."""
    effects = effects[shares > 0]
    clusters = clusters[shares > 0]
    shares = shares[shares > 0]
    effects = effects - effects[0]  # So that equal effects centre to exactly zero.
    centred = shares[:, None] * (effects - np.average(effects, axis=0, weights=shares))
    mass = by_cluster(clusters, shares / shares.sum()).values
    return BootstrapMean(mass, by_cluster(clusters, centred))


def _function_variance(
    posterior: GaussianPosterior, functional: Floats, shares: Floats, clusters: Ints
) -> Floats:
    """E (wˢ - g)'V(wˢ - g) over the bootstrap weights wˢ: its value at their mean, plus E δ'Vδ.

    δ's covariance is that of centred independent terms of variance E[wⱼ²]/2, exactly so for equal
    clusters.
    """
    treated = shares > 0
    total = shares.sum()
    distinct, masses = by_cluster(clusters[treated], shares[treated] / total)
    mean, variance = bootstrap_moments(masses)
    position = np.searchsorted(distinct, clusters[treated])
    expected, factors = np.zeros((2, len(shares)))
    expected[treated] = shares[treated] / total * (mean / masses)[position]
    factors[treated] = ((1 + variance / mean**2) / 2)[position]
    at_mean = posterior.variance(functional - shares + total * expected)
    return at_mean + total**2 * posterior.spread(expected, clusters, factors)


def _function_draws(
    posterior: LaplacePosterior,
    functional: Floats,
    shares: Floats,
    clusters: Ints,
    draws: int,
    rng: np.random.Generator,
) -> Floats:
    """-(wˢ - g)'(mˢ - m̄), for a link under which this is not linear in the process.

    It is uncorrelated with the bootstrap of the residuals, so it takes weights of its own.
    """
    distinct, position = np.unique(clusters, return_inverse=True)
    deviations = np.empty((draws, 1))
    for part in chunks(draws, 1_000_000 // len(shares)):
        size = part.stop - part.start
        weights = rng.standard_exponential((size, len(distinct)))[:, position] * shares
        weights *= shares.sum() / weights.sum(axis=1, keepdims=True)
        errors = posterior.sample(size, rng) - posterior.mean[:, 0]
        deviations[part, 0] = -((weights - shares + functional) * errors).sum(axis=1)
    return deviations
