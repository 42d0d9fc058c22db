"""Cells share one search and their factorisations, and get what they would get alone."""

import numpy as np
import pytest
from helpers import assert_same, fit_design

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
