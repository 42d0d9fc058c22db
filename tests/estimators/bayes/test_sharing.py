"""Cells share one search and their factorisations, and get what they would get alone."""

import numpy as np
import pytest
from helpers import assert_same, fit_design
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from didbayes import GP, simulate
from didbayes.estimators.bayes import lengthscales
from didbayes.gp import exact


@pytest.mark.parametrize("solver", ["exact", "low_rank"])
@pytest.mark.parametrize("changing", [False, True])
def test_at_given_length_scales_sharing_changes_nothing(solver, changing):
    data = simulate.staggered(200, clusters=50, weights=True).sample(frac=0.98, random_state=0)
    data["x1"] += changing * np.sin(np.arange(len(data)))
    shared, alone = (
        fit_design(
            data,
            control_group="not_yet_treated",
            gp=GP(lengthscales=[1.0, 2.0], solver=solver, pooling=pooling),
        )
        for pooling in ("auto", "cell")
    )
    assert np.all(np.abs(shared.params - alone.params) < 0.02 * alone.bse)
    assert_same(shared.aggregate(), alone.aggregate(), 0.02)


def test_there_is_one_search_and_one_solver_for_each_set_of_controls(monkeypatch):
    made = []

    def counted(function, name):
        return lambda *args, **kwargs: made.append(name) or function(*args, **kwargs)

    monkeypatch.setattr(lengthscales, "search", counted(lengthscales.search, "search"))
    monkeypatch.setattr(
        exact.ExactSolver, "__init__", counted(exact.ExactSolver.__init__, "solver")
    )
    fit_design(simulate.staggered(150), control_group="not_yet_treated", draws=100)
    assert made == ["search"] + ["solver"] * 3


def test_a_covariate_that_matters_in_one_of_many_periods_is_not_switched_off():
    data = simulate.staggered(400, periods=40, cohorts=(20, 30))
    data["x3"] = np.random.default_rng(1).standard_normal(400)[data["unit"]] + (data["cohort"] > 0)
    data["y"] += 5 * np.sin(data["x3"]) * (data["time"] == 33)
    data.attrs["formula"] = "y ~ x1 + x2 + x3"
    fit = fit_design(data, method="or", draws=500)
    assert fit.diagnostics.loc["ATT(30, 33)", "held_out_r2"] > 0.65


def lengthscales_of(fit):
    return fit.diagnostics.filter(like="lengthscale").set_axis(["x1", "x2"], axis=1)


@pytest.mark.parametrize("cohorts", [(3, 4, 5), (4,)])
def test_cells_in_which_a_covariate_does_not_matter_get_length_scales_without_it(cohorts):
    fit = fit_design(simulate.staggered(800, cohorts=cohorts, shifting=True), draws=100)
    found, periods = lengthscales_of(fit), fit.diagnostics[["time", "base"]]
    # The outcome's changes follow x1 up to period 3, and x2 from there on.
    early, late = found[periods.max(axis=1) <= 3], found[periods.min(axis=1) >= 3]
    assert (early["x1"] < 3).all() and (early["x2"] > 4 * early["x1"]).all()
    assert (late["x2"] < 15).all() and (late["x1"] > 4 * late["x2"]).all()
    assert len(found.round(6).drop_duplicates()) <= 3


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_cell_takes_the_length_scales_that_scikit_learn_finds_most_likely():
    data = simulate.staggered(300, shifting=True)
    fit = fit_design(data, draws=100)
    found, controls = lengthscales_of(fit).round(8), data[data["cohort"] == 0]
    paths = controls.pivot_table("y", "unit", "time")
    inputs, choices = controls.groupby("unit")[["x1", "x2"]].first(), found.drop_duplicates()
    assert len(choices) == 3
    for term, cell in fit.diagnostics.iterrows():
        likelihoods = {
            tuple(own): GaussianProcessRegressor(
                ConstantKernel() * Matern(own, "fixed") + WhiteKernel(), normalize_y=True
            )
            .fit(inputs, paths[cell["time"]] - paths[cell["base"]])
            .log_marginal_likelihood_value_
            for own in choices.to_numpy()
        }
        # The search on all the outcomes has a head start of 2.
        assert likelihoods[tuple(found.loc[term])] > max(likelihoods.values()) - 2.5


@pytest.mark.parametrize("options", [{"control_group": "not_yet_treated"}, {"by": "x1"}])
def test_cells_with_rival_length_scales_get_what_they_would_get_if_given_them(options):
    data = simulate.staggered(200, shifting=True)
    fit = fit_design(data, **options)
    sets = lengthscales_of(fit).round(9).groupby(["x1", "x2"]).groups
    assert len(sets) > 1
    for own, terms in sets.items():
        given = fit_design(data, gp=GP(lengthscales=own, kernel="matern32"), **options)
        np.testing.assert_allclose(fit.params[terms], given.params[terms], atol=1e-6)


def test_there_are_no_rivals_with_many_controls(monkeypatch):
    monkeypatch.setattr("didbayes.estimators.bayes.sharing._MOST_CONTROLS_FOR_ALTERNATIVES", 100)
    fit = fit_design(simulate.staggered(400, shifting=True), draws=100)
    assert len(lengthscales_of(fit).round(6).drop_duplicates()) == 1


def test_a_given_length_scale_holds_in_the_rivals_too():
    data = simulate.staggered(shifting=True)
    gp = GP(lengthscales={"x1": 1.0}, kernel="matern32")
    found = lengthscales_of(fit_design(data, gp=gp, draws=100))
    np.testing.assert_allclose(found["x1"], 1.0)
    assert found["x2"].max() > 4 * found["x2"].min()


def test_thousands_of_cells_without_covariates_are_differences_of_means():
    data = simulate.staggered(300, periods=96, cohorts=range(10, 90))
    data.attrs["formula"] = "y ~ 1"
    fit = fit_design(data, draws=100)
    paths = data.pivot_table("y", "cohort", "time")
    gaps = paths - paths.loc[0]
    cells = fit.diagnostics
    expected = [
        gaps.at[g, t] - gaps.at[g, g - 1]
        for g, t in zip(cells["cohort"], cells["time"], strict=True)
    ]
    assert len(expected) > 5000
    np.testing.assert_allclose(fit.params, expected, atol=1e-9)
