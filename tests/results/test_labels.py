"""Rows follow their keys, users' words stay text, and an axis says its units."""

import pytest
from helpers import LONG, long_panel, quietly

from didbayes import compare, did_bayes, did_classic, simulate

DATA = long_panel(240, range(2010, 2018), (0, 2013, 2015, 2017))
MONTHS = ["Sep-10", "Oct-10", "Nov-10", "Dec-10", "Jan-11", "Feb-11", "Mar-11", "Apr-11"]


def fit(data=DATA, **options):
    return quietly(did_classic, "y ~ 1", data, **LONG, **options)


def rows(results):
    return list(compare(results).tidy()["term"].unique())


def test_rows_are_in_the_order_of_their_keys():
    events = [fit(anticipation=a).aggregate("event", -3, 0) for a in (1, 0)]
    assert rows(events) == [f"ATT(e={e})" for e in range(-3, 1)]
    names = dict(zip(range(2010, 2018), MONTHS, strict=True))
    for data in (DATA, DATA.assign(t=DATA["t"].map(names), g=DATA["g"].map(names))):
        parts = [fit(data[DATA["g"] != g]) for g in (2013, 2015)]
        assert rows(parts) == rows([fit(data)])
        assert rows([part.aggregate("cohort") for part in parts]) == rows(
            [fit(data).aggregate("cohort")]
        )


def test_points_keep_the_order_that_was_asked_for():
    varying = did_bayes("y ~ 1", DATA.assign(k=DATA["id"] % 5), by="k", **LONG)
    assert rows([varying.heterogeneity(at=[3, 1])]) == ["ATT(k=3)", "ATT(k=1)"]
    both = [varying.heterogeneity(at=at) for at in ([1, 4], [0, 2])]
    assert rows(both) == [f"ATT(k={k})" for k in (0, 1, 2, 4)]


def test_a_table_says_how_its_columns_differ():
    data = DATA.assign(e=DATA["id"] // 4 % 2)
    table = compare([fit(data), fit(data, eligible="e")], terms=["ATT"]).as_dataframe()
    assert list(table.loc["Design"]) == ["Panel", "Panel, triple difference"]
    assert "Weights" not in table.index


@pytest.mark.parametrize("note", ["+ preferred", "- none", "1. First", "2) Second", "---", "# a"])
def test_a_note_is_a_paragraph_in_markdown(note):
    to_html = pytest.importorskip("multimark").markdown_to_html
    assert to_html(compare([fit().aggregate()], notes=note).as_markdown()).endswith(
        f"<p>{note}</p>\n"
    )


def test_a_label_that_looks_like_figures_stays_text_in_latex():
    table = compare([fit().aggregate()], labels={"y": "2010-12"}, notes="a--b").as_latex()
    assert "Outcome & 2010-12" in table and "a-{}-b" in table


def test_a_label_with_a_first_underscore_is_in_the_legend():
    event = fit().aggregate("event")
    legend = compare({"_main": event, "other": event}).plot().get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["_main", "other"]


def test_an_axis_says_its_units():
    event = fit(long_panel(60, range(1910, 1961, 10), (0, 1950))).aggregate("event")
    for result in (event, event.relax_parallel_trends(), compare([event, event])):
        assert result.plot().get_xlabel() == "Time since treatment, in units of t"
    axes = fit(differenced=True).aggregate("event").plot()
    assert axes.get_xlabel() == "Periods since treatment"
    assert axes.get_ylabel() == "Effect on y, summed over periods"


def test_a_blank_does_not_exclude_a_row_from_a_placebo():
    data = DATA.assign(on=DATA["on"].where(DATA["g"] > 0))
    law = simulate.placebo("y ~ 1", data, time="t", unit="id", exclude="on")
    assert (law["time"].nunique(), law["unit"].nunique()) == (8, 60)
