"""Data that other libraries type or name in their own way give the result of a plain frame."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_same, long_panel, quietly

from didbayes import DidBayesWarning, did_bayes

STATUS = {"treat": "on", "time": "t", "unit": "id", "draws": 500}
DATA = long_panel(60, range(4), (0, 2))
DATA = DATA.assign(size=1 + DATA["id"] // 2 % 5, half=DATA["id"] // 2 % 2)


def fit(formula="y ~ 1", data=DATA, **options):
    return quietly(did_bayes, formula, data, **(STATUS | options))


@pytest.fixture(params=["polars", "pyarrow"])
def convert(request):
    library = pytest.importorskip(request.param)
    return library.from_pandas if request.param == "polars" else library.Table.from_pandas


@pytest.mark.parametrize("as_dates", [False, True])
def test_dates_keep_their_parts(convert, as_dates):
    born = pd.Timestamp("1980-01-01") + pd.to_timedelta(37 * DATA["id"], "D")
    data = DATA.assign(born=born.dt.date if as_dates else born, year=born.dt.year)
    assert_same(fit("y ~ I(born.dt.year)", convert(data)), fit("y ~ year", data))


def test_whole_numbers_with_a_null_stay_numbers(convert):
    data = DATA.assign(age=(20 + DATA["id"] // 2 % 12).astype("Int64").mask(DATA["id"] == 0))
    found, expected = fit(data=convert(data), by="age"), fit(data=data, by="age")
    assert found.warnings == expected.warnings
    assert_same(found.heterogeneity(), expected.heterogeneity())


def test_an_arrow_dictionary_keeps_its_order():
    pyarrow = pytest.importorskip("pyarrow")
    seasons = pd.Categorical.from_codes(DATA["t"], ["winter", "spring", "summer", "fall"], True)
    assert_same(fit(data=pyarrow.Table.from_pandas(DATA.assign(t=seasons))), fit())


def test_wide_integers_as_ids():
    polars = pytest.importorskip("polars")
    data = polars.from_pandas(DATA).with_columns(polars.col("id").cast(polars.Int128))
    assert_same(fit(data=data), fit())


@pytest.mark.parametrize("name", ["\u00b5g", "km\u00b2", "\ufb01rm"])
def test_names_that_python_normalises(name):
    assert_same(
        fit(f"y ~ np.log(`{name}`)", DATA.rename(columns={"size": name})), fit("y ~ np.log(size)")
    )
    assert_same(fit(data=DATA.rename(columns={"half": name}), by=name), fit(by="half"))


@pytest.mark.parametrize("start", ["2023-11-04 22:00", "2023-03-11 22:00"])
@pytest.mark.parametrize("frequency", ["30min", "h", "2h"])
def test_hours_across_a_change_of_the_clocks(start, frequency):
    data = long_panel(40, range(10), (0, 7))
    stamps = pd.date_range(start, periods=10, freq=frequency, tz="America/New_York")
    found = fit(data=data.assign(t=stamps[data["t"]])).aggregate("event")
    expected = fit(data=data).aggregate("event")
    assert list(found.params.index) == list(expected.params.index) and found.warnings == ()
    assert_same(found, expected)


def test_an_unused_column_of_bytes():
    data = DATA.assign(t=DATA["t"].mask(DATA.index == 3))
    with_bytes = pd.concat([pd.Series(b"\x01\xf0", data.index, name="shape"), data], axis=1)
    assert_same(fit(data=with_bytes), fit(data=data))


def test_the_callers_class_does_not_hide_the_formulas_c():
    from sklearn.gaussian_process.kernels import ConstantKernel as C  # noqa: F401

    assert_same(did_bayes("y ~ C(half)", DATA, **STATUS), fit("y ~ C(half)"))


def test_the_callers_function_does_not_touch_by():
    def C(values):
        raise AssertionError

    assert_same(did_bayes("y ~ 1", DATA, by="half", **STATUS), fit(by="half"))


@pytest.mark.parametrize("stored_as", [np.float32, np.float64])
def test_rounding_in_single_precision_makes_no_event(stored_as):
    recomputed = (DATA["half"] == 0) & (DATA["t"] >= 1)
    rate = np.where(recomputed, np.float32(0.1) + np.float32(0.6), np.float32(0.7))
    data = DATA.assign(on=(rate + DATA["on"].to_numpy(np.float32)).astype(stored_as))
    found = fit(data=data, carryover="any")
    assert_same(found, fit(carryover="any"))
    assert set(found.tidy()["history"]) == {"0.7"}


@pytest.mark.parametrize("stored_as", [np.float32, np.float64])
def test_rounding_in_a_change_is_no_covariate(stored_as):
    age = np.random.default_rng(0).uniform(20, 40, 60)[DATA["id"]] + 15 * (DATA["g"] > 0)
    found = fit("y ~ change(age)", DATA.assign(age=(age + DATA["t"] / 12).astype(stored_as)))
    np.testing.assert_allclose(found.params, fit().params)
    assert found.warnings == ()


@pytest.mark.parametrize("term", ["C(half):t", "t", "half:I(t**2)"])
def test_a_term_in_time_says_that_it_fits_no_trend(term):
    data = long_panel(200, range(1, 9), (0, 6), effect=0.0, noise=0.1)
    data = data.assign(half=data["id"] // 2 % 2, y=data["y"] + 0.5 * data["t"] * (data["g"] > 0))
    with pytest.warns(DidBayesWarning, match="No trend is fitted.*relax_parallel_trends"):
        result = did_bayes(f"y ~ {term}", data, **LONG)
    relaxed = result.aggregate("event").relax_parallel_trends().overall
    assert abs(relaxed.params.item()) < 0.15 < 0.9 < result.aggregate().params.item()
