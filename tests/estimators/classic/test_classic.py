"""The classical estimators against statsmodels, DoubleML and their own definitions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import fit_design, quietly
from scipy.optimize import root
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from didbayes import DataError, did_classic, simulate

LINEAR = ["dr", "dr_improved", "or", "ipw"]


def test_clustered_standard_errors_match_statsmodels():
    data = simulate.treated_by_cluster().assign(w=np.linspace(0.2, 3, 600))
    fit = did_classic("dy ~ 1", data, treat="treat", cluster="cluster", weights="w")
    clustered = {"groups": data["cluster"], "use_correction": False}
    peer = smf.wls("dy ~ treat", data, weights=data["w"]).fit(
        cov_type="cluster", cov_kwds=clustered
    )
    assert fit.params["ATT"] == pytest.approx(peer.params["treat"])
    assert fit.bse["ATT"] == pytest.approx(peer.bse["treat"])
    assert fit.pvalues["ATT"] == pytest.approx(peer.pvalues["treat"])
    np.testing.assert_allclose(fit.conf_int(0.1).loc["ATT"], peer.conf_int(0.1).loc["treat"])


@pytest.mark.parametrize("method", LINEAR)
def test_influence_is_the_derivative_in_a_clusters_weight(method):
    data = simulate.paper_dgp(4, 120, errors="clustered").assign(w=np.linspace(0.5, 2, 120))

    def fit(weights):
        return fit_design(
            data.assign(w=weights), did_classic, weights="w", method=method, draws=100
        )

    base = fit(data["w"])
    moved = [fit(data["w"] * (1 + 1e-5 * (data["cluster"] == j))).params.item() for j in range(12)]
    assert base.bse.item() == pytest.approx(
        np.linalg.norm(np.subtract(moved, base.params.item())) / 1e-5, rel=1e-3
    )


@pytest.mark.parametrize("method", LINEAR)
def test_bayesian_bootstrap_agrees_with_the_analytic_law(method):
    data = simulate.staggered(600, periods=4, cohorts=(3, 4), effect=2.0)
    analytic = fit_design(data, did_classic, method=method).aggregate("event")
    bootstrap = fit_design(
        data, did_classic, method=method, inference="bayesian_bootstrap", draws=1000
    ).aggregate("event")
    np.testing.assert_allclose(bootstrap.params, analytic.params)
    np.testing.assert_allclose(bootstrap.bse, analytic.bse, rtol=0.12)
    assert bootstrap.overall.bse.item() == pytest.approx(analytic.overall.bse.item(), rel=0.12)


def test_twfe_on_a_weighted_unbalanced_panel_with_a_changing_covariate():
    data = simulate.staggered(90, effect=1.0, clusters=30, weights=True)
    data["x1"] += np.random.default_rng(0).standard_normal(len(data))
    data = data[(data["time"] == 1) | (np.arange(len(data)) % 7 > 0)]
    data = data.assign(on=1 * ((data["cohort"] > 0) & (data["time"] >= data["cohort"])))
    fit = quietly(did_classic, "y ~ x1", data, method="twfe", **data.attrs["columns"])
    peer = smf.wls("y ~ on + x1 + C(unit) + C(time)", data, weights=data["weights"])
    peer = peer.fit(
        cov_type="cluster", cov_kwds={"groups": data["cluster"], "use_correction": False}
    )
    assert fit.params["ATT"] == pytest.approx(peer.params["on"])
    assert fit.bse["ATT"] == pytest.approx(peer.bse["on"])
    with pytest.raises(DataError, match="single effect"):
        fit.aggregate("cohort")


def test_twfe_on_changes_is_the_adjusted_regression():
    data = simulate.smooth(200)
    peer = smf.ols("dy ~ treat + x1 + x2", data).fit(cov_type="HC0")
    fit = fit_design(data, did_classic, method="twfe")
    assert (fit.params.item(), fit.bse.item()) == pytest.approx(
        (peer.params["treat"], peer.bse["treat"])
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("regressor", "classifier"),
    [
        (LinearRegression(), LogisticRegression()),
        # Without resampling, a forest does not depend on the order of its rows.
        (
            ExtraTreesRegressor(15, min_samples_leaf=8, random_state=1),
            ExtraTreesClassifier(15, min_samples_leaf=20, random_state=1),
        ),
    ],
    ids=["linear", "forests"],
)
def test_dml_matches_doubleml(regressor, classifier):
    doubleml = pytest.importorskip("doubleml")
    data, folds = simulate.paper_dgp(4, 500), np.arange(500) % 4
    frame = doubleml.DoubleMLDIDData(
        data, y_col="dy", d_cols="treat", x_cols=["x1", "x2", "x3", "x4"]
    )
    peer = doubleml.DoubleMLDID(frame, regressor, classifier, draw_sample_splitting=False)
    peer.set_sample_splitting(
        [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(4)]
    )
    peer.fit()
    fit = fit_design(
        data, did_classic, method="dml", pilot=regressor, propensity=classifier, folds=folds
    )
    assert fit.params.item() == pytest.approx(peer.coef[0], rel=1e-8)
    assert fit.bse.item() == pytest.approx(peer.se[0], rel=1e-8)


def test_cells_that_a_parametric_model_cannot_fit_are_refused_with_the_reason():
    data = simulate.smooth(200).assign(x1=lambda d: d["x1"] + 10 * d["treat"])
    with pytest.raises(DataError, match="no weighting of the controls"):
        fit_design(data, did_classic, method="dr_improved")
    few = (
        simulate.paper_dgp(5, 100)
        .sort_values("treat", ascending=False)
        .iloc[:-1]
        .groupby("treat")
        .head(8)
    )
    with pytest.raises(DataError, match="would fit them exactly"):
        fit_design(few, did_classic)


@pytest.mark.parametrize("case", ["always treated", "no never treated", "switches off", "long"])
def test_twfe_is_the_regression_on_all_rows(case):
    periods, cohorts = (80, range(5, 80)) if case == "long" else (6, (3, 4, 5))
    data = simulate.staggered(60, periods=periods, cohorts=cohorts, effect=1.0)
    if case == "always treated":
        data.loc[data["unit"] < 15, "cohort"] = 1
    if case == "no never treated":
        data = data[data["cohort"] > 0]
    data = data.assign(on=1 * ((data["cohort"] > 0) & (data["time"] >= data["cohort"])))
    columns = {"cohort": "cohort"}
    if case == "switches off":
        data.loc[(data["time"] == 6) & (data["unit"] % 2 == 0), "on"] = 0
        columns = {"treat": "on"}
    fit = did_classic("y ~ 1", data, time="time", unit="unit", method="twfe", **columns)
    peer = smf.ols("y ~ on + C(unit) + C(time)", data).fit(
        cov_type="cluster", cov_kwds={"groups": data["unit"], "use_correction": False}
    )
    assert (fit.params.item(), fit.bse.item()) == pytest.approx((peer.params["on"], peer.bse["on"]))
    assert list(fit.sample["rows"]) == [len(data)] * 2


def one_control_beyond_the_treated():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"d": np.arange(600) < 300})
    data["x"] = np.r_[rng.normal(2, 1, 300), rng.normal(0, 1, 299), 5.0]
    data["y"] = np.r_[data["d"][:-1] + rng.normal(size=599), 3.0]
    return data.astype(float)


@pytest.mark.parametrize("method", ["dr", "ipw", "dr_improved"])
def test_a_control_with_a_score_from_0995_on_gets_no_weight(method):
    data = one_control_beyond_the_treated()
    if method == "dr_improved":
        data = pd.concat([data, *[data[data["d"] == 1]] * 2], ignore_index=True)
    d, z = data["d"].to_numpy(), np.column_stack([np.ones(len(data)), data["x"]])
    odds = np.exp(z @ smf.logit("d ~ x", data).fit(disp=0).params.to_numpy())
    if method == "dr_improved":
        tilt = root(lambda b: z.T @ (d - (1 - d) * np.exp(z @ b)), np.zeros(2), method="lm")
        odds = np.exp(z @ tilt.x)
    regression = smf.wls("y ~ x", data, weights=(1 - d) * odds ** (method == "dr_improved")).fit()
    residuals = data["y"] - regression.fittedvalues * (method != "ipw")
    kept = (1 - d) * odds * (odds / (1 + odds) < 0.995)
    total = d.sum() if method == "dr_improved" else kept.sum()
    fit = quietly(did_classic, "y ~ x", data, treat="d", method=method)
    assert fit.params.item() == pytest.approx(residuals[d == 1].mean() - kept @ residuals / total)
    assert fit.diagnostics["controls_excluded"].item() == 1
    assert "No weight was given to 1 control" in fit.warnings[0]


def test_dml_caps_known_scores_and_excludes_the_extreme_control():
    data = one_control_beyond_the_treated()
    scores, folds = np.r_[np.full(598, 0.5), 0.993, 0.996], np.arange(600) % 2
    options = {"propensity": scores, "pilot": DummyRegressor(strategy="constant", constant=0)}
    fit = quietly(did_classic, "y ~ x", data, treat="d", method="dml", folds=folds, **options)
    controls = np.average(data["y"][300:], weights=np.r_[np.ones(298), 99, 0])
    assert fit.params.item() == pytest.approx(data["y"][:300].mean() - controls)
