"""The approximate Hessian and the Newton step, against dense algebra."""

import numpy as np
import pytest
from scipy.optimize import minimize

from didbayes import GP
from didbayes.gp import optimise
from didbayes.gp.families import FAMILIES
from didbayes.gp.laplace_mode import Observations, fit_hyperparameters, loss_and_gradient
from didbayes.gp.likelihood import Evaluation, Sample
from didbayes.gp.row_noise import RowNoise

rng = np.random.default_rng(0)
INPUTS = rng.normal(size=(30, 2))
OUTCOME = np.sin(INPUTS[:, 0]) + 0.3 * rng.normal(size=30)
KERNEL = {"kernel": "squared_exponential"}


@pytest.mark.parametrize("pivots", [None, INPUTS], ids=["exact", "low_rank"])
def test_average_information_with_the_scale_profiled_out(pivots):
    def covariance(parameters):
        scaled = INPUTS * np.exp(parameters[:2])
        signal = np.exp(-((scaled[:, None] - scaled) ** 2).sum(axis=2) / 2)
        return np.exp(parameters[3]) * (signal + np.exp(parameters[2]) * np.eye(30))

    point = np.array([0.2, -0.1, -1.5])
    sample = Sample(INPUTS, OUTCOME[:, None], RowNoise(np.ones(30)), GP(**KERNEL), pivots)
    evaluation = Evaluation(sample, point)
    point = np.append(point, np.log(evaluation.profile.signal_variance))
    inverse = np.linalg.inv(covariance(point))
    solved = inverse @ (OUTCOME - evaluation.profile.level)
    steps = 1e-5 * np.eye(4)
    directions = np.array([(covariance(point + h) - covariance(point - h)) @ solved for h in steps])
    information = directions @ inverse @ directions.T / (2 * 2e-5**2)
    expected = np.linalg.inv(np.linalg.inv(information)[:3, :3])
    np.testing.assert_allclose(evaluation.derivatives().curvatures[0], expected, atol=2e-3)


def test_a_newton_step_is_damped_where_the_loss_is_flat():
    gradient, curvature = np.array([1.0, 1e-6]), np.diag([2.0, 0.0])
    step, _ = optimise._newton_step(gradient, curvature, -np.ones(2), np.ones(2))
    np.testing.assert_allclose(step, -gradient / (np.diag(curvature) + optimise._DAMPING))


@pytest.mark.parametrize("seed", range(3))
def test_the_laplace_search_reaches_the_optimum_of_a_general_optimiser(seed):
    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=(60, 1))
    counts = 1.0 * rng.poisson(np.exp(1 + 1.5 * np.sin(4 * inputs[:, 0])))
    data, gp = Observations(FAMILIES["poisson"], counts, np.ones(60)), GP(**KERNEL)
    found = fit_hyperparameters(inputs, data, np.array([np.nan]), gp)
    start = np.array([-np.log(found.lengthscales[0]), np.log(found.signal_sd), found.level])

    def loss(parameters):
        return loss_and_gradient(gp.chosen_kernel(), parameters, inputs, data)

    assert loss(start)[0] < minimize(loss, start, jac=True).fun + 0.02
