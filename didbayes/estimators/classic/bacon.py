"""Goodman-Bacon's decomposition of the TWFE coefficient into comparisons of two groups."""

from itertools import permutations

import numpy as np
import pandas as pd

from didbayes.arrays import Grouping
from didbayes.data.dataset import Dataset
from didbayes.errors import DataError, count
from didbayes.estimators.classic.rows import complete_rows


def decompose_twfe(data: Dataset) -> pd.DataFrame:
    """A row for each comparison, whose weight is proportional to n₁ n₂ × periods before × after."""
    rows, _ = complete_rows(data, [])
    units, periods = Grouping(rows.units), Grouping(rows.periods)
    shape = len(units.distinct), len(periods.distinct)
    if lacking := shape[0] * shape[1] - len(rows.units):
        raise DataError(
            f"decompose() needs a balanced panel, but this one lacks {count(lacking, 'row')}. The "
            "comparisons would not add up to the coefficient. Keep the units that are seen in "
            "every period, and fit again."
        )
    weights = rows.weights.reshape(shape)
    if not np.allclose(weights, weights[:, :1], rtol=1e-9, atol=0):
        raise DataError(
            "decompose() needs weights that are constant within units, or the comparisons would "
            "not add up to the coefficient. Give each unit one weight, and fit again."
        )
    times = data.periods[periods.distinct]
    groups = Grouping(times.searchsorted(rows.cohorts.reshape(shape)[:, 0]))
    sizes = groups.sum(weights[:, 0])
    means = groups.sum(weights * rows.outcome.reshape(shape)) / sizes[:, None]
    comparisons = []
    for one, other in permutations(range(len(sizes)), 2):
        adopts, control_adopts = groups.distinct[[one, other]]
        if not 0 < adopts < len(times):
            continue
        # The window in which the control's own treatment does not change.
        start, stop = (0, control_adopts) if adopts < control_adopts else (control_adopts, None)
        gaps = means[one] - means[other]
        before, after = gaps[start:adopts], gaps[adopts:stop]
        if control_adopts == len(times):
            control, kind = "never treated", "treated_vs_never"
        elif control_adopts == 0:
            control, kind = "always treated", "later_vs_always"
        else:
            control = data.labels[times[control_adopts]]
            kind = "earlier_vs_later" if adopts < control_adopts else "later_vs_earlier"
        weight = sizes[one] * sizes[other] * len(before) * len(after)
        estimate = after.mean() - before.mean()
        comparisons.append((data.labels[times[adopts]], control, kind, weight, estimate))
    table = pd.DataFrame(comparisons, columns=["treated", "control", "kind", "weight", "estimate"])
    return table.assign(weight=table["weight"] / table["weight"].sum())
