"""Which period each of a stratum's cells compares with which base."""

from collections.abc import Iterable, Iterator

import numpy as np

from didbayes.data.dataset import Dataset
from didbayes.data.over_time import period_steps
from didbayes.data.spec import Spec

# A synthetic comparison needs this many periods up to its base.
LEAST_HISTORY = 3


def periods_compared(
    data: Dataset, spec: Spec, reference: int, times: Iterable[int]
) -> Iterator[tuple[int, int]]:
    """Those of the `times` that have a cell, each with its base."""
    varying, synthetic = spec.base_period == "varying", spec.trends == "synthetic"
    first_base = LEAST_HISTORY - 1 if synthetic else 0
    # Forecasts of the last third of the past are the leads of a synthetic comparison.
    origin = max(reference - max((reference + 1) // 3, 2), first_base)
    steps, lags = period_steps(data.periods), data.over_time.outcome_lags
    # A lead that a lag of the outcome holds is zero by construction.
    zero = np.isin(steps[reference] - steps + 1 - spec.differenced, list(lags))
    for time in times:
        if time > reference:
            yield time, reference
        elif varying and time > first_base:
            yield time, time - 1
        elif not varying and synthetic and time > origin:
            yield time, origin
        elif not varying and not synthetic and time < reference and not zero[time]:
            yield time, reference
