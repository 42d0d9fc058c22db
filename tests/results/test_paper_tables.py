"""Other packages' results, the user's rows, panels and headings, and the files of a table."""

import csv
import sys
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import LONG, long_panel, quietly

from didbayes import DataError, compare, did_bayes, did_classic, from_estimates, join

DATA = long_panel(60, range(1, 8), (0, 4, 6)).eval("w = 1 + id % 4").eval("y = y + 10")
FIT = did_bayes("y ~ 1", DATA, weights="w", **LONG)
OLS = smf.ols("y ~ on + C(id) + C(t)", DATA).fit(
    cov_type="cluster", cov_kwds={"groups": DATA["id"]}
)
EVENT = did_classic("y ~ 1", DATA, method="twfe", **LONG).aggregate("event")


def test_other_packages_share_the_effects_row():
    pyfixest, panel = pytest.importorskip("pyfixest"), pytest.importorskip("linearmodels")
    feols = pyfixest.feols("y ~ on | id + t", DATA, vcov={"CRV1": "id"}, weights="w")
    within = panel.PanelOLS.from_formula(
        "y ~ on + EntityEffects + TimeEffects", DATA.set_index(["id", "t"])
    ).fit()
    columns = {"Ours": FIT.aggregate(), "sm": OLS, "pf": feols, "lm": within}
    table = compare(columns, coefficient="on", alpha=0.1)
    found = table.tidy().set_index("model").iloc[1:, 1:].to_numpy()
    expected = [
        [OLS.params["on"], OLS.bse["on"], *OLS.conf_int(0.1).loc["on"], OLS.pvalues["on"]],
        [*feols.coef(), *feols.se(), *feols.confint(alpha=0.1).loc["on"], *feols.pvalue()],
        [*within.params, *within.std_errors, *within.conf_int(0.9).loc["on"], *within.pvalues],
    ]
    np.testing.assert_allclose(found, expected)
    text = table.as_dataframe()
    assert text.loc["Observations"].tolist() == ["420"] * 4 and text.loc["ATT"].all()
    assert text.loc["Clusters"].tolist() == ["60", "60", "60", ""]
    assert text.loc["Weights"].tolist() == ["w", "No", "Yes", "No"]


def test_one_label_joins_two_rows_and_an_empty_column_is_refused():
    columns = [FIT.aggregate(), OLS]
    table = compare(columns, terms=["ATT", "on"], labels={"ATT": "Law", "on": "Law"}, digits=2)
    assert table.as_dataframe().loc["Law"].tolist() == [
        f"{value:.2f}" for value in (FIT.aggregate().params.item(), OLS.params["on"])
    ]
    with pytest.raises(ValueError, match="name its treatment with coefficient="):
        compare(columns, terms=["ATT"])
    with pytest.raises(ValueError, match="Did you mean 'on'"):
        compare(columns, coefficient="onn")


def test_the_standard_rows_and_the_users():
    standard = ["observations", "treated_units", "weights", "mean_before", "pretrend"]
    own = {"Trends": ["No", "Yes"], "R²": {"b": 0.123456}}
    text = compare(
        {"a": FIT.aggregate(), "b": FIT.aggregate("event")}, rows=[*standard, own]
    ).as_dataframe()
    before = DATA.query("t < g")
    mean = np.average(before["y"], weights=before["w"])
    expected = ["420", "40", "w", f"{mean:#.4g}", f"{FIT.pretrend_test().pvalue:.3f}"]
    assert text["a"].iloc[-7:].tolist() == [*expected, "No", ""]
    assert text["b"].iloc[-7:].tolist() == [*expected, "Yes", "0.1235"]
    with pytest.raises(ValueError, match="has 1 values for 2 columns"):
        compare([FIT, FIT], rows={"Trends": ["No"]})


@pytest.fixture(scope="module")
def table():
    late = did_bayes("y ~ 1", DATA.query("g != 4"), **LONG).aggregate()
    return compare(
        {"=A1": {"a": FIT.aggregate(), "b": late, "c": OLS}, "B & co": {"a": late, "c": OLS}},
        coefficient="on",
        labels={"ATT": "=SUM(1,2)"},
        rows={"@own": {"=A1": ["+1+1", "-0.5", "<b>"]}},
        headings={"=Ours": ["a", "b"]},
        caption="100% true",
        label="tab:main",
    )


def test_panels_and_headings_in_latex(table):
    latex = table.as_latex()
    for part in (
        "\\begin{table}[htbp]\n\\centering\n\\caption{100\\% true}\n\\label{tab:main}",
        " & \\multicolumn{2}{c}{=Ours} &  \\\\\n\\cmidrule(lr){2-3}\n & a & b & c \\\\",
        "\\midrule\n\\multicolumn{4}{l}{\\emph{B \\& co}} \\\\",
        "Units & 60 & 40 &  \\\\",
        "Units & 40 &  &  \\\\",
    ):
        assert part in latex
    assert latex.count("Observations") == 2 and latex.count("Method") == 1
    assert table.tidy()["panel"].tolist() == ["=A1"] * 3 + ["B & co"] * 2
    with pytest.raises(ValueError, match="must be adjacent"):
        compare([FIT] * 3, headings={"Ours": ["(1)", "(3)"]})


def test_text_stays_text_in_every_format(table, tmp_path):
    docx, openpyxl = pytest.importorskip("docx"), pytest.importorskip("openpyxl")
    for extension in ("tex", "md", "html", "csv", "docx", "xlsx"):
        table.save(tmp_path / f"t.{extension}")
    shown = table.as_dataframe().reset_index().to_numpy().tolist()
    own = ["@own", "+1+1", "-0.5", "<b>"]
    assert own in shown and (tmp_path / "t.tex").read_text() == table.as_latex()
    for extension in ("md", "html"):
        assert "&lt;b&gt;" in (tmp_path / f"t.{extension}").read_text()
    with (tmp_path / "t.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.reader(file))
    assert ["'@own", "'+1+1", "-0.5", "<b>"] in rows and rows[1][1] == "'=Ours: a"
    in_word = [
        [cell.text for cell in row.cells]
        for row in docx.Document(tmp_path / "t.docx").tables[0].rows
    ]
    assert in_word[0] == ["", "=Ours", "=Ours", ""] and in_word[3] == shown[1] and own in in_word
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert {cell.data_type for row in sheet for cell in row if cell.value} == {"s"}
    assert [cell.value for cell in sheet[5]] == shown[1] and "B2:C2" in sheet.merged_cells


@pytest.mark.parametrize(("module", "name"), [("docx", "t.docx"), ("xlsxwriter", "t.xlsx")])
def test_a_missing_writer_names_the_command(table, module, name, tmp_path):
    with (
        mock.patch.dict(sys.modules, {module: None}),
        pytest.raises(ImportError, match="pip install"),
    ):
        table.save(tmp_path / name)
    with pytest.raises(ValueError, match="must end in one of .tex"):
        table.save(tmp_path / "t.pdf")
    assert not list(tmp_path.iterdir())


def test_imported_estimates_answer_as_our_own_do():
    times = EVENT.tidy()["event_time"].to_numpy()
    estimates = pd.Series([0.0, *EVENT.params], [-1, *times]).iloc[::-1]
    covariance = pd.DataFrame(EVENT.cov_params().to_numpy(), times, times)
    imported = from_estimates(estimates, covariance, clusters=60, draws=20_000)
    pd.testing.assert_frame_equal(imported.tidy(), EVENT.tidy().drop(columns="n_treated"))
    ours, theirs = (e.sensitivity("smoothness", [0.1]).tidy() for e in (EVENT, imported))
    np.testing.assert_allclose(theirs, ours, atol=0.01)
    ours, theirs = (e.relax_parallel_trends(0.1, 0.0).overall for e in (EVENT, imported))
    assert [*theirs.params, *theirs.bse] == pytest.approx([*ours.params, *ours.bse], rel=0.1)
    peer = smf.ols("y ~ 1", DATA).fit().wald_test(np.eye(1), use_f=False, scalar=True)
    one = from_estimates(pd.Series({0: DATA["y"].mean()}), [[DATA["y"].sem() ** 2]]).wald_test()
    assert one.statistic == pytest.approx(peer.statistic)
    assert (
        compare([imported, FIT.aggregate("event")]).plot().get_xlabel() == "Periods since treatment"
    )
    with pytest.raises(DataError, match="no clusters to match"):
        join([imported, FIT])


@pytest.mark.parametrize(
    ("index", "covariance", "message"),
    [
        (["lead2", "lag0"], np.eye(2), "must be event times"),
        ([-2, 0], np.ones(2), "Standard errors alone"),
        ([-2, 0], [[1, 2], [2, 1]], "negative variance"),
        ([-2, 0], [[1, 0.5], [0, 1]], "not symmetric"),
        ([-2, 0], pd.DataFrame(np.eye(2), [-3, 0], [-3, 0]), "lacks event time -2"),
        ([-1, 0], np.eye(2), "omit no event time.*Pass reference="),
    ],
)
def test_bad_estimates_are_refused(index, covariance, message):
    with pytest.raises(DataError, match=message):
        quietly(from_estimates(pd.Series([0.1, 1.0], index), covariance).sensitivity)
