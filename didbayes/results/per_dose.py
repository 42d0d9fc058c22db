"""An event study's effects per unit of treatment (de Chaisemartin and D'Haultfœuille)."""

from dataclasses import replace

import numpy as np

from didbayes.arrays import Ints
from didbayes.errors import DataError
from didbayes.joint.aggregate import Averages
from didbayes.joint.cells import Cells
from didbayes.joint.nonlinear import MappedDistribution
from didbayes.joint.ratios import Quotient
from didbayes.joint.weighing import Weighing

# The doses are the last two kinds of the cells' means.
_NOW = -2
_SO_FAR = -1


def divide_by_doses(averages: Averages, cells: Cells) -> Averages:
    """Each row over the treatment received so far; overall, all effects over all the treatment.

    A lead is divided as the effect that lies as far from the reference period, if there is one.
    """
    assert cells.doses is not None
    if not averages.has_overall:
        raise DataError("per_dose() needs effects from event time 0 on. Raise max_e=.")
    now, so_far = cells.doses.T
    steps = cells.periods.searchsorted(cells.times) - cells.periods.searchsorted(cells.bases)
    signs = np.unique(cells.signs[np.concatenate(averages.members)])

    def dosed(members: Ints) -> Ints:
        if steps[members[0]] > 0:
            return members
        return np.flatnonzero(np.isin(steps, -steps[members]) & np.isin(cells.signs, signs))

    kept = [row for row, members in enumerate(averages.members) if so_far[dosed(members)].any()]
    rows = [averages.members[row] for row in kept]
    later = np.concatenate([averages.members[row] for row in np.flatnonzero(averages.keys >= 0)])
    if not now[later].any():
        raise DataError("Every unit is back at its old treatment in these periods. Lower min_e=.")

    terms = len(rows) + 1
    linear, scale = _weighing(cells, [*rows, later]).effects(np.eye(terms))
    of_rows, row_errors = _weighing(cells, list(map(dosed, rows))).doses(_SO_FAR, so_far)
    of_all, overall_errors = _weighing(cells, [later]).doses(_NOW, now)
    places = np.eye(terms)
    errors = row_errors.linear(places[:-1]).plus(overall_errors.linear(places[-1:]))
    quotient = Quotient(linear.estimates, np.append(of_rows, of_all), np.zeros(terms))
    joint = MappedDistribution(linear if scale is None else scale.shown(linear), quotient, errors)
    return replace(averages, keys=averages.keys[kept], joint=joint, members=rows, scale=None)


def _weighing(cells: Cells, members: list[Ints]) -> Weighing:
    """One average for each set of cells."""
    average = np.repeat(np.arange(len(members)), [len(each) for each in members])
    return Weighing(cells, np.concatenate(members), average, np.ones(len(average)))
