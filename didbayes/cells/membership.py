"""Who is in each group of a cell: where the designs differ, but for switches.py.

A group is one choice on each of the design's axes: the cohort or its controls; eligible or not, in
triple differences; the cell's period or its base, in repeated cross-sections. The target makes the
first choice on all. Each departure from it flips the sign, starting from minus.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from didbayes.arrays import Flags, Ints, any_in_row
from didbayes.cells.block import Role
from didbayes.cells.exclusions import Exclusions
from didbayes.data.cohorts import NEVER
from didbayes.data.dataset import Dataset
from didbayes.data.spec import Spec


class Stratum(NamedTuple):
    """The units first treated in period `cohort`, whose base is the period with index `reference`.

    Where treatment rises and falls, it is those of them with one `sign` and `history` of treatment.
    """

    cohort: float
    reference: int
    sign: int = 1
    history: tuple[float, ...] = ()


class Members(NamedTuple):
    """The units of one group, and the column of `Dataset.rows` that their covariates come from.

    With change() in the formula, those run up to the column `later`.
    """

    role: Role
    units: Ints
    column: int
    later: int | None = None


class Membership(NamedTuple):
    """The groups that some of a cohort's cells have in common, less `trimmed` units."""

    cells: Ints
    target: Members
    comparisons: list[Members]
    trimmed: int = 0

    @property
    def groups(self) -> list[Members]:
        return [self.target, *self.comparisons]

    def one_by_one(self, times: Ints) -> Iterator["Membership"]:
        """Each cell on its own, with the changes up to its period among all the `times`."""
        for cell in self.cells:
            target, *others = (own._replace(later=int(times[cell])) for own in self.groups)
            yield Membership(np.array([cell]), target, others)


def find_members(
    data: Dataset,
    spec: Spec,
    exclusions: Exclusions,
    cohort: float,
    times: Ints,
    base: int,
    unbroken: int = 0,
) -> Iterator[Membership]:
    """The groups of the cohort's cells with this base; `cells` are positions in `times`.

    A unit needs all of the first `unbroken` periods too.
    """
    treated = data.cohorts == cohort
    if data.seen_in is not None:
        order = np.argsort(data.seen_in, kind="stable")
        waves = np.split(order, np.cumsum(np.bincount(data.seen_in, None, len(data.periods))))
        for cell, time in enumerate(times):
            units = np.sort(np.append(waves[time], waves[base]), kind="stable")
            wanted = _controls(data, spec, times[[cell]], base, units)[:, 0] | treated[units]
            units = exclusions.usable_people(units[wanted])
            units = units[exclusions.recurring(units, treated[units], data.seen_in[units] == time)]
            yield _split(data, np.array([cell]), units, cohort, 0, data.seen_in[units] == time)
        return
    seen = data.rows >= 0
    observed = seen.take(times, axis=1)
    observed &= (seen[:, base] & ~any_in_row(~seen[:, :unbroken]))[:, None]
    if data.spells is not None:
        observed &= data.spells[:, [base]] == data.spells[:, times]
        observed &= (data.spells[:, :unbroken] == data.spells[:, :1]).all(axis=1, keepdims=True)
    usable = exclusions.usable(
        _controls(data, spec, times, base) | treated[:, None], observed, base, times
    )
    for cells in equal_columns(usable):
        yield _split(data, cells, np.flatnonzero(usable[:, cells[0]]), cohort, base, None)


def _split(
    data: Dataset, cells: Ints, units: Ints, cohort: float, column: int, in_period: Flags | None
) -> Membership:
    cohorts, everyone = data.cohorts[units], np.ones(len(units), dtype=bool)
    treated = cohorts == cohort
    sides: list[tuple[float | None, Flags]] = [(NEVER, ~treated)]
    eligibility, periods = [("", everyone)], [("", everyone)]
    if data.eligible is not None:
        eligibility = [("eligible ", data.eligible[units]), ("ineligible ", ~data.eligible[units])]
        # Cohorts differ in their share of eligible units, so as controls they cannot be pooled.
        sides = [(float(c), cohorts == c) for c in np.unique(cohorts[~treated])[::-1]] or sides
    if in_period is not None:
        periods = [(" in the cell's period", in_period), (" in the base period", ~in_period)]
    groups = []
    for (source, side), (first, (adjective, kind)), (second, (when, period)) in product(
        [*sides, (None, treated)], enumerate(eligibility), enumerate(periods)
    ):
        noun = "controls" if source is not None else "units of the cohort"
        sign = -((-1.0) ** (first + second + (source is not None)))
        role = Role(f"{adjective}{noun}{when}", sign, source, earlier=bool(second))
        groups.append(Members(role, units[side & kind & period], column))
    target = groups.pop(-len(eligibility) * len(periods))
    return Membership(cells, target, groups)


def _controls(
    data: Dataset, spec: Spec, times: Ints, base: int, units: Ints | slice = slice(None)
) -> Flags:
    """Units × cells: who is untreated, and not anticipating it, in both of a cell's periods."""
    cohorts = data.cohorts[units, None]
    if spec.control_group == "never_treated":
        return np.repeat(cohorts == NEVER, len(times), axis=1)
    return cohorts > data.periods[np.maximum(times, base)] + spec.anticipation


def equal_columns(flags: Flags) -> list[Ints]:
    alike: dict[bytes, list[int]] = {}
    for number, column in enumerate(np.packbits(np.ascontiguousarray(flags.T), axis=1)):
        alike.setdefault(column.tobytes(), []).append(number)
    return [np.array(numbers) for numbers in alike.values()]
