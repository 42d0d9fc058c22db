"""The Gaussian process against scikit-learn, finite differences and dense algebra."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern

from didbayes import GP, simulate
from didbayes.arrays import standardise
from didbayes.gp.kernels import SquaredExponential
from didbayes.gp.likelihood import Evaluation, Sample
from didbayes.gp.optimise import Derivatives, gains_from_lowering
from didbayes.gp.pivots import choose_pivots
from didbayes.gp.regression import GaussianRegression
from didbayes.gp.row_noise import RowNoise
from didbayes.gp.search import Search, search
from didbayes.gp.space import Space

LENGTHSCALES = np.array([0.8, 2.0])
TRAINING = 60
rng = np.random.default_rng(0)
INPUTS = rng.standard_normal((90, 2))
OUTCOMES = np.sin(INPUTS[:TRAINING, :1] * [1, 2]) + [0.3, 0.6] * rng.standard_normal((TRAINING, 2))
WEIGHTS = rng.uniform(0.3, 2, TRAINING)
WEIGHTS /= WEIGHTS.mean()
FOLDS = np.arange(TRAINING) % 3
CLUSTERS = np.repeat(np.arange(8), [1, 1, 2, 2, 3, 5, 6, 40])
EVERYONE = np.arange(len(INPUTS))
PEERS = {
    "squared_exponential": RBF,
    "matern52": partial(Matern, nu=2.5),
    "matern32": partial(Matern, nu=1.5),
}

# Equal weights are not applied at all, so arrays that are otherwise copies are then shared.
either_weights = pytest.mark.parametrize(
    "weights", [WEIGHTS, np.ones(TRAINING)], ids=["unequal", "equal"]
)


def scikit_learn(
    signal_sd,
    noise_sd,
    mean,
    rows=slice(TRAINING),
    outcome=0,
    level_variance=1e-30,
    kernel="squared_exponential",
    weights=WEIGHTS,
):
    kernel = ConstantKernel(signal_sd**2) * PEERS[kernel](LENGTHSCALES) + ConstantKernel(
        level_variance
    )
    model = GaussianProcessRegressor(kernel, alpha=noise_sd**2 / weights[rows], optimizer=None)
    return model.fit(INPUTS[rows], OUTCOMES[rows, outcome] - mean)


def regression(
    inputs, outcomes, weights, gp, found, *, searched_here=False, flat_level=True, shared=()
):
    scaled, rows = inputs / found.lengthscales, len(inputs)
    space = Space(scaled, found.noise, gp, len(weights), rows, shared=False)
    return GaussianRegression(
        space,
        np.arange(len(weights)),
        outcomes,
        RowNoise(weights, *shared),
        gp,
        found,
        searched_here=searched_here,
        flat_level=flat_level,
    ).followed_by(np.arange(len(weights), rows))


def ours(gp, outcomes=OUTCOMES[:, :1], flat_level=False, weights=WEIGHTS):
    # A small noise ratio here only makes the low-rank solver choose a high rank.
    found = Search(LENGTHSCALES, 1e-8, TRAINING, 0, True)
    return regression(INPUTS, outcomes, weights, gp, found, flat_level=flat_level)


@pytest.mark.parametrize("kernel", PEERS)
@pytest.mark.parametrize("solver", ["exact", "low_rank"])
@pytest.mark.parametrize(("fold", "outside"), [(None, False), (1, False), (1, True)])
@either_weights
def test_posterior_matches_scikit_learn(kernel, solver, fold, outside, weights):
    gp = GP(solver=solver, signal_sd=1.3, noise_sd=0.4, mean=0.2, kernel=kernel)
    model = ours(gp, weights=weights)
    posterior = model.posterior(EVERYONE, fold and np.flatnonzero(fold == FOLDS), outside=outside)
    rows = np.flatnonzero(FOLDS >= 0 if fold is None else (fold == FOLDS) != outside)
    mean, covariance = scikit_learn(1.3, 0.4, 0.2, rows, kernel=kernel, weights=weights).predict(
        INPUTS, return_cov=True
    )
    functional = np.cos(EVERYONE)
    np.testing.assert_allclose(posterior.mean[:, 0], mean + 0.2, atol=1e-7)
    np.testing.assert_allclose(
        posterior.variance(functional), functional @ covariance @ functional, rtol=1e-6
    )
    linear = posterior.linearise(functional).weights[:, 0]
    assert linear @ (OUTCOMES[:, 0] - 0.2) == pytest.approx(functional @ mean, abs=1e-6)


@pytest.mark.parametrize("solver", ["exact", "low_rank"])
def test_outcomes_that_share_a_factorisation_keep_their_own_hyperparameters(solver):
    model = ours(GP(solver=solver), OUTCOMES, flat_level=True)
    fitted = model.description
    assert fitted.noise_sd[1] > 1.5 * fitted.noise_sd[0]
    shares, groups = np.where(EVERYONE < TRAINING, 0, 1 + EVERYONE % 4.0), EVERYONE // 4
    shares /= shares.sum()
    for outcome in (0, 1):
        settings = (fitted.signal_sd[outcome], fitted.noise_sd[outcome], 0.0)
        # A huge constant kernel stands in for the flat level.
        held_out = scikit_learn(*settings, np.flatnonzero(FOLDS != 2), outcome, 1e6).predict(INPUTS)
        np.testing.assert_allclose(
            model.posterior(EVERYONE, np.flatnonzero(FOLDS == 2), outside=True).mean[:, outcome],
            held_out,
            atol=1e-5,
        )
        _, covariance = scikit_learn(*settings, slice(TRAINING), outcome, 1e6).predict(
            INPUTS, return_cov=True
        )
        gaps = [shares * (groups == g) - shares[groups == g].sum() * shares for g in set(groups)]
        spread = model.posterior(EVERYONE).spread(shares, groups)[outcome]
        assert spread == pytest.approx(sum(gap @ covariance @ gap for gap in gaps), rel=1e-4)


@pytest.mark.parametrize(
    "gp", [GP(solver="exact"), GP(solver="low_rank")], ids=["exact", "low_rank"]
)
@either_weights
def test_held_out_residuals_match_refits(gp, weights):
    model, groups = ours(gp, OUTCOMES, flat_level=True, weights=weights), CLUSTERS
    residuals, fitted = model.held_out(groups).residuals, model.description
    for group in range(8):
        rest, own = np.flatnonzero(groups != group), np.flatnonzero(groups == group)
        refit = scikit_learn(
            fitted.signal_sd[1], fitted.noise_sd[1], 0.0, rest, 1, 1e6, weights=weights
        )
        np.testing.assert_allclose(
            residuals[own, 1], OUTCOMES[own, 1] - refit.predict(INPUTS[own]), atol=1e-5
        )


def test_a_cluster_larger_than_the_rank_is_left_out_exactly():
    found = Search(np.array([30.0, 30.0]), 1e-3, TRAINING, 0, True)
    groups = np.arange(TRAINING) // 40
    exact, low_rank = (
        regression(
            INPUTS,
            OUTCOMES[:, :1],
            WEIGHTS,
            GP(solver=s),
            found,
            searched_here=True,
            flat_level=True,
        )
        for s in ("exact", "low_rank")
    )
    assert low_rank.solver.rank < 30
    np.testing.assert_allclose(
        low_rank.held_out(groups).residuals, exact.held_out(groups).residuals, atol=5e-3
    )


def test_marginal_likelihood_matches_scikit_learn():
    sample = Sample(INPUTS[:TRAINING], OUTCOMES[:, :1], RowNoise(WEIGHTS), GP())
    evaluation = Evaluation(sample, np.log([*1 / LENGTHSCALES, 0.09]))
    signal_sd, level = evaluation.profile.signal_variance[0] ** 0.5, evaluation.profile.level[0]

    def likelihood(signal_sd, level):
        return scikit_learn(signal_sd, 0.3 * signal_sd, level).log_marginal_likelihood_value_

    assert -evaluation.loss == pytest.approx(likelihood(signal_sd, level), abs=1e-9)
    for factor, shift in [(1.02, 0), (0.98, 0), (1, 0.02), (1, -0.02)]:
        assert likelihood(signal_sd * factor, level + shift) < -evaluation.loss


@pytest.mark.parametrize("pivots", [None, INPUTS[:12]], ids=["exact", "low_rank"])
@pytest.mark.parametrize(
    "fixed",
    [
        GP(),
        GP(signal_sd=0.7),
        GP(noise_sd=0.5),
        GP(mean=0.0),
        GP(kernel="matern52"),
        GP(kernel="matern32"),
    ],
)
@pytest.mark.parametrize("shock", [0.0, 0.7])
@either_weights
def test_gradient_matches_finite_differences(pivots, fixed, shock, weights):
    sample = Sample(INPUTS[:TRAINING], OUTCOMES, RowNoise(weights, CLUSTERS, shock), fixed, pivots)
    point, step = np.array([0.2, -0.6, -1.5]), 1e-5
    numeric = [
        (Evaluation(sample, point + step * e).loss - Evaluation(sample, point - step * e).loss)
        / (2 * step)
        for e in np.eye(3)
    ]
    np.testing.assert_allclose(
        Evaluation(sample, point).derivatives().gradients.sum(axis=0), numeric, rtol=1e-5
    )


@pytest.mark.parametrize("fixed", [GP(), GP(signal_sd=2.0), GP(noise_sd=0.5)])
def test_search_reaches_the_optimum_of_a_general_optimiser(fixed):
    sample = Sample(INPUTS[:TRAINING], OUTCOMES[:, :1], RowNoise(WEIGHTS), fixed)
    found = search([sample], np.full(2, np.nan))
    best = minimize(lambda x: Evaluation(sample, x).loss, np.zeros(3), bounds=[(-9, 3)] * 3)
    assert found.converged
    assert Evaluation(sample, np.log([*1 / found.lengthscales, found.noise])).loss < best.fun + 0.1


@pytest.mark.parametrize("kernel", PEERS)
def test_a_search_on_pivots_ends_at_the_exact_optimum(kernel):
    controls = simulate.paper_dgp(4, 2000, version="replication", seed=3).query("treat == 0")
    inputs, outcome = standardise(controls.filter(regex=r"^x").to_numpy()), controls[["dy"]]
    exact = Sample(
        inputs,
        outcome.to_numpy(),
        RowNoise(np.ones(len(inputs))),
        GP(kernel=kernel, solver="exact"),
    )

    def exact_loss(solver):
        sample = replace(exact, fixed=GP(kernel=kernel, solver=solver))
        found = search([sample], np.full(4, np.nan))
        return Evaluation(exact, np.log([*1 / found.lengthscales, found.noise])).loss

    assert exact_loss("low_rank") == pytest.approx(exact_loss("exact"), abs=1.0)


@pytest.mark.parametrize("rows", [300, 5000])
def test_a_linear_truth_is_fitted_as_well_as_by_least_squares(rows):
    rng = np.random.default_rng(1)
    inputs = rng.standard_normal((rows + 50, 3))
    truth = inputs @ [30, 15, -15]
    outcome, weights = (truth[:rows] + rng.standard_normal(rows))[:, None], np.ones(rows)
    found = search(
        [Sample(inputs[:rows], outcome - outcome.mean(), RowNoise(weights), GP())],
        np.full(3, np.nan),
    )
    assert found.lengthscales.min() > 50
    for searched_here in (True, False):
        model = regression(
            inputs,
            outcome,
            weights,
            GP(),
            found,
            searched_here=searched_here,
            flat_level=True,
        )
        errors = model.posterior(np.arange(rows, rows + 50)).mean[:, 0] - truth[rows:]
        assert np.sqrt(np.mean(errors**2)) < 2 * np.sqrt(4 / rows)


def test_rank_follows_the_noise_and_meets_its_accuracy():
    inputs = np.random.default_rng(2).standard_normal((1500, 2))
    ranks = []
    for noise in (1.0, 1e-3):
        pivots = inputs[choose_pivots(SquaredExponential(), inputs, noise, 1000)]
        cross = RBF(1.0)(pivots, inputs)
        residual = 1 - (cross * np.linalg.solve(RBF(1.0)(pivots), cross)).sum(axis=0)
        assert residual.mean() <= SquaredExponential.accuracy * noise
        ranks.append(len(pivots))
    assert ranks[0] < ranks[1] < 300


def test_duplicate_rows_and_a_constant_outcome():
    inputs, found = np.repeat(INPUTS[:10], 6, axis=0), Search(LENGTHSCALES, 1e-9, 60, 0, True)
    model = regression(
        inputs,
        np.full((60, 1), 3.3),
        WEIGHTS,
        GP(),
        found,
        searched_here=False,
        flat_level=True,
    )
    assert np.all(model.posterior(np.arange(60)).mean == 3.3)
    assert model.description.noise_sd == 0


@pytest.mark.parametrize("solver", ["exact", "low_rank"])
def test_each_outcomes_noise_ratio_maximises_its_own_likelihood(solver):
    noise = ours(GP(solver=solver), OUTCOMES).noise
    for outcome in (0, 1):
        sample = Sample(INPUTS[:TRAINING], OUTCOMES[:, [outcome]], RowNoise(WEIGHTS), GP())
        best = minimize(lambda x, s=sample: Evaluation(s, np.r_[-np.log(LENGTHSCALES), x]).loss, 0)
        assert np.log(noise[outcome]) == pytest.approx(best.x[0], abs=0.01)


def test_the_gain_from_lowering_a_parameter_is_that_of_the_quadratic():
    rng = np.random.default_rng(0)
    roots, gradients = 3 * rng.standard_normal((8, 6, 3)), 30 * rng.standard_normal((8, 3))
    curvatures, room = roots.transpose(0, 2, 1) @ roots, np.array([0.5, 9.0])
    gains = gains_from_lowering(Derivatives(gradients, curvatures), room)
    for gradient, curvature, own in zip(gradients, curvatures, gains, strict=True):

        def lowest(steps, g=gradient, h=curvature):
            bounds = [*((-step, 0) for step in steps), (None, None)]
            return minimize(lambda x: g @ x + x @ h @ x / 2, np.zeros(3), bounds=bounds).fun

        expected = [lowest([0, 0]) - lowest(steps) for steps in ([0.5, 0], [0, 2])]
        np.testing.assert_allclose(own, expected, rtol=0.01, atol=0.01)
    assert 0 < np.count_nonzero(gains) < gains.size


@pytest.mark.parametrize("stored", [True, False])
def test_rows_that_share_a_point_count_as_they_would_apart(stored, monkeypatch):
    monkeypatch.setattr("didbayes.gp.features._STORED_ENTRIES", 10**6 * stored)
    monkeypatch.setattr("didbayes.gp.leave_out._KEPT_ENTRIES", 10**6 * stored)
    points, clusters = EVERYONE % 25, np.arange(TRAINING) // 6
    gp, found = GP(solver="low_rank"), Search(LENGTHSCALES, 1e-8, TRAINING, 0, True)
    space = Space(INPUTS[:25] / LENGTHSCALES, 1e-8, gp, TRAINING, 90, shared=True)
    collapsed = GaussianRegression(
        space,
        points[:TRAINING],
        OUTCOMES,
        RowNoise(WEIGHTS),
        gp,
        found,
        searched_here=False,
        flat_level=True,
    ).followed_by(points[TRAINING:])
    apart = regression(INPUTS[points], OUTCOMES, WEIGHTS, GP(solver="exact"), found)
    for take in (lambda m: m.posterior(EVERYONE).mean, lambda m: m.held_out(clusters).residuals):
        np.testing.assert_allclose(take(collapsed), take(apart), atol=1e-6)


@pytest.mark.parametrize("solver", ["exact", "low_rank"])
@pytest.mark.parametrize("lengthscale", [1.0, 30.0])
@either_weights
def test_a_shock_by_cluster_matches_dense_algebra(solver, lengthscale, weights):
    gp, scales = GP(solver=solver, signal_sd=1.0, noise_sd=0.4), np.full(2, lengthscale)
    found, y = Search(scales, 1e-8, TRAINING, 0, True), OUTCOMES[:, 0]
    model = regression(INPUTS, OUTCOMES[:, :1], weights, gp, found, shared=(CLUSTERS, 0.7))
    prior = RBF(scales)(INPUTS[:TRAINING])
    total = prior + 0.16 * (np.diag(1 / weights) + 0.7 * (CLUSTERS[:, None] == CLUSTERS))
    for own in (cluster == CLUSTERS for cluster in range(8)):
        fitted = (prior + 1e6)[own][:, ~own] @ np.linalg.solve(
            (total + 1e6)[~own][:, ~own], y[~own]
        )
        residuals = model.held_out(CLUSTERS).residuals[own, 0]
        np.testing.assert_allclose(residuals, y[own] - fitted, atol=1e-4)
    sample = Sample(INPUTS[:TRAINING], OUTCOMES[:, :1], model.row_noise, replace(gp, mean=0.0))
    loss = Evaluation(sample, np.log([*1 / scales, 0.16])).loss
    assert -loss == pytest.approx(multivariate_normal(cov=total).logpdf(y))
