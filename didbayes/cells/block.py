"""What an estimator receives: a target group, and the signed groups that it is compared with.

The effect is Σᵢ wᵢ (yᵢ - Σₖ signₖ mₖ(xᵢ)) over the target, where mₖ is the mean outcome in
comparison k. Each column of weights w asks one question.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from didbayes.arrays import Flags, Floats, Ints, count_distinct

_Rows = TypeVar("_Rows", bound="Group")


@dataclass(frozen=True, kw_only=True)
class Group:
    """Some units, one to a row.

    `outcomes` has a column per cell. `questions` has a column per question: a function of the unit
    by which its weight is multiplied. The first is all ones, and asks for the ATT. Units with
    equal covariates have the same number in `points`. `variation` is the value of `by`, or the
    dose, that the other questions are functions of.
    """

    units: Ints
    outcomes: Floats
    covariates: Floats
    points: Ints
    weights: Floats
    questions: Floats
    clusters: Ints
    scores: Floats | None = None
    folds: Ints | None = None
    variation: Floats | None = None

    def __len__(self) -> int:
        return len(self.units)

    @cached_property
    def cluster_count(self) -> int:
        return count_distinct(self.clusters)

    def keep(self: _Rows, kept: Flags) -> _Rows:
        """Some of the units."""
        arrays = ((field.name, getattr(self, field.name)) for field in fields(self))
        return replace(self, **{k: v[kept] for k, v in arrays if isinstance(v, np.ndarray)})


class Role(NamedTuple):
    """A group's part in a cell: its mean outcome enters the counterfactual with this `sign`.

    `source` is the cohort of a control group, or None for another group of the target's cohort.
    Where several control cohorts serve, each one's signs are scaled by its share of the work.
    """

    name: str
    sign: float
    source: float | None = np.inf


class Comparison(NamedTuple):
    """A group that the target is compared with."""

    role: Role
    group: Group


@dataclass(frozen=True, kw_only=True)
class Pair(Group):
    """One comparison's units followed by the target's, with weights of mean one.

    Within a pair the target counts as `treated` and the comparison as controls, whatever they are.
    `control_weights` have mean one on their own, and so are the same against any target.
    """

    treated: Flags
    control_weights: Floats
    resolution: float

    @cached_property
    def n_control(self) -> int:
        return int((~self.treated).sum())

    @property
    def controls(self) -> slice:
        return slice(self.n_control)

    @property
    def target(self) -> slice:
        return slice(self.n_control, None)

    @cached_property
    def flat_controls(self) -> Flags:
        """For each cell, whether all the controls have one outcome."""
        return np.ptp(self.outcomes[self.controls], axis=0) <= self.resolution


@dataclass(frozen=True, kw_only=True)
class Block:
    """Cells that have the same groups, covariates and weights, and so share their work.

    The first comparison is the one whose noise the target borrows. Two outcomes closer than
    `resolution` differ by rounding only.
    """

    cells: Ints
    target: Group
    comparisons: list[Comparison]
    resolution: float = 0.0

    @property
    def groups(self) -> list[Group]:
        """The comparisons' groups, and then the target."""
        return [*(comparison.group for comparison in self.comparisons), self.target]

    @cached_property
    def pairs(self) -> list[Pair]:
        return [self._pair(comparison.group) for comparison in self.comparisons]

    def with_groups(self, groups: list[Group]) -> "Block":
        """The same cells on other groups, given in the order of `groups`."""
        comparisons = [c._replace(group=g) for c, g in zip(self.comparisons, groups, strict=False)]
        return replace(self, target=groups[-1], comparisons=comparisons)

    def only(self, positions: Ints) -> "Block":
        """Some of the cells, in their order."""
        if len(positions) == len(self.cells):
            return self
        groups = [replace(group, outcomes=group.outcomes[:, positions]) for group in self.groups]
        return replace(self.with_groups(groups), cells=self.cells[positions])

    def _pair(self, group: Group) -> Pair:
        stacked = {
            field.name: np.concatenate([own, getattr(self.target, field.name)])
            for field in fields(Group)
            if (own := getattr(group, field.name)) is not None
        }
        stacked["weights"] /= stacked["weights"].mean()
        treated = np.arange(len(group) + len(self.target)) >= len(group)
        own = group.weights / group.weights.mean()
        return Pair(**stacked, treated=treated, control_weights=own, resolution=self.resolution)
