"""The weight functions that ask how the effect varies: indicators of levels, or splines."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.data.variation import Variation
from didbayes.errors import DataError, count

_DEGREE, _MOST_SPLINES, _LEAST_UNITS = 3, 16, 20


@dataclass(frozen=True)
class Basis:
    """Non-negative functions of the variation's value that sum to one. A curve has `knots`."""

    variation: Variation
    knots: Floats | None

    @classmethod
    def for_treated(cls, variation: Variation, values: Floats) -> "Basis":
        """`values` are those of the treated units. There are more splines than a curve needs."""
        if variation.levels is not None:
            return cls(variation, None)
        distinct = np.unique(values)
        if len(values) < _LEAST_UNITS or len(distinct) <= _DEGREE:
            raise DataError(
                f"A curve in {variation.name!r} needs {_LEAST_UNITS} treated units with "
                f"{_DEGREE + 1} values, but there are {len(values)} with "
                f"{count(len(distinct), 'value')}. Cut it into a few levels with pandas.qcut."
            )
        size = int(np.clip(2.2 * len(values) ** (1 / 3), 0, min(_MOST_SPLINES, len(distinct) - 1)))
        shares = np.linspace(0, 1, max(size - _DEGREE + 1, 2))[1:-1]
        # Quantiles of the distinct values never tie; moved outwards, they serve the tails too.
        inner = np.quantile(distinct, (shares + (1 - np.cos(np.pi * shares)) / 2) / 2)
        return cls(
            variation, np.r_[[distinct[0]] * (_DEGREE + 1), inner, [distinct[-1]] * (_DEGREE + 1)]
        )

    @property
    def size(self) -> int:
        if self.knots is None:
            return len(self.variation.levels or [])
        return len(self.knots) - _DEGREE - 1

    def at(self, values: Floats | Ints, derivative: int = 0) -> Floats:
        """Values × functions. Beyond the treated units' range, all are zero."""
        if self.knots is None:
            return 1.0 * (values[:, None] == np.arange(self.size))
        from scipy.interpolate import BSpline

        splines: Any = BSpline(self.knots, np.eye(self.size), _DEGREE, extrapolate=False)
        return np.nan_to_num(splines(values, derivative))
