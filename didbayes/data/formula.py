"""Parse a formula, and find out which columns each of its terms reads."""

import keyword
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from types import FrameType
from typing import Any

import formulaic
from formulaic.parser import types as syntax

from didbayes.data.expressions import Expression
from didbayes.data.operators import FormulaSide
from didbayes.data.shifts import read_call
from didbayes.data.values import as_python_reads, quoted
from didbayes.errors import DataError


@dataclass(frozen=True)
class Shifted:
    """A factor lag(`term`, `lag`), or change(`term`) if `lag` is None."""

    name: str
    term: "Term"
    lag: int | None


@dataclass(frozen=True)
class Term:
    """One term of the formula: a product of bare columns, expressions, numbers and `shifted` terms.

    `spec` and `columns` leave those last out.
    """

    name: str
    spec: Any
    bare: list[str]
    expressions: list[Expression]
    scale: float = 1.0
    shifted: tuple[Shifted, ...] = ()

    @property
    def columns(self) -> list[str]:
        inside = (name for expression in self.expressions for name in expression.columns)
        return list(dict.fromkeys([*self.bare, *inside]))


@dataclass(frozen=True)
class ParsedFormula:
    """The outcome and the covariate terms, and what in the formula has no effect."""

    outcome: Term
    covariates: list[Term]
    notices: list[str]


def visible_names(frame: FrameType) -> dict[str, Any]:
    """What the caller can see, for the formula to use."""
    names = {**frame.f_globals, **frame.f_locals}
    # A constant or a class that happens to be called C must not hide the formula's C().
    return {
        name: value
        for name, value in names.items()
        if name not in ("C", "I", "Q") or (callable(value) and not isinstance(value, type))
    }


def parse_formula(
    formula: str, columns: list[Any], rows: int, context: Mapping[str, Any]
) -> ParsedFormula:
    """Split a formula into terms. `context` holds the caller's own names."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text like 'y ~ x1 + x2', not {type(formula).__name__}.")
    try:
        parsed: Any = formulaic.Formula(_with_safe_names(formula))
    except Exception as error:
        if re.search(r"(?<![\w`)\]])\.(?![\w`])", formula):
            raise DataError("Name the covariates in the formula; '.' is not supported.") from None
        cause = re.sub(r" ?\(tip:.*", "", str(error).splitlines()[0])
        raise DataError(
            f"The formula {formula!r} cannot be parsed: {cause} Put arithmetic inside I(), as in "
            "I(100 * y), and a column name with spaces or symbols in `back quotes`."
        ) from None
    if not hasattr(parsed, "lhs"):
        raise DataError(f"The formula {formula!r} has no outcome. Write 'y ~ x1 + x2' or 'y ~ 1'.")
    if isinstance(parsed.rhs, tuple) or isinstance(parsed.lhs, tuple):
        raise DataError(
            "The formula has a '|' part. Unit and period fixed effects are already removed by the "
            "differences; put other factors among the covariates, as C(name)."
        )
    sides = re.fullmatch(r"((?:`[^`]*`|\([^()]*\)|[^~])*)~(.*)", formula, re.DOTALL)
    assert sides is not None
    left, right = map(FormulaSide, sides.groups())
    if lost := next(left.lost_powers(), None):
        raise DataError(lost)
    if len(parsed.lhs) != 1 or _is_constant(parsed.lhs[0]) or left.subtracts:
        raise DataError(
            f"The formula {formula!r} must have exactly one outcome. Fit several outcomes one at a "
            "time, and join() the fits to compare them; write a difference as I(y2 - y1)."
        )
    outcome, *covariates = (
        _describe(term, columns, rows, context)
        for term in (*parsed.lhs, *parsed.rhs)
        if not _is_constant(term)
    )
    if outcome.shifted:
        raise DataError(
            f"The outcome cannot be {outcome.name}: give its levels, which each cell differences."
        )
    notices = [*right.lost_powers(), *right.idle_removals()]
    if not any(map(_is_constant, parsed.rhs)):
        notices.append("The formula removes the intercept, but the model always has a level.")
    return ParsedFormula(outcome, covariates, notices)


def column_term(name: Any, table_names: list[Any], rows: int, *, factor: bool) -> Term:
    """The term for one column, whatever its name."""
    if isinstance(name, str) and not factor:
        return Term(name, syntax.Term([syntax.Factor(name, eval_method="lookup")]), [name], [])
    text = f"C({quoted(name)})" if factor else quoted(name)
    spec = syntax.Term([syntax.Factor(text, eval_method="python")])
    return Term(text, spec, [], [Expression(text, table_names, rows, {})])


def _with_safe_names(formula: str) -> str:
    """Inside a call, formulaic cannot parse a quoted name such as `yield` or `km²`."""

    def safe(match: re.Match[str]) -> str:
        before = formula[: match.start()]
        inside = sum(map(before.count, "({")) > sum(map(before.count, ")}"))
        name = match[1]
        is_unsafe = keyword.iskeyword(name) or as_python_reads(name) != name
        return f"Q({name!r})" if inside and is_unsafe else match[0]

    return re.sub(r"`([^`]*)`", safe, formula)


def _is_constant(term: Any) -> bool:
    return all(factor.eval_method.value == "literal" for factor in term.factors)


def _describe(spec: Any, columns: list[Any], rows: int, context: Mapping[str, Any]) -> Term:
    shifted = []
    others = []
    for factor in spec.factors:
        if factor.eval_method.value == "python" and (call := read_call(factor.expr, context)):
            inner: Any = formulaic.Formula(f"0 + {call.argument}")
            shifted.append(
                Shifted(factor.expr, _describe(inner[0], columns, rows, context), call.lag)
            )
        else:
            others.append(factor)
    name = str(spec)
    spec = syntax.Term(others) if shifted else spec
    texts = {
        method: [factor.expr for factor in spec.factors if factor.eval_method.value == method]
        for method in ("lookup", "python", "literal")
    }
    expressions = [Expression(text, columns, rows, context) for text in texts["python"]]
    scale = math.prod(map(float, texts["literal"]))
    term = Term(name, spec, texts["lookup"], expressions, scale, tuple(shifted))
    if term.scale == 0:
        raise DataError(f"The formula's term {term.name!r} is zero in every row; take it out.")
    if not term.columns and not shifted:
        raise DataError(f"The formula's term {term.name!r} uses no column of the data.")
    return term
