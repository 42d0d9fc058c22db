import numpy as np
import pandas as pd
import pytest

from didbayes import arrays
from didbayes.arrays import Grouping


@pytest.mark.parametrize("codes", [[2, 7, 9, 0, 4], [7, 2, 7, 7, 4], [3, 3, 3, 3, 3]])
@pytest.mark.parametrize("columns", [(), (1,), (3,), (2, 3)])
def test_sums_by_group_are_those_of_pandas(codes, columns):
    values = np.random.default_rng(0).standard_normal((5, *columns))
    expected = pd.DataFrame(values.reshape(5, -1)).groupby(np.array(codes)).sum()
    grouping = Grouping(np.array(codes))
    assert grouping.distinct.tolist() == expected.index.tolist()
    assert grouping.distinct[grouping.position].tolist() == codes
    np.testing.assert_allclose(grouping.sum(values), expected.to_numpy().reshape(-1, *columns))
    np.testing.assert_allclose(grouping.matrix() @ values.reshape(5, -1), expected)


@pytest.mark.parametrize("spread", [1, 10**6])
@pytest.mark.parametrize("rows", [12, 900])
def test_groups_are_those_of_pandas_however_scattered_or_many(spread, rows):
    rng = np.random.default_rng(0)
    codes, values = spread * rng.integers(1, rows // 3, rows), rng.standard_normal((rows, 2))
    grouping, expected = Grouping(codes), pd.DataFrame(values).groupby(codes)
    np.testing.assert_array_equal(grouping.distinct, expected.sum().index)
    np.testing.assert_allclose(grouping.sum(values), expected.sum())
    np.testing.assert_allclose(grouping.totals(values), expected.transform("sum"))
    assert arrays.count_distinct(codes) == expected.ngroups


@pytest.mark.parametrize("rows", [[], [3], [2, 3, 4], [2, 4, 3, 5], [1, 1, 3], [4, 3, 2]])
def test_a_slice_takes_the_same_rows(rows):
    rows = np.array(rows, dtype=int)
    np.testing.assert_array_equal(np.arange(9)[arrays.as_slice(rows)], rows)


@pytest.mark.parametrize("columns", [0, 3, 20])
def test_row_helpers_agree_with_numpy(columns):
    values = 1.0 * (np.random.default_rng(0).random((60, columns)) < 0.1)
    np.testing.assert_array_equal(arrays.any_in_row(values > 0), values.any(axis=1))
    expected = np.unique(np.c_[np.zeros(60), values], axis=0, return_inverse=True)[1]
    np.testing.assert_array_equal(arrays.number_rows(values), expected.ravel())


def test_rows_with_missing_values_are_numbered_like_any_other():
    values = np.array([[2, np.nan], [1, 0], [2, np.nan], [np.nan, 0], [1, np.nan], [2, 0]])
    assert arrays.number_rows(values, sort=False).tolist() == [0, 1, 0, 2, 3, 4]
    assert arrays.number_rows(values).tolist() == [3, 0, 3, 4, 1, 2]


def test_rows_that_an_early_column_tells_apart_keep_their_sorted_order():
    values = np.array([[1, 5, 9], [0, 7, 0], [1, 2, 3], [0, 8, 0]])
    assert arrays.number_rows(values).tolist() == [3, 0, 2, 1]
    assert arrays.number_rows(values, sort=False).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("groups", [3, 100])
def test_weighted_sums_by_group_are_those_of_pandas(groups):
    rng = np.random.default_rng(0)
    codes, weights, values = rng.integers(groups, size=300), rng.random(300), rng.random((300, 4))
    expected = pd.DataFrame(weights[:, None] * values).groupby(codes).sum()
    np.testing.assert_allclose(Grouping(codes).weighted_sum(weights, values), expected)


@pytest.mark.parametrize("rows", [5, 40_000])
def test_sums_and_products_of_tall_arrays_are_those_of_numpy(rows):
    total, values = np.random.default_rng(0).random((2, rows, 3))
    np.testing.assert_allclose(arrays.column_sums(values), values.sum(axis=0))
    expected = total + values * [1, -2, 3]
    arrays.add_product(total, values, np.array([1, -2, 3]))
    np.testing.assert_array_equal(total, expected)


def test_a_column_with_equal_ends_need_not_be_flat():
    values = np.array([[1, 1, 1, 1], [1, 5, 1.1, 1], [1, 1, 1, 2]])
    assert arrays.flat_columns(values, 0.2).tolist() == [True, False, True, False]


def test_distinct_values_are_ranked_as_numpy_ranks_them():
    values = np.random.default_rng(0).integers(-5, 5, 40) / 3
    for found, expected in zip(
        arrays.rank_distinct(values), np.unique(values, return_inverse=True), strict=True
    ):
        np.testing.assert_array_equal(found, expected)


def test_runs_of_consecutive_numbers():
    runs = arrays.consecutive_runs(np.array([2, 3, 4, 9, 5, 6]))
    assert runs == [
        (slice(0, 3), slice(2, 5)),
        (slice(3, 4), slice(9, 10)),
        (slice(4, 6), slice(5, 7)),
    ]
