"""What a checkpoint remembers of a study, in order to recognise it on any machine."""

import math
import re
import zlib
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd


def of_frame(frame: pd.DataFrame, version: int) -> Any:
    """Sums that a change of any value, sign or order moves; a hash would see rounding too."""
    if version == 1:
        return float(np.log1p(frame.select_dtypes("number").abs()).sum().sum())
    roles = {name: _describe(frame.attrs.get(name)) for name in ("formula", "columns")}
    columns = [[str(name), *_of_column(column)] for name, column in frame.items()]
    return roles | {"true_effect": float(frame.attrs["true_effect"]), "values": columns}


def of_estimator(estimator: Any, version: int) -> str:
    """A function is known by its name among the estimators, and by any arguments bound to it."""
    if version == 1:
        printed = repr(sorted(estimator.items())) if isinstance(estimator, Mapping) else "function"
        return printed.replace(", kernel=None)", ")")  # GP had no such setting then.
    if isinstance(estimator, partial):
        return f"function of {_describe([estimator.args, estimator.keywords])}"
    return _describe(estimator) if isinstance(estimator, Mapping) else "function"


def of_statistics(statistics: Any) -> str:
    """The function's name, and a digest of the names and constants in its code."""
    if isinstance(statistics, partial):
        return of_statistics(statistics.func) + _describe([statistics.args, statistics.keywords])
    code = getattr(statistics, "__code__", None)
    words = _describe([code.co_names, code.co_consts]) if code else ""
    return f"{_describe(statistics)} {zlib.crc32(words.encode()):08x}"


def same(stored: Any, current: Any) -> bool:
    """Equality, but for the rounding in which machines differ."""
    if isinstance(stored, float) and isinstance(current, float):
        return math.isclose(stored, current, rel_tol=1e-9) or (
            stored != stored and current != current
        )
    if isinstance(stored, dict) and isinstance(current, dict):
        return stored.keys() == current.keys() and all(same(stored[k], current[k]) for k in stored)
    if isinstance(stored, list) and isinstance(current, list):
        return len(stored) == len(current) and all(map(same, stored, current))
    return bool(stored == current)


def _of_column(column: pd.Series) -> list[float]:
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        values = np.array([zlib.crc32(str(value).encode()) for value in column], dtype=float)
    finite = np.where(np.isfinite(values), values, 0.0)
    parts = [np.maximum(finite, 0), np.maximum(-finite, 0), np.isnan(values), np.isinf(values)]
    by_row = 2 + np.sin(np.arange(len(values)))
    return [float(by_row @ np.log1p(part, dtype=float)) for part in parts]


def _describe(value: Any) -> str:
    """A repr that is complete, and free of addresses and of settings left at their defaults."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(sorted(f"{k}: {_describe(v)}" for k, v in value.items())) + "}"
    if isinstance(value, list | tuple | np.ndarray | pd.Series):
        return (
            "["
            + ", ".join(
                map(_describe, np.ravel(value).tolist() if hasattr(value, "ndim") else value)
            )
            + "]"
        )
    if isinstance(value, set | frozenset):
        return _describe(sorted(map(_describe, value)))
    if hasattr(value, "__dataclass_fields__") and not isinstance(value, type):
        fields = value.__dataclass_fields__.items()
        chosen = {k: getattr(value, k) for k, f in fields if getattr(value, k) != f.default}
        return type(value).__name__ + _describe(chosen)
    name = getattr(value, "__name__", None) or getattr(value, "co_name", None)
    return name or re.sub(r" at 0x[0-9a-fA-F]+", "", " ".join(repr(value).split()))
