"""Evaluate the terms of a formula on the rows of a table."""

import re
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser import types as syntax

from didbayes.arrays import Flags, Floats
from didbayes.data.expressions import FACTOR, NUMBER, STORED, ColumnUse
from didbayes.data.formula import Term
from didbayes.data.table import Table
from didbayes.data.term_checks import TermChecks
from didbayes.data.values import (
    distinct_values,
    holds_text,
    parse_flag,
    read_as_stored,
    read_variable,
    spread_over_rows,
)
from didbayes.errors import DataError, examples
from didbayes.recording import recorded_warnings

_MANY_LEVELS = 30


class Evaluator:
    """Turns terms into float columns, with NaN wherever a value is missing or infinite."""

    def __init__(self, table: Table, notices: list[str]) -> None:
        self._table = table
        self._notices = notices

    def outcome(self, term: Term, rows: Flags) -> Floats:
        if len(term.bare) == 1 and not term.expressions:
            column = self._table.column(term.bare[0])
            column = read_variable(column, self._notices, factor=False, may_be_factor=False)[rows]
            if column.dtype.kind == "O":
                return term.scale * self._outcome_from_labels(term, column)
        values, names = self._evaluate(term, rows, 0)
        if len(names) > 1:
            raise DataError(
                f"The outcome {term.name!r} makes {len(names)} columns ({examples(names)}); it "
                "must be a single numeric one."
            )
        return values[:, 0]

    def covariates(
        self, terms: list[Term], rows: Flags, earlier: int = 0
    ) -> tuple[Floats, list[str], list[str]]:
        """The design matrix, the names of its columns, and the term behind each.

        `earlier` columns count towards the limit too.
        """
        parts: list[Floats] = [np.empty((self._table.rows, 0))]
        names: list[str] = []
        sources: list[str] = []
        for term in terms:
            values, term_names = self._evaluate(term, rows, earlier + len(names))
            parts.append(values)
            names += term_names
            sources += [term.name] * len(term_names)
        return np.hstack(parts), names, sources

    def _outcome_from_labels(self, term: Term, column: pd.Series) -> Floats:
        """A categorical or text outcome: numbers or yes/no are still usable."""
        codes, labels = distinct_values(column)
        numbers = [parse_flag(value) for value in labels]
        if None in numbers:
            raise DataError(f"The outcome {term.name!r} must be numeric: {examples(labels)}.")
        values = np.full(self._table.rows, np.nan)
        values[column.index] = spread_over_rows(codes, numbers)
        return np.where(np.isfinite(values), values, np.nan)

    def _evaluate(self, term: Term, rows: Flags, earlier: int) -> tuple[Floats, list[str]]:
        """Columns are seen as stored; where that fails, as the numbers that they may spell."""
        text_columns = [name for name in term.columns if holds_text(self._table.column(name))]
        try:
            return self._evaluate_views(term, rows, earlier, text_columns)
        except _Failure as first:
            try:
                return self._evaluate_views(term, rows, earlier, None)
            except (_Failure, DataError):
                raise DataError(
                    f"The formula's term {term.name!r} cannot be evaluated: {first}"
                ) from first.__cause__

    def _evaluate_views(
        self, term: Term, rows: Flags, earlier: int, text_columns: list[str] | None
    ) -> tuple[Floats, list[str]]:
        """Every level of a factor gets a column, so no result depends on a reference level."""
        aliases = {ColumnUse(name, NUMBER): name for name in term.bare}
        codes = {
            expression.text: f"_factor_({number}, {expression.rewrite(aliases, text_columns)})"
            for number, expression in enumerate(term.expressions)
        }
        frame = self._complete_rows(term, aliases, rows)
        if len(frame) == 0:
            return np.full((self._table.rows, 1), np.nan), [term.name]
        checks = TermChecks(term, len(frame), earlier)
        for name in term.bare:
            checks.count_bare(frame[name])
        if term.bare == [term.name] and frame.dtypes.iloc[0].kind == "f":
            return frame.reindex(range(self._table.rows)).to_numpy(), [term.name]  # A bare number.
        factors = [
            syntax.Factor(codes.get(factor.expr, factor.expr), eval_method=factor.eval_method)
            for factor in term.spec.factors
            if factor.eval_method.value != "literal"
        ]
        callers_names = term.expressions[0].context if term.expressions else {}
        try:
            with recorded_warnings():  # What matters shows as missing values.
                matrix: Any = formulaic.Formula([syntax.Term(factors)]).get_model_matrix(
                    frame.reset_index(drop=True),
                    context={**callers_names, **checks.helpers()},
                    ensure_full_rank=False,
                )
            numbers = term.scale * np.asarray(matrix, dtype=float)
        except Exception as error:
            if checks.refusal is not None:
                raise checks.refusal from None
            raise _Failure(_as_written(str(error), codes)) from error
        self._notice(term, checks)
        values = np.full((self._table.rows, max(numbers.shape[1], 1)), np.nan)
        if numbers.size:
            values[frame.index[matrix.index]] = np.where(np.isfinite(numbers), numbers, np.nan)
        values[frame.index[checks.gaps]] = np.nan
        names = [_as_written(str(name), codes) for name in matrix.columns]
        names = [re.sub(r"\[(?:T\.)?(.*?)(?:\.0)?\]", r"[\1]", name) for name in names]
        scale = "" if term.scale == 1 else f"{term.scale:g}:"
        return values, [scale + name for name in names] or [term.name]

    def _complete_rows(
        self, term: Term, aliases: dict[ColumnUse, str], rows: Flags
    ) -> pd.DataFrame:
        """Left in, a missing value would spoil scale() for all rows, and pass x > 0 as False."""
        columns = {alias: self._read(use, term) for use, alias in aliases.items()}
        needed = set(term.bare).union(
            *(set(expression.columns) - expression.fills_gaps_in for expression in term.expressions)
        )
        for use, alias in aliases.items():
            if use.column in needed:
                rows = rows & columns[alias].notna().to_numpy()
        kept = {alias: _settled(column[rows]) for alias, column in columns.items()}
        return pd.DataFrame(kept, copy=False)

    def _read(self, use: ColumnUse, term: Term) -> pd.Series:
        column = self._table.column(use.column)
        if use.view == STORED:
            levels = [literal for e in term.expressions for literal in e.literals]
            return read_as_stored(column, self._notices, levels)
        return read_variable(column, self._notices, factor=use.view == FACTOR)

    def _notice(self, term: Term, checks: TermChecks) -> None:
        if checks.undeclared_levels > _MANY_LEVELS:
            self._notices.append(
                f"{term.name!r} is not numeric, so it became {checks.width:.0f} dummies. Convert "
                "it to numbers, or write it inside C() to confirm that it is a factor."
            )
        self._notices += [
            f"The expression {text} is constant: it has the same value in every row. Check the "
            "values that it compares, and whether they are text or numbers."
            for text in checks.constant
        ]


class _Failure(Exception):
    """The expression itself raised an error."""


def _as_written(text: str, codes: dict[str, str]) -> str:
    for written, code in codes.items():
        text = text.replace(code, written)
    return text


def _settled(column: pd.Series) -> pd.Series:
    """Without unused levels, and with plain flags once their missing rows are gone."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if pd.api.types.is_bool_dtype(column.dtype) and not column.isna().any():
        return column.astype(bool)
    return column.astype(float) if column.dtype == "boolean" else column
