"""Read-only access to the columns of a pandas, polars or Arrow frame."""

from contextlib import suppress
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from didbayes.arrays import Flags
from didbayes.data.values import distinct_values
from didbayes.errors import DataError, nearest


class Table:
    """Gives each column as a pandas Series indexed by row position.

    The named levels of a pandas index count as columns. Only the columns asked for are converted.
    """

    def __init__(self, data: Any) -> None:
        self.index: pd.Index | None = None
        self._factors: set[Any] = set()
        if isinstance(data, pd.DataFrame):
            # A view without the frame's `attrs`, which pandas would copy in every operation.
            self._frame: Any = pd.DataFrame(data, copy=False)
            self.index = data.index
            levels = [n for n in data.index.names if n is not None and n not in data.columns]
            self.names = [*data.columns, *levels]
        else:
            try:
                self._frame = nw.from_native(data, eager_only=True)
            except TypeError:
                raise TypeError(
                    f"data must be a pandas, polars or Arrow frame, not {type(data).__name__}. "
                    "If it is a lazy frame, collect it first."
                ) from None
            self.names = list(self._frame.columns)
        self.rows = len(self._frame)
        if self.rows == 0:
            raise DataError("data has no rows.")

    def column(self, name: Any, role: str = "column") -> pd.Series:
        if not isinstance(name, str | int):
            raise DataError(f"{role}= takes one column name, not a {type(name).__name__}.")
        if name not in self.names:
            where = "The formula's column" if role == "column" else f"The {role} column"
            raise DataError(f"{where} {name!r} is not in the data. {nearest(name, self.names)}")
        if self.names.count(name) > 1:
            raise DataError(f"The data have several columns named {name!r}; keep one.")
        if self.index is None:
            column = _from_narwhals(self._frame.get_column(name)).rename(name)
        elif name in self._frame.columns:
            column = self._frame[name].reset_index(drop=True)
        else:
            column = pd.Series(self.index.get_level_values(name), name=name)
        if name in self._factors:
            return column.astype("category")
        flags = column.dtype == object and pd.api.types.infer_dtype(column) == "boolean"
        return column.astype("boolean") if flags else column

    @property
    def index_names(self) -> list[Any]:
        """The names of the levels of a pandas index."""
        return [] if self.index is None else list(self.index.names)

    def declare_factor(self, name: Any) -> None:
        """From now on the column is read as a categorical one."""
        self._factors.add(name)

    def empty_rows(self, first: pd.Series) -> Flags:
        """Rows with nothing in any column; `first` is a column that is known to be readable."""
        empty = distinct_values(first)[0] < 0
        for name in self.names:
            if not empty.any():
                break
            if self.names.count(name) == 1 and isinstance(name, str | int):
                values = self.column(name)[empty]
                empty[empty] = values.isna().to_numpy() | [_is_blank(value) for value in values]
        return empty

    def has_panel_index(self) -> bool:
        """Whether the index has two levels that identify rows only together."""
        if self.index is None or self.index.nlevels != 2 or not self.index.is_unique:
            return False
        if self._ends_in_row_numbers(self.index):
            return False
        return all(2 * self.index.get_level_values(k).nunique() <= self.rows for k in (0, 1))

    def unit_level(self, time: pd.Series) -> pd.Series | None:
        """The other level of a two-level index, one of whose levels is `time`."""
        if self.index is None or self.index.nlevels != 2:
            return None
        levels = [pd.Series(self.index.get_level_values(level)) for level in (0, 1)]
        orders = [levels[::-1]] if self._ends_in_row_numbers(self.index) else [levels[::-1], levels]
        for period, unit in orders:
            if (period.name == time.name or period.equals(time)) and not unit.is_unique:
                if unit.name is None:
                    return unit.rename("the index")
                return self.column(unit.name, "unit")  # A column of that name comes first.
        return None

    def _ends_in_row_numbers(self, index: pd.Index) -> bool:
        """pandas.concat and groupby put their keys before each piece's own, unnamed, index."""
        last = index.get_level_values(-1)
        if last.name is not None or last.dtype.kind not in "iu" or last.min() >= self.rows:
            return False
        numbers = self._frame.select_dtypes("number")
        return not any(np.array_equal(last, column) for _, column in numbers.items())

    def along_rows(self, values: Any, option: str) -> pd.Series:
        """An array with one value per row, or a Series matched to the frame by its index."""
        index = self.index
        if isinstance(values, pd.Series) and index is not None and not values.index.equals(index):
            if not (values.index.is_unique and index.is_unique and index.isin(values.index).all()):
                raise DataError(
                    f"The index of the {option}= Series does not match the data's. Give it the "
                    "same index, or pass an array in the order of the rows."
                )
            values = values.reindex(index)
        values = np.asarray(values)
        if values.shape != (self.rows,):
            raise DataError(
                f"{option}= needs one value for each of the {self.rows:,} rows, but has shape "
                f"{values.shape}."
            )
        return pd.Series(values, name=option)


def _is_blank(value: Any) -> bool:
    return isinstance(value, str) and not value.strip()


def _from_narwhals(series: Any) -> pd.Series:
    native = series.to_native()
    if series.dtype == nw.Enum:
        levels = list(native.dtype.categories)
        return pd.Series(pd.Categorical(series.to_list(), categories=levels, ordered=True))
    if getattr(getattr(native, "type", None), "ordered", False):  # An Arrow dictionary.
        return pd.Series(native.to_pandas().array)
    if series.dtype.is_float():
        return pd.Series(series.to_numpy())
    if series.dtype.is_integer():
        if series.null_count() == 0 and series.dtype not in (nw.Int128, nw.UInt128):
            return pd.Series(series.to_numpy())
        # As floats they would lose ids above 2⁵³. Those above 2⁶³ stay Python's integers.
        with suppress(OverflowError):
            known = series.fill_null(0).to_list()
            gaps = series.is_null().to_numpy()
            return pd.Series(pd.arrays.IntegerArray(np.array(known, dtype=np.int64), gaps))
    values = pd.Series(series.to_list(), dtype=object)
    return values.astype("category") if series.dtype == nw.Categorical else values
