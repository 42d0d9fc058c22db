"""The mean outcome of each cohort in each period, before any adjustment."""

import numpy as np
import pandas as pd

from didbayes.data.parse import ParsedData


def raw_means(parsed: ParsedData) -> pd.DataFrame:
    """With `cohort`, `eligible`, `time` and the weighted `mean`, on the clock's axis.

    It has every row with an outcome and a weight, also of units that no cell uses.
    """
    index = parsed.index
    kept = parsed.with_outcome & (parsed.weights > 0) & ~np.isnan(parsed.outcome)
    weights = parsed.weights[kept]
    rows = pd.DataFrame(
        {
            "cohort": index.cohorts[kept],
            "eligible": True if parsed.eligible is None else parsed.eligible[kept] == 1,
            "time": index.times[kept],
            "total": weights * parsed.outcome[kept],
            "weight": weights,
        }
    )
    sums = rows.groupby(["cohort", "eligible", "time"]).sum()
    return (sums["total"] / sums["weight"]).rename("mean").reset_index()
