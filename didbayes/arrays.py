"""Array types and the few helpers that every layer uses."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

# So many values stay in the processor's cache while they are worked on.
CACHE_ENTRIES = 50_000
# Up to this many values, counting beats setting a sparse matrix up.
_FEW_VALUES = 4_000
# Up to this many groups, a dense matrix sums them quicker than a sparse one.
_FEW_GROUPS = 30


def chunks(length: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover `range(length)`."""
    size = max(size, 1)
    for start in range(0, length, size):
        yield slice(start, min(start + size, length))


def index_type(size: int) -> type[np.signedinteger[Any]]:
    """For numbers up to `size` that are kept for each row of a frame."""
    return np.int32 if size < 2**31 else np.int64


def marked(values: Any, flags: Flags) -> Any:
    """`values[flags]`, or the very array if all are marked, as a frame's rows often are."""
    return values if flags.all() else values[flags]


def as_slice(rows: Ints) -> Ints | slice:
    """The same rows; as a slice, which indexes without a copy, if they are consecutive."""
    if len(rows) == 0:
        return rows
    start, stop = rows.item(0), rows.item(-1) + 1
    is_run = stop - start == len(rows) and not np.count_nonzero(rows[1:] <= rows[:-1])
    return slice(start, stop) if is_run else rows


def consecutive_runs(numbers: Ints) -> list[tuple[slice, slice]]:
    """For each run of consecutive numbers, its positions and those numbers."""
    ends = np.flatnonzero(numbers[1:] - numbers[:-1] != 1) + 1
    limits = pairwise([0, *ends.tolist(), len(numbers)])
    return [(slice(a, b), slice(numbers[a], numbers[a] + b - a)) for a, b in limits]


def rank_distinct(values: Any) -> tuple[Any, Ints]:
    """The distinct values and each one's place among them, at a third of `np.unique`'s overhead."""
    order = values.argsort()
    ordered = values[order]
    is_new = np.empty(len(values), dtype=bool)
    is_new[:1] = True
    np.not_equal(ordered[1:], ordered[:-1], out=is_new[1:])
    position = np.empty_like(order)
    position[order] = is_new.cumsum() - 1
    return ordered[is_new], position


class Grouping:
    """Rows by their non-negative codes. `position` is each row's place among the `distinct`."""

    def __init__(self, codes: Ints) -> None:
        if _scattered(codes):
            self.distinct, self.position = rank_distinct(codes)
            return
        counts = np.bincount(codes)
        self.distinct = counts.nonzero()[0]
        counts[self.distinct] = np.arange(len(self.distinct))
        self.position = counts[codes]

    def sum(self, values: Floats) -> Floats:
        """The sum of the rows of `values` within each group."""
        # A panel can need this a hundred thousand times, and a sparse matrix is slow to set up.
        if len(self.distinct) == len(values):
            return values.take(self._rows, axis=0).astype(float, copy=False)
        if values.size == len(values):
            totals = np.bincount(self.position, values.ravel()).astype(float, copy=False)
            return totals.reshape(-1, *values.shape[1:])
        if 0 < values.size <= _FEW_VALUES:
            width = values.size // len(values)
            places = (self.position[:, None] * width + np.arange(width)).ravel()
            totals = np.bincount(places, values.ravel()).astype(float, copy=False)
            return totals.reshape(-1, *values.shape[1:])
        return apply(self._summing, values)

    def weighted_sum(self, weights: Floats, values: Floats) -> Floats:
        """The same for the rows of a finite matrix, each times its weight."""
        if len(self.distinct) > _FEW_GROUPS:
            return self.sum(weights[:, None] * values)
        summing = np.zeros((len(self.distinct), len(weights)))
        summing[self.position, np.arange(len(weights))] = weights
        return summing @ values

    def totals(self, values: Floats) -> Floats:
        """For each row, the sum of its group's. The result may be `values` itself."""
        alone = len(self.distinct) == len(values)
        return values if alone else self.sum(values).take(self.position, axis=0)

    def matrix(self, weights: Floats | None = None) -> Any:
        """The sparse matrix that sums (weighted) rows within each group."""
        rows = len(self.position)
        entries = (
            np.ones(rows) if weights is None else weights,
            self.position,
            np.arange(rows + 1),
        )
        return sparse.csc_array(entries, shape=(len(self.distinct), rows))

    @cached_property
    def _rows(self) -> Ints:
        rows = np.empty_like(self.position)
        rows[self.position] = np.arange(len(rows))
        return rows

    @cached_property
    def _summing(self) -> Any:
        return self.matrix()


def apply(matrix: Any, values: Floats) -> Floats:
    """`matrix @ values` along the first axis of `values`, whatever axes follow."""
    if values.ndim <= 2:
        return matrix @ values
    product = matrix @ values.reshape(len(values), math.prod(values.shape[1:]))
    return product.reshape(matrix.shape[0], *values.shape[1:])


def add_product(total: Floats, values: Floats, factors: Floats) -> None:
    """`total += values * factors`, for a factor on each column, with no large array in between."""
    if total.size <= CACHE_ENTRIES:
        total += values * factors
        return
    for part in chunks(len(total), CACHE_ENTRIES // total.shape[1]):
        total[part] += values[part] * factors


def column_sums(values: Floats) -> Floats:
    """`values.sum(axis=0)`, which NumPy finds slowly where rows are short and many."""
    is_tall = values.ndim == 2 and len(values) > _FEW_VALUES and values.dtype == float
    return np.ones(len(values)) @ values if is_tall else values.sum(axis=0, dtype=float)


def flat_columns(values: Floats, tolerance: float) -> Flags:
    """Those that span no more than `tolerance`. Most show at their ends that they do not."""
    is_flat = np.abs(values[0] - values[-1]) <= tolerance
    if np.count_nonzero(is_flat):
        is_flat[is_flat] = np.ptp(values[:, is_flat], axis=0) <= tolerance
    return is_flat


def any_in_row(flags: Flags) -> Flags:
    """`flags.any(axis=1)`, which NumPy finds slowly where rows are short."""
    if flags.shape[1] > 16:
        return np.asarray(flags.any(axis=1))
    found = np.zeros(len(flags), dtype=bool)
    for column in flags.T:
        found |= column
    return found


def columns_of(values: Floats, positions: Ints) -> Floats:
    """Some of the last axis, unless a single column serves for all."""
    return values if values.shape[-1] == 1 else values[..., positions]


def effective_count(weights: Floats) -> Floats:
    """Kish's effective number of rows, (Σw)²/Σw², for each column."""
    return ratio(column_sums(weights) ** 2, column_sums(weights**2))


def ratio(numerator: Any, denominator: Any) -> Floats:
    """Elementwise quotient that is zero where the denominator is."""
    is_defined = np.not_equal(denominator, 0)
    if np.count_nonzero(is_defined) == is_defined.size:
        return np.divide(numerator, denominator)
    zeros = np.zeros(np.broadcast(numerator, denominator).shape)
    return np.divide(numerator, denominator, out=zeros, where=is_defined)


def standardise(values: Floats) -> Floats:
    """Columns with mean zero and s.d. one; a constant column becomes zero."""
    centred = values - values.sum(axis=0) / len(values)
    return ratio(centred, np.sqrt((centred * centred).sum(axis=0) / len(values)))


def rounding_error(values: Floats) -> float:
    """The relative error that a few operations leave, in the precision that the values show."""
    known = values[np.abs(values) < np.finfo(np.float32).max]
    # Whole numbers and halves are exact in any precision, and so show nothing.
    is_single = np.array_equal(known, known.astype(np.float32)) and (known * 64 % 1).any()
    return 4 * float(np.finfo(np.float32 if is_single else float).eps)


def number_rows(values: Floats, *, sort: bool = True) -> Ints:
    """A number that equal rows share, with NaN equal to NaN. `np.unique` is far slower at it.

    The numbers follow the rows' sorted order, or else their first appearance.
    """
    numbers = np.zeros(len(values), dtype=np.int64)
    for column in values.T:
        codes, distinct = pd.factorize(column, sort=sort, use_na_sentinel=False)
        if numbers.any():
            codes, distinct = pd.factorize(numbers * len(distinct) + codes, sort=sort)
        numbers = codes.astype(np.int64, copy=False)
        if len(distinct) == len(values):  # No later column can split them further.
            break
    return numbers


def count_distinct(codes: Ints) -> int:
    """How many different values there are among non-negative codes."""
    return len(np.unique(codes)) if _scattered(codes) else int(np.count_nonzero(np.bincount(codes)))


def _scattered(codes: Ints) -> bool:
    """Whether sorting them beats counting up to the largest, as in one wave of a long survey."""
    return len(codes) > 0 and codes[-1] > 30 * len(codes) + 5_000
