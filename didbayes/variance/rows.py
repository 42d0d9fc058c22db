"""What the variance rule is told about some linear estimates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from didbayes.arrays import Flags, Floats, Grouping, Ints, ratio
from didbayes.joint.estimates import ByCluster


@dataclass(frozen=True, kw_only=True)
class Rows:
    """Estimate (k, m) is Σᵢ cᵢₖₘ yᵢₘ, for estimand k and outcome m.

    Attributes
    ----------
    coefficients
        Rows × estimands × outcomes; the last axis may have length one.
    residuals
        Rows × outcomes. Within a group they are y - `basis` @ `smoother`' y.
    basis, smoother
        Rows × functions. For a group's mean they are ones and the rows' shares of its weight.
    units
        A unit has the same number in every block.
    groups
        Numbered from zero. A group's rows lie together.
    treated
        The rows whose noise the treatment may have changed.
    past
        How noisy each row's cluster used to be, or NaN.
    halves
        Zero or one, as if at random, and the same for a unit in every block. It is given only where
        an effect for each cluster has taken up the mean of its one untreated group.
    """

    coefficients: Floats
    residuals: Floats
    basis: Floats
    smoother: Floats
    weights: Floats
    units: Ints
    clusters: Ints
    groups: Ints
    treated: Flags
    past: Floats
    halves: Ints | None = None

    @cached_property
    def by_cluster(self) -> Grouping:
        return Grouping(self.clusters)

    @cached_property
    def parts(self) -> Grouping:
        """A part is one group's rows in one cluster."""
        return Grouping(self.by_cluster.position * (self.groups[-1] + 1) + self.groups)

    @cached_property
    def group_slices(self) -> list[slice]:
        ends = np.searchsorted(self.groups, np.arange(self.groups[-1] + 2))
        return list(map(slice, ends[:-1], ends[1:]))

    @cached_property
    def treated_clusters(self) -> Flags:
        """For each cluster, whether it holds a treated row."""
        return np.bincount(self.by_cluster.position, self.treated) > 0

    def influence(self, coefficients: Floats) -> ByCluster:
        """uⱼ = Σ cᵢeᵢ over all the groups in cluster j (method.md, equation 8)."""
        terms = (coefficients * self.residuals[:, None]).reshape(len(self.residuals), -1)
        return ByCluster(self.by_cluster.distinct, self.by_cluster.sum(terms))

    def side_by_side(self, values: Floats) -> Floats:
        """From a row for each part, one for each cluster, with columns for each group."""
        groups = len(self.group_slices)
        spread = np.zeros((len(self.treated_clusters) * groups, values.shape[1]))
        spread[self.parts.distinct] = values
        return spread.reshape(-1, groups * values.shape[1])


def centre_by_function(values: Floats, weights: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """One group's smoother S = wB/Σ wB, and its `values` y (rows × outcomes) less B S'y."""
    smoother = ratio(weights[:, None] * basis, weights @ basis)
    # So that equal values centre to exactly zero.
    values = values - values[0] * basis.sum(axis=1, keepdims=True)
    return smoother, values - basis @ (smoother.T @ values)
