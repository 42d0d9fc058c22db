import numpy as np
import pandas as pd
import pytest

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
