"""The classical kinds of inference."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from didbayes.arrays import Floats, Ints, ratio
from didbayes.joint.bootstrap import exponential_blocks
from didbayes.joint.distribution import Joint
from didbayes.joint.estimates import Estimates, Placed
from didbayes.joint.factors import (
    Factor,
    FactorDistribution,
    cluster_factor,
    factors_beside,
    stack,
)
from didbayes.joint.inference import Inference, Layout
from didbayes.joint.influence import OWN, ErrorTerms, Influence, Kind, Normals
from didbayes.joint.jackknife import JackknifeDistribution

# Given a weight for each draw (rows) and cluster, the estimates of each draw.
Refit = Callable[[Floats], Floats]


@dataclass(frozen=True)
class ClassicInference(Inference):
    """`clusters` counts those of the whole data set."""

    clusters: int

    @abstractmethod
    def complete(self, analytic: Estimates, refit: Refit, units: int) -> Estimates:
        """The terms of the draws, given those of the influence function and a way to refit."""


class AnalyticInference(ClassicInference):
    """The normal distribution with the influence functions' covariance."""

    name = label = "analytic"
    simulated = False

    def complete(self, analytic: Estimates, refit: Refit, units: int) -> Estimates:
        return analytic

    def join(self, layout: Layout) -> Joint:
        factor = cluster_factor(self._terms(layout))
        return self._normal(layout.centre(), [factor], self._influence(layout))

    def errors_of_means(self, layout: Layout) -> Joint:
        factors = list(factors_beside(self._terms(layout), layout.placed_means()))
        influence = Influence.of({OWN: layout.placed_means()}.copy, layout.mean_count)
        return self._normal(np.zeros(layout.mean_count), factors, influence)

    def _influence(self, layout: Layout) -> Influence:
        return Influence.of({OWN: self._terms(layout)}.copy, len(layout.centre()))

    def _terms(self, layout: Layout) -> list[Placed]:
        return [*layout.placed_normals(), *layout.placed_sizes()]

    def _normal(self, estimates: Floats, factors: list[Factor], influence: Influence) -> Joint:
        return FactorDistribution(
            estimates, factors, self.draws, self.seed, closed_form=True, influence=influence
        )


class FixedSharesInference(AnalyticInference):
    """Averages weigh the cells by sizes that count as known, as a regression's do."""

    def _terms(self, layout: Layout) -> list[Placed]:
        return layout.placed_normals()


class JackknifeInference(AnalyticInference):
    """Normal, with the change from leaving out a cluster as its influence."""

    name = label = "jackknife"

    def join(self, layout: Layout) -> Joint:
        shares = self._shares(layout)
        of_sizes = np.zeros((len(shares), len(layout.sizes)))
        correction = np.sqrt(1 - 1 / len(self._clusters(layout)))
        sizes = [Placed(columns, term.times(correction)) for columns, term in layout.placed_sizes()]
        terms = [*layout.placed_normals(), *sizes]
        return self._distribution(layout, layout.centre(), terms, np.hstack([shares, of_sizes]))

    def errors_of_means(self, layout: Layout) -> Joint:
        terms = []
        for means, (_, of_effects) in zip(layout.means, layout.placed_normals(), strict=True):
            growth = ratio(np.sqrt(1 - 1 / len(of_effects.clusters)), 1 - means.shares)
            terms.append(Placed(means.columns, means.influence.times(growth[:, None])))
        return self._distribution(layout, np.zeros(layout.mean_count), terms, self._shares(layout))

    def _distribution(
        self, layout: Layout, estimates: Floats, terms: list[Placed], column_shares: Floats
    ) -> Joint:
        columns = np.arange(len(estimates))
        factor = Factor(columns, stack(terms, self._clusters(layout), columns))
        return JackknifeDistribution(
            estimates,
            [factor],
            self.draws,
            self.seed,
            closed_form=True,
            influence=Influence.of({OWN: terms}.copy, len(estimates)),
            clusters=self._clusters(layout),
            shares=self._shares(layout),
            column_shares=column_shares,
        )

    def _clusters(self, layout: Layout) -> Ints:
        return np.unique(np.concatenate([term.clusters for _, term in self._terms(layout)]))

    def _shares(self, layout: Layout) -> Floats:
        """Clusters × cells: each one's share of the cell's cohort."""
        terms = [
            Placed(np.array([cell]), layout.sizes[size].times(1 / layout.sizes[size].values.sum()))
            for cell, size in enumerate(layout.size_index)
        ]
        return stack(terms, self._clusters(layout), np.arange(len(terms)))


class PlaceboInference(FixedSharesInference):
    """Normal, with the estimates' covariance over placebo policies among the controls."""

    name = label = "placebo"
    few_treated = "Such an interval assumes that a treated {noun} is as noisy as a control one."

    def errors_of_means(self, layout: Layout) -> Joint:
        """Placebos ask about these very treated units, whose means are known."""
        influence = Influence.known({}, layout.mean_count)
        return self._normal(np.zeros(layout.mean_count), [], influence)

    def _influence(self, layout: Layout) -> Influence:
        """A placebo is no cluster, so the controls' own errors show how the estimates err."""
        terms: ErrorTerms = {}
        for block in layout.blocks:
            assert block.influence is not None
            cohort = int(layout.size_index[block.cells[0]])
            normals = Normals(Kind.BORROWED, cohort, tuple(layout.sizes[cohort].clusters.tolist()))
            terms.setdefault(normals, []).append(Placed(block.cells, block.influence))
        return Influence.of(terms.copy, len(layout.centre()), exact=False)


class BootstrapInference(ClassicInference):
    """A refit under each draw of Bayesian-bootstrap weights."""

    name = "bayesian_bootstrap"
    label = "Bayesian bootstrap"

    def complete(self, analytic: Estimates, refit: Refit, units: int) -> Estimates:
        batches = exponential_blocks(self.draws, self.clusters, self.seed, units)
        replicates = np.concatenate([refit(batch) for batch in batches])
        return replace(
            analytic,
            normal=None,
            deviations=replicates - analytic.values,
            influence=analytic.normal,
        )

    def join(self, layout: Layout) -> Joint:
        """The sizes get the weights that the cells were refitted under."""
        centre = layout.centre()
        sizes = layout.placed_sizes()
        draws = np.tile(centre, (self.draws, 1))
        for block in layout.blocks:
            assert block.deviations is not None
            draws[:, block.cells] += block.deviations
        columns = np.arange(len(layout.post), len(centre))
        loadings = stack(sizes, np.arange(self.clusters), columns)
        batches = exponential_blocks(self.draws, self.clusters, self.seed)
        draws[:, columns] = np.concatenate([batch @ loadings for batch in batches])
        terms = [Placed(b.cells, b.influence) for b in layout.blocks if b.influence is not None]
        influence = Influence.of({OWN: [*terms, *sizes]}.copy, len(centre), exact=False)
        return Joint(centre, draws, influence=influence)

    def errors_of_means(self, layout: Layout) -> Joint:
        batches = []
        for weights in exponential_blocks(self.draws, self.clusters, self.seed):
            errors = np.empty((len(weights), layout.mean_count))
            for columns, shares, (clusters, influence) in layout.means:
                drawn = weights[:, clusters]
                errors[:, columns] = drawn @ influence / (drawn @ shares)[:, None]
            batches.append(errors)
        terms = Influence.of({OWN: layout.placed_means()}.copy, layout.mean_count, exact=False)
        return Joint(np.zeros(layout.mean_count), np.concatenate(batches), influence=terms)


INFERENCE = {kind.name: kind for kind in (AnalyticInference, BootstrapInference)}
