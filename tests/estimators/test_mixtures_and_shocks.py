"""Small routines whose mistakes move a fit only a little."""

import numpy as np
import pytest
from scipy.optimize import minimize

from didbayes.estimators.bayes.cluster_noise import noise_components
from didbayes.estimators.shared.simplex import dense_mixture


@pytest.mark.parametrize("ridge", [1e-3, 0.1, 10.0])
@pytest.mark.parametrize("seed", range(3))
def test_a_dense_mixture_matches_a_general_optimiser(seed, ridge):
    gaps = np.random.default_rng(seed).normal(size=(8, 20)).cumsum(axis=0) + 1

    def loss(weights):
        return np.sum((gaps @ weights) ** 2) + ridge * weights @ weights

    sums_to_one = {"type": "eq", "fun": lambda weights: weights.sum() - 1}
    best = minimize(
        loss, np.full(20, 0.05), bounds=[(0, 1)] * 20, constraints=sums_to_one, tol=1e-12
    )
    assert loss(dense_mixture(gaps, ridge)) <= best.fun * (1 + 1e-8)


@pytest.mark.parametrize(("variance", "expected"), [(0.0, 0.0), (0.13, 0.125), (7.5, 8.0)])
def test_a_clusters_shock_is_a_power_of_two_or_nothing(variance, expected):
    rng, clusters = np.random.default_rng(0), np.repeat(np.arange(1500), 4)
    outcomes = rng.normal(size=6000) + np.sqrt(variance) * rng.normal(size=1500)[clusters]
    inputs = rng.normal(size=(6000, 1))
    found = noise_components(inputs, outcomes[:, None], np.ones(6000), clusters)
    assert found.shocks == (expected,)
