"""Lay rows and outcomes out by unit and period."""

import numpy as np
import pandas as pd

from didbayes.arrays import Flags, Floats, Grouping, Ints, index_type
from didbayes.data.design import Design, Shape
from didbayes.data.timing import Timing
from didbayes.data.treatment_paths import require_room


def arrange_rows(timing: Timing, periods: Floats, design: Design) -> Ints:
    """Units × periods: the kept row, or -1."""
    kept = np.flatnonzero(timing.account.kept)
    if not design.panel:
        return kept[:, None]
    if design.shape is Shape.WIDE:
        return np.column_stack([kept, kept])
    units = Grouping(timing.units[kept])
    require_room(len(units.distinct), len(periods))
    rows = np.full((len(units.distinct), len(periods)), -1, dtype=index_type(len(timing.units)))
    period, times = pd.factorize(timing.times[kept])
    rows.put(units.position * len(periods) + periods.searchsorted(times)[period], kept)
    return rows


def arrange_outcomes(
    outcome: Floats, rows: Ints, design: Design, after_gap: Flags | None
) -> tuple[Floats, Ints | None]:
    """The outcomes in levels, and the spells within which they can be differenced.

    `after_gap` is given for first differences, and marks the periods that follow an absent one.
    """
    differenced = after_gap is not None
    outcomes = np.where(rows >= 0, outcome[rows], np.nan)
    if design.shape is Shape.WIDE or differenced:
        outcomes[:, 0] = 0.0
    if after_gap is None:
        return outcomes, None
    spells = np.cumsum(1 * (np.isnan(outcomes) | after_gap), axis=1)
    return np.where(rows >= 0, np.nancumsum(outcomes, axis=1), np.nan), spells
