"""The helpers that a rewritten expression calls while formulaic evaluates it.

formulaic evaluates all of a term's factors before it encodes any, so a term that would make too
many columns can be refused here before they exist.
"""

from collections.abc import Sized
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from didbayes import limits
from didbayes.data.formula import Term
from didbayes.errors import DataError


class TermChecks:
    """Watches the evaluation of one term on `rows` rows, after `earlier` design columns."""

    def __init__(self, term: Term, rows: int, earlier: int) -> None:
        self._term = term
        self._rows = rows
        self._earlier = earlier
        self._unseen = len(term.expressions)
        self.width = self.undeclared_levels = 1.0
        self.constant: list[str] = []
        self.gaps = np.zeros(rows, dtype=bool)
        self.refusal: DataError | None = None

    def helpers(self) -> dict[str, Any]:
        return {
            "_as_number_": _as_number,
            "_as_dates_": _as_dates,
            "_note_gaps_": self._note_gaps,
            "_as_is_": lambda values: values,
            "_check_size_": self._check_size,
            "_factor_": self._factor,
            "_require_flags_": self._require_flags,
        }

    def count_bare(self, column: pd.Series) -> None:
        self._count(column, declared=False)
        if self._unseen == 0:
            self._refuse_past_limit(self.width)

    def _factor(self, number: int, value: Any) -> Any:
        expression = self._term.expressions[number]
        values = getattr(value, "__wrapped__", value)
        self._count(values, declared=expression.declares_factor)
        judged = np.ndim(values) == 1 and self._rows > 1 and not expression.is_plain_factor
        if judged and pd.Series(values).nunique() == 1:
            self.constant.append(expression.text)
        self._unseen -= 1
        if self._unseen == 0:
            self._refuse_past_limit(self.width)
        return value

    def _count(self, values: Any, *, declared: bool) -> None:
        if isinstance(values, dict):
            self.width *= sum(not str(key).startswith("__") for key in values)
        elif np.ndim(values) == 2:
            self.width *= np.shape(values)[1]
        elif np.ndim(values) == 1:
            column = pd.Series(values)
            if declared or column.dtype.kind in "OU":
                categorical = column.dtype == "category"
                levels = len(column.cat.categories) if categorical else column.nunique()
                self.width *= levels
                self.undeclared_levels *= 1 if declared or categorical else levels

    def _note_gaps(self, filled: Any) -> Any:
        """Filling from another column leaves a gap where both are missing."""
        if np.shape(filled) == self.gaps.shape:
            self.gaps |= np.asarray(pd.isna(filled))
        return filled

    def _require_flags(self, operand: Any) -> Any:
        """People from R mean ^ as a power, and on whole numbers Python would not object."""
        if not np.isin(np.asarray(operand, dtype=float), (0, 1)).all():
            self.refusal = DataError(
                f"In {self._term.name}, ^ is Python's exclusive or of two flags. For a power, "
                "write ** in its place."
            )
            raise self.refusal
        return operand

    def _check_size(self, size: Any) -> Any:
        """An argument that sets how many columns a spline, polynomial or factor makes."""
        if isinstance(size, Real | Sized):
            self._refuse_past_limit(len(size) if isinstance(size, Sized) else float(size))
        return size

    def _refuse_past_limit(self, width: float) -> None:
        total = self._earlier + width
        limit = min(limits.DESIGN_COLUMNS, limits.ROWS_TIMES_COLUMNS // max(self._rows, 1))
        if total > limit:
            rows = f" on {self._rows:,} rows" if limit < limits.DESIGN_COLUMNS else ""
            self.refusal = DataError(
                f"The formula makes at least {total:,.0f} design columns, past the limit of "
                f"{limit}{rows}; {self._term.name!r} makes {width:,.0f}. Merge its levels or leave "
                "it out. Unit fixed effects need no dummies."
            )
            raise self.refusal


def _as_dates(column: pd.Series) -> pd.Series:
    """`.dt` needs pandas' own types, and polars and Arrow give Python's."""
    kind = pd.api.types.infer_dtype(column)
    if kind in ("date", "datetime"):
        return pd.to_datetime(column)
    return pd.to_timedelta(column) if kind == "timedelta" else column


def _as_number(value: Any) -> Any:
    """NumPy and pandas take True + True to be True, and refuse True - True."""
    return (
        value.astype(float) if pd.api.types.is_bool_dtype(getattr(value, "dtype", None)) else value
    )
