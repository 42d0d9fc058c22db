"""Parse a formula, and find out which columns each of its terms reads."""

import ast
import builtins
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import formulaic
import numpy as np
from formulaic.transforms import TRANSFORMS

from didbayes.errors import DataError, nearest


@dataclass(frozen=True)
class Term:
    """One term of the formula. `factors` are the columns that it wraps in C()."""

    name: str
    spec: Any
    columns: list[str] = field(default_factory=list)
    factors: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class ParsedFormula:
    """The outcome and the covariate terms."""

    outcome: Term
    covariates: list[Term]
    has_intercept: bool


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
    term = Term(str(spec), spec)
    for factor in spec.factors:
        if factor.eval_method.value == "lookup":
            term.columns.append(factor.expr)
        elif factor.eval_method.value == "python":
            _read_expression(factor.expr, term, columns, rows, context)
    if not term.columns:
        raise DataError(f"The formula's term {term.name!r} uses no column of the data.")
    return term


def _read_expression(
    expression: str, term: Term, columns: list[Any], rows: int, context: Mapping[str, Any]
) -> None:
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        quoted[f"_quoted{len(quoted)}_"] = match[1]
        return f"_quoted{len(quoted) - 1}_"

    nodes = list(ast.walk(ast.parse(re.sub(r"`([^`]*)`", alias, expression), mode="eval")))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    owners = [node.value for node in nodes if isinstance(node, ast.Attribute)]
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    for node in nodes:
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
            term.columns.append(getattr(node.args[0], "value", ""))
        if not isinstance(node, ast.Name) or node.id in bound:
            continue
        name = quoted.get(node.id, node.id)
        called = any(call.func is node for call in calls)
        if name == "lag" and called and name not in context:
            raise DataError(
                "lag() would shift across units. Make the lagged column first, with "
                "data.groupby(unit)[name].shift()."
            )
        # A column named np or C does not hide np.log or C().
        is_module = node in owners and (name in TRANSFORMS or type(context.get(name)) is type(np))
        if name in columns and not called and not is_module:
            term.columns.append(name)
            if any(getattr(c.func, "id", "") == "C" and c.args[:1] == [node] for c in calls):
                term.factors.append(name)
        elif name in context:
            shape = getattr(context[name], "shape", None)
            if isinstance(shape, tuple) and shape[:1] == (rows,):
                raise DataError(
                    f"The formula uses {name!r}, which has a value per row but is not a column. "
                    "Add it to the data, so that it stays with its rows."
                )
        elif name not in TRANSFORMS and not hasattr(builtins, name):
            kind = "function" if called or node in owners else "column"
            hint = nearest(name, columns) if kind == "column" else "Define or import it first."
            raise DataError(f"The formula's {kind} {name!r} was not found. {hint}")
