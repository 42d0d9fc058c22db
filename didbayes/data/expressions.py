"""Find out how a Python expression in a formula uses each column, and rewrite it to match."""

import ast
import builtins
import copy
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from didbayes.data.values import as_python_reads
from didbayes.errors import DataError, nearest

NUMBER = "number"
FACTOR = "factor"
STORED = "stored"
_HANDLE_MISSING = {"fillna", "isna", "notna", "isnull", "notnull", "isnan", "nan_to_num"}
_OWN_TYPE_METHODS = {"str", "dt", "cat", "astype"}
_MATCHING = {"isin", "in1d", "eq", "ne", "lt", "le", "gt", "ge", "between", "map", "replace"}
_SIZED = {"bs", "cr", "cc", "cs", "poly", "hashed", "C"}
_SIZES = {"df", "degree", "knots", "levels"}


class ColumnUse(NamedTuple):
    """One view of a column: as numbers where it spells them, as a factor, or as it is stored."""

    column: str
    view: str


class Expression:
    """One factor of a term, such as `np.log(pop)` or `I(fips == '06')`."""

    def __init__(self, text: str, names: list[Any], rows: int, context: Mapping[str, Any]) -> None:
        self.text = text
        self.context = context
        self._quoted: dict[str, str] = {}
        self._tree = ast.parse(
            re.sub(r"Q\('[^']*'\)|`([^`]*)`", self._alias, text), mode="eval"
        ).body
        self._nodes = list(ast.walk(self._tree))
        self._parents = {
            child: node for node in self._nodes for child in ast.iter_child_nodes(node)
        }
        self._reads = dict(self._find_columns(names, rows))
        self.columns = list(dict.fromkeys(self._reads.values()))
        self.literals = [n.value for n in self._nodes if isinstance(n, ast.Constant)]
        self.declares_factor = _called(self._tree) == "C"
        self.is_plain_factor = self.declares_factor and any(
            argument in self._reads for argument in _arguments(self._tree)[:1]
        )
        self.fills_gaps_in = {c for node, c in self._reads.items() if self._handlers(node)}

    def rewrite(self, aliases: dict[ColumnUse, str], text_columns: Collection[str] | None) -> str:
        """The code, with each column under the alias of its view; new ones join `aliases`.

        With `text_columns` of None, no column is seen as stored. The helpers that the code calls
        are in `term_checks.py`.
        """

        def rebuilt(node: Any) -> Any:
            if isinstance(node, list):
                return [rebuilt(item) for item in node]
            if not isinstance(node, ast.AST):
                return node
            if node in self._reads:
                use = ColumnUse(self._reads[node], self._view(node, text_columns))
                new: Any = ast.Name(aliases.setdefault(use, f"_column{len(aliases)}_"), ast.Load())
            else:
                new = copy.copy(node)
                for field, value in ast.iter_fields(node):
                    setattr(new, field, rebuilt(value))
            for helper in self._helpers(node):
                new = ast.Call(ast.Name(helper, ast.Load()), [new], [])
            return new

        return ast.unparse(rebuilt(self._tree))

    def _helpers(self, node: ast.AST) -> Iterator[str]:
        parent = self._parents.get(node)
        if not isinstance(node, ast.expr):
            return
        if _called(node) == "fillna" and not self._handlers(node):
            yield "_note_gaps_"
        computed = isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare)
        if computed and isinstance(parent, ast.Attribute):
            yield "_as_is_"  # Older formulaic can call a method on a call, but not on (a / b).
        if node in self._reads and getattr(parent, "attr", None) == "dt":
            yield "_as_dates_"
        operator = getattr(parent, "op", None)
        arithmetic = isinstance(operator, ast.Add | ast.Sub | ast.USub | ast.Div | ast.Pow)
        summed = _called(parent) in ("add", "subtract") and node in _arguments(parent)
        if (arithmetic or summed) and not isinstance(node, ast.Constant):
            yield "_as_number_"
        if _is_xor(parent):
            yield "_require_flags_"
        if isinstance(parent, ast.keyword):
            if parent.arg in _SIZES and _called(self._parents[parent]) in _SIZED:
                yield "_check_size_"
        elif _called(parent) in _SIZED - {"C"} and node in _arguments(parent)[1:]:
            yield "_check_size_"

    def _view(self, node: ast.AST, text_columns: Collection[str] | None) -> str:
        parent = self._parents.get(node)
        if _called(parent) == "C" and _arguments(parent)[:1] == [node]:
            return FACTOR
        if text_columns is None or parent is None:
            return NUMBER
        is_text = self._reads[node] in text_columns
        if isinstance(parent, ast.Attribute):
            if parent.attr in _OWN_TYPE_METHODS or (is_text and parent.attr == "apply"):
                return STORED
            parent = self._parents.get(parent, parent)
        function = getattr(getattr(parent, "func", None), "id", None)
        if is_text and function in self.context and function not in TRANSFORMS:
            return STORED  # The caller's own function.
        compared = isinstance(parent, ast.Compare) or _called(parent) in _MATCHING
        if not is_text:
            bitwise = isinstance(getattr(parent, "op", None), ast.BitAnd | ast.BitOr | ast.BitXor)
            return STORED if compared or bitwise else NUMBER
        joined = _called(parent) == "fillna" or isinstance(getattr(parent, "op", None), ast.Add)
        others = [other for other in ast.walk(parent) if other not in ast.walk(node)]
        if (compared or joined) and any(map(self._is_text, others)):
            return STORED
        equality = isinstance(parent, ast.Compare) and isinstance(parent.ops[0], ast.Eq | ast.NotEq)
        with_text = any(self._reads.get(other) in text_columns for other in others)
        return STORED if equality and with_text else NUMBER

    def _is_text(self, node: ast.AST) -> bool:
        """Whether a node is text, or one of the caller's names for some."""
        if isinstance(node, ast.Constant):
            return isinstance(node.value, str) and self._parents[node] not in self._reads
        if not isinstance(node, ast.Name) or node in self._reads:
            return False
        value = self.context.get(node.id)
        if isinstance(value, pd.Series):
            return any(isinstance(item, str) for item in (*value.index[:1], *value.iloc[:1]))
        if isinstance(value, np.ndarray):
            value = value.ravel()
        return isinstance(value, Collection) and isinstance(next(iter(value), None), str)

    def _handlers(self, node: ast.AST) -> list[ast.AST]:
        """The calls around a node that deal with its missing values."""
        found = []
        while node in self._parents:
            node = self._parents[node]
            if _called(node) in _HANDLE_MISSING:
                found.append(node)
        return found

    def _alias(self, match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        alias = f"_quoted{len(self._quoted)}_"
        self._quoted[alias] = match[1]
        return alias

    def _find_columns(self, names: list[Any], rows: int) -> Iterator[tuple[ast.AST, str]]:
        context = self.context
        nodes = self._nodes
        normalised = {as_python_reads(name): name for name in names if isinstance(name, str)}
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        for node in nodes:
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
                yield node, getattr(node.args[0], "value", "")
            if not isinstance(node, ast.Name) or node.id in bound:
                continue
            name = self._quoted.get(node.id, node.id)
            name = name if name in names else normalised.get(name, name)
            parent = self._parents.get(node)
            called = isinstance(parent, ast.Call) and parent.func is node
            owner = isinstance(parent, ast.Attribute)
            # A column named np or C does not hide np.log or C().
            is_module = owner and (name in TRANSFORMS or type(context.get(name)) is type(np))
            if name in names and not called and not is_module:
                yield node, name
            elif name in context:
                shape = getattr(context[name], "shape", None)
                if isinstance(shape, tuple) and shape[:1] == (rows,):
                    raise DataError(
                        f"The formula uses {name!r}, which has a value per row but is not a "
                        "column. Add it to the data, so that it stays with its rows."
                    )
            elif name not in TRANSFORMS and not hasattr(builtins, name):
                kind = "function" if called or owner else "column"
                hint = nearest(name, names) if kind == "column" else "Define or import it first."
                raise DataError(f"The formula's {kind} {name!r} was not found. {hint}")


def _is_xor(node: ast.AST | None) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)


def _called(node: ast.AST | None) -> str:
    """The name of the function or method, if the node is a call."""
    if not isinstance(node, ast.Call):
        return ""
    return getattr(node.func, "id", None) or getattr(node.func, "attr", "")


def _arguments(node: ast.AST | None) -> list[ast.expr]:
    return node.args if isinstance(node, ast.Call) else []
