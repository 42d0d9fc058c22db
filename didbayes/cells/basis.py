"""The weight functions along which the effect may vary: indicators of levels, or splines."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.data.periods.clock import plain_number
from didbayes.data.variation import MOST_LEVELS, MOST_NUMERIC_LEVELS, MOST_TREATED_IDS, Variation
from didbayes.errors import DataError, count

_DEGREE = 3
_MOST_SPLINES = 16
_LEAST_UNITS = 20


def into_levels(variation: Variation) -> str:
    """Advice on turning a curve into levels."""
    if variation.is_dose:
        return f"Group the doses in up to {MOST_NUMERIC_LEVELS} bins, and give each its bin's mean."
    return f"Cut {variation.name!r} into a few levels with pandas.qcut."


@dataclass(frozen=True)
class Basis:
    """Non-negative functions of the variation's value that sum to one.

    A curve has `knots`. Otherwise there is an indicator for each of the `levels`. If only the
    treated have levels, a last one is for units that have leads, but leave before their treatment.
    """

    variation: Variation
    knots: Floats | None
    levels: Floats | None = None

    @classmethod
    def choose(cls, variation: Variation, values: Floats, among_all: Floats) -> "Basis":
        """From the `values` of the treated units in the cells, and those of all their units."""
        levels = np.unique(values if variation.treated_only else among_all)
        if variation.is_id and len(levels) > MOST_TREATED_IDS:
            raise DataError(
                f"{variation.name!r} names {len(levels):,} treated units or clusters, past the "
                f"limit of {MOST_TREATED_IDS} for by=. Give by= a column of larger groups."
            )
        if not variation.is_id and len(levels) > MOST_LEVELS and variation.labels is not None:
            raise DataError(
                f"{variation.name!r} has {len(levels):,} levels, past the limit of {MOST_LEVELS} "
                "for by=. Merge them, or for a curve give by= a column of numbers."
            )
        if variation.labels is not None or len(levels) <= MOST_NUMERIC_LEVELS:
            return cls(variation, None, levels)
        distinct = np.unique(values)
        if len(values) < _LEAST_UNITS or len(distinct) <= _DEGREE:
            raise DataError(
                f"A curve in {variation.name!r} needs {_LEAST_UNITS} treated units with "
                f"{_DEGREE + 1} values, but there are {len(values)} with "
                f"{count(len(distinct), 'value')}. {into_levels(variation)}"
            )
        # There are more splines than a curve needs.
        size = int(np.clip(2.2 * len(values) ** (1 / 3), 0, min(_MOST_SPLINES, len(distinct) - 1)))
        shares = np.linspace(0, 1, max(size - _DEGREE + 1, 2))[1:-1]
        # Quantiles of the distinct values never tie; moved outwards, they serve the tails too.
        inner = np.quantile(distinct, (shares + (1 - np.cos(np.pi * shares)) / 2) / 2)
        return cls(
            variation, np.r_[[distinct[0]] * (_DEGREE + 1), inner, [distinct[-1]] * (_DEGREE + 1)]
        )

    @property
    def labels(self) -> list[Any]:
        """The levels as the user writes them; a curve has none."""
        given = self.variation.labels
        levels = [] if self.levels is None else self.levels.tolist()
        labels = levels if given is None else [given[int(level)] for level in levels]
        return [plain_number(label) if isinstance(label, float) else label for label in labels]

    def positions(self, values: Floats) -> Floats:
        """For levels, each value's place among them; on a curve, the value itself."""
        if self.levels is None:
            return values
        known = np.isin(values, self.levels)
        return np.where(known, np.searchsorted(self.levels, values), len(self.levels)).astype(float)

    @property
    def size(self) -> int:
        if self.knots is None:
            return len(self.labels) + self.variation.treated_only
        return len(self.knots) - _DEGREE - 1

    def at(self, values: Floats | Ints, derivative: int = 0) -> Floats:
        """Positions × functions. Beyond the treated units' range, all are zero."""
        if self.knots is None:
            return 1.0 * (values[:, None] == np.arange(self.size))
        from scipy.interpolate import BSpline

        splines: Any = BSpline(self.knots, np.eye(self.size), _DEGREE, extrapolate=False)
        return np.nan_to_num(splines(values, derivative))
