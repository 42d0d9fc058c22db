"""Frames that must give the clean frame's result, and silently unless a test says otherwise."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same

from didbayes import DataError, DidBayesWarning


def test_row_and_column_order_index_and_unused_columns(panel, fit, clean):
    shuffled = panel.sample(frac=1, random_state=0)[panel.columns[::-1]]
    shuffled = shuffled.assign(unused=np.nan, lists=[[1]] * len(panel)).set_axis(
        ["same"] * len(panel)
    )
    result = fit(shuffled)
    assert_same(result, clean)
    pd.testing.assert_frame_equal(result.draws, clean.draws)


def test_empty_rows(panel, fit, clean):
    result = fit(pd.concat([panel[:7], pd.DataFrame(index=range(3)), panel[7:]]))
    assert_same(result, clean)
    assert result.sample.loc["dropped: empty rows", "rows"] == 3


IDS = {
    "strings": lambda ids: "id" + (997 - ids).astype(str),
    "padded": lambda ids: ids.astype(str) + np.where(np.arange(len(ids)) % 2, " ", ""),
    "categorical": lambda ids: pd.Categorical(-ids, categories=range(-200, 9)),
    "floats": lambda ids: -ids / 7,
    "huge": lambda ids: 2**62 - ids,
    "nullable": lambda ids: (2**62 - ids).astype("Int64"),
}


@pytest.mark.parametrize("kind", IDS)
def test_ids(panel, fit, clean, kind):
    result = fit(panel.assign(unit=IDS[kind](panel["unit"]), state=IDS[kind](panel["state"])))
    assert_same(result, clean)
    pd.testing.assert_frame_equal(result.draws, clean.draws)


def dates(years, spelling="{}-01-01"):
    return pd.to_datetime(years.map(lambda year: spelling.format(year) if year else None))


def relabelled(*labels):
    return lambda years: years.map(dict(zip(range(2001, 2005), labels, strict=True)))


SEASONS = pd.CategoricalDtype(["spring", "summer", "autumn", "winter"], ordered=True)
PERIODS = {
    "int8": lambda years: (years - 1880).clip(lower=0).astype("int8"),
    "uint16": lambda years: years.astype("uint16"),
    "int32": lambda years: years.astype("int32"),
    "float32": lambda years: years.astype("float32"),
    "nullable": lambda years: years.astype("Int64"),
    "arrow": lambda years: years.astype("int64[pyarrow]"),
    "numeric strings": lambda years: " " + years.astype(str),
    "timestamps": dates,
    "year ends": lambda years: dates(years, "{}-12-31"),
    "time zone": lambda years: dates(years).dt.tz_localize("America/New_York"),
    "dates": lambda years: dates(years).dt.date,
    "arrow dates": lambda years: dates(years).astype("timestamp[s][pyarrow]"),
    "periods": lambda years: dates(years).dt.to_period("Y"),
    "iso strings": lambda years: dates(years).dt.strftime("%Y-%m-%d"),
    "quarters": relabelled("2010Q3", "2010Q4", "2011Q1", "2011Q2"),
    "stata months": relabelled("2010m9", "2010m10", "2010m11", "2010m12"),
    "month names": relabelled("Nov 2010", "Dec 2010", "Jan 2011", "February 2011"),
    "weeks": relabelled("2020-02-22", "2020-02-29", "2020-03-07", "2020-03-14"),
    "working days": relabelled("2020-01-02", "2020-01-03", "2020-01-06", "2020-01-07"),
    "irregular waves": relabelled("1992-02-15", "1992-11-05", "1993-03-01", "1995-01-20"),
    "ordered labels": lambda years: relabelled(*SEASONS.categories)(years).astype(SEASONS),
    "ordered numbers": lambda years: pd.Categorical(years, ordered=True),
    "month codes": relabelled(200111, 200112, 200201, 200202),
    "quarter codes": relabelled(201003, 201004, 201101, 201102),
    "short quarter codes": relabelled(20103, 20104, 20111, 20112),
    "unpadded month codes": relabelled(20109, 201010, 201011, 201012),
    "quarters as month codes": relabelled(201009, 201012, 201103, 201106),
    "half years": relabelled("2010H1", "2010H2", "2011H1", "2011H2"),
    "day codes": relabelled(20101230, 20101231, 20110101, 20110102),
    "iso weeks": relabelled("2020-W52", "2020-W53", "2021-W01", "2021-W02"),
    "iso week codes": relabelled(202052, 202053, 202101, 202102),
    "stata weeks": relabelled("2020w51", "2020w52", "2021w1", "2021w2"),
    "fiscal years": relabelled("FY98", "FY99", "FY00", "FY01"),
    "fiscal quarters": relabelled("FY2010Q3", "FY2010Q4", "FY2011Q1", "FY2011Q2"),
    "spans of years": relabelled("2010-11", "2011-12", "2012-13", "2013-14"),
    "numbered waves": relabelled("wave 8", "wave 9", "wave 10", "wave 11"),
}


@pytest.mark.parametrize("kind", PERIODS)
def test_time_and_cohort_types(panel, fit, clean, kind):
    result = fit(
        panel.assign(time=PERIODS[kind](panel["time"]), cohort=PERIODS[kind](panel["cohort"]))
    )
    assert_same(result, clean)
    assert list(result.tidy()["event_time"]) == list(clean.tidy()["event_time"])


def test_output_keeps_the_users_labels(panel, fit):
    quarters = PERIODS["quarters"]
    result = fit(panel.assign(time=quarters(panel["time"]), cohort=quarters(panel["cohort"])))
    assert result.params.index[0] == "ATT(2011Q1, 2010Q3)"
    assert list(result.aggregate("calendar").tidy()["time"]) == ["2011Q1", "2011Q2"]


def test_cohorts_as_years_beside_yearly_dates(panel, fit, clean):
    assert_same(fit(panel.assign(time=dates(panel["time"], "{}-06-30"))), clean)


@pytest.mark.parametrize("code", [np.inf, np.nan, 9999, 2005, "never", ""])
def test_never_treated_codes(panel, fit, clean, code):
    assert_same(fit(panel.assign(cohort=panel["cohort"].map(lambda g: g or code))), clean)


TREATMENTS = {
    "bool": lambda d: d.astype(bool),
    "float": lambda d: d.astype(float),
    "nullable": lambda d: d.astype("boolean"),
    "yes/no": lambda d: d.map({1: "Yes", 0: " NO"}),
    "true/false": lambda d: np.where(
        np.arange(len(d)) % 2, d.map({1: "TRUE", 0: "false"}), d.map({1: "True", 0: "False"})
    ),
    "categorical": lambda d: d.astype("category"),
}


@pytest.mark.parametrize("kind", TREATMENTS)
def test_treatment_types(panel, fit, clean, kind):
    assert_same(
        fit(panel.assign(status=TREATMENTS[kind](panel["status"])), treat="status", cohort=None),
        clean,
    )


@pytest.mark.parametrize(
    "store",
    [
        lambda v: v.astype(object),
        lambda v: v.map(" {!r} ".format),
        lambda v: v.map(repr).astype("string"),
    ],
)
def test_numbers_stored_as_objects_or_text(panel, fit, clean, store):
    assert_same(fit(panel.assign(**{name: store(panel[name]) for name in ("y", "x1", "w")})), clean)


@pytest.mark.parametrize("mark", [".", "NA", "", "  "])
def test_missing_marks(panel, fit, mark):
    gone = panel["unit"] == 5
    with pytest.warns(DidBayesWarning, match=r"4 rows \(1 unit\): missing or infinite 'x1'"):
        result = fit(panel.assign(x1=panel["x1"].map(repr).mask(gone, mark)))
    np.testing.assert_allclose(result.params, fit(panel[~gone]).params, atol=1e-9)


@pytest.mark.parametrize(
    ("names", "formula"),
    [
        ({"y": "log wage", "x1": "año", "x2": "x.2"}, "`log wage` ~ `año` + I(`x.2`) + C(region)"),
        ({"y": "post", "x1": "C", "x2": "np"}, "post ~ C + np.add(np_, 0) + C(region)"),
        ({"y": "t1", "x1": "weights", "x2": "np"}, "t1 ~ weights + np + region"),
        ({"y": "x", "x1": "xx", "x2": "treated_x"}, "x ~ xx + Q('treated_x') + region"),
    ],
)
def test_awkward_column_names(panel, fit, clean, names, formula):
    assert_same(fit(panel.assign(np_=panel["x2"]).rename(columns=names), formula), clean)


def test_the_same_column_as_unit_and_cluster(panel, fit):
    expected = fit(panel, cluster=None)
    assert_same(fit(panel, cluster="unit"), expected)
    assert_same(fit(panel, cluster="unit", unit=None), expected)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_units_of_measurement(panel, fit, clean, scale, shift):
    assert_same(fit(panel.assign(x1=panel["x1"] * scale + shift)), clean, 1e-2)
    assert_same(fit(panel.assign(w=panel["w"] * scale)), clean, 1e-2)
    result = fit(panel.assign(y=panel["y"] * scale + shift))
    assert np.all(np.abs(result.params / scale - clean.params) < 1e-2 * clean.bse)
    np.testing.assert_allclose(result.bse / scale, clean.bse, rtol=1e-2)


def test_constant_and_duplicated_covariates(panel, fit, clean):
    result = fit(
        panel.assign(one=7.1, copy=3 - 2 * panel["x1"]), "y ~ one + x1 + x2 + copy + region"
    )
    assert_same(result, clean)
    assert "5 of 7 design columns are used" in str(result.summary())


def test_factor_levels_unused_or_renamed_and_terms_reordered(panel, fit, clean):
    unused = pd.Categorical(panel["region"], ["east", "west", "north", "south"])
    assert_same(fit(panel.assign(region=unused)), clean)
    assert_same(fit(panel.assign(region=unused.as_ordered())), clean)
    assert_same(
        fit(panel.assign(region=panel["region"].replace("north", "z")), "y ~ region + x2 + x1"),
        clean,
    )


@pytest.mark.parametrize("with_never_treated", [True, False])
def test_always_treated_units_change_nothing(panel, fit, with_never_treated):
    panel = panel if with_never_treated else panel[panel["cohort"] > 0]
    extra = panel[:40].assign(unit=lambda d: -1 - d["unit"], cohort=2001, region="mars", x1=50.0)
    formula = "y ~ bs(x1, df=3) + region"
    result = fit(pd.concat([extra, panel]), formula, quiet=True)
    assert_same(result, fit(panel, formula, quiet=True))
    assert result.sample.loc["dropped: treated from the start", "units"] == 10


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_polars_and_arrow(panel, fit, clean, library):
    module = pytest.importorskip(library)
    columns = panel.assign(unit=2**62 + panel["unit"], time=dates(panel["time"]).dt.date).to_dict(
        "list"
    )
    columns["cohort"] = [pd.Timestamp(g, 1, 1).date() if g else None for g in panel["cohort"]]
    assert_same(
        fit(module.DataFrame(columns) if library == "polars" else module.table(columns)), clean
    )


def test_the_callers_frame_is_not_modified(panel, fit):
    panel = panel.assign(x1=panel["x1"].map(repr), region=panel["region"].astype("category"))
    panel.loc[3, "y"], panel.loc[9, "x2"] = np.inf, -np.inf
    before = panel.copy(deep=True)
    fit(panel, quiet=True)
    pd.testing.assert_frame_equal(panel, before, check_exact=True)


CSV_STYLES = {
    "plain": lambda d: d.to_csv(index=False),
    "blank rows": lambda d: d.to_csv(index=False).replace(
        "\n7,", "\n" + "," * (d.shape[1] - 1) + "\n\n7,"
    ),
    "stray spaces": lambda d: d.assign(
        region=np.where(d.index % 3, d["region"], " " + d["region"])
    ).to_csv(index=False),
    "letter case": lambda d: d.assign(
        region=np.where(d["unit"] % 2, d["region"], d["region"].str.upper())
    ).to_csv(index=False),
    "decimal commas": lambda d: d.to_csv(index=False, decimal=","),
    "semicolons": lambda d: d.to_csv(index=False, decimal=",", sep=";"),
    **{
        spelling: lambda d, spelling=spelling: d.assign(
            **{
                name: dates(d[name], "{}-03-04").dt.strftime(spelling)
                for name in ("time", "cohort")
            }
        ).to_csv(index=False)
        for spelling in (
            "%Y/%m/%d",
            "%d%b%Y",
            "%B %d, %Y",
            "%d/%m/%Y",
            "%m/%d/%y",
            "%Y%m%d",
            "%Y-%m-%dT%H:%M:%SZ",
        )
    },
}


@pytest.mark.parametrize("style", CSV_STYLES)
def test_a_saved_csv_never_changes_the_number_silently(panel, fit, clean, style):
    data = pd.read_csv(io.StringIO(CSV_STYLES[style](panel)))
    if style in ("semicolons", "%d/%m/%Y", "%m/%d/%y"):
        with pytest.raises(DataError):
            fit(data)
    elif style == "letter case":
        assert "letter case" in fit(data, quiet=True).warnings[0]
    else:
        assert_same(fit(data, quiet=style == "decimal commas"), clean)
