"""What an estimator hands on: enough to draw its cells jointly with all others."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from didbayes.arrays import Flags, Floats, Grouping, Ints, ratio


class ByCluster(NamedTuple):
    """One row of `values` for each of `clusters`, and one column per cell."""

    clusters: Ints
    values: Floats

    def squares(self) -> Floats:
        """The variance of Σⱼ Zⱼ valuesⱼ, for each cell."""
        return np.einsum("jm,jm->m", self.values, self.values)

    def subset(self, kept: Flags) -> "ByCluster":
        return ByCluster(self.clusters[kept], self.values[kept])

    def times(self, factors: Floats | float) -> "ByCluster":
        return ByCluster(self.clusters, self.values * factors)

    def combined(self, weights: Floats) -> "ByCluster":
        """The same for combinations (columns) of the cells."""
        return ByCluster(self.clusters, self.values @ weights)

    def rescaled(self, variance: Floats) -> tuple["ByCluster", Floats]:
        """The same pattern with this variance, and the variance of any cell that has no pattern."""
        squares = self.squares()
        return self.times(np.sqrt(ratio(variance, squares))), np.where(squares > 0, 0.0, variance)


class Placed(NamedTuple):
    """A sum over clusters, and the columns of the distribution that it belongs to."""

    columns: Ints
    term: ByCluster


def by_cluster(clusters: Ints, values: Floats) -> ByCluster:
    """Sum the rows of `values` within clusters."""
    groups = Grouping(clusters)
    return ByCluster(groups.distinct, groups.sum(values))


def add_up(terms: list[ByCluster]) -> ByCluster:
    """Groups can share clusters, so their terms are summed before anything is squared."""
    if len(terms) == 1:
        return terms[0]
    return by_cluster(*(np.concatenate(parts) for parts in zip(*terms, strict=True)))


class TreatedMeans(NamedTuple):
    """Weighted means over one block's treated units, such as those of the outcome and the dose.

    `influence` has Σ wᵢ(vᵢ - v̄) for each cluster, and `shares` Σ wᵢ. Its columns run over the
    block's cells, once for each kind of mean, and are these `columns` of the means' distribution.
    """

    columns: Ints
    shares: Floats
    influence: ByCluster


def treated_means(columns: Ints, clusters: Ints, shares: Floats, values: Floats) -> TreatedMeans:
    """From the units' `shares`, which sum to one, and their `values` (units × columns)."""
    groups = Grouping(clusters)
    values = values - values[0]  # So that equal values centre to exactly zero.
    influence = groups.sum(shares[:, None] * (values - shares @ values))
    return TreatedMeans(columns, groups.sum(shares), ByCluster(groups.distinct, influence))


class VariancePart(NamedTuple):
    """What one group adds to each cell's variance, and the degrees of freedom behind that."""

    variance: Floats
    dof: Floats

    def only(self, cells: Ints | slice) -> "VariancePart":
        return VariancePart(self.variance[cells], self.dof[cells])


def pooled_part(parts: list[VariancePart]) -> VariancePart:
    """The sum of independent parts, with Satterthwaite's degrees of freedom."""
    if len(parts) == 1:
        return parts[0]
    variances, dofs = map(np.array, zip(*parts, strict=True))
    total = variances.sum(axis=0)
    inverse_dof = (ratio(variances, total) ** 2 / dofs).sum(axis=0)
    return VariancePart(total, np.where(total > 0, ratio(1.0, inverse_dof), parts[-1].dof))


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """The estimates of some cells of one cohort, and the terms of their deviations in a draw.

    Each term is optional, and a kind of inference may add its own.

    Attributes
    ----------
    parts
        The variance by group: the target's, and then the comparisons'.
    normal
        Adds Σ Zⱼ valuesⱼ, with normals that all cells share.
    independent_variance
        Adds an independent normal.
    deviations
        Draws × cells that the estimator had to simulate itself.
    influence
        The clusters' terms, where the draws do not come from them.
    """

    cells: Ints
    values: Floats
    parts: list[VariancePart]
    normal: ByCluster | None = None
    independent_variance: Floats | float = 0.0
    deviations: Floats | None = None
    influence: ByCluster | None = None
