"""Imputation, the TWFE event study and its decomposition, against references and dense algebra."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import LONG, long_panel, quietly

from didbayes import DataError, DidBayesWarning, did_classic

MPDTA = {"cohort": "first_treat", "time": "year", "unit": "countyreal"}
CASTLE = {"cohort": "cohort", "time": "year", "unit": "sid"}
CASES = {
    "mpdta": ("mpdta", "lemp", MPDTA, "year > 0"),
    "mpdta_from_2004": ("mpdta", "lemp", MPDTA, "year >= 2004"),
    "castle": ("castle", "l_homicide", CASTLE, "year > 0"),
    "castle_weighted": ("castle", "l_homicide", CASTLE | {"weights": "popwt"}, "year > 0"),
    "castle_treated_only": ("castle", "l_homicide", CASTLE, "cohort > 0"),
    "castle_unbalanced": ("castle", "l_homicide", CASTLE, "(7 * sid + year) % 9 != 0"),
    "ehec": ("ehec", "dins", {"cohort": "yexp2", "time": "year", "unit": "stfips"}, "year > 0"),
}
PANEL = long_panel(40, range(1, 8), (0, 3, 5, 6)).eval("state = id // 2").eval("y = y + on * t / 3")
PANEL["x"], PANEL["w"] = np.random.default_rng(1).lognormal(size=(2, len(PANEL)))


@pytest.fixture(params=CASES)
def case(request, shared):
    name, outcome, columns, rows = CASES[request.param]
    data = shared(f"{name}.csv").query(rows)

    def fit(method):
        return quietly(did_classic, f"{outcome} ~ 1", data, method=method, **columns)

    return fit, shared("robustness_reference.json")["cases"][request.param]


def assert_events(event, reference):
    table = event.tidy().set_index("event_time").loc[reference["e"]]
    np.testing.assert_allclose(table["estimate"], reference["est"], atol=1e-8)
    np.testing.assert_allclose(table["std_error"], reference["se"], atol=1e-8)


def test_imputation_matches_the_reference(case):
    fit, reference = case[0]("imputation"), case[1]["imputation"]
    overall = fit.aggregate()
    assert [*overall.params, *overall.bse] == pytest.approx(reference["overall"], abs=1e-8)
    assert fit.sample.loc["used", "rows"] == reference["N"]
    assert_events(fit.aggregate("event"), reference)


def test_twfe_matches_the_reference(case):
    fit, reference = case[0]("twfe"), case[1]
    assert [*fit.params, *fit.bse] == pytest.approx(reference["twfe"]["overall"], abs=1e-8)
    assert_events(quietly(fit.aggregate, "event"), reference["twfe_event"])
    if "comparisons" not in reference["bacon"]:
        with pytest.raises(DataError, match="needs a balanced panel, but this one lacks 62 rows"):
            fit.decompose()
        return
    table = fit.decompose().tidy()
    assert len(table) == reference["bacon"]["comparisons"]
    for kind, rows in table.groupby("kind"):
        found = [rows["weight"].sum(), np.average(rows["estimate"], weights=rows["weight"])]
        assert found == pytest.approx(reference["bacon"][kind], abs=1e-8)


def test_imputation_clustered_by_state(shared):
    data = shared("mpdta.csv").eval("state = countyreal // 1000")
    fit = quietly(did_classic, "lemp ~ 1", data, method="imputation", cluster="state", **MPDTA)
    reference = shared("robustness_reference.json")["cases"]["mpdta_by_state"]["se"]
    assert fit.aggregate().bse.item() == pytest.approx(reference["imputation"], abs=1e-8)


def test_imputation_is_the_papers_formula_with_a_covariate_weights_and_gaps():
    data = PANEL[(PANEL["t"] == 1) | (PANEL.index % 11 > 0)]
    options = LONG | {"cluster": "state", "weights": "w", "method": "imputation"}
    fit = quietly(did_classic, "y ~ x", data, **options).aggregate()
    design = pd.get_dummies(data[["x", "id", "t"]], columns=["id", "t"]).to_numpy(float)
    on, y, w = data["on"].to_numpy(bool), data["y"].to_numpy(), data["w"].to_numpy()
    projection = np.linalg.pinv(design[~on].T * w[~on] @ design[~on]) @ design[~on].T * w[~on]
    v = w * on / w[on].sum()
    v[~on] = -v[on] @ design[on] @ projection
    residuals = y - design @ projection @ y[~on]
    cells = [data["g"], data["t"]]
    sums = [(data["on"] * v**2 * value).groupby(cells).transform("sum") for value in (residuals, 1)]
    residuals -= (sums[0] / sums[1]).fillna(0).to_numpy() * on
    scores = pd.Series(v * residuals).groupby(data["state"].to_numpy()).sum()
    assert [*fit.params, *fit.bse] == pytest.approx([v @ y, np.linalg.norm(scores)])


def test_the_default_cells_give_sun_and_abrahams_estimates():
    data = PANEL.assign(cell=(100 * PANEL["g"] + PANEL["t"]) * PANEL.eval("g > 0 and t != g - 1"))
    coefficients = smf.ols("y ~ C(cell) + C(id) + C(t)", data).fit().params
    cells = data[data["cell"] > 0]
    by_row = coefficients["C(cell)[T." + cells["cell"].astype(str) + "]"]
    expected = by_row.groupby(cells.eval("t - g").to_numpy()).mean()
    event = quietly(did_classic, "y ~ 1", PANEL, **LONG).aggregate("event")
    np.testing.assert_allclose(event.params, expected)


def test_the_twfe_event_study_is_least_squares():
    data = PANEL.assign(e=(PANEL["t"] - PANEL["g"]).where(PANEL["g"] > 0, -1))
    peer = smf.wls("y ~ C(e, Treatment(-1)) + x + C(id) + C(t)", data, weights=data["w"])
    peer = peer.fit(cov_type="cluster", cov_kwds={"groups": data["id"], "use_correction": False})
    fit = did_classic("y ~ x", data, method="twfe", weights="w", **LONG)
    event = fit.aggregate("event")
    np.testing.assert_allclose(event.params, peer.params.filter(like="C(e"))
    np.testing.assert_allclose(event.bse, peer.bse.filter(like="C(e"))


def test_without_never_treated_units_a_second_lead_is_omitted_with_a_warning():
    fit = quietly(did_classic, "y ~ 1", PANEL.query("g > 0"), method="twfe", **LONG)
    with pytest.warns(DidBayesWarning, match="event time -5 is omitted too"):
        event = fit.aggregate("event")
    assert event.tidy()["event_time"].tolist() == [-4, -3, -2, 0, 1, 2, 3, 4]
    with pytest.raises(DataError, match="only up to a linear trend"):
        event.sensitivity()


def test_the_comparisons_add_up_and_each_is_its_own_regression():
    data = PANEL.assign(g=PANEL["g"].mask(PANEL["id"] < 3, 1), w=1 + PANEL["id"] % 3)
    options = LONG | {"method": "twfe", "weights": "w"}
    fit = quietly(did_classic, "y ~ 1", data, **options)
    table = fit.decompose().tidy()
    assert table["weight"] @ table["estimate"] == pytest.approx(fit.params.item())
    row = table[(table["treated"] == 5) & (table["control"] == 3)].iloc[0]
    pair = quietly(did_classic, "y ~ 1", data.query("g in (3, 5) and t >= 3"), **options)
    assert (row["kind"], row["estimate"]) == ("later_vs_earlier", pytest.approx(pair.params.item()))
    changing = quietly(did_classic, "y ~ 1", PANEL, **options)
    with pytest.raises(DataError, match="constant within units"):
        changing.decompose()


def test_rows_that_cannot_be_imputed_are_reported():
    data = PANEL.query("not (t == 7 and g == 0)")
    with pytest.warns(
        DidBayesWarning, match="Dropped 30 rows: treated rows that cannot be imputed"
    ):
        fit = did_classic("y ~ 1", data, method="imputation", **LONG)
    expected = did_classic("y ~ 1", PANEL.query("t < 7"), method="imputation", **LONG)
    np.testing.assert_allclose(fit.params, expected.params)
    with pytest.raises(DataError, match="no untreated row shows"):
        did_classic("y ~ z", PANEL.eval("z = x * on"), method="imputation", **LONG)
