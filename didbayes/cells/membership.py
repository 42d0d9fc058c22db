"""Who is in each group of some cells, before their data are gathered."""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from didbayes.arrays import Flags, Ints
from didbayes.cells.block import Role
from didbayes.data.dataset import Dataset


class Members(NamedTuple):
    """The units of one group, and the column of `Dataset.rows` that their covariates come from.

    With change() in the formula, those run up to the column `later`.
    """

    role: Role
    units: Ints
    column: int
    later: int | None = None

    def digest(self, data: Dataset) -> bytes:
        """A hash of who the units are, and of their covariates, weights and scores."""
        rows = data.rows[self.units, self.column]
        digest = hashlib.sha256(self.units.tobytes())
        if self.later is not None:
            digest.update(f"{self.column} to {self.later}".encode())
        for values in (data.points, data.weights, data.scores):
            if values is not None:
                digest.update(values[rows].tobytes())
        return digest.digest()


class Membership(NamedTuple):
    """The groups that some of a cohort's cells have in common, less `trimmed` units."""

    cells: Ints
    target: Members
    comparisons: list[Members]
    trimmed: int = 0

    @property
    def groups(self) -> list[Members]:
        """The target, and then the comparisons."""
        return [self.target, *self.comparisons]

    def one_by_one(self, times: Ints) -> Iterator["Membership"]:
        """Each cell on its own, with the changes up to its period among all the `times`."""
        for cell in self.cells:
            target, *others = (members._replace(later=int(times[cell])) for members in self.groups)
            yield Membership(np.array([cell]), target, others)


def equal_columns(flags: Flags) -> list[Ints]:
    """The numbers of the columns, in sets that are equal."""
    alike: dict[bytes, list[int]] = {}
    for number, column in enumerate(np.packbits(np.ascontiguousarray(flags.T), axis=1)):
        alike.setdefault(column.tobytes(), []).append(number)
    return [np.array(numbers) for numbers in alike.values()]
