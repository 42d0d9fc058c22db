"""The jackknife of an average, in which the cohorts are weighed again without each cluster."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from didbayes.arrays import Floats, Ints, ratio
from didbayes.joint.distribution import Joint, times
from didbayes.joint.estimates import ByCluster
from didbayes.joint.factors import Factor, FactorDistribution
from didbayes.joint.influence import OWN, Influence


@dataclass(frozen=True, kw_only=True)
class JackknifeDistribution(FactorDistribution):
    """Its one factor has a row for each of `clusters`: how far the estimates fall without it.

    `shares` (clusters × cells) are those of the cells' treated units. `column_shares` has them for
    each column, and is zero for a size.
    """

    clusters: Ints
    shares: Floats
    column_shares: Floats

    def averaged(self, weights: Any, on_cells: Any) -> Joint:
        """A cluster's weight goes to the rest of an average, and not to its own cohort alone."""
        ((_, loadings),) = self.factors
        left = 1 - times(self.shares, on_cells)
        root = times(loadings * (1 - self.column_shares), weights) * ratio(left > 1e-9, left)
        estimates = times(self.estimates[None], weights)[0]
        factor = Factor(np.arange(len(estimates)), root)
        influence = Influence.known({OWN: ByCluster(self.clusters, root)}, len(estimates))
        return FactorDistribution(
            estimates, [factor], self.size, self.seed, closed_form=True, influence=influence
        )
