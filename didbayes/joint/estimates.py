"""What an estimator hands on: enough to draw its cells jointly with all others."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from didbayes.arrays import Floats, Ints, grouping, ratio


class ByCluster(NamedTuple):
    """One row of `values` for each of `clusters`, and one column per cell."""

    clusters: Ints
    values: Floats

    def squares(self) -> Floats:
        """The variance of Σⱼ Zⱼ valuesⱼ, for each cell."""
        return (self.values**2).sum(axis=0)


def by_cluster(clusters: Ints, values: Floats) -> ByCluster:
    """Sum the rows of `values` within clusters."""
    distinct, summing = grouping(clusters)
    return ByCluster(distinct, summing @ values)


def add_up(terms: list[ByCluster]) -> ByCluster:
    """Groups can share clusters, so their terms are summed before anything is squared."""
    if len(terms) == 1:
        return terms[0]
    return by_cluster(*(np.concatenate(parts) for parts in zip(*terms, strict=True)))


class Ratio(NamedTuple):
    """A Bayesian-bootstrap mean: Σ eⱼ totalsⱼ / Σ eⱼ massⱼ, which is zero at e = 1."""

    clusters: Ints
    mass: Floats
    totals: Floats


class VariancePart(NamedTuple):
    """What one group adds to each cell's variance, and the degrees of freedom behind that."""

    variance: Floats
    freedom: Floats


def pooled_part(parts: list[VariancePart]) -> VariancePart:
    """The sum of independent parts, with Satterthwaite's degrees of freedom."""
    total = np.sum([part.variance for part in parts], axis=0)
    wobble = np.sum([ratio(part.variance, total) ** 2 / part.freedom for part in parts], axis=0)
    return VariancePart(total, np.where(total > 0, ratio(1.0, wobble), parts[-1].freedom))


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """The estimates of some cells of one cohort, and the terms of their deviations in a draw.

    Each term is optional; docs/method.md gives their formulas.

    Attributes
    ----------
    parts
        The variance by group: the target's, and then each comparison's.
    ratios, shift
        Bootstrap means over the target, and a constant that is subtracted from them.
    resampled
        Adds Σ (eⱼ - 1) valuesⱼ.
    normal
        Adds Σ Zⱼ valuesⱼ, with normals that all cells share.
    cohort_normal
        The same, with normals that only the cohort's cells share.
    own_variance
        Adds an independent normal.
    deviations
        Draws × cells that the estimator had to simulate itself.
    """

    cells: Ints
    values: Floats
    parts: list[VariancePart]
    ratios: list[Ratio] = field(default_factory=list)
    shift: Floats | float = 0.0
    resampled: ByCluster | None = None
    normal: ByCluster | None = None
    cohort_normal: ByCluster | None = None
    own_variance: Floats | float = 0.0
    deviations: Floats | None = None
