"""Recognise change(x) and lag(x, k) among a formula's factors."""

import ast
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from didbayes.errors import DataError


class Call(NamedTuple):
    """`argument` is text for a formula. `lag` is k, or None for a change."""

    argument: str
    lag: int | None


def read_call(text: str, context: Mapping[str, Any]) -> Call | None:
    """None if the factor has neither, or if the name is that of the caller's own function."""
    ours = [name for name in ("lag", "change") if not callable(context.get(name))]
    quoted = list(dict.fromkeys(re.findall(r"`[^`]*`", text)))
    plain = re.sub(r"`[^`]*`", lambda match: f"_quoted{quoted.index(match[0])}_", text)
    tree = ast.parse(plain, mode="eval").body
    calls = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) in ours
    ]
    if not calls:
        return None
    if calls != [tree]:
        raise DataError(
            f"In {text}, lag() or change() lies inside another call. Put the expression inside it "
            "instead, as in lag(np.log(x)), and write a product as change(x):z."
        )
    call = calls[0]
    name = getattr(calls[0].func, "id", "")
    rest = [*call.args[1:], *(keyword.value for keyword in call.keywords if keyword.arg == "k")]
    given = len(call.args) + len(call.keywords)
    if not call.args or given != 1 + len(rest) or len(rest) > (name == "lag"):
        raise DataError(f"{text} must be written as change(x), lag(x) or lag(x, k).")
    lag = _count(rest[0], context) if rest else 1
    if lag is None:
        raise DataError(
            f"In {text}, the lag must be a whole number of periods, at least 1. A lag of 0 would "
            "read the covariate under treatment; for that, use change()."
        )
    argument = re.sub(r"_quoted(\d+)_", lambda m: quoted[int(m[1])], ast.unparse(call.args[0]))
    inner = call.args[0]
    is_term = isinstance(inner, ast.Name) or (
        isinstance(inner, ast.Call) and isinstance(inner.func, ast.Name)
    )
    return Call(argument if is_term else f"I({argument})", lag if name == "lag" else None)


def _count(node: ast.expr, context: Mapping[str, Any]) -> int | None:
    value: Any = (
        context.get(node.id) if isinstance(node, ast.Name) else getattr(node, "value", None)
    )
    whole = hasattr(value, "__index__") and not isinstance(value, bool)
    return int(value) if whole and value >= 1 else None
