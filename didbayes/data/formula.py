"""Parse a formula, and find out which columns each of its terms reads."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from types import FrameType
from typing import Any

import formulaic

from didbayes.data.expressions import Expression
from didbayes.errors import DataError


@dataclass(frozen=True)
class Term:
    """One term of the formula: a product of bare columns, expressions and numbers."""

    name: str
    spec: Any
    bare: list[str]
    expressions: list[Expression]

    @property
    def columns(self) -> list[str]:
        inside = (name for expression in self.expressions for name in expression.columns)
        return list(dict.fromkeys([*self.bare, *inside]))


@dataclass(frozen=True)
class ParsedFormula:
    """The outcome and the covariate terms."""

    outcome: Term
    covariates: list[Term]
    has_intercept: bool


def visible_names(frame: FrameType) -> dict[str, Any]:
    """What the caller can see, for the formula to use."""
    names = {**frame.f_globals, **frame.f_locals}
    # A constant that happens to be called C must not hide the formula's C().
    return {k: v for k, v in names.items() if k not in ("C", "I", "Q") or callable(v)}


def parse_formula(
    formula: str, columns: list[Any], rows: int, context: Mapping[str, Any]
) -> ParsedFormula:
    """Split a formula into terms. `context` holds the caller's own names."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text like 'y ~ x1 + x2', not {type(formula).__name__}.")
    try:
        parsed: Any = formulaic.Formula(formula)
    except Exception as error:
        if re.search(r"(?<![\w`)\]])\.(?![\w`])", formula):
            raise DataError("Name the covariates in the formula; '.' is not supported.") from None
        raise DataError(
            f"The formula {formula!r} cannot be parsed: {str(error).splitlines()[0]} Put a column "
            "name with spaces or symbols in `back quotes`."
        ) from None
    if not hasattr(parsed, "lhs"):
        raise DataError(f"The formula {formula!r} has no outcome. Write 'y ~ x1 + x2' or 'y ~ 1'.")
    if isinstance(parsed.rhs, tuple) or isinstance(parsed.lhs, tuple):
        raise DataError(
            "The formula has a '|' part. Unit and period fixed effects are already removed by the "
            "differences; put other factors among the covariates, as C(name)."
        )
    if len(parsed.lhs) != 1 or _is_constant(parsed.lhs[0]) or _subtracts(formula.split("~")[0]):
        raise DataError(
            f"The formula {formula!r} must have exactly one outcome. Fit several outcomes one at a "
            "time, and write a difference as I(y2 - y1)."
        )
    outcome, *covariates = (
        _describe(term, columns, rows, context)
        for term in (*parsed.lhs, *parsed.rhs)
        if not _is_constant(term)
    )
    return ParsedFormula(outcome, covariates, any(map(_is_constant, parsed.rhs)))


def _is_constant(term: Any) -> bool:
    return all(factor.eval_method.value == "literal" for factor in term.factors)


def _subtracts(side: str) -> bool:
    """Whether a bare minus appears: formulaic reads 'y2 - y1' as the term y2 alone."""
    text, changed = re.sub(r"`[^`]*`", "name", side), 1
    while changed:
        text, changed = re.subn(r"(?<=\w)\s*\([^()]*\)|\{[^{}]*\}", "", text)
    return "-" in text


def _describe(spec: Any, columns: list[Any], rows: int, context: Mapping[str, Any]) -> Term:
    texts = {
        method: [factor.expr for factor in spec.factors if factor.eval_method.value == method]
        for method in ("lookup", "python")
    }
    expressions = [Expression(text, columns, rows, context) for text in texts["python"]]
    term = Term(str(spec), spec, texts["lookup"], expressions)
    if not term.columns:
        raise DataError(f"The formula's term {term.name!r} uses no column of the data.")
    return term
