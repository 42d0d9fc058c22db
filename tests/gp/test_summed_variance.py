import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

from didbayes import GP
from didbayes.arrays import Grouping
from didbayes.gp.linalg import Cholesky, Spectrum, rotated_squares
from didbayes.gp.row_noise import RowNoise
from didbayes.gp.space import Space


@pytest.mark.parametrize("count", [7, 60], ids=["turned", "through the Gram matrix"])
@pytest.mark.parametrize(
    "make", [lambda a: Spectrum(a.copy), lambda a: Cholesky(a, 0.3)], ids=["spectrum", "factor"]
)
def test_rotated_squares_give_the_sum_of_quadratic_forms(make, count):
    rng = np.random.default_rng(0)
    root, rows = rng.standard_normal((9, 5)), rng.standard_normal((count, 5))
    system = make(root.T @ root)
    squares = rotated_squares(system, iter(np.array_split(rows, 3)), count)
    expected = np.trace(rows @ np.linalg.solve(root.T @ root + 0.3 * np.eye(5), rows.T))
    assert (squares @ system.gains(np.array([0.3]))).item() == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(("work", "tolerance"), [(np.inf, 1e-3), (0, 0.05)], ids=["all", "sketch"])
def test_summed_variances_of_many_rows_are_those_of_scikit_learn(work, tolerance, monkeypatch):
    monkeypatch.setattr("didbayes.gp.low_rank._SKETCH_WORK", work)
    rng, training, rows = np.random.default_rng(0), 200, np.arange(20_200)
    inputs, shares = rng.standard_normal((len(rows), 2)), rng.lognormal(size=20_000)
    space = Space(inputs, 1e-3, GP(solver="low_rank"), training, len(rows), shared=False)
    solver = space.solver(rows[:training], RowNoise(np.ones(training))).followed_by(rows[training:])
    summed = solver.smoother(np.array([0.5])).summed_variance(
        Grouping(rows[training:]), shares, rows[training:]
    )
    process = GaussianProcessRegressor(RBF(1.0, "fixed"), alpha=0.5)
    process.fit(inputs[:training], np.zeros(training))
    expected = shares**2 @ process.predict(inputs[training:], return_std=True)[1] ** 2
    assert summed.item() == pytest.approx(expected, rel=tolerance)
