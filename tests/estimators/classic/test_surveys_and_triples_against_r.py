"""Repeated cross-sections and triple differences against R's DRDID, did and triplediff."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import fit_design, quietly

from didbayes import did_classic, simulate

SIM_RC = {"treat": "d", "time": "post", "panel": False}
TRIPLE = {"time": "time", "unit": "id", "eligible": "partition"}
COVARIATES = "y ~ cov1 + cov2 + cov3 + cov4"


@pytest.fixture
def published(shared):
    references = shared("extensions_reference.json")
    return lambda name, number: references[name]["references"][number]["published"]


@pytest.mark.parametrize(
    ("method", "number"), [("dr", 0), ("dr_improved", 1), ("or", 4), ("ipw", 6), ("twfe", 7)]
)
def test_drdid(shared, published, method, number):
    data, expected = shared("drdid_sim_rc.csv"), published("drdid_sim_rc.csv", number)
    fit = quietly(did_classic, "y ~ x1 + x2 + x3 + x4", data, method=method, **SIM_RC)
    assert fit.params.item() == pytest.approx(expected["att"], abs=5e-5)
    assert fit.bse.item() == pytest.approx(expected["se"], rel=0.002 if method != "twfe" else 0.01)


@pytest.mark.parametrize(("method", "number"), [("dr", 0), ("or", 1), ("ipw", 2)])
def test_staggered_cross_sections(shared, published, method, number):
    expected = published("did_rc_staggered.csv", number)
    columns = {"cohort": "G", "time": "period", "panel": False, "base_period": "varying"}
    fit = quietly(did_classic, "Y ~ X", shared("did_rc_staggered.csv"), method=method, **columns)
    pairs = [(fit, expected["cells"]["att"], expected["cells"]["se"])]
    for kind, own in expected["aggregates"].items():
        pairs.append((fit.aggregate(kind), own["att"], own["se"]))
        pairs.append((fit.aggregate(kind).overall, [own["overall_att"]], [own["overall_se"]]))
    for result, estimates, errors in pairs:
        np.testing.assert_allclose([result.params, result.bse], [estimates, errors], atol=1e-6)


def test_two_period_triple_differences(shared, published):
    expected = published("triplediff_2period.csv.gz", 0)
    fit = quietly(
        did_classic, COVARIATES, shared("triplediff_2period.csv.gz"), treat="state", **TRIPLE
    )
    assert (fit.params.item(), fit.bse.item()) == pytest.approx(
        (expected["att"], expected["se"]), abs=5e-5
    )
    sizes = fit.diagnostics.filter(regex=r"n_treated|n\[").iloc[0]
    assert sorted(sizes) == sorted(expected["subgroup_sizes"])


@pytest.mark.parametrize(("controls", "number"), [("never_treated", 0), ("not_yet_treated", 1)])
def test_staggered_triple_differences(shared, published, controls, number):
    data = shared("triplediff_staggered.csv")
    fit = quietly(did_classic, COVARIATES, data, cohort="state", control_group=controls, **TRIPLE)
    estimates, errors = np.transpose(list(published("triplediff_staggered.csv", number).values()))
    np.testing.assert_allclose(fit.params, estimates, atol=5e-5)
    np.testing.assert_allclose(fit.bse, errors, atol=5e-5)
    if controls == "never_treated":  # Cohorts count by their eligible units, as in the paper.
        assert fit.aggregate("event").params["ATT(e=0)"] == pytest.approx(18.1973, abs=5e-5)


@pytest.mark.parametrize(
    ("method", "design"), [("or", "cross-sections"), ("ipw", "cross-sections"), ("dr", "triple")]
)
def test_influence_is_the_derivative_in_a_clusters_weight(method, design):
    data = (
        simulate.cross_sections(400)
        if design != "triple"
        else simulate.triple_differences(300, periods=2, cohorts=(2,))
    )
    ids = data["unit"] if design == "triple" else data.index
    data = data.assign(c=ids % 10, w=1 + ids % 7)

    def fit(weights):
        options = {"weights": "w", "cluster": "c", "method": method, "draws": 100}
        return fit_design(data.assign(w=weights), did_classic, **options)

    base = fit(data["w"])
    moved = [fit(data["w"] * (1 + 1e-5 * (data["c"] == j))).params.item() for j in range(10)]
    slopes = np.subtract(moved, base.params.item()) / 1e-5
    assert base.bse.item() == pytest.approx(np.linalg.norm(slopes), rel=1e-3)


@pytest.mark.parametrize("data", [simulate.cross_sections(), simulate.triple_differences()])
def test_the_bootstrap_agrees_with_the_analytic_law(data):
    options = {"control_group": "not_yet_treated"}
    analytic = fit_design(data, did_classic, **options)
    drawn = fit_design(data, did_classic, inference="bayesian_bootstrap", draws=500, **options)
    np.testing.assert_allclose(drawn.bse, analytic.bse, rtol=0.15)


def test_twfe_on_cross_sections_has_the_groups_effects():
    data = simulate.cross_sections(periods=4, cohorts=(3, 4), states=20)
    data = data.assign(on=1 * ((data["cohort"] > 0) & (data["time"] >= data["cohort"])))
    options = {"time": "time", "cluster": "cluster", "panel": False, "method": "twfe"}
    for columns in ({"treat": "on"}, {"cohort": "cohort"}):
        fit = quietly(did_classic, "y ~ x1", data, **columns, **options)
        peer = smf.ols("y ~ on + x1 + C(cluster) + C(time)", data).fit(
            cov_type="cluster", cov_kwds={"groups": data["cluster"], "use_correction": False}
        )
        assert (fit.params.item(), fit.bse.item()) == pytest.approx(
            (peer.params["on"], peer.bse["on"])
        )
