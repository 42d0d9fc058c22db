"""compare(), the output formats, and other packages' table makers."""

import io
import re
import shutil
import subprocess
import sys
from collections import Counter
from html.parser import HTMLParser

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import fit_design, quietly
from statsmodels.iolib.summary2 import summary_col

from didbayes import compare, did_bayes, did_classic, simulate

AWKWARD = r"a_b 5% & $1 #2 <b> c|d {e} \f ~g^ [h]"
DATA = simulate.smooth(300).assign(dy=lambda d: d["dy"] + 0.8 * d["treat"])


@pytest.fixture(scope="module")
def fits():
    return {
        "Bayes": fit_design(DATA),
        "OLS": did_classic("dy ~ x1", DATA, treat="treat", method="or"),
    }


@pytest.fixture(scope="module")
def documents(fits):
    table = compare(
        {AWKWARD: fits["Bayes"], "OLS": fits["OLS"]},
        stars=True,
        labels={"ATT": "[" + AWKWARD},
        notes=AWKWARD,
    )
    name = "y_1 % & $ # <b> c|d"
    fit = did_bayes(f"`{name}` ~ x1", DATA.rename(columns={"dy": name}), treat="treat")
    return table, fit.summary(), fit_design(simulate.few_treated()).aggregate("event").summary()


def test_cells_footer_and_notes(fits):
    table = compare(fits, digits=2, stars=(0.05,), labels={"ATT": "Effect", "x1": "Size"})
    frame, bayes = table.as_dataframe(), fits["Bayes"]
    assert list(frame["Bayes"][:2]) == [f"{bayes.params.item():.2f}*", f"({bayes.bse.item():.2f})"]
    assert list(frame.index) == [
        "Effect",
        "",
        "Outcome",
        "Method",
        "Inference",
        "Covariates",
        "Units",
        "Clusters",
    ]
    text = " ".join(table.as_text().split())
    for phrase in (
        "posterior standard deviations for Bayesian methods",
        "* p < 0.05",
        "Set 1: Size, x2.",
    ):
        assert phrase in text
    low, high = bayes.conf_int(0.1).iloc[0]
    intervals = compare([bayes], uncertainty="interval", alpha=0.1)
    assert intervals.as_dataframe()["(1)"].iloc[1] == f"[{low:.3f}, {high:.3f}]"
    assert "90% credible intervals" in str(intervals) and "*" not in str(intervals)


def test_fits_and_aggregates_with_different_terms():
    fit = fit_design(simulate.staggered())
    table = compare(
        {
            "short": fit.aggregate("event", min_e=0, max_e=1),
            "long": fit.aggregate("event", min_e=-2, max_e=2),
        }
    )
    assert list(table.tidy()["term"].unique()) == ["ATT(e=-2)", "ATT(e=0)", "ATT(e=1)", "ATT(e=2)"]
    assert table.as_dataframe().loc["ATT(e=2)", "short"] == ""
    assert compare([fit], terms=["ATT"]).tidy()["estimate"].item() == fit.aggregate().params.item()


@pytest.mark.parametrize(
    "options",
    [
        {"terms": ["att"]},
        {"labels": {"x9": "x"}},
        {"uncertainty": "se"},
        {"stars": 3},
        {"digits": -1},
    ],
)
def test_bad_options(fits, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        compare(fits, **options)


def test_html_and_markdown_treat_labels_as_text(documents):
    class Reader(HTMLParser):
        def __init__(self):
            super().__init__()
            self.tags, self.text = set(), []

        def handle_starttag(self, tag, attributes):
            self.tags.add(tag)

        def handle_data(self, data):
            self.text.append(data)

    for document in documents[:2]:
        reader = Reader()
        reader.feed(document._repr_html_())
        assert "b" not in reader.tags and any("<b> c|d" in text for text in reader.text)
    rows = [line for line in documents[0].as_markdown().splitlines() if line.startswith("|")]
    assert {row.replace(r"\|", "").count("|") for row in rows} == {4}
    assert "<b>" not in documents[0].as_markdown()


def compile_latex(documents, folder):
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    body = "\n\\clearpage\n".join(document.as_latex() for document in documents)
    (folder / "table.tex").write_text(
        f"\\documentclass{{article}}\\usepackage{{booktabs}}\\begin{{document}}\n{body}\\end{{document}}",
        encoding="utf-8",
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "table.tex"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")


def test_latex_compiles(documents, tmp_path):
    run = compile_latex(documents, tmp_path)
    assert run.returncode == 0, run.stdout


@pytest.fixture(scope="module")
def long_summaries():
    data = simulate.staggered(300, periods=40, cohorts=[10, 20, 30])
    data["sector"] = np.where(data["x1"] > 0, "Manufacturing of durable goods " * 2, "Mining")
    fit = quietly(fit_design, data, by="sector", draws=200)
    data["y"] *= 1e9
    event = quietly(fit_design, data, draws=200).aggregate("event")
    results = (fit, event, event.relax_parallel_trends(), event.sensitivity(), fit.heterogeneity())
    ordinary = fit.aggregate("event")
    return [result.summary() for result in (*results, ordinary)]


def test_a_long_summary_in_latex_keeps_every_entry(long_summaries):
    for summary in long_summaries:
        written = re.sub(r"[${}]", "", summary.as_latex())
        numbers = Counter(re.findall(r"-?\d[\d.]*\d", summary.as_text()))
        assert not numbers - Counter(re.findall(r"-?\d[\d.]*\d", written))


def test_an_ordinary_event_study_in_latex_keeps_its_columns_together():
    summary = fit_design(simulate.staggered()).aggregate("event").summary()
    assert summary.as_latex().count(r"\begin{tabular}{lrrrrr}") == 1


def test_a_long_summary_in_latex_fits_the_page(long_summaries, tmp_path):
    run = compile_latex(long_summaries, tmp_path)
    assert run.returncode == 0 and "Overfull" not in run.stdout, run.stdout


def test_statsmodels_summary_col(fits):
    event = fit_design(simulate.staggered()).aggregate("event")
    table = summary_col(
        [smf.ols("dy ~ treat", DATA).fit(), *fits.values(), event],
        stars=True,
        info_dict={"N": lambda r: str(r.nobs)},
    )
    text = table.as_text()
    for result in (*fits.values(), event):
        assert f"{result.params.iloc[0]:.4f}" in text and f"({result.bse.iloc[0]:.4f})" in text


@pytest.mark.filterwarnings("ignore")
def test_maketables_beside_statsmodels_and_pyfixest(fits):
    maketables, pyfixest = pytest.importorskip("maketables"), pytest.importorskip("pyfixest")
    models = [smf.ols("dy ~ treat", DATA).fit(), pyfixest.feols("dy ~ treat", DATA), *fits.values()]
    text = maketables.ETable(models).df.to_string()
    for result in fits.values():
        assert (
            f"{result.params.item():.3f}".rstrip("0") in text
            and f"{result.bse.item():.3f}".rstrip("0") in text
        )
    assert text.count("300") >= 4
    np.testing.assert_array_equal(fits["Bayes"].params.index.names, [None])


def test_latex_escapes_every_special_character(documents):
    escaped = (
        r"a\_b 5\% \& \$1 \#2 \textless{}b\textgreater{} c\textbar{}d \{e\} \textbackslash{}f "
        r"\textasciitilde{}g\textasciicircum{} {[}h{]}"
    )
    assert documents[0].as_latex().count(escaped) == 3  # The heading, the term and the note.


def test_each_column_is_formatted_on_its_own_scale():
    data = DATA.assign(dollars=50_000 * DATA["dy"], share=DATA["dy"] / 1000)
    fits = {y: did_classic(f"{y} ~ x1", data, treat="treat") for y in ("dollars", "share")}
    table = compare(fits).as_dataframe()
    assert table["dollars"].iloc[0] == f"{fits['dollars'].params.item():.1f}"
    assert table["share"].iloc[1] == f"({fits['share'].bse.item():.5f})"


@pytest.mark.parametrize("encoding", ["ascii", "cp932", "cp1251"])
def test_printing_works_in_any_console_encoding(monkeypatch, encoding):
    fit = did_classic("año ~ x1", DATA.rename(columns={"dy": "año"}), treat="treat", method="ipw")
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    print(fit, fit.summary(), compare([fit]))
    assert rb"a\xf1o" in console.buffer.getvalue() and b"Hajek" in console.buffer.getvalue()
    assert "año" in fit.summary().as_text()
