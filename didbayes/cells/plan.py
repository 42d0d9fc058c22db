"""The group-time cells of a study, gathered into blocks that can share their work."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from didbayes import limits
from didbayes.arrays import Flags, Floats, Ints
from didbayes.cells.basis import Basis
from didbayes.cells.block import Block, Group, SignedGroup
from didbayes.cells.covariates import CellCovariates
from didbayes.cells.exclusions import Exclusions
from didbayes.cells.membership import Members, Membership
from didbayes.cells.sizes import Sizes, count_groups, obstacle
from didbayes.cells.timing.base import Stratum, Timing
from didbayes.cells.trends.base import Trends
from didbayes.data.dataset import Dataset
from didbayes.errors import DataError, count


class Skipped(NamedTuple):
    """Cells that cannot be estimated, and why."""

    cells: Ints
    sizes: Sizes
    reason: str
    trimmed: int | None = None


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Cell c compares the stratum `stratum_of[c]` in period `times[c]` with period `bases[c]`.

    Attributes
    ----------
    times, bases
        Indices into the data's periods.
    memberships
        For each stratum, the groups of each block. `block()` gathers their data when it is asked.
    small_controls
        The control cohorts that some cell had to do without.
    trimmed
        The units that any cell lost to trimming.
    basis
        The functions of `by` or of the dose whose effects are wanted.
    """

    data: Dataset
    timing: Timing
    trends: Trends
    stratum_of: Ints
    times: Ints
    bases: Ints
    memberships: tuple[tuple[Membership, ...], ...]
    skipped: tuple[Skipped, ...]
    small_controls: frozenset[float]
    exclusions: Exclusions
    covariates: CellCovariates
    trimmed: Flags
    basis: Basis | None = None

    @cached_property
    def cohorts(self) -> Floats:
        """Each cell's first treated period."""
        return np.array([stratum.cohort for stratum in self.timing.strata])[self.stratum_of]

    @cached_property
    def signs(self) -> Ints:
        """For each cell, -1 if its treatment fell, and otherwise 1."""
        return np.array([stratum.sign for stratum in self.timing.strata])[self.stratum_of]

    @cached_property
    def post(self) -> Flags:
        """For each cell, whether its period is a treated one."""
        return self.data.periods[self.times] >= self.cohorts

    def stratum(self, cell: int) -> Stratum:
        return self.timing.strata[self.stratum_of[cell]]

    def all_memberships(self) -> list[Membership]:
        return [membership for memberships in self.memberships for membership in memberships]

    def trimmed_to(self, kept: Iterable[list[Flags]]) -> "Plan":
        """With some units of each membership, marked in the order of its block's groups."""
        masks = iter(kept)
        clusters = self.data.clusters
        trimmed = self.trimmed.copy()
        skipped = list(self.skipped)
        by_stratum = []
        for memberships in self.memberships:
            left = []
            for membership in memberships:
                groups = [*membership.comparisons, membership.target]
                marked = list(zip(groups, next(masks), strict=True))
                gone = np.concatenate([members.units[~mask] for members, mask in marked])
                trimmed[gone] = True
                *comparisons, target = (m._replace(units=m.units[mask]) for m, mask in marked)
                treated = clusters[target.units]
                controls = [(members.role, clusters[members.units]) for members in comparisons]
                if reason := obstacle(treated, controls, covariates=True):
                    sizes = count_groups(treated, controls)
                    reason = f"{reason} after trimming"
                    skipped.append(Skipped(membership.cells, sizes, reason, len(gone)))
                else:
                    left.append(Membership(membership.cells, target, comparisons, len(gone)))
            by_stratum.append(tuple(left))
        return replace(self, memberships=tuple(by_stratum), skipped=tuple(skipped), trimmed=trimmed)

    def with_basis(self) -> "Plan":
        """With the functions of `by` or the dose, which only the units in the cells may shape."""
        if (variation := self.data.variation) is None:
            return self
        treated = np.zeros(len(variation.values), dtype=bool)
        for membership in self.all_memberships():
            if self.post[membership.cells].any():
                treated[self.data.rows[membership.target.units, membership.target.column]] = True
        values = variation.values
        basis = Basis.choose(variation, values[treated], values[self.rows_read()])
        check_size(self.data, self.timing, basis.size)
        return replace(self, basis=basis)

    def block(self, membership: Membership) -> Block:
        """The data of a membership's cells."""
        cells = membership.cells
        stratum = self.stratum(cells[0])
        with_levels = bool(self.supported_levels(membership).all())
        block = Block(
            cells=cells,
            forecasts=self.times[cells] > stratum.reference,
            target=self._group(membership.target, membership, with_levels=with_levels),
            comparisons=[
                SignedGroup(members.role, self._group(members, membership, with_levels=with_levels))
                for members in membership.comparisons
            ],
            resolution=self.data.resolution,
            trimmed=membership.trimmed,
        )
        times = self.times[cells]
        bases = self.bases[cells]
        return self.trends.extend(block, times, bases, stratum.sign)

    def blocks(self) -> Iterator[Block]:
        return map(self.block, self.all_memberships())

    def outcomes(self, units: Ints, cells: Ints) -> Floats:
        """Units × cells, as blocks have them. The cells may be those of several strata."""
        signs = self.signs[cells]
        outcomes = self.trends.outcomes(units, self.times[cells], self.bases[cells], signs[0])
        return outcomes if len(set(signs.tolist())) == 1 else outcomes * (signs * signs[0])

    def supported_levels(self, membership: Membership) -> Flags:
        """For each of the target's units, whether a comparison shares its fixed effect."""
        if self.data.absorbed is None:
            return np.zeros(1, dtype=bool)
        target, *others = (
            self.data.absorbed.levels[self.data.rows[members.units, members.column]]
            for members in membership.groups
        )
        return np.isin(target, np.concatenate(others))

    def largest_pair(self) -> tuple[int, int]:
        """The most units in a comparison, and the most in a comparison and its target."""
        sizes = [
            (len(members.units), len(membership.target.units))
            for membership in self.all_memberships()
            for members in membership.comparisons
        ]
        return max(controls for controls, _ in sizes), max(map(sum, sizes))

    def rows_read(self) -> Ints:
        """The rows of the user's frame from which some cell takes covariates."""
        read = np.zeros(self.data.rows.shape, dtype=bool)
        for membership in self.all_memberships():
            for members in membership.groups:
                read[members.units, members.column] = True
        return self.data.rows[read]

    def _group(self, members: Members, membership: Membership, *, with_levels: bool) -> Group:
        data = self.data
        units = members.units
        rows = data.rows[:, members.column][units]
        clusters = data.clusters[units]
        covariates, points = self.covariates.of(members)
        estimands = np.ones((len(units), 1))
        variation = None
        if (basis := self.basis) is not None:
            variation = basis.positions(basis.variation.values[rows])
            matched = self._is_matched(members, membership.target, basis, with_levels=with_levels)
            functions = basis.at(variation) if matched else np.ones((len(units), basis.size))
            estimands = np.column_stack([estimands, functions])
        past = self._past_variance(self.stratum(membership.cells[0]).reference)
        return Group(
            units=units,
            outcomes=self.outcomes(units, membership.cells),
            covariates=covariates,
            points=points,
            weights=data.weights[rows] / self._heaviest,
            estimands=estimands,
            clusters=clusters,
            past=past[clusters],
            levels=data.absorbed.levels[rows] if with_levels and data.absorbed else None,
            scores=None if data.scores is None else data.scores[rows],
            folds=None if data.folds is None else data.folds[rows],
            variation=variation,
        )

    def _is_matched(
        self, members: Members, target: Members, basis: Basis, *, with_levels: bool
    ) -> bool:
        """Whether each value of the target is compared with the same value in this group.

        If not, all of the group serves each value: controls have no dose, nor as a rule the name
        of a treated cluster.
        """
        variation = basis.variation
        if members is target or not variation.treated_only:
            return True
        wanted, found = (
            variation.values[self.data.rows[m.units, m.column]] for m in (target, members)
        )
        return with_levels and variation.is_id and bool(np.isin(wanted, found).all())

    def _past_variance(self, reference: int) -> Floats:
        if reference not in self._past_variances:
            counted = self.timing.clean_steps(reference)
            self._past_variances[reference] = self.trends.past_variance(reference, counted)
        return self._past_variances[reference]

    @cached_property
    def _past_variances(self) -> dict[int, Floats]:
        return {}

    @cached_property
    def _heaviest(self) -> float:
        return float(np.nanmax(self.data.weights[self.data.account.kept], initial=0.0))


def check_size(data: Dataset, timing: Timing, functions: int = 1) -> None:
    """Refuse too many cells, each of which is split by so many `functions`."""
    cells = timing.count_cells()
    if (
        cells <= limits.CELLS
        and cells * data.units_per_cell * functions <= limits.UNITS_TIMES_CELLS
    ):
        return
    narrower = data.spec.advise("window", "Or fit fewer event times, with event_window=.")
    if cells > limits.CELLS:
        raise DataError(
            f"{len(timing.strata):,} cohorts and {len(data.periods):,} periods make {cells:,} "
            f"cells, past the limit of {limits.CELLS:,}. Use coarser periods.{narrower}"
        )
    split = f", each split {functions} ways," if functions > 1 else ""
    raise DataError(
        f"{count(len(data.cohorts), 'unit')} by {count(cells, 'cell')}{split} is past the limit "
        f"of {limits.UNITS_TIMES_CELLS:,}. Use coarser periods or fewer units.{narrower}"
    )
