"""Periods and cohorts mean what the user's labels say."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, long_panel, quietly

from didbayes import DataError, did_bayes, did_classic

COLUMNS = {"cohort": "g", "time": "t", "unit": "id", "draws": 100}


def frame(times, cohorts, never=None):
    """Units first treated in the third and the fifth period; the effect is 1 + periods since."""
    periods = len(times)
    data = pd.DataFrame({"id": np.repeat(range(60), periods), "t": np.tile(range(periods), 60)})
    start = np.array([99, 2, 4])[data["id"] % 3]
    noise = 1e-3 * np.random.default_rng(0).standard_normal(len(data))
    data["y"] = np.maximum(1 + data["t"] - start, 0) + noise
    data["g"] = pd.Series(start).map({99: never, 2: cohorts[2], 4: cohorts[4]})
    data["t"] = pd.Series(times)[data["t"]].reset_index(drop=True)
    return data


def fit(data, **options):
    return quietly(did_classic, "y ~ 1", data, **COLUMNS, **options)


def path(result):
    table = result.aggregate("event").tidy()
    return dict(zip(table["event_time"].round(6), table["estimate"].round(2) + 0.0, strict=True))


RIGHT = {-4: 0, -3: 0, -2: 0, 0: 1, 1: 2, 2: 3, 3: 4}
FISCAL_QUARTERS = pd.period_range("2010Q1", periods=6, freq="Q-MAR")
FISCAL_YEARS = pd.period_range("2010", periods=6, freq="Y-JUN")
QUARTERS = pd.date_range("2010-01-01", periods=6, freq="QS")
DAYS = pd.date_range("2021-03-01", periods=6)
WEEKS = pd.date_range("2021-03-01", periods=6, freq="W-MON")
YEARS = np.arange(2010, 2016)
MONTHS = pd.date_range("2010-10-01", periods=6, freq="MS")
MARCH = pd.date_range("2010-03-01", periods=6, freq="12MS")
SURVEYS = MARCH + pd.Timedelta(days=14)
LATER = pd.Timedelta(days=80)
LABELS = {
    "fiscal quarters and text": (FISCAL_QUARTERS, FISCAL_QUARTERS.astype(str), None),
    "fiscal quarters, respelt": (FISCAL_QUARTERS, FISCAL_QUARTERS.strftime("Q%q %F"), None),
    "text and fiscal quarters": (FISCAL_QUARTERS.astype(str), FISCAL_QUARTERS, None),
    "fiscal years and numbers": (FISCAL_YEARS, YEARS, None),
    "fiscal labels and numbers": ([f"FY{year}" for year in YEARS], YEARS, None),
    "late in a quarter": (QUARTERS.to_period("Q"), QUARTERS + LATER, None),
    "late in a fiscal year": (FISCAL_YEARS, FISCAL_YEARS.end_time.normalize(), None),
    "late in a named quarter": (QUARTERS.to_period("Q").astype(str), QUARTERS + LATER, None),
    "morning launch": (DAYS, DAYS + pd.Timedelta("9.5h"), None),
    "before the day's close": (DAYS + pd.Timedelta("16h"), DAYS + pd.Timedelta("9h"), None),
    "dates beside month codes": (
        [201010, 201011, 201012, 201101, 201102, 201103],
        pd.date_range("2010-10-01", periods=6, freq="MS") + pd.Timedelta(days=20),
        None,
    ),
    "quarter starts": (QUARTERS, QUARTERS + LATER, "inside a period"),
    "quarter ends": (QUARTERS + pd.offsets.QuarterEnd(), QUARTERS, "inside a period"),
    "week starts": (WEEKS, WEEKS + pd.Timedelta(days=3), "inside a period"),
    "fractional cohorts": (YEARS, YEARS + 0.5, "inside a period"),
    "later in the month of a survey": (
        SURVEYS,
        SURVEYS - pd.DateOffset(years=1, days=-5),
        "between",
    ),
    "earlier in the month of a survey": (SURVEYS, SURVEYS - pd.Timedelta(days=5), "between"),
    "after a survey on the first": (MARCH, MARCH - pd.DateOffset(months=6), "between periods"),
    "late in a month": (MONTHS, MONTHS + pd.Timedelta(days=20), "inside a period"),
    "after the day's reading": (DAYS + pd.Timedelta("9h"), DAYS - pd.Timedelta("8h"), "between"),
    "week ends": (WEEKS - pd.Timedelta(days=2), WEEKS - pd.Timedelta(days=6), "between periods"),
    "years beside one quarter of each": ([f"{year}Q2" for year in YEARS], YEARS, None),
    "between surveys": (
        pd.to_datetime([f"{year}-03-15" for year in YEARS]),
        pd.to_datetime([f"{year - 1}-11-01" for year in YEARS]),
        "between periods",
    ),
}


@pytest.mark.parametrize("case", LABELS)
def test_a_cohort_is_the_period_that_it_names_or_falls_in(case):
    times, cohorts, warning = LABELS[case]
    result = fit(frame(times, cohorts))
    assert path(result) == RIGHT
    assert [warning in text for text in result.warnings] == [True] * (warning is not None)


@pytest.mark.parametrize(
    "store",
    [
        lambda v: pd.Categorical(v, ordered=True),
        lambda v: pd.Categorical(v.astype(str), ordered=True),
        lambda v: pd.Categorical([f"wave {x}" for x in v], ordered=True),
    ],
)
def test_numbers_keep_their_spacing(store):
    result = fit(frame(store(2 * YEARS), 2 * YEARS, never=0))
    assert path(result) == {2 * e: effect for e, effect in RIGHT.items()}


@pytest.mark.parametrize(
    ("step", "store"),
    [(1 / 12, np.float32), (0.1, np.float32), (1 / 52, np.float32), (1 / 12, lambda v: v.round(2))],
)
def test_rounding_never_splits_an_event_time(step, store):
    exact = 2010 + step * np.arange(8, 14)
    result = fit(frame(store(exact), exact))
    assert path(result) == {round(e * step, 6): effect for e, effect in RIGHT.items()}
    assert result.warnings == ()
    assert len(result.aggregate("event", min_e=0, max_e=2 * step).params) == 3


def test_anticipation_counts_coded_months_across_a_new_year():
    codes = [200111, 200112, 200201, 200202, 200203, 200204]
    assert set(fit(frame(codes, codes), anticipation=1).diagnostics["base"]) == {200111, 200201}


@pytest.mark.parametrize("zero", ["1960-01-01", "1970-01-01"])
def test_a_zero_stored_as_a_date_means_never_treated(zero):
    result = fit(frame(QUARTERS, QUARTERS, never=pd.Timestamp(zero)))
    assert path(result) == RIGHT and "zero stored as a date" in result.warnings[0]
    soon_after = QUARTERS - pd.DateOffset(years=2008 - int(zero[:4]))
    result = fit(frame(soon_after, soon_after, never=pd.Timestamp(zero)))
    assert result.sample.loc["dropped: treated from the start", "units"] == 20


def test_another_lone_code_is_met_with_advice():
    data = frame(YEARS, YEARS, never=-1)
    assert "never_treated=" in fit(data).warnings[0]
    with pytest.raises(DataError, match="no controls.*never_treated="):
        fit(data[data["g"] < 2014])
    assert path(fit(data, never_treated=-1)) == RIGHT


def test_missing_cohorts_that_became_controls_are_counted():
    result = fit(frame(YEARS, YEARS))
    assert list(result.sample.loc["kept as never treated: missing cohort"]) == [120, 20]
    assert "never treated because 'g' is missing: 20 units" in str(result.summary())
    assert len(fit(frame(YEARS, YEARS, never=0)).sample) == 2


# @ is the quarter, and # the month without its zero.
SPELLINGS = {
    "MS": "%Y-%m|%Y/%m|%Y/#|%Y-#|%Ym#|%YM%m|%Y m#|%Y%m|%Y#|%b%Y|%b-%Y|%b. %Y|%B %Y|%B, %Y|"
    "%Y%b|%Y-%b|"
    "%Y %B|%b-%y|%b%y|%b '%y|%y-%b|%m/%Y|#/%Y|%m-%Y|%m.%Y|%Y:%m|%Y_%m|%Y.%m|M%m%Y|m%Y%m|%m/%y|"
    "%m%Y|%Y-%m-%d|%Y/%m/%d|%Y.%m.%d|%Y%m%d|%d%b%Y|%d-%b-%Y|%b %d, %Y|%d %B %Y|%Y %b %d|"
    "%Y-%m-%dT00:00:00|%Y-%m-%d 00:00|%m/15/%Y|15.%m.%Y",
    "QS": "%YQ@|%Y-Q@|%Y q@|%Y:Q@|%Y/Q@|%Y.Q@|%Y_Q@|Q@%Y|q@%Y|Q@ %Y|Q@-%Y|Q@/%Y|Q@_%Y|@Q%Y|"
    "@Q%y|Q@%y|"
    "Q@-%y|%yQ@|%Y:@|%Y.@|%Y@|%Y0@|@%Y|@/%Y|%YT@|FY%YQ@|Q@ FY%y|Qtr @ %Y|%Y%m|%b-%y|%Y-%m",
    "YS": "%Y|%Y.0|FY%Y|FY%y|year %Y|y%Y|%Y-01-01|%Y-12-31|Q1%Y|%Y01|Jan-%y",
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("frequency", SPELLINGS)
def test_every_spelling_gives_one_result(frequency, seed):
    year, month, by_status = np.random.default_rng(seed).integers(1996, 2022), 8 + seed, seed % 2
    year = year if seed else 1999  # Across the turn of the century.
    dates = pd.date_range(f"{year}-{month}", periods=6, freq=frequency)
    columns = {"cohort": None, "treat": "on"} if by_status else {}
    expected = fit(frame(YEARS, YEARS)).aggregate("event").tidy()
    for spelling in SPELLINGS[frequency].split("|"):
        labels = [
            date.strftime(spelling.replace("@", str(date.quarter)).replace("#", str(date.month)))
            for date in dates
        ]
        data = (
            frame(labels, labels).assign(on=lambda d: d["y"] > 0.5).sample(frac=1, random_state=0)
        )
        result = did_classic("y ~ 1", data, **COLUMNS | columns)
        pd.testing.assert_frame_equal(result.aggregate("event").tidy(), expected, obj=spelling)


def test_the_organ_donations_quarters():
    donors = pytest.importorskip("causaldata").organ_donations.load_pandas().data
    donors["g"] = donors["State"].map({"California": "Q32011"})
    result = quietly(did_bayes, "Rate ~ 1", donors, cohort="g", time="Quarter", unit="State")
    assert result.aggregate().params.item() == pytest.approx(-0.0213, abs=5e-5)


@pytest.mark.parametrize(
    "labels", [("pre", "post"), ("Before", "After"), ("baseline", "follow-up"), (122010, 12011)]
)
def test_two_periods_in_words(labels):
    data = long_panel(40, [0, 1], (0, 1), noise=1e-3)[::-1]
    data = data.assign(t=np.array(labels)[data["t"]], D=data["g"])
    result = did_bayes("y ~ 1", data, treat="D", time="t", unit="id")
    assert result.params.item() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "labels",
    [
        ["Dec-30", "Dec-31", "Jan-01"],
        ["Nov", "Dec", "Jan"],
        ["2010.9", "2010.10", "2010.11"],
        [98, 99, 0],
        [9911, 9912, 1],
        [11012010, 12012010, 1012011],
        ["pre", "before", "post"],
        pd.Categorical(["pre", "during", "post"], ordered=True),
    ],
    ids=str,
)
def test_an_order_that_is_in_doubt_is_refused(labels):
    data = long_panel(40, [0, 1, 2], (0, 2))
    data["t"] = pd.Series(labels)[data["t"]].reset_index(drop=True)
    with pytest.raises(DataError, match="order"):
        did_bayes("y ~ 1", data, treat="on", time="t", unit="id")


@pytest.mark.parametrize("times", [YEARS, DAYS, MONTHS], ids=["years", "days", "months"])
def test_differences_are_not_summed_across_an_absent_period(times):
    data = frame(times, times).assign(y=lambda d: d.groupby("id")["y"].diff())
    data = data[data["id"] % 3 < 2]
    result = fit(data[data["t"] != times[3]], differenced=True)
    assert list(result.params.round(2)) == [0, 1]
    assert any("is absent before" in warning for warning in result.warnings)
    summed = data.assign(y=data["y"].fillna(0).groupby(data["id"]).cumsum())
    assert list(fit(summed[summed["t"] != times[3]]).params.round(2))[:4] == [0, 1, 3, 4]


def test_working_days_are_evenly_spaced_over_weekends_and_holidays():
    days = pd.bdate_range("2021-03-30", periods=7).drop("2021-04-02")
    events = [fit(frame(times, times)).aggregate("event") for times in (days, YEARS)]
    pd.testing.assert_frame_equal(*(event.sensitivity("smoothness").tidy() for event in events))


def test_period_zero_as_a_cohort_without_any_never_treated():
    data = long_panel(40, [-1, 0, 1], (0, 1), effect=0.0)
    with pytest.raises(DataError, match=r"float\('inf'\) if there are none"):
        did_bayes("y ~ 1", data, **LONG)
    result = quietly(did_bayes, "y ~ 1", data, never_treated=float("inf"), **LONG)
    assert list(result.params.index) == ["ATT(0, 0)"]


def test_day_numbers_beside_dates_are_refused_by_name():
    with pytest.raises(DataError, match="18268, 18270 of 'g' are not periods"):
        fit(frame(DAYS, 18266 + np.arange(6), never=0))
