"""Find the cells that have the same comparison group, across all the strata."""

from typing import NamedTuple

import numpy as np

from didbayes.arrays import Floats
from didbayes.cells.membership import Members, Membership
from didbayes.cells.plan import Plan
from didbayes.data.dataset import Dataset


class Use(NamedTuple):
    """One of the comparisons of some cells."""

    membership: Membership
    position: int

    @property
    def members(self) -> Members:
        return self.membership.comparisons[self.position]


def comparison_uses(plan: Plan) -> list[list[Use]]:
    """Where each distinct comparison group is used, in order of the cells' periods.

    A group that makes up a third of a larger one, as the never treated do of the not yet treated,
    stands in for it. That changes no result of note, and halves the time of such fits.
    """
    by_group: dict[bytes, list[Use]] = {}
    for membership in plan.all_memberships():
        for position, members in enumerate(membership.comparisons):
            by_group.setdefault(members.digest(plan.data), []).append(Use(membership, position))
    merged: list[list[Use]] = []
    for uses in sorted(by_group.values(), key=lambda uses: len(uses[0].members.units)):
        # Only the last few are tried, since an unbalanced panel has thousands.
        for smaller in merged[-3:]:
            if _stands_in(plan.data, smaller[0].members, uses[0].members):
                smaller.extend(uses)
                break
        else:
            merged.append(uses)
    return sorted(merged, key=lambda uses: plan.times[uses[0].membership.cells].max())


def outcomes_in(plan: Plan, uses: list[Use]) -> Floats:
    """Units × cells: the first use's outcomes in the cells of them all."""
    cells = np.concatenate([use.membership.cells for use in uses])
    return plan.outcomes(uses[0].members.units, cells)


def _stands_in(data: Dataset, smaller: Members, larger: Members) -> bool:
    units = smaller.units
    if 3 * len(units) < len(larger.units) or not np.isin(units, larger.units).all():
        return False
    return smaller.digest(data) == larger._replace(units=units).digest(data)
