"""The classical kinds of inference."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from didbayes.arrays import Floats
from didbayes.joint.bootstrap import exponential_blocks
from didbayes.joint.distribution import Joint
from didbayes.joint.estimates import Estimates
from didbayes.joint.factors import FactorDistribution, cluster_factor, stack
from didbayes.joint.inference import Inference, Layout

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
        factor = cluster_factor([*layout.placed_normals(), *layout.placed_sizes()])
        return FactorDistribution(
            layout.centre(), [factor], self.draws, self.seed, closed_form=True
        )


class JackknifeInference(AnalyticInference):
    """The same distribution, with the change from leaving out a cluster as its influence."""

    name = label = "jackknife"


class PlaceboInference(AnalyticInference):
    """Normal, with the estimates' covariance over placebo policies among the controls."""

    name = label = "placebo"
    few_treated = "Such an interval assumes that a treated {noun} is as noisy as a control one."

    def join(self, layout: Layout) -> Joint:
        factor = cluster_factor(layout.placed_normals())
        return FactorDistribution(
            layout.centre(), [factor], self.draws, self.seed, closed_form=True
        )


class BootstrapInference(ClassicInference):
    """A refit under each draw of Bayesian-bootstrap weights."""

    name = "bayesian_bootstrap"
    label = "Bayesian bootstrap"

    def complete(self, analytic: Estimates, refit: Refit, units: int) -> Estimates:
        batches = exponential_blocks(self.draws, self.clusters, self.seed, units)
        replicates = np.concatenate([refit(batch) for batch in batches])
        return replace(analytic, normal=None, deviations=replicates - analytic.values)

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
        return Joint(centre, draws)


INFERENCE = {kind.name: kind for kind in (AnalyticInference, BootstrapInference)}
