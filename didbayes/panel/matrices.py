"""Evaluate the terms of a formula on the rows of a table."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from didbayes import limits
from didbayes.arrays import Flags, Floats
from didbayes.errors import DataError, examples
from didbayes.panel.formula import Term
from didbayes.panel.table import Table
from didbayes.panel.values import distinct_values, parse_flag, read_variable, spread_over_rows

_HANDLES_MISSING = re.compile(r"\b(fillna|isna|notna|isnull|notnull|isnan|nan_to_num)\(")
_MANY_LEVELS = 30


class Evaluator:
    """Turns terms into float columns, with NaN wherever a value is missing or infinite."""

    def __init__(self, table: Table, context: Mapping[str, Any], notices: list[str]) -> None:
        self._table, self._context, self._notices = table, context, notices

    def outcome(self, term: Term, rows: Flags) -> Floats:
        frame = self._read(term, rows)
        if term.columns == [term.name.strip("`")] and frame.dtypes.iloc[0].kind == "O":
            # A bare categorical or text outcome: numbers or yes/no are still usable.
            codes, labels = distinct_values(frame.iloc[:, 0])
            numbers = [parse_flag(value) for value in labels]
            if None in numbers:
                raise DataError(f"The outcome {term.name!r} must be numeric: {examples(labels)}.")
            frame = pd.DataFrame({term.columns[0]: spread_over_rows(codes, numbers)}, frame.index)
        values, names = self._evaluate(term, frame)
        if len(names) > 1:
            raise DataError(
                f"The outcome {term.name!r} makes {len(names)} columns ({examples(names)}); it "
                "must be a single numeric one."
            )
        return values[:, 0]

    def covariates(self, terms: list[Term], rows: Flags) -> tuple[Floats, list[str], list[str]]:
        """The design matrix, the names of its columns, and the term behind each."""
        frames = [self._read(term, rows) for term in terms]
        widths = [_factor_width(term, frame) for term, frame in zip(terms, frames, strict=True)]
        _check_width(terms, widths)
        for term, width in zip(terms, widths, strict=True):
            if width > _MANY_LEVELS and not term.factors:
                self._notices.append(
                    f"{term.name!r} is not numeric, so it became {width:.0f} dummies. Convert it "
                    "to numbers, or write it inside C() to confirm that it is a factor."
                )
        parts = [self._evaluate(term, frame) for term, frame in zip(terms, frames, strict=True)]
        _check_width(terms, [len(names) for _, names in parts])
        matrix = np.hstack([np.empty((self._table.rows, 0)), *(values for values, _ in parts)])
        sources = [term.name for term, (_, names) in zip(terms, parts, strict=True) for _ in names]
        return matrix, [name for _, names in parts for name in names], sources

    def _read(self, term: Term, rows: Flags) -> pd.DataFrame:
        read = {
            name: read_variable(
                self._table.column(name), self._notices, factor=name in term.factors
            )
            for name in term.columns
        }
        frame = pd.DataFrame({name: _without_unused_levels(v[rows]) for name, v in read.items()})
        # Left in, a missing value would spoil scale() for all rows and pass through x > 0 as False.
        return frame if _HANDLES_MISSING.search(term.name) else frame.dropna()

    def _evaluate(self, term: Term, frame: pd.DataFrame) -> tuple[Floats, list[str]]:
        """Every level of a factor gets a column, so no result depends on a reference level."""
        if len(frame) == 0:
            return np.full((self._table.rows, 1), np.nan), [term.name]
        if term.columns == [term.name] and frame.dtypes.iloc[0].kind == "f":
            return frame.reindex(range(self._table.rows)).to_numpy(), [term.name]  # A bare number.
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # What matters shows as missing values.
                matrix: Any = formulaic.Formula([term.spec]).get_model_matrix(
                    frame.reset_index(drop=True), context=self._context, ensure_full_rank=False
                )
            numbers = np.asarray(matrix, dtype=float)
        except Exception as error:
            raise DataError(
                f"The formula's term {term.name!r} cannot be evaluated: {error}"
            ) from error
        values = np.full((self._table.rows, max(numbers.shape[1], 1)), np.nan)
        if numbers.size:
            values[frame.index[matrix.index]] = np.where(np.isfinite(numbers), numbers, np.nan)
        names = [re.sub(r"\[(?:T\.)?(.*?)(?:\.0)?\]", r"[\1]", str(n)) for n in matrix.columns]
        return values, names or [term.name]


def _without_unused_levels(column: pd.Series) -> pd.Series:
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return column.cat.remove_unused_categories() if categorical else column


def _factor_width(term: Term, frame: pd.DataFrame) -> float:
    """How many columns the term's factors will make, known before they are made."""
    bare = {factor.expr for factor in term.spec.factors}
    width = 1.0
    for name in frame.columns:
        if name in term.factors or (name in bare and frame[name].dtype.kind == "O"):
            width *= frame[name].nunique()
    return width


def _check_width(terms: list[Term], widths: list[Any]) -> None:
    if sum(widths) > limits.DESIGN_COLUMNS:
        widest = int(np.argmax(widths))
        raise DataError(
            f"The formula makes {sum(widths):,.0f} design columns, past the limit of "
            f"{limits.DESIGN_COLUMNS}; {terms[widest].name!r} makes {widths[widest]:,.0f}. Merge "
            "its levels or leave it out. Unit fixed effects need no dummies."
        )
