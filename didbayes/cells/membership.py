"""Who is in each group of a cell: the one place where designs differ."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from didbayes.arrays import Flags, Ints
from didbayes.cells.exclusions import Exclusions
from didbayes.cells.sizes import CONTROLS
from didbayes.data.cohorts import NEVER
from didbayes.data.dataset import Dataset
from didbayes.data.spec import Spec


class Members(NamedTuple):
    """The units of one group, and the period in which their covariates and weights are read."""

    name: str
    sign: float
    units: Ints
    period: int


class Lineup(NamedTuple):
    """The groups that some of a cohort's cells have in common."""

    cells: Ints
    target: Members
    comparisons: list[Members]

    @property
    def groups(self) -> list[Members]:
        return [self.target, *self.comparisons]


def line_up(
    data: Dataset, spec: Spec, exclusions: Exclusions, cohort: float, times: Ints, base: int
) -> Iterator[Lineup]:
    """The groups of the cohort's cells with this base; `cells` are positions in `times`."""
    treated = data.cohorts == cohort
    controls = _controls(data, spec, times, base) & ~treated[:, None]
    observed = (data.rows[:, [base]] >= 0) & (data.rows[:, times] >= 0)
    if data.spells is not None:
        observed &= data.spells[:, [base]] == data.spells[:, times]
    usable = exclusions.usable(controls | treated[:, None], observed, base)
    for cells in _equal_columns(usable):
        present = usable[:, cells[0]]
        target = Members("treated", 1.0, np.flatnonzero(present & treated), base)
        yield Lineup(
            cells, target, [Members(CONTROLS, 1.0, np.flatnonzero(present & ~treated), base)]
        )


def _controls(data: Dataset, spec: Spec, times: Ints, base: int) -> Flags:
    """Units × cells: who is untreated, and not anticipating it, in both of a cell's periods."""
    if spec.control_group == "never_treated":
        return np.repeat(data.cohorts[:, None] == NEVER, len(times), axis=1)
    return data.cohorts[:, None] > data.periods[np.maximum(times, base)] + spec.anticipation


def _equal_columns(flags: Flags) -> list[Ints]:
    alike: dict[bytes, list[int]] = {}
    for number, column in enumerate(np.packbits(flags.T, axis=1)):
        alike.setdefault(column.tobytes(), []).append(number)
    return [np.array(numbers) for numbers in alike.values()]
