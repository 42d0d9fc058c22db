"""What an estimator receives: a target group, and the signed groups that it is compared with.

The effect is Σᵢ wᵢ (yᵢ - Σₖ signₖ mₖ(xᵢ)) over the target, where mₖ is the mean outcome in
comparison k. Each column of weights w defines one estimand.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from didbayes.arrays import Flags, Floats, Grouping, Ints, count_distinct, flat_columns

# An estimator holds a few dozen arrays of a block's units × cells.
BLOCK_VALUES = 5_000_000
# Under this many, the overhead of a step outweighs its arithmetic, so blocks take it together.
SMALL_VALUES = 200_000


@dataclass(frozen=True, kw_only=True)
class Group:
    """Some units, one to a row.

    `outcomes` has a column per cell. `estimands` has a column per estimand: a function of the unit
    by which its weight is multiplied. The first is all ones, and gives the ATT. Units with
    equal covariates have the same number in `points`. `variation` is the value of `by`, or the
    dose, that the other estimands are functions of. `past` says how noisy a unit's cluster used to
    be, and units with the same `levels` share a fixed effect.

    `features` are further inputs, in which the outcome model is nearly linear. `precision` is a
    factor of the weights that only reflects how quiet a unit is, and is no sampling weight.
    """

    units: Ints
    outcomes: Floats
    covariates: Floats
    points: Ints
    weights: Floats
    estimands: Floats
    clusters: Ints
    past: Floats
    levels: Ints | None = None
    scores: Floats | None = None
    folds: Ints | None = None
    variation: Floats | None = None
    features: Floats | None = None
    precision: Floats | None = None

    def __len__(self) -> int:
        return len(self.units)

    def subset(self, kept: Flags) -> "Group":
        """Some of the units."""
        arrays = {field.name: getattr(self, field.name) for field in fields(Group)}
        return Group(**{name: array[kept] for name, array in arrays.items() if array is not None})

    @cached_property
    def cluster_count(self) -> int:
        return count_distinct(self.clusters)


class Role(NamedTuple):
    """A group's part in a cell: its mean outcome enters the counterfactual with this `sign`.

    `source` is the cohort of a control group, or None for another group of the target's cohort.
    Where several control cohorts serve, each one's signs are scaled by its share of the work.
    An `earlier` group is a survey's sample from the base period.
    """

    name: str
    sign: float
    source: float | None = np.inf
    earlier: bool = False


class SignedGroup(NamedTuple):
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
    only_comparison: bool
    resolution: float
    controls_recur: bool

    @cached_property
    def n_control(self) -> int:
        return len(self.treated) - int(np.count_nonzero(self.treated))

    @property
    def controls(self) -> slice:
        return slice(self.n_control)

    @property
    def target(self) -> slice:
        return slice(self.n_control, None)

    def only(self, positions: Ints) -> "Pair":
        """With the outcomes of some of the cells, in their order."""
        whole = len(positions) == self.outcomes.shape[1]
        return self if whole else replace(self, outcomes=self.outcomes[:, positions])

    @property
    def cluster_sizes(self) -> Ints:
        """The units in the cluster of each of the target's."""
        # With several comparisons only the target's own count, so that every pair agrees.
        clusters = self.clusters[self.target]
        return np.bincount(self.clusters if self.only_comparison else clusters)[clusters]

    @cached_property
    def by_cluster(self) -> Grouping:
        return Grouping(self.clusters)

    @cached_property
    def whole_clusters(self) -> bool:
        """Whether each cluster lies in one arm."""
        return not self.by_cluster.totals(1.0 * self.treated)[self.controls].any()

    @cached_property
    def flat_controls(self) -> Flags:
        """For each cell, whether all the controls have one outcome."""
        return flat_columns(self.outcomes[self.controls], self.resolution)


@dataclass(frozen=True, kw_only=True)
class Block:
    """Cells that have the same groups, covariates and weights, and so share their work.

    `forecasts` marks the cells that end after the groups' `past`. Two outcomes closer than
    `resolution` differ by rounding only. `trimmed` counts the units that trimming took out.
    """

    cells: Ints
    forecasts: Flags
    target: Group
    comparisons: list[SignedGroup]
    resolution: float = 0.0
    trimmed: int = 0

    @property
    def groups(self) -> list[Group]:
        """The comparisons' groups, and then the target."""
        return [*(comparison.group for comparison in self.comparisons), self.target]

    @property
    def groups_recur(self) -> bool:
        """Whether other blocks have some of these groups, with the very same outcomes."""
        return self.comparisons[-1].role.earlier

    @property
    def signs(self) -> list[float]:
        return [float(comparison.role.sign) for comparison in self.comparisons]

    @cached_property
    def pairs(self) -> list[Pair]:
        return list(map(self.pair, range(len(self.comparisons))))

    @cached_property
    def weights(self) -> list[Floats]:
        """Those of the `groups` on one scale, whatever factor the weights of a wave share."""
        scaled = [
            group.weights * (self._growth_of_weights if role.earlier else 1.0)
            for role, group in self.comparisons
        ]
        scaled.append(self.target.weights)
        mean = sum(weights.sum() for weights in scaled) / sum(map(len, scaled))
        return [weights / mean for weights in scaled]

    def plain(self) -> "Block":
        """Without whatever a subclass adds."""
        return Block(**{field.name: getattr(self, field.name) for field in fields(Block)})

    def with_groups(self, groups: list[Group]) -> "Block":
        """The same cells on other groups, given in the order of `groups`."""
        comparisons = [c._replace(group=g) for c, g in zip(self.comparisons, groups, strict=False)]
        return replace(self, target=groups[-1], comparisons=comparisons)

    def only(self, positions: Ints) -> "Block":
        """Some of the cells, in their order."""
        if len(positions) == len(self.cells):
            return self
        groups = [replace(group, outcomes=group.outcomes[:, positions]) for group in self.groups]
        cells = self.cells[positions]
        forecasts = self.forecasts[positions]
        return replace(self.with_groups(groups), cells=cells, forecasts=forecasts)

    def pair(self, position: int) -> Pair:
        role, group = self.comparisons[position]
        stacked = {
            name: np.concatenate([values, getattr(self.target, name)])
            for name in Group.__dataclass_fields__
            if (values := getattr(group, name)) is not None
        }
        if role.earlier:
            stacked["weights"][: len(group)] *= self._growth_of_weights
        stacked["weights"] /= stacked["weights"].sum() / len(stacked["weights"])
        treated = np.arange(len(group) + len(self.target)) >= len(group)
        control_weights = group.weights / (group.weights.sum() / len(group))
        return Pair(
            **stacked,
            treated=treated,
            control_weights=control_weights,
            only_comparison=len(self.comparisons) == 1,
            resolution=self.resolution,
            controls_recur=self.groups_recur,
        )

    @cached_property
    def _growth_of_weights(self) -> float:
        """A factor that all the weights of a wave share must not look like a lack of overlap."""
        earlier = [group.weights for role, group in self.comparisons if role.earlier]
        later = [group.weights for role, group in self.comparisons if not role.earlier]
        return np.concatenate([*later, self.target.weights]).mean() / np.concatenate(earlier).mean()
