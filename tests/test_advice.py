"""Each piece of advice is followed, and then the message is gone."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, long_panel, quietly

from didbayes import GP, did_bayes, did_classic, simulate

BASE = long_panel(120, range(1, 6), (0, 3, 4))
ID, T, G, Y = (BASE[name] for name in ("id", "t", "g", "y"))
X = np.sin(ID)
BASE = BASE.assign(x=X, D=1 * (G > 0), state=ID // 3 * 3 % 30 + ID % 3, row=BASE.index)
STATUS = {"treat": "on", "cohort": None}
SURVEY = {"panel": False, "unit": None}
TWFE = {"function": did_classic, "method": "twfe"}
SEASONS = ["winter", "spring", "summer", "autumn", "advent"]
DOSE = (1.0 + ID).where((G > 0) & (ID < 24))
FEW = {"rows": (ID < 24) | (G == 0)}
FAR = (G > 0) & (ID < 30)
SCORES = np.where(FAR | (ID == 0), 0.995, 0.5)
COUNTS = {"cohort": None, "treat": "D", "time": None, "rows": T == 5, "formula": "y ~ x"}
SKEWED = np.exp(12 * np.random.default_rng(0).normal(size=120) ** 3 / 9)[ID]


def mixed(name, value):
    return BASE[name].astype(object).mask(ID == 0, value)


# The advice, the call that gets it, and the change that follows it. "name=" sets a column.
CASES = [
    ("needs unit=", {"unit": None}, {"unit": "id"}),
    ("pass unit=", {"unit": None, "cluster": "state"}, {"unit": "id"}),
    ("pass panel=False", {"unit": "row"}, {"panel": False}),
    ("needs time=", {"time": None}, {"time": "t"}),
    ("Pass time=", STATUS | {"time": None}, {"time": "t"}),
    ("Pass cohort=", {"treat": "D", "cohort": None}, {"cohort": "g"}),
    ("name the groups", STATUS | SURVEY, {"cluster": "id"}),
    ("Otherwise pass cohort=", STATUS | SURVEY, {"cohort": "g"}),
    ("without time= or cohort=", {"rows": T == 5}, COUNTS),
    ("in place of treat=", STATUS | {"on=": BASE["on"] * (T < 5)}, {"treat": None, "cohort": "g"}),
    ("pass only one", {"treat": "on", "on=": BASE["on"] * (T < 5)}, {"treat": None}),
    ("belongs in cohort=", {"treat": "g", "cohort": None}, {"treat": None, "cohort": "g"}),
    ("pass never_treated=", {"g=": G.replace(0, -1)}, {"never_treated": -1}),
    ("with never_treated=", {"g=": G.astype(object).mask(G == 0, "no")}, {"never_treated": "no"}),
    ("one code", {"g=": G.mask(ID == 0)}, {"g=": G}),
    (
        "ordered categorical",
        STATUS | {"t=": np.array(SEASONS)[T - 1]},
        {"t=": pd.Categorical.from_codes(T - 1, SEASONS, ordered=True)},
    ),
    ("pass differenced=True", {"y=": Y.groupby(ID).diff()}, {"differenced": True}),
    ("give the levels", TWFE | {"y=": Y.groupby(ID).diff()}, {"y=": Y}),
    ("Leave out method=", TWFE | {"eligible": "e", "e=": ID % 2}, {"method": "dr"}),
    ("column of its own", {"formula": "y ~ y"}, {"formula": "y ~ y0", "y0=": Y}),
    ("inside it instead", {"formula": "y ~ I(2 * lag(x))"}, {"formula": "y ~ lag(2 * x)"}),
    (r"as C\(name\)", {"formula": "y ~ 1 | k", "k=": ID % 2}, {"formula": "y ~ C(k)"}),
    (r"inside I\(\)", {"formula": "100*y ~ 1"}, {"formula": "I(100 * y) ~ 1"}),
    (r"write I\(x\*\*2\)", {"formula": "y ~ x^2"}, {"formula": "y ~ I(x**2)"}),
    (
        r"write C\(`my kids`\)",
        {"formula": "y ~ `my kids`", "my kids=": np.array(["0", "1", "2", "3+"])[ID % 4]},
        {"formula": "y ~ C(`my kids`)"},
    ),
    (
        r"write C\(d\)",
        {"formula": "y ~ d", "d=": pd.to_datetime(ID % 2, unit="D")},
        {"formula": "y ~ C(d)"},
    ),
    (r"missing values\.$", {"weights": "w", "w=": mixed("t", "x")}, {"w=": mixed("t", None)}),
    (r"missing values\.$", {"y=": mixed("y", "refused")}, {"y=": mixed("y", None)}),
    (
        r"inside C\(\)",
        {"formula": "y ~ k", "k=": "s" + (ID % 40).astype(str)},
        {"formula": "y ~ C(k)"},
    ),
    (
        "make the column categorical",
        {"formula": "y ~ k", "k=": np.array(["EU", "NA"])[ID % 2]},
        {"k=": pd.Categorical(np.array(["EU", "NA"])[ID % 2])},
    ),
    (r"by='C\(k\)'", {"by": "k", "k=": (ID % 8).astype(str)}, {"by": "C(k)"}),
    ("pandas.qcut", FEW | {"by": "x"}, {"x=": pd.qcut(X, 2)}),
    (
        "its bin's mean",
        FEW | {"dose": "d", "d=": DOSE},
        {"d=": DOSE.groupby(pd.qcut(DOSE, 3), observed=True).transform("mean")},
    ),
    ("a column of numbers", {"by": "C(k)", "k=": ID // 2}, {"by": "k"}),
    ("as never treated", {"dose": "d", "d=": 1 * (G == 3)}, {"g=": G * (G == 3)}),
    ("need inference='robust'", {"by": "x", "inference": "model"}, {"inference": "robust"}),
    ("folds='auto'", {"formula": "y ~ x", "folds": 50}, {"folds": "auto"}),
    ("one cohort at a time", {"formula": "y ~ x", "propensity": X * 0 + 0.5}, {"rows": G != 4}),
    (
        "change over time.*Use family='gaussian'",
        {"formula": "y ~ x", "family": "poisson"},
        {"family": "gaussian"},
    ),
    ("Use family='gaussian'", COUNTS | {"family": "poisson", "y=": G}, {"family": "gaussian"}),
    ("Lower draws=", {"draws": 10**6, "t=": T + ID % 20 * 5}, {"draws": 100}),
    ("Leave out trim=", {"trim": 0.1}, {"trim": None}),
    ("Drop them", {"formula": "y ~ x", "x=": X + 9 * FAR}, {"rows": ~FAR}),
    (
        "Weak overlap.*consider trim=",
        {"formula": "y ~ x", "rows": G != 4, "propensity": pd.Series(SCORES)},
        {"trim": 0.2},
    ),
    ("take a logarithm", {"formula": "y ~ x", "x=": SKEWED}, {"formula": "y ~ np.log(x)"}),
    ("Check the largest weights", {"weights": "w", "w=": 1 + 99 * (ID == 0)}, {"w=": 1}),
    (
        r"Raise GP\(max_rank=\)",
        {
            "formula": "y ~ x",
            "y=": Y + 9 * T * np.sin(5 * X),
            "gp": GP(solver="low_rank", max_rank=3),
        },
        {"gp": GP(solver="low_rank", max_rank=300)},
    ),
    (
        "did_bayes with inference='robust'",
        {"function": did_classic, "rows": (ID < 21) | (G == 0)},
        {"function": did_bayes},
    ),
]


def messages(call):
    """The warnings, or the error and that it was one."""
    options = {"formula": "y ~ 1"} | LONG | call
    columns = {name[:-1]: options.pop(name) for name in call if name.endswith("=")}
    function, rows = options.pop("function", did_bayes), options.pop("rows", slice(None))
    try:
        return quietly(function, data=BASE.assign(**columns)[rows], **options).warnings, False
    except ValueError as error:
        return [str(error)], True


@pytest.mark.parametrize(("advice", "call", "change"), CASES, ids=[case[0] for case in CASES])
def test_advice_works(advice, call, change):
    before, (after, refused) = messages(call)[0], messages(call | change)
    assert any(re.search(advice, message) for message in before), before
    assert not refused and not any(re.search(advice, message) for message in after), after


@pytest.mark.parametrize(
    ("first", "instead"),
    [(1, "relax_parallel_trends"), (3, "sensitivity")],
    ids=["leads", "a lead"],
)
def test_what_to_report_when_the_leads_contradict_parallel_trends(first, instead):
    data = simulate.staggered(600, cohorts=(5,), pretrend=1.0).query("time >= @first")
    fit = did_bayes("y ~ x1", data, cohort="cohort", time="time", unit="unit", draws=500)
    conditioned = quietly(fit.condition_on_pretrends)
    assert f"Report {instead}()" in conditioned.warnings[-1]
    table = getattr(fit.aggregate("event"), instead)().tidy()
    assert (table["conf_low"] < table["conf_high"]).all()
    assert "ATT(5, " in conditioned.plot_overlap().get_xlabel()
