import numpy as np
import pytest

from didbayes.gp.linalg import Cholesky, Spectrum, rotated_squares


@pytest.mark.parametrize("count", [7, 60], ids=["turned", "through the Gram matrix"])
@pytest.mark.parametrize("make", [Spectrum, lambda a: Cholesky(a, 0.3)], ids=["spectrum", "factor"])
def test_rotated_squares_give_the_sum_of_quadratic_forms(make, count):
    rng = np.random.default_rng(0)
    root, rows = rng.standard_normal((9, 5)), rng.standard_normal((count, 5))
    system = make(root.T @ root)
    squares = rotated_squares(system, iter(np.array_split(rows, 3)), count)
    expected = np.trace(rows @ np.linalg.solve(root.T @ root + 0.3 * np.eye(5), rows.T))
    assert (squares @ system.gains(np.array([0.3]))).item() == pytest.approx(expected, rel=1e-10)
