"""What the variance rule is told about some linear estimates."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from didbayes.arrays import Flags, Floats, Grouping, Ints, ratio
from didbayes.joint.estimates import ByCluster
from didbayes.variance.runs import Runs


@dataclass(frozen=True, kw_only=True)
class Rows:
    """Estimate (k, m) is Σᵢ cᵢₖₘ yᵢₘ, for estimand k and outcome m.

    The rows may be those of several blocks, one after another, whose estimates have nothing to do
    with each other. All have the same number of groups, and a cluster counts anew in each.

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
    starts
        The first row of each block.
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
    starts: Ints = field(default_factory=lambda: np.zeros(1, dtype=int))

    @cached_property
    def blocks(self) -> Runs:
        return Runs(self.starts, len(self.clusters))

    @cached_property
    def by_cluster(self) -> Grouping:
        offsets = np.arange(len(self.starts)) * (self.clusters.max() + 1)
        return Grouping(self.clusters + self.blocks.spread(offsets))

    @cached_property
    def cluster_blocks(self) -> Runs:
        """The blocks, as runs of clusters."""
        starts = np.minimum.reduceat(self.by_cluster.position, self.starts)
        return Runs(starts, len(self.by_cluster.distinct))

    @cached_property
    def cluster_numbers(self) -> Ints:
        """Those that the data set has for them."""
        numbers = np.empty_like(self.by_cluster.distinct)
        numbers[self.by_cluster.position] = self.clusters
        return numbers

    @property
    def group_count(self) -> int:
        return int(self.groups[-1]) + 1

    @cached_property
    def parts(self) -> Grouping:
        """A part is one group's rows in one cluster."""
        return Grouping(self.by_cluster.position * self.group_count + self.groups)

    @cached_property
    def part_clusters(self) -> Ints:
        """For each part, its place in `by_cluster`."""
        return self.parts.distinct // self.group_count

    @cached_property
    def group_runs(self) -> Runs:
        """Each block's groups in turn."""
        changes = (self.groups[1:] != self.groups[:-1]).nonzero()[0]
        return Runs(np.append(0, changes + 1), len(self.groups))

    @cached_property
    def treated_clusters(self) -> Flags:
        """For each cluster, whether it holds a treated row."""
        return np.bincount(self.by_cluster.position, self.treated) > 0

    def influence(self, coefficients: Floats) -> Floats:
        """uⱼ = Σ cᵢeᵢ over all the groups in cluster j (method.md, equation 8)."""
        terms = (coefficients * self.residuals[:, None]).reshape(len(self.residuals), -1)
        return self.by_cluster.sum(terms)

    def split(self, values: Floats, kept: Flags, factors: Floats | None = None) -> list[ByCluster]:
        """From a row for each cluster, each block's terms of those `kept`, times its `factors`."""
        runs = Runs.of_lengths(self.cluster_blocks.sum(kept))
        numbers, values = self.cluster_numbers[kept], values.compress(kept, axis=0)
        if factors is not None:
            values *= runs.spread(factors)
        return [ByCluster(numbers[run], values[run]) for run in runs.slices]

    def side_by_side(self, values: Floats) -> Floats:
        """From a row for each part, one for each cluster, with columns for each group."""
        groups = self.group_count
        spread = np.zeros((len(self.treated_clusters) * groups, values.shape[1]))
        spread[self.parts.distinct] = values
        return spread.reshape(-1, groups * values.shape[1])


def centre_by_function(
    values: Floats, weights: Floats, basis: Floats, groups: Runs
) -> tuple[Floats, Floats]:
    """Each group's smoother S = wB/Σ wB, and its `values` y (rows × outcomes) less B S'y."""
    masses = weights[:, None] * basis
    smoother = ratio(masses, groups.totals(masses))
    # So that equal values centre to exactly zero.
    centred = groups.spread(values[groups.starts]) * basis.sum(axis=1, keepdims=True)
    np.subtract(values, centred, out=centred)
    centred -= groups.times_each(basis, groups.products(smoother, centred))
    return smoother, centred
