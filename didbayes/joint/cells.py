"""All the estimated cells of a fit, with their joint distribution."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from didbayes.arrays import Floats, Ints
from didbayes.cells.estimated import CellIndex, TreatedValues
from didbayes.cells.timing.base import Size
from didbayes.cells.trends.links import IdentityLink
from didbayes.errors import DataError
from didbayes.joint.distribution import Joint
from didbayes.joint.estimates import (
    Estimates,
    VariancePart,
    by_cluster,
    pooled_part,
)
from didbayes.joint.inference import Inference, Layout
from didbayes.joint.means import DeferredErrors, MeanErrors
from didbayes.joint.scale import Scale
from didbayes.joint.weights import stack_weights


@dataclass(frozen=True, kw_only=True)
class Cells(CellIndex):
    """The estimated cells, and the distribution of them and of their sizes in averages.

    Attributes
    ----------
    joint
        It has one column per cell, and then one per size.
    means
        The errors of `observed`, and then of each column of `doses`, where there are such.
    target, comparisons
        Each cell's variance, split between its two arms.
    borrows_noise
        Whether the variance of a small target draws on the controls' noise.
    """

    joint: Joint
    means: MeanErrors
    target: VariancePart
    comparisons: VariancePart
    borrows_noise: bool

    @property
    def sizes(self) -> Floats:
        return self.joint.estimates[len(self.times) :]

    @property
    def cell_sizes(self) -> Floats:
        return self.sizes[self.size_index]

    @property
    def scale(self) -> Scale | None:
        if self.observed is None:
            return None
        errors = DeferredErrors.of(self._errors_of_observed, len(self.times), self.joint)
        return Scale(self.observed, 1.0 * self.signs, self.link, errors)

    def errors(self, kind: int, on_cells: Any, on_means: Any, on_joint: Any = None) -> Joint:
        """The errors of combinations of the cells' means of one `kind`, and of `joint`'s columns.

        They belong to averages with the weights `on_cells`. The kinds are numbered as in `means`,
        or from the end.
        """
        blocks = [sparse.csr_array(on_means.shape)] * (len(self.means.kept) // len(self.times))
        blocks[kind] = on_means
        errors = self.means.averaged(stack_weights(blocks), on_cells)
        if on_joint is None:
            return errors
        errors = errors.plus(self.joint.averaged(on_joint, on_cells))
        return errors.rescaled(np.zeros(on_means.shape[1]), np.ones(on_means.shape[1]))

    def _errors_of_observed(self) -> Joint:
        each_cell = sparse.eye(len(self.times), format="csr")
        return self.errors(0, each_cell, each_cell)

    def effects(self) -> Joint:
        """The distribution of the cells alone."""
        return self.joint.select(slice(len(self.times)))

    def shown(self) -> tuple[Joint, Scale | None]:
        """The distribution of the cells in levels, and their scale."""
        scale = self.scale
        return self.effects() if scale is None else scale.shown(self.effects()), scale

    def as_assumed(self) -> "Cells":
        """With the effects on the scale of the assumption about trends."""
        if self.observed is None or self.link.is_linear:
            return self
        effects = self.joint.estimates[: len(self.times)]
        assumed, slopes = self.link.forward(effects, self.observed, 1.0 * self.signs)
        joint = self.joint.rescaled(
            np.append(assumed, self.sizes), np.append(slopes, np.ones(len(self.sizes)))
        )
        target, comparisons = (
            part._replace(variance=part.variance * slopes**2)
            for part in (self.target, self.comparisons)
        )
        return replace(
            self,
            joint=joint,
            target=target,
            comparisons=comparisons,
            link=IdentityLink(),
            observed=None,
        )

    def subset(self, kept: Ints, joint: Joint) -> "Cells":
        """Some of the cells, with a new distribution of them and of all the sizes."""
        means = self.means.kept.reshape(-1, len(self.times))[:, kept]
        return replace(
            self,
            joint=joint,
            means=replace(self.means, kept=means.ravel()),
            cohorts=self.cohorts[kept],
            times=self.times[kept],
            bases=self.bases[kept],
            signs=self.signs[kept],
            cohort_index=self.cohort_index[kept],
            size_index=self.size_index[kept],
            pools=self.pools[kept],
            noise_kinds=self.noise_kinds[kept],
            targets=[self.targets[cell] for cell in kept],
            observed=None if self.observed is None else self.observed[kept],
            target=self.target.only(kept),
            comparisons=self.comparisons.only(kept),
        )


def join_cells(
    index: CellIndex,
    sizes: list[Size],
    treated: list[TreatedValues],
    estimates: list[Estimates],
    inference: Inference,
) -> Cells:
    """Put the blocks' estimates, whose cells are numbered as planned, in one distribution."""
    numbers = np.concatenate([part.cells for part in estimates])
    order = np.argsort(numbers)
    estimated = numbers[order]
    layout = Layout(
        blocks=[replace(part, cells=estimated.searchsorted(part.cells)) for part in estimates],
        cohort_index=index.cohort_index,
        size_index=index.size_index,
        pools=index.pools,
        noise_kinds=index.noise_kinds,
        post=index.times >= index.cohorts,
        sizes=[by_cluster(size.clusters, size.masses[:, None]) for size in sizes],
        treated=treated,
    )
    joint = inference.join(layout)
    require_finite(joint)

    def in_order(parts: list[VariancePart]) -> VariancePart:
        return VariancePart(*(np.concatenate(field)[order] for field in zip(*parts, strict=True)))

    return Cells(
        **vars(index),
        joint=joint,
        means=MeanErrors.of(layout, inference),
        target=in_order([part.parts[0] for part in estimates]),
        comparisons=in_order([pooled_part(part.parts[1:]) for part in estimates]),
        borrows_noise=inference.borrows_noise,
    )


def require_finite(joint: Joint) -> None:
    """Floating-point trouble anywhere in a fit is judged by its result."""
    if not joint.is_finite():
        raise DataError(
            "The fit overflowed. Rescale outcomes, covariates or weights that are extreme."
        )
