"""Synthetic difference-in-differences, against published numbers and a general optimiser."""

import numpy as np
import pytest
from helpers import LONG, factor_panel, quietly
from scipy.optimize import minimize

from didbayes import DataError, did_classic
from didbayes.estimators.shared import simplex


def sdid(data, **options):
    return quietly(did_classic, "y ~ 1", data, **(LONG | options), trends="synthetic")


def on_simplex(regressors, target, ridge):
    regressors, target = regressors - regressors.mean(axis=0), target - target.mean()
    size = regressors.shape[1]
    return minimize(
        lambda w: np.sum((regressors @ w - target) ** 2) + ridge * w @ w,
        np.full(size, 1 / size),
        method="SLSQP",
        bounds=[(0, 1)] * size,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        options={"ftol": 1e-14, "maxiter": 500},
    ).x


def literal(controls, treated, past, noise=None):
    """The paper's Algorithm 1: unit weights, and each unit's weighted change."""
    noise = noise or np.diff(controls[:, :past]).std(ddof=1)
    ridge = past * np.sqrt(treated[:, past:].size) * noise**2
    units = on_simplex(controls[:, :past].T, treated[:, :past].mean(axis=0), ridge)
    periods = on_simplex(controls[:, :past], controls[:, past:].mean(axis=1), 0.0)
    return units, *(y[:, past:].mean(axis=1) - y[:, :past] @ periods for y in (controls, treated))


def arms(data, cohort):
    wide = data.pivot(index=["g", "id"], columns="t", values="y")
    return wide.loc[0].to_numpy(), wide.loc[cohort].to_numpy()


def test_the_estimate_and_its_jackknife_are_the_papers():
    data = factor_panel(20, 12, {9: 6})
    units, controls, treated = literal(*arms(data, 9), 8)
    effect = treated.mean() - units @ controls
    without = [np.delete(treated, i).mean() - units @ controls for i in range(6)]
    for i in range(20):
        without.append(
            treated.mean() - np.average(np.delete(controls, i), weights=np.delete(units, i))
        )
    fit = sdid(data)
    assert fit.cov_type == "jackknife"
    assert fit.aggregate().params.item() == pytest.approx(effect, abs=1e-5)
    assert fit.aggregate().bse.item() == pytest.approx(np.sqrt(25 * np.var(without)), rel=1e-3)
    np.testing.assert_allclose(fit.control_weights().sort_index(), units, atol=1e-5)


def test_one_treated_unit_gets_every_placebo():
    data = factor_panel(10, 9, {7: 1})
    paths, placebos = arms(data, 7)[0], []
    for i in range(10):
        noise = np.diff(paths[:, :6]).std(ddof=1)
        units, controls, treated = literal(np.delete(paths, i, 0), paths[[i]], 6, noise)
        placebos.append(treated.mean() - units @ controls)
    assert sdid(data).aggregate().bse.item() == pytest.approx(np.std(placebos), rel=1e-3)


def test_cohorts_count_by_their_treated_periods():
    data, effects = factor_panel(15, 12, {7: 2, 11: 3}), []
    for cohort in (7, 11):
        units, controls, treated = literal(*arms(data, cohort), cohort - 1)
        effects.append(treated.mean() - units @ controls)
    expected = np.average(effects, weights=[2 * 6, 3 * 2])
    assert sdid(data).aggregate().params.item() == pytest.approx(expected, abs=1e-5)


def test_a_unit_with_a_gap_is_dropped_and_counted():
    data = factor_panel(15, 10, {8: 5})
    fit = sdid(data[(data["id"] != 19) | (data["t"] != 2)])
    np.testing.assert_allclose(fit.params, sdid(data[data["id"] != 19]).params)
    assert fit.sample["units"].tolist() == [20, 1, 19]


def test_errors_that_cannot_be_had_name_those_that_can():
    with pytest.raises(DataError, match="needs two treated.*the default inference"):
        sdid(factor_panel(10, 9, {7: 1}), inference="jackknife")
    with pytest.raises(DataError, match="placebos need 10 controls.*the default inference"):
        sdid(factor_panel(6, 9, {7: 8}), inference="placebo")
    assert sdid(factor_panel(6, 9, {7: 8})).cov_type == "jackknife"


def test_proposition_99(shared):
    published = shared("designs_reference.json")["synthetic"]["prop99"]
    columns = {"treat": "treated", "time": "Year", "unit": "State", "trends": "synthetic"}
    data = shared("prop99.csv")
    fit = quietly(did_classic, "PacksPerCapita ~ 1", data, **columns)
    # R's optimiser stops early, and differs in the third decimal.
    assert fit.aggregate().params.item() == pytest.approx(published["digits"]["sdid"], abs=2e-3)
    assert fit.aggregate().bse.item() == pytest.approx(9.37, abs=0.01)
    weights = fit.control_weights()
    assert weights[:6].to_dict() == pytest.approx(published["unit_weights"], abs=1e-3)
    # The time weights show in how the effect answers to California's own past.
    for year, weight in published["time_weights"].items():
        raised = (data["State"] == "California") & (data["Year"] == int(year))
        moved = data.assign(PacksPerCapita=data["PacksPerCapita"] + 1e-3 * raised)
        refit = quietly(did_classic, "PacksPerCapita ~ 1", moved, **columns)
        controls = data.pivot(index="State", columns="Year", values="PacksPerCapita")
        assert implied_weight(fit, refit, controls, published) == pytest.approx(weight, abs=3e-3)


def implied_weight(fit, refit, wide, published):
    """The change in the effect, less what the unit weights' own change explains."""
    past = sum(w * wide[int(year)] for year, w in published["time_weights"].items()) / 0.999
    changes = wide.loc[:, 1989:].mean(axis=1) - past
    through_units = ((refit.control_weights() - fit.control_weights()) * changes).sum()
    return -((refit.aggregate().params - fit.aggregate().params).item() + through_units) / 1e-3


def test_gender_quotas(shared):
    published = shared("designs_reference.json")["synthetic"]["quota"]
    columns = {"treat": "quota", "time": "year", "unit": "country", "trends": "synthetic"}
    fit = quietly(did_classic, "womparl ~ 1", shared("quota.csv.gz"), **columns)
    assert fit.aggregate().params.item() == pytest.approx(published["att"], abs=5e-3)
    expected = list(published["cohorts"].values())
    np.testing.assert_allclose(fit.aggregate("cohort").params, expected, atol=0.05)


@pytest.mark.parametrize("shift", [0.0, 2.0, 6.0])
def test_the_distance_to_many_mixtures_is_that_of_one_solve(shift):
    gaps = np.random.default_rng(0).standard_normal((6, 3000)) + shift
    expected = np.linalg.norm(gaps @ simplex.sparse_mixture(gaps))
    assert simplex.distance_to_mixtures(gaps) == pytest.approx(expected, abs=1e-6)
