"""The data and the jobs that benchmark.py times."""

from functools import partial

import numpy as np
import pandas as pd

from didbayes import did_bayes, limits, simulate

DRAWS = 5000
COVARIATES = ["x1", "x2", "x3", "x4"]


def scikit_learn_job(data, kernel):
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel

    controls, treated = (arm for _, arm in data.groupby("treat"))
    correlation = (Matern if kernel == "matern32" else RBF)(np.ones(len(COVARIATES)))
    model = GaussianProcessRegressor(
        ConstantKernel() * correlation + WhiteKernel(), normalize_y=True
    )
    functions = model.fit(controls[COVARIATES], controls["dy"]).sample_y(treated[COVARIATES], DRAWS)
    weights = np.random.default_rng(0).exponential(size=functions.shape)
    return np.average(treated[["dy"]].to_numpy() - functions, axis=0, weights=weights)


def doubleml_job(data):
    import doubleml
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

    frame = doubleml.DoubleMLDIDData(data, y_col="dy", d_cols="treat", x_cols=COVARIATES)
    doubleml.DoubleMLDID(frame, RandomForestRegressor(), RandomForestClassifier(), n_folds=5).fit()


def event_study(data, function=did_bayes, **options):
    """With its band. A fit that has a single effect stands for itself."""
    fit = function(data.attrs["formula"], data, **data.attrs["columns"] | options)
    result = fit if len(fit.params) == 1 else fit.aggregate("event")
    result.conf_int(simultaneous=True)
    return result


def diff_diff_event_study(data, control_group="never_treated"):
    from diff_diff import CallawaySantAnna, SurveyDesign

    columns, terms = data.attrs["columns"], data.attrs["formula"].split(" ~ ")[1].split(" + ")
    weights = {"survey_design": SurveyDesign(weights="weights")} if "weights" in columns else {}
    CallawaySantAnna(
        control_group=control_group,
        base_period="universal",
        estimation_method="dr",
        cluster=columns.get("cluster"),
        panel=columns.get("panel", True),
    ).fit(
        data if "unit" in data else data.assign(unit=np.arange(len(data))),
        outcome="y",
        unit="unit",
        time="time",
        first_treat="cohort",
        covariates=None if terms == ["1"] else terms,
        aggregate="event_study",
        **weights,
    )


def with_call(data, formula=None, **columns):
    data.attrs = {
        "formula": formula or data.attrs["formula"],
        "columns": data.attrs["columns"] | columns,
    }
    return data


def many_cohorts():
    return with_call(simulate.staggered(600, periods=96, cohorts=range(10, 90)), "y ~ 1")


def panel(units, formula=None, periods=10, cohorts=range(4, 9), **columns):
    data = simulate.staggered(units, periods=periods, cohorts=cohorts)
    return with_call(data, formula, **columns)


def survey(rows=1_000_000):
    """Fifty states over ten years, with age, schooling and two factors."""
    rng = np.random.default_rng(0)
    ranges = {"state": (0, 50), "time": (1, 11), "age": (18, 65), "school": (8, 19)}
    ranges |= {"sex": (0, 2), "race": (0, 4)}
    data = pd.DataFrame({name: rng.integers(*ends, rows) for name, ends in ranges.items()})
    data["cohort"] = np.where(data["state"] < 25, 4 + data["state"] % 5, 0)
    noise = rng.standard_normal(rows) + 0.1 * rng.standard_normal((50, 11))[data.state, data.time]
    data["y"] = noise + data.eval("sin(age / 10) * time / 10 + school / 10 + sex * race / 10")
    columns = {"cohort": "cohort", "time": "time", "cluster": "state", "panel": False}
    data.attrs = {"formula": "y ~ age + school + C(sex) + C(race)", "columns": columns}
    return data


def counts(units, **shape):
    data = panel(units, trends="proportional", **shape)
    data["y"] = np.random.default_rng(0).poisson(np.exp(data["y"] / data["y"].std()))
    return data


def switches(units, periods=10, cohorts=range(4, 9), carryover="any"):
    """A third of the treated leave the treatment after two periods."""
    data = panel(units, None, periods, cohorts, cohort=None, treat="on", carryover=carryover)
    since = data["time"] - data["cohort"]
    data["on"] = (data["cohort"] > 0) & (since >= 0) & ((since < 2) | (data["unit"] % 3 > 0))
    return data


def changing(units, **shape):
    data = panel(units, "y ~ x1 + change(x3)", **shape)
    data["x3"] = np.random.default_rng(0).standard_normal(len(data))
    return data


def longest_panel():
    """At the limit of units × periods, in the narrowest types."""
    periods, rng = 40, np.random.default_rng(0)
    unit, time = np.divmod(np.arange(limits.UNITS_TIMES_PERIODS, dtype=np.int32), periods)
    columns = {"unit": unit, "time": time + 1, "cohort": unit % 2 * periods // 2}
    data = pd.DataFrame(columns | {"y": rng.standard_normal(len(unit))}, copy=False)
    data.attrs = {"formula": "y ~ 1", "columns": {name: name for name in columns}}
    return data


# For a number of units.
SHORT = {"periods": 6, "cohorts": (4, 5)}
DESIGNS = {
    "Two periods": simulate.smooth,
    "Staggered": panel,
    "In 50 clusters, not yet treated": lambda units: with_call(
        simulate.staggered(units, **SHORT, clusters=50), control_group="not_yet_treated"
    ),
    "Survey": survey,
    "Triple difference": simulate.triple_differences,
    "`by=`": partial(panel, **SHORT, by="x1"),
    "Dose": lambda units: simulate.varying_effect(n=units, along="dose"),
    "Switches": partial(switches, **SHORT),
    "`change()`": partial(changing, **SHORT),
    "Synthetic": partial(panel, **SHORT, trends="synthetic"),
    "Proportional": partial(counts, **SHORT),
}


def design(name, units):
    return DESIGNS[name](units)


def random_walks(units, periods, **options):
    """Two of the units are treated for the last eleven periods."""
    unit, time = np.divmod(np.arange(units * periods), periods)
    y = np.random.default_rng(0).normal(size=(units, periods)).cumsum(axis=1).ravel()
    columns = {"unit": unit, "time": time + 1, "cohort": (periods - 10) * (unit < 2)}
    data = pd.DataFrame(columns | {"y": y})
    data.attrs = {"formula": "y ~ 1", "columns": {name: name for name in columns} | options}
    return data


def daily_switches():
    """150 units over 60 days, whose treatment turns on or off with a chance of a tenth a day."""
    rng = np.random.default_rng(0)
    on = (rng.random((150, 60)) < 0.1).cumsum(axis=1).ravel() % 2
    unit, time = np.divmod(np.arange(len(on)), 60)
    data = pd.DataFrame({"unit": unit, "time": time, "on": on, "y": on + rng.normal(size=len(on))})
    columns = {"treat": "on", "time": "time", "unit": "unit", "carryover": 0}
    data.attrs = {"formula": "y ~ 1", "columns": columns}
    return data
