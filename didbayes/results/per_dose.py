"""An event study's effects per unit of treatment (de Chaisemartin and D'Haultfœuille)."""

from dataclasses import replace

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.errors import DataError
from didbayes.joint.aggregate import Averages
from didbayes.joint.cells import Cells


def divide_by_doses(averages: Averages, cells: Cells) -> Averages:
    """Each row over the treatment received so far; overall, all effects over all the treatment.

    A lead is divided as the effect that lies as far from the reference period, if there is one.
    """
    assert cells.doses is not None
    if not averages.has_overall:
        raise DataError("per_dose() needs effects from event time 0 on. Raise max_e=.")
    doses = cells.doses
    sizes = cells.cell_sizes
    steps = cells.periods.searchsorted(cells.times) - cells.periods.searchsorted(cells.bases)
    signs = np.unique(cells.signs[np.concatenate(averages.members)])

    def received(members: Ints) -> float:
        if steps[members[0]] < 0:
            members = np.flatnonzero(np.isin(steps, -steps[members]) & np.isin(cells.signs, signs))
        return (
            float(sizes[members] @ doses[members, 1] / sizes[members].sum()) if len(members) else 0
        )

    divisors: Floats = np.array([received(members) for members in averages.members])
    kept = np.flatnonzero(divisors)
    later = np.flatnonzero(averages.keys >= 0)
    weights = np.zeros((len(averages.keys) + 1, len(kept) + 1))
    weights[kept, np.arange(len(kept))] = 1 / divisors[kept]
    counted = np.concatenate([averages.members[row] for row in later])
    if not (total := sizes[counted] @ doses[counted, 0]):
        raise DataError("Every unit is back at its old treatment in these periods. Lower min_e=.")
    weights[later, -1] = [sizes[averages.members[row]].sum() / total for row in later]
    members = [averages.members[row] for row in kept]
    return replace(
        averages,
        keys=averages.keys[kept],
        joint=averages.joint.linear(weights),
        members=members,
        scale=None,
    )
