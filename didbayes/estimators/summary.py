"""What an estimator hands on: enough to draw its cells jointly with all others."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from didbayes.arrays import Floats, Ints, grouping


class ByCluster(NamedTuple):
    """One row of `values` for each of `clusters`, and one column per cell."""

    clusters: Ints
    values: Floats


def by_cluster(clusters: Ints, values: Floats) -> ByCluster:
    """Sum the rows of `values` within clusters."""
    distinct, summing = grouping(clusters)
    return ByCluster(distinct, summing @ values)


class Ratio(NamedTuple):
    """A Bayesian-bootstrap mean: Σ eⱼ totalsⱼ / Σ eⱼ massⱼ, which is zero at e = 1."""

    clusters: Ints
    mass: Floats
    totals: Floats


class Freedom(NamedTuple):
    """How well each cell's variance is itself known, as Satterthwaite degrees of freedom."""

    treated_share: Floats
    treated: Floats
    control: Floats

    def overall(self) -> Floats:
        share = self.treated_share
        return 1 / (share**2 / self.treated + (1 - share) ** 2 / self.control)


@dataclass(frozen=True, kw_only=True)
class Summary:
    """The estimates of some cells of one cohort, and the terms of their deviations in a draw.

    Each term is optional; docs/method.md gives their formulas.

    Attributes
    ----------
    ratios, shift
        Bootstrap means over the treated, and a constant that is subtracted from them.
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
    widen
        Whether to give the draws Student tails for `freedom`.
    """

    cells: tuple[int, ...]
    estimates: Floats
    freedom: Freedom
    ratios: list[Ratio] = field(default_factory=list)
    shift: Floats | float = 0.0
    resampled: ByCluster | None = None
    normal: ByCluster | None = None
    cohort_normal: ByCluster | None = None
    own_variance: Floats | float = 0.0
    deviations: Floats | None = None
    widen: bool = False


SCORE_BINS = np.linspace(0, 1, 41)


@dataclass(frozen=True, kw_only=True)
class CellReport:
    """How one cell was fitted. Arrays over columns follow the design matrix; NaN is "not used"."""

    figures: dict[str, Any]
    lengthscales: Floats | None = None
    balance: Floats | None = None
    """Columns × (treated mean, control mean, weighted control mean, pooled s.d.)."""
    score_counts: Floats | None = None
    """(Controls, treated) × `SCORE_BINS`."""
    columns: dict[str, Ints] = field(default_factory=dict)
    """The columns that are "constant", "unsupported", "beyond_range" or "outlying"."""


@dataclass
class PoolFit:
    """Everything that fitting one pool of blocks produced."""

    summaries: list[Summary] = field(default_factory=list)
    reports: dict[int, CellReport] = field(default_factory=dict)
    used_units: list[Ints] = field(default_factory=list)
    treated_units: list[tuple[tuple[int, ...], Ints]] = field(default_factory=list)
    trimmed_units: list[Ints] = field(default_factory=list)
    messages: list[str] = field(default_factory=list)
