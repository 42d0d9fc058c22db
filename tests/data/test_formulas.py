"""A formula sees each column as the user stored it."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import quietly

from didbayes import DataError, did_classic, simulate

WEST = ["06", "41"]


def in_the_west(codes):
    return codes.isin(WEST)


@pytest.fixture(scope="module")
def data():
    data = simulate.smooth(300)
    fips = np.random.default_rng(0).choice(["01", "06", "41"], 300)
    return data.assign(
        fips=fips,
        code=fips.astype(int),
        a=data["x1"] > 0,
        b=data["x2"] > 0,
        digits=data["x1"].map(repr),
        tenth=np.where(fips == "06", 0.1, 0.2).astype("float32"),
        small=(fips.astype(int) * 3).astype("int8"),
        founded=pd.to_datetime([f"{1950 + int(code)}-01-01" for code in fips]),
        region=pd.Series(fips).map({"01": "EU", "06": "NA", "41": "AS"}),
    )


def fit(formula, data):
    return quietly(
        lambda: did_classic(formula, data, treat="treat", method="or", draws=100),
    )


EXPRESSIONS = {
    "I(fips == '06')": "code == 6",
    "I(fips.isin(['06']))": "code == 6",
    "I(fips.isin(WEST))": "code > 1",
    "in_the_west(fips)": "code > 1",
    "I(fips.str[0] == '0')": "code < 10",
    "I(fips.map({'01': 0, '06': 1, '41': 5}))": "(code == 6) + 5 * (code == 41)",
    "np.where(fips != '06', digits, 0)": "(code != 6) * x1",
    "I(fips == 6)": "code == 6",
    "I(digits * 2)": "x1",
    "I((fips == '06') * digits)": "(code == 6) * x1",
    "I(code.astype(str) == '6')": "code == 6",
    "I(tenth == 0.1)": "code == 6",
    "I(small**2)": "code**2",
    "I(founded > '1960-01-01')": "code > 10",
    "I(founded.dt.year)": "code",
    "I(region == 'NA')": "code == 6",
    "I(a + b)": "1 * a + 1 * b",
    "I(a - b)": "1 * a - 1 * b",
    "I((x1 > 0) + (x2 > 0))": "1 * a + 1 * b",
    "I(a & ~b)": "a * (1 - b)",
}


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_an_expression_gives_the_column_made_by_hand(data, expression):
    by_hand = eval(EXPRESSIONS[expression], dict(data.items())).astype(float)
    result = fit(f"dy ~ {expression}", data)
    assert result.params.item() == pytest.approx(
        fit("dy ~ z", data.assign(z=by_hand)).params.item()
    )
    assert result.warnings == () and "_column" not in str(result.model.exog_columns)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("library", ["pandas", "objects", "polars", "pyarrow"])
@pytest.mark.parametrize("term", ["I(a & b)", "I(~a)", "I(a ^ b)", "a", "C(a)", "I(a + b)"])
def test_flags_work_alike_in_every_library(data, term, library, gaps):
    flags = data[["dy", "treat", "a", "b"]].astype({"a": "boolean"})
    flags["a"] = flags["a"].mask(gaps & (flags.index < 4))
    expected = fit(f"dy ~ {term}", flags.dropna().astype({"a": bool}))
    if library == "objects":
        flags = flags.astype({"a": object, "b": object})
    elif library != "pandas":
        module = pytest.importorskip(library)
        flags = (module if library == "polars" else module.Table).from_pandas(flags)
    result = fit(f"dy ~ {term}", flags)
    assert result.params.item() == pytest.approx(expected.params.item())
    assert result.model.exog_columns == expected.model.exog_columns


@pytest.mark.parametrize("outcome", ["100:dy", "dy:100", "I(100 * dy)", "100:I(dy)"])
def test_a_number_scales_its_term(data, outcome):
    expected = 100 * fit("dy ~ 1", data).params.item()
    assert fit(f"{outcome} ~ 1", data).params.item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("x1^2", "I(x1**2)"),
        ("x1 + x1**3", "I(x1**3)"),
        ("x1*x1", "I(x1**2)"),
        ("np.abs((x1 + x2))^2", "I(np.abs((x1 + x2))**2)"),
        ("x1 - x2", "x2 is not adjusted for"),
    ],
)
def test_an_operator_that_does_nothing_warns(data, term, advice):
    (warning,) = fit(f"dy ~ {term}", data).warnings
    assert advice in warning


@pytest.mark.parametrize("term", ["(x1 + x2)^2", "x1*x2 - x1:x2", "I((x1 - x2)**2)", "I(x1*x1)"])
def test_operators_that_mean_something_are_silent(data, term):
    assert not [text for text in fit(f"dy ~ {term}", data).warnings if "In a formula" in text]


@pytest.mark.parametrize("formula", ["dy^2 ~ 1", "dy*dy ~ 1", "dy ~ I(code^2)", "dy ~ I(x1^2)"])
def test_a_power_that_would_be_something_else_is_refused(data, formula):
    with pytest.raises(DataError, match=r"For (a|the) power, write .*\*\*"):
        fit(formula, data)


def test_a_keyword_in_back_quotes(data):
    named = data.assign(**{"yield": np.exp(data["dy"]), "class": data["code"]})
    with pytest.raises(DataError, match="back quotes"):
        fit("np.log(yield) ~ 1", named)
    result = fit("np.log(`yield`) ~ C(`class`)", named)
    assert result.params.item() == pytest.approx(fit("dy ~ C(code)", data).params.item())


def test_arithmetic_on_flags_as_the_outcome(data):
    means = (1 * data["a"] - 1 * data["b"]).groupby(data["treat"]).mean()
    assert fit("I(a - b) ~ 1", data).params.item() == pytest.approx(means[1] - means[0])


def test_a_declared_category_na_is_a_level(data):
    declared = data.astype({"region": "category"})
    result = fit("dy ~ region", declared)
    assert result.params.item() == pytest.approx(fit("dy ~ C(fips)", data).params.item())
    assert fit("dy ~ region", data).nobs == (data["region"] != "NA").sum()
    clustered = quietly(did_classic, "dy ~ 1", declared, treat="treat", cluster="region")
    assert clustered.nobs == 300


@pytest.mark.parametrize(
    ("term", "units"),
    [
        ("x1.fillna(0):I(x2 > 0)", 200),
        ("I(x1.fillna(0) * (x2 > 0))", 200),
        ("x1.fillna(0):I(x1 > 0)", 150),
        ("I(x1.fillna(x2) > 0)", 250),
        ("np.where(x1.isna(), 0, x1)", 300),
        ("I((x1 / x2).fillna(0))", 300),
    ],
)
def test_filling_one_column_does_not_excuse_anothers_gaps(data, term, units):
    holed = data.assign(
        x1=data["x1"].mask((data.index >= 50) & (data.index < 200)),
        x2=data["x2"].mask(data.index < 100),
    )
    assert fit(f"dy ~ {term}", holed).nobs == units


@pytest.mark.parametrize("term", ["I(fips == '6')", "x1:I(code == 7)", "C(x1 > 99)"])
def test_an_expression_that_comes_out_constant_warns(data, term):
    (warning,) = fit(f"dy ~ x2 + {term}", data).warnings
    assert f"expression {term.split(':')[-1]} is constant" in warning


@pytest.mark.parametrize("term", ["C(i % 400):C(i % 399)", "bs(x1, df=20000)", "C(i.astype(int))"])
def test_too_many_columns_are_refused_before_they_are_made(term):
    data = simulate.smooth(3000).assign(i=np.arange(3000))
    tracemalloc.start()
    with pytest.raises(DataError, match="past the limit of 500"):
        fit(f"dy ~ {term}", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6
