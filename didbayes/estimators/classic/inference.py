"""The classical kinds of inference."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from didbayes.arrays import Floats
from didbayes.joint import draws
from didbayes.joint.bootstrap import exponential_blocks
from didbayes.joint.estimates import ByCluster, Estimates
from didbayes.joint.inference import Inference
from didbayes.joint.law import Joint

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
    """The normal law with the influence functions' covariance."""

    name = label = "analytic"
    simulated = False

    def complete(self, analytic: Estimates, refit: Refit, units: int) -> Estimates:
        return analytic

    def join(
        self, estimates: list[Estimates], cohorts: list[float], sizes: list[ByCluster]
    ) -> Joint:
        return draws.normal_approximation(estimates, sizes, self.draws, self.seed)


class BootstrapInference(ClassicInference):
    """A refit under each draw of Bayesian-bootstrap weights."""

    name, label = "bayesian_bootstrap", "Bayesian bootstrap"

    def complete(self, analytic: Estimates, refit: Refit, units: int) -> Estimates:
        batches = exponential_blocks(self.draws, self.clusters, self.seed, units)
        replicates = np.concatenate([refit(batch) for batch in batches])
        return replace(analytic, normal=None, deviations=replicates - analytic.values)

    def join(
        self, estimates: list[Estimates], cohorts: list[float], sizes: list[ByCluster]
    ) -> Joint:
        return draws.refitted_bootstrap(estimates, sizes, self.clusters, self.draws, self.seed)


INFERENCE = {kind.name: kind for kind in (AnalyticInference, BootstrapInference)}
