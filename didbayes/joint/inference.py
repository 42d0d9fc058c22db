"""What the pipeline asks of a kind of inference. Each estimator has its own kinds."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from didbayes.arrays import Flags, Floats, Ints
from didbayes.cells.estimated import TreatedValues
from didbayes.joint.distribution import Joint
from didbayes.joint.estimates import ByCluster, Estimates, Placed, TreatedMeans, treated_means


@dataclass(frozen=True)
class Layout:
    """The columns of a fit's distribution: one per estimated cell, and then one per size.

    The `cells` of each block are its columns. The other arrays run over the cells, as they do in
    `CellIndex`. `treated` has an entry for each block, or none.
    """

    blocks: list[Estimates]
    cohort_index: Ints
    size_index: Ints
    pools: Ints
    noise_kinds: Ints
    post: Flags
    sizes: list[ByCluster]
    treated: list[TreatedValues]

    @property
    def mean_count(self) -> int:
        return sum(len(block.cells) * len(block.values) for block in self.treated)

    @cached_property
    def means(self) -> list[TreatedMeans]:
        """One for each block, or none."""
        return [_summed(block, len(self.post)) for block in self.treated if block.values]

    def centre(self) -> Floats:
        values = np.empty(len(self.post))
        for block in self.blocks:
            values[block.cells] = block.values
        return np.append(values, [size.values.sum() for size in self.sizes])

    def placed_sizes(self) -> list[Placed]:
        """Only ratios of the sizes are ever used, so their influence needs no centring."""
        first = len(self.post)
        return [Placed(np.array([first + number]), size) for number, size in enumerate(self.sizes)]

    def placed_means(self) -> list[Placed]:
        return [Placed(means.columns, means.influence) for means in self.means]

    def placed_normals(self) -> list[Placed]:
        return [Placed(b.cells, b.normal) for b in self.blocks if b.normal is not None]


def _summed(block: TreatedValues, cells: int) -> TreatedMeans:
    columns = cells * np.arange(len(block.values))[:, None] + block.cells
    return treated_means(columns.ravel(), block.clusters, block.shares, np.hstack(block.values))


@dataclass(frozen=True)
class Inference(ABC):
    """Turns estimates and their error terms into one joint distribution."""

    draws: int
    seed: int

    name: ClassVar[str]
    """As `inference=` spells it."""
    label: ClassVar[str]
    """As summaries print it."""
    simulated: ClassVar[bool] = True
    """Whether intervals come from the draws."""
    borrows_noise: ClassVar[bool] = False
    """Whether a small target's variance is made whole from the controls' noise."""
    few_treated: ClassVar[str] = (
        "Such an interval is too narrow; did_bayes with inference='robust' allows for it."
    )
    """What a warning of few treated units or clusters adds."""

    def target_mass(self, weights: Floats, clusters: Ints) -> Floats:
        """Each unit's weight in the estimand."""
        return weights

    def notes(self, cluster_sizes: Ints) -> list[str]:
        """What the reader of a summary should know."""
        return []

    @abstractmethod
    def join(self, layout: Layout) -> Joint:
        """The distribution of the layout's columns."""

    @abstractmethod
    def errors_of_means(self, layout: Layout) -> Joint:
        """The errors of the layout's `means`, centred on zero, and paired with `join`'s draws."""
