"""The Laplace approximation against scikit-learn, quadrature and finite differences."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

from didbayes import GP
from didbayes.gp.families import FAMILIES
from didbayes.gp.kernels import SquaredExponential
from didbayes.gp.laplace import LaplaceRegression
from didbayes.gp.laplace_mode import Observations, loss_and_gradient

rng = np.random.default_rng(0)
INPUTS = rng.standard_normal((50, 2))
LATENT = np.sin(INPUTS[:40, 0])
OUTCOMES = {
    "bernoulli": rng.binomial(1, expit(2 * LATENT)) * 1.0,
    "poisson": rng.poisson(np.exp(LATENT)) * 1.0,
    "exponential": rng.exponential(np.exp(LATENT)),
}


def fit(family, inputs, outcome, lengthscales, gp, at_mode=False):
    data = Observations(FAMILIES[family], outcome, np.ones(len(outcome)))
    return LaplaceRegression(
        inputs, data, gp, np.array(lengthscales), flat_level=False, at_mode=at_mode
    )


def test_bernoulli_matches_scikit_learn():
    outcome = OUTCOMES["bernoulli"]
    peer = GaussianProcessClassifier(ConstantKernel(1.5**2) * RBF([0.9, 2.0]), optimizer=None).fit(
        INPUTS[:40], outcome
    )
    posterior = fit(
        "bernoulli", INPUTS, outcome, [0.9, 2.0], GP(signal_sd=1.5, mean=0.0)
    ).posterior(np.arange(50))
    inner = peer.base_estimator_
    cross = inner.kernel_(INPUTS[:40], INPUTS)
    explained = np.linalg.solve(inner.L_, inner.W_sr_[:, None] * cross)
    np.testing.assert_allclose(posterior.latent, cross.T @ (outcome - inner.pi_), atol=1e-5)
    np.testing.assert_allclose(
        posterior.latent_covariance, inner.kernel_(INPUTS) - explained.T @ explained, atol=1e-5
    )
    np.testing.assert_allclose(posterior.mean[:, 0], peer.predict_proba(INPUTS)[:, 1], atol=1e-3)
    assert posterior.mode.log_marginal == pytest.approx(
        peer.log_marginal_likelihood_value_, abs=1e-6
    )


@pytest.mark.parametrize(
    ("family", "law"),
    [
        ("poisson", stats.poisson.logpmf),
        ("exponential", lambda y, m: stats.expon.logpdf(y, scale=m)),
    ],
)
def test_matches_numerical_integration_on_two_points(family, law):
    # Twelve observations at each of two points leave a two-dimensional integral.
    outcome, inputs = OUTCOMES[family][:24], np.repeat([[0.0], [1.0]], 12, axis=0)
    posterior = fit(family, inputs, outcome, [1.0], GP(signal_sd=0.8, mean=0.1)).posterior(
        np.array([0, 12])
    )
    axis = np.linspace(-3, 3, 301)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    log_density = stats.multivariate_normal([0.1, 0.1], 0.64 * RBF(1.0)([[0.0], [1.0]])).logpdf(
        grid
    )
    log_density += law(outcome, np.exp(np.repeat(grid, 12, axis=1))).sum(axis=1)
    mass = np.exp(log_density - log_density.max())
    covariance = np.cov(grid.T, aweights=mass, ddof=0)
    np.testing.assert_allclose(posterior.latent, grid[mass.argmax()], atol=0.02)
    # The mode misses the mean by about 1/(2 × 12), the order of the approximation's error.
    np.testing.assert_allclose(posterior.latent, np.average(grid, axis=0, weights=mass), atol=0.05)
    np.testing.assert_allclose(np.diag(posterior.latent_covariance), np.diag(covariance), rtol=0.05)
    means = np.average(np.exp(grid), axis=0, weights=mass)
    np.testing.assert_allclose(posterior.mean[:, 0], means, rtol=0.05)
    np.testing.assert_allclose(
        posterior.sample(20_000, np.random.default_rng(0)).mean(axis=0), means, rtol=0.05
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_gradient_matches_finite_differences(family):
    data = Observations(FAMILIES[family], OUTCOMES[family], np.linspace(0.5, 1.5, 40))
    point, step = np.array([0.1, -0.7, -0.2, 0.3]), 1e-3

    def loss(at):
        return loss_and_gradient(SquaredExponential(), at, INPUTS[:40], data)[0]

    numeric = [(loss(point + step * e) - loss(point - step * e)) / (2 * step) for e in np.eye(4)]
    np.testing.assert_allclose(
        loss_and_gradient(SquaredExponential(), point, INPUTS[:40], data)[1], numeric, atol=1e-3
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_weights_are_the_derivative_in_the_outcomes(family):
    functional, gp = np.linspace(0, 1, 10), GP(signal_sd=1.0, mean=0.0)

    def posterior(outcome):
        return fit(family, INPUTS, outcome, [1.0, 2.0], gp, at_mode=True).posterior(
            np.arange(40, 50)
        )

    change = 1e-3 * np.cos(np.arange(40)) * np.minimum(OUTCOMES[family] + 0.01, 1)
    up, down = (functional @ posterior(OUTCOMES[family] + s * change).mean[:, 0] for s in (1, -1))
    weights = posterior(OUTCOMES[family]).linearise(functional).weights[:, 0]
    assert weights @ change == pytest.approx((up - down) / 2, rel=0.01)


@pytest.mark.parametrize("family", FAMILIES)
def test_held_out_predictions_and_their_weights_are_near_those_of_refits(family):
    gp, outcome, clusters = GP(signal_sd=0.5, mean=0.0), OUTCOMES[family], np.arange(40) // 2
    functional = np.linspace(0.5, 1, 40)

    def refitted(values):
        model = fit(family, INPUTS, values, [1.0, 2.0], gp, at_mode=True)
        pairs = np.arange(40).reshape(-1, 2)
        return np.concatenate([model.posterior(own, own, outside=True).mean[:, 0] for own in pairs])

    held_out = fit(family, INPUTS, outcome, [1.0, 2.0], gp, at_mode=True).held_out(clusters)
    np.testing.assert_allclose(outcome - held_out.residuals[:, 0], refitted(outcome), rtol=0.03)
    change = 1e-3 * np.minimum(outcome + 0.01, 1)
    moved = functional @ (refitted(outcome + change) - refitted(outcome))
    assert held_out.linearise(functional).weights[:, 0] @ change == pytest.approx(moved, rel=0.05)
