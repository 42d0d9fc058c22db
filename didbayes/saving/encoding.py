"""A result's objects as a list of JSON records and a run of arrays, and back.

A record can refer only to earlier ones, and only the kinds in the schema are ever made.
"""

import math
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from didbayes.saving.labels import LABEL_KINDS, decode_label, encode_label
from didbayes.saving.schema import BY_CLASS, BY_KIND, stand_in

_ARRAY_TYPE = re.compile(r"\|b1|\|[iu]1|<[iu][248]|<f[248]")
_COLUMN_TYPE = re.compile(
    r"category|boolean|string|str|U?Int\d\d?|Float\d\d|(datetime|timedelta)64\[\w+\]"
)
_ALIGNMENT = 16


class Encoder:
    """`as_text` collects the kinds of label that had to be written as their text."""

    def __init__(self) -> None:
        self.records: list[dict[str, Any]] = []
        self.buffers: list[Any] = []
        self.as_text: set[str] = set()
        self._size = 0
        # It holds on to each object, so that no other can take its id.
        self._known: dict[int, tuple[Any, dict[str, int]]] = {}

    def encode(self, value: Any) -> Any:
        if id(value) in self._known:
            return self._known[id(value)][1]
        if (other := stand_in(value)) is not value:
            self._known[id(value)] = value, self.encode(other)
        elif (record := self._record(value)) is not None:
            self.records.append(record)
            self._known[id(value)] = value, {"record": len(self.records) - 1}
        else:
            return self._inline(value)
        return self._known[id(value)][1]

    def _record(self, value: Any) -> dict[str, Any] | None:
        if (schema := BY_CLASS.get(type(value))) is not None:
            fields = {name: self.encode(field) for name, field in schema.read(value).items()}
            return {"kind": schema.kind, "fields": fields}
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            return self._array(value)
        return None

    def _array(self, array: np.ndarray) -> dict[str, Any]:
        order: Any = "F" if array.ndim > 1 and array.strides[0] < array.strides[-1] else "C"
        flat = array.astype(array.dtype.newbyteorder("<"), copy=False).ravel(order)
        record: dict[str, Any] = {
            "kind": "array",
            "type": flat.dtype.str,
            "shape": array.shape,
            "order": order,
        }
        record["offset"] = self._size
        padding = bytes(-flat.nbytes % _ALIGNMENT)
        self.buffers += [flat.view(np.uint8).data, padding]
        self._size += flat.nbytes + len(padding)
        return record

    def _inline(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if type(value) is tuple:
            return {"tuple": self.encode(list(value))}
        if isinstance(value, frozenset):
            return {"set": sorted(value)}
        if isinstance(value, dict):
            return {"mapping": [self.encode(list(value)), self.encode(list(value.values()))]}
        if isinstance(value, slice):
            return {"slice": self.encode([value.start, value.stop, value.step])}
        if sparse.issparse(value):
            matrix = sparse.csc_array(value)
            parts = [matrix.shape[0], matrix.data, matrix.indices, matrix.indptr]
            return {"sparse": self.encode(parts)}
        if isinstance(value, pd.DataFrame):
            columns = [self._column(column) for _, column in value.items()]
            return {"frame": [self.encode(value.index), self.encode(value.columns), columns]}
        if isinstance(value, pd.Index | range | np.ndarray):
            index = pd.Index(value, tupleize_cols=False)
            return {"index": [self.encode(index.name), self._column(index.to_flat_index())]}
        if type(value).__module__.startswith("didbayes."):
            raise AssertionError(f"The schema lacks {type(value).__name__}.")
        try:
            return encode_label(value)
        except TypeError:
            self.as_text.add(type(value).__name__)
            return str(value)

    def _column(self, values: pd.Series | pd.Index) -> list[Any]:
        is_numeric = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
        return [str(values.dtype), self.encode(values.to_numpy() if is_numeric else list(values))]


class Decoder:
    """Anything that does not fit the schema raises some error, which the caller reports."""

    def __init__(self, arrays: bytes) -> None:
        self._bytes = arrays
        self._read = 0
        self._made: list[Any] = []

    def decode_records(self, records: list[dict[str, Any]]) -> Any:
        """The last one is the result."""
        for record in records:
            if record["kind"] == "array":
                self._made.append(self._array(record))
                continue
            fields = {name: self._decode(value) for name, value in record["fields"].items()}
            self._made.append(BY_KIND[record["kind"]].make(fields))
        return self._made[-1]

    def _array(self, record: dict[str, Any]) -> np.ndarray:
        """Arrays cannot overlap, so together they are no larger than the file."""
        shape = record["shape"]
        is_valid = _ARRAY_TYPE.fullmatch(record["type"]) and record["offset"] >= self._read
        if not is_valid or not all(0 <= size <= len(self._bytes) + 10**6 for size in shape):
            raise ValueError(record)
        flat = np.frombuffer(self._bytes, record["type"], math.prod(shape), record["offset"])
        self._read = record["offset"] + flat.nbytes
        return flat.copy().reshape(shape, order=record["order"])

    def _decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        if kind in LABEL_KINDS:
            return decode_label(value)
        if kind == "record":
            return self._made[content]
        if kind == "set":
            return frozenset(content)
        if kind == "mapping":
            keys, values = self._decode(content)
            if not all(map(_is_shallow, keys)):
                raise ValueError("Hashing such a key could take very long.")
            return dict(zip(keys, values, strict=True))
        return _COLLECTIONS[kind](*self._decode(content))


def _is_shallow(key: Any) -> bool:
    """Whether it refers to no record, though it may be one."""

    def is_inline(part: Any) -> bool:
        return all(map(is_inline, part)) if type(part) is tuple else type(part) not in BY_CLASS

    return all(map(is_inline, key)) if isinstance(key, tuple) else is_inline(key)


def _sparse(rows: int, data: np.ndarray, indices: np.ndarray, pointers: np.ndarray) -> Any:
    matrix = sparse.csc_array((data, indices, pointers), (rows, len(pointers) - 1))
    matrix.check_format(full_check=True)
    return matrix


def _series(name: str, values: Any) -> pd.Series:
    if not isinstance(values, list | np.ndarray) or np.ndim(values[:0]) != 1:
        raise ValueError("A column is a list or a vector.")
    series = pd.Series(values, dtype=object if name == "object" else None)
    if _COLUMN_TYPE.fullmatch(name) and name != "str":
        with suppress(TypeError):  # Another version of pandas may lack the type.
            return series.astype(name)
    return series


def _index(name: Any, column: list[Any]) -> pd.Index:
    values = _series(*column)
    return pd.Index(values, dtype=values.dtype, tupleize_cols=False).rename(name)


def _frame(index: pd.Index, names: pd.Index, columns: list[Any]) -> pd.DataFrame:
    if len(index) * len(columns) > 10**8 or len(names) != len(columns):
        raise ValueError("The frame is too large.")
    series = {number: _series(*column).set_axis(index) for number, column in enumerate(columns)}
    return pd.DataFrame(series, index).set_axis(names, axis=1)


_COLLECTIONS: dict[str, Any] = {
    "tuple": lambda *items: items,
    "slice": slice,
    "sparse": _sparse,
    "index": _index,
    "frame": _frame,
}
