"""The group-time cells of a study, gathered into blocks that can share their work."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from didbayes import limits
from didbayes.arrays import Flags, Floats, Ints, chunks
from didbayes.cells.basis import Basis
from didbayes.cells.block import BLOCK_VALUES, Block, Group, SignedGroup
from didbayes.cells.covariates import CellCovariates
from didbayes.cells.exclusions import Exclusions
from didbayes.cells.growth import grown_bases, want_of_events
from didbayes.cells.membership import Members, Membership, Stratum, find_members
from didbayes.cells.past import past_variance
from didbayes.cells.schedule import LEAST_HISTORY, periods_compared
from didbayes.cells.sizes import (
    LEAST_CONTROLS_WITH_COVARIATES,
    Clustered,
    Sizes,
    count_groups,
    obstacle,
)
from didbayes.cells.switches import Switches
from didbayes.data.dataset import Dataset
from didbayes.data.spec import Spec
from didbayes.errors import DataError, count

# With fewer cells to a block, the work that they would share costs more than their own.
_QUESTIONS_COST, _FEWEST_CELLS = 5, 3


class Skipped(NamedTuple):
    """Cells that cannot be estimated, and why."""

    cells: Ints
    sizes: Sizes
    reason: str
    trimmed: int | None = None


class Use(NamedTuple):
    """One of the comparisons of some cells."""

    membership: Membership
    position: int

    @property
    def members(self) -> Members:
        return self.membership.comparisons[self.position]


class Plan:
    """Cell c compares `cohorts[c]` in period `times[c]` with period `bases[c]`.

    Periods are indices into the data's. `memberships` holds, for each stratum, the groups of each
    block; `block()` makes the arrays only when they are asked for. `small_controls` are control
    cohorts that some cell had to do without, and `trimmed` marks the units that any lost so.
    """

    def __init__(self, data: Dataset, spec: Spec, *, balanced: bool = False) -> None:
        """A plan that is `balanced` keeps only the units that have every period."""
        self._balanced, self._synthetic = balanced, spec.trends == "synthetic"
        self.data, self.spec, self.exclusions = data, spec, Exclusions(data)
        self.switches = Switches(data, spec) if data.design.switching else None
        self.strata = self._find_strata()
        self.references = {stratum.cohort: stratum.reference for stratum in self.strata}
        self._check_size()
        self.stratum_of, self.times, self.bases = np.array(list(self._periods_compared())).T
        self.cohorts = np.array([stratum.cohort for stratum in self.strata])[self.stratum_of]
        self.signs = np.array([stratum.sign for stratum in self.strata])[self.stratum_of]
        self.skipped: list[Skipped] = []
        self.small_controls: set[float] = set()
        self._heaviest = np.nanmax(data.weights[data.account.kept], initial=0.0)
        self.memberships = [self._find_members(number) for number in range(len(self.strata))]
        self.covariates = CellCovariates(
            data, [g for own in self.all_memberships() for g in own.groups]
        )
        self.trimmed = np.zeros(len(data.cohorts), dtype=bool)
        self.basis: Basis | None = None
        self._past: dict[int, Floats] = {}

    def trim(self, kept: Iterable[list[Flags]]) -> None:
        """Keep some units of each membership, in the order of its block's `groups`."""
        flags, clusters = iter(list(kept)), self.data.clusters
        for memberships in self.memberships:
            for membership in [memberships.pop(0) for _ in range(len(memberships))]:
                groups = list(
                    zip([*membership.comparisons, membership.target], next(flags), strict=True)
                )
                gone = np.concatenate([members.units[~own] for members, own in groups])
                *comparisons, target = (m._replace(units=m.units[own]) for m, own in groups)
                left = clusters[target.units], [(m.role, clusters[m.units]) for m in comparisons]
                self.trimmed[gone] = True
                if why := obstacle(*left, covariates=True):
                    reason = f"{why} after trimming"
                    self.skipped.append(
                        Skipped(membership.cells, count_groups(*left), reason, len(gone))
                    )
                else:
                    memberships.append(Membership(membership.cells, target, comparisons, len(gone)))

    def choose_basis(self) -> None:
        """The questions about `by` or the dose, which only the units in the cells may shape."""
        if (variation := self.data.variation) is None:
            return
        treated = np.zeros(len(variation.values), dtype=bool)
        for membership in self.all_memberships():
            if self.post[membership.cells].any():
                treated[self.data.rows[membership.target.units, membership.target.column]] = True
        values = variation.values
        self.basis = Basis.choose(variation, values[treated], values[self.rows_read()])
        self._check_size(self.basis.size)

    @property
    def post(self) -> Flags:
        """For each cell, whether its period is a treated one."""
        return self.data.periods[self.times] >= self.cohorts

    def block(self, membership: Membership) -> Block:
        cells, absorbs = membership.cells, self.supported_levels(membership).all()
        target = self._group(membership.target, cells, is_target=True, absorbs=absorbs)
        comparisons = [
            SignedGroup(members.role, self._group(members, cells, absorbs=absorbs))
            for members in membership.comparisons
        ]
        return Block(
            cells=cells,
            elapsed=self.data.elapsed[np.r_[: self.bases[cells[0]] + 1, self.times[cells]]]
            if self._synthetic
            else None,
            forecasts=self.times[cells] > self.references[self.cohorts[cells[0]]],
            target=target,
            comparisons=comparisons,
            resolution=self.data.resolution,
            trimmed=membership.trimmed,
        )

    def supported_levels(self, membership: Membership) -> Flags:
        """For each of the target's units, whether a comparison shares its fixed effect."""
        if self.data.absorbed is None:
            return np.zeros(1, dtype=bool)
        target, *others = (
            self.data.absorbed.levels[self.data.rows[members.units, members.column]]
            for members in membership.groups
        )
        return np.isin(target, np.concatenate(others))

    def all_memberships(self) -> list[Membership]:
        return [membership for memberships in self.memberships for membership in memberships]

    def blocks(self) -> Iterator[Block]:
        return map(self.block, self.all_memberships())

    def largest_pair(self) -> tuple[int, int]:
        """The most units in a comparison, and the most in a comparison and its target."""
        sizes = [
            (len(m.units), len(x.target.units))
            for x in self.all_memberships()
            for m in x.comparisons
        ]
        return max(own for own, _ in sizes), max(map(sum, sizes))

    def rows_read(self) -> Ints:
        """The rows of the user's frame from which some cell takes covariates."""
        read = np.zeros(self.data.rows.shape, dtype=bool)
        for members in (
            members for membership in self.all_memberships() for members in membership.groups
        ):
            read[members.units, members.column] = True
        return self.data.rows[read]

    def comparison_uses(self) -> list[list[Use]]:
        """Where each distinct comparison group is used, in order of the cells' periods.

        A group that holds a third of a larger one, as the never treated do of the not yet treated,
        stands in for it. That changes no result of note, and halves the time of such fits.
        """
        uses: dict[Any, list[Use]] = {}
        for membership in self.all_memberships():
            for position, members in enumerate(membership.comparisons):
                key = self._content(members)
                uses.setdefault(key, []).append(Use(membership, position))
        merged: list[list[Use]] = []
        for own in sorted(uses.values(), key=lambda own: len(own[0].members.units)):
            # Only the last few are tried, since an unbalanced panel has thousands.
            stand_ins = (s for s in merged[-3:] if self._stands_in(s[0].members, own[0].members))
            if (stand_in := next(stand_ins, None)) is None:
                merged.append(own)
            else:
                stand_in += own
        return sorted(merged, key=lambda own: self.times[own[0].membership.cells].max())

    def comparison_group(self, uses: list[Use]) -> Group:
        """The first use's group, with its outcomes in the cells of them all."""
        return self._group(uses[0].members, np.concatenate([use.membership.cells for use in uses]))

    def unit_weights(self) -> Floats:
        """Each unit's weight in the cohort shares: that of its base period, or the last before."""
        data = self.data
        weights = np.zeros(len(data.cohorts))
        for cohort, base in self.references.items():
            members = np.flatnonzero(data.cohorts == cohort)
            for rows in data.rows[members, : base + 1].T:
                known = (rows >= 0) & ~np.isnan(data.weights[rows])
                weights[members[known]] = data.weights[rows[known]]
        return weights

    def _find_strata(self) -> list[Stratum]:
        data, anticipation = self.data, self.spec.anticipation
        if self.switches is None:
            return [
                Stratum(float(cohort), int(np.sum(data.periods + anticipation < cohort)) - 1)
                for cohort in data.treated_cohorts()
            ]
        if not self.switches.strata:
            raise DataError(self.switches.explain_lack())
        return self.switches.strata

    def _periods_compared(self) -> Iterator[tuple[int, int, int]]:
        every = range(len(self.data.periods))
        for number, stratum in enumerate(self.strata):
            times = every if self.switches is None else self.switches.times(stratum).tolist()
            for time, base in periods_compared(self.data, self.spec, stratum.reference, times):
                yield number, time, base

    def _find_members(self, number: int) -> list[Membership]:
        data, stratum = self.data, self.strata[number]
        own, merged = np.flatnonzero(self.stratum_of == number), dict[Any, Membership]()
        for base in np.unique(self.bases[own]):
            cells = own[self.bases[own] == base]
            history = len(data.periods) if self._balanced else (base + 1) * self._synthetic
            parts = (
                find_members(
                    data,
                    self.spec,
                    self.exclusions,
                    stratum.cohort,
                    self.times[cells],
                    base,
                    history,
                )
                if self.switches is None
                else self.switches.memberships(stratum, self.times[cells], self.exclusions)
            )
            if data.over_time.factors:
                parts = (one for part in parts for one in part.one_by_one(self.times[cells]))
            for part in parts:
                # Where covariates do not change, cells with different bases can share a block.
                key = (*map(self._content, part.groups), history and base)
                earlier = merged[key].cells if key in merged else cells[:0]
                merged[key] = part._replace(cells=np.append(earlier, cells[part.cells]))
        admitted, memberships = filter(None, map(self._admit, merged.values())), []
        for membership in filter(None, map(self._with_events, admitted)):
            values = sum(len(members.units) for members in membership.groups)
            values *= 1 if data.variation is None else _QUESTIONS_COST
            width = len(own) if self._synthetic else max(BLOCK_VALUES // values, _FEWEST_CELLS)
            runs = chunks(len(membership.cells), width)
            memberships += [membership._replace(cells=membership.cells[run]) for run in runs]
        return memberships

    def _content(self, members: Members) -> bytes:
        """A digest of who the units are, and of what is read of them."""
        data, (_, units, column, later) = self.data, members
        rows, digest = data.rows[units, column], hashlib.sha256(units.tobytes())
        digest.update(b"" if later is None else f"{column} to {later}".encode())
        for values in (data.points, data.weights, data.scores):
            digest.update(b"" if values is None else values[rows].tobytes())
        return digest.digest()

    def _stands_in(self, smaller: Members, larger: Members) -> bool:
        units = smaller.units
        if 3 * len(units) < len(larger.units) or not np.isin(units, larger.units).all():
            return False
        return self._content(smaller) == self._content(larger._replace(units=units))

    def _admit(self, membership: Membership) -> Membership | None:
        """Leave out control cohorts that are too small, and share the work among the rest."""
        data, target = self.data, self.data.clusters[membership.target.units]
        by_source: dict[float | None, list[Members]] = {}
        for members in membership.comparisons:
            by_source.setdefault(members.role.source, []).append(members)

        def clustered(groups: list[Members]) -> list[Clustered]:
            return [(members.role, data.clusters[members.units]) for members in groups]

        def reason(groups: list[Members]) -> str | None:
            return obstacle(target, clustered(groups), covariates=bool(data.column_names))

        own = by_source.pop(None, [])
        usable = {source: groups for source, groups in by_source.items() if not reason(groups)}
        if why := reason(own if usable else membership.comparisons) or self._unfit(membership):
            sizes = count_groups(target, clustered(membership.comparisons))
            if len(target) == 0 and membership.target.column + 1 < data.over_time.longest_lag:
                why = "a lag falls before the first period"
            self.skipped.append(Skipped(membership.cells, sizes, why))
            return None
        self.small_controls |= {
            source for source in by_source.keys() - usable.keys() if source is not None
        }
        precision = np.array(
            [1 / sum(1 / len(m.units) for m in groups) for groups in usable.values()]
        )
        controls = [
            members._replace(role=members.role._replace(sign=members.role.sign * share))
            for groups, share in zip(usable.values(), precision / precision.sum(), strict=True)
            for members in groups
        ]
        return membership._replace(comparisons=[*controls, *own])

    def _unfit(self, membership: Membership) -> str | None:
        """Why the assumption on trends cannot serve these groups, if it cannot."""
        if not self._synthetic:
            return None
        if membership.target.column + 1 < LEAST_HISTORY:
            return f"too short a past: trends='synthetic' needs {LEAST_HISTORY} earlier periods"
        if len(membership.comparisons[0].units) < LEAST_CONTROLS_WITH_COVARIATES:
            return f"too few controls: trends='synthetic' needs {LEAST_CONTROLS_WITH_COVARIATES}"
        return None

    def _with_events(self, membership: Membership) -> Membership | None:
        if self.spec.trends != "proportional":
            return membership
        cells, clusters = membership.cells, self.data.clusters
        reasons = np.array(
            want_of_events(self.data, membership, self.times[cells], self.bases[cells])
        )
        groups = [(own.role, clusters[own.units]) for own in membership.comparisons]
        for reason in filter(None, np.unique(reasons).tolist()):
            sizes = count_groups(clusters[membership.target.units], groups)
            self.skipped.append(Skipped(cells[reasons == reason], sizes, reason))
        return membership._replace(cells=cells[reasons == ""]) if "" in reasons else None

    def _past_of(self, cell: int) -> Floats:
        reference = self.references[self.cohorts[cell]]
        if reference not in self._past:
            self._past[reference] = past_variance(self.data, self.spec, reference)
        return self._past[reference]

    def _group(
        self, members: Members, cells: Ints, *, is_target: bool = False, absorbs: Any = False
    ) -> Group:
        data, units, basis = self.data, members.units, self.basis
        rows, questions = data.rows[units, members.column], np.ones((len(units), 1))
        variation = None if basis is None else basis.positions(basis.variation.values[rows])
        if basis is not None and variation is not None:
            # Controls have no dose, so all of them speak to every question about it.
            matched = is_target or not basis.variation.is_dose
            others = basis.at(variation) if matched else np.ones((len(units), basis.size))
            questions = np.column_stack([questions, others])
        covariates, points = self.covariates.of(members)
        outcomes, history = data.outcomes_of(units, self.times[cells], self.bases[cells]), None
        bases = None
        if self.spec.trends == "proportional":
            outcomes = data.outcomes[units][:, self.times[cells]]
            bases = grown_bases(data, members, self.times[cells], self.bases[cells])
        if self._synthetic:
            history = data.outcomes[units, : members.column + 1]
            history -= history[:, -1:].copy()
        return Group(
            units=units,
            outcomes=outcomes if self.switches is None else outcomes * self.signs[cells],
            covariates=covariates,
            points=points,
            weights=data.weights[rows] / self._heaviest,
            questions=questions,
            clusters=data.clusters[units],
            past=self._past_of(cells[0])[data.clusters[units]],
            history=history,
            bases=bases,
            levels=data.absorbed.levels[rows] if absorbs and data.absorbed else None,
            scores=None if data.scores is None else data.scores[rows],
            folds=None if data.folds is None else data.folds[rows],
            variation=variation,
        )

    def _check_size(self, questions: int = 1) -> None:
        cohorts, periods = len(self.strata), len(self.data.periods)
        cells, units = cohorts * (periods - 1), len(self.data.cohorts)
        if self.switches is not None:
            cells = sum(len(self.switches.times(stratum)) for stratum in self.strata)
        if cells > limits.CELLS:
            raise DataError(
                f"{cohorts:,} cohorts and {periods:,} periods make {cells:,} cells, past the limit "
                f"of {limits.CELLS:,}. Use coarser periods."
            )
        in_cell = units if self.data.design.panel else 2 * units // periods
        if cells * in_cell * questions > limits.UNITS_TIMES_CELLS:
            split = f", each split {questions} ways," * (questions > 1)
            raise DataError(
                f"{count(units, 'unit')} by {count(cells, 'cell')}{split} is past the limit of "
                f"{limits.UNITS_TIMES_CELLS:,}. Use coarser periods or fewer units."
            )
