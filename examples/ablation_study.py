"""Take each heuristic of the default out in turn, on a design where it should matter.

    python examples/ablation_study.py --jobs 2

It switches private parts of the package off, and so belongs to this version alone. Replications
are saved under output/, so a run can be stopped and resumed.
"""

import argparse
import re
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from coverage_study import small_target
from public_data import castle
from tabulate import tabulate

from didbayes import did_bayes, simulate


def described(data, formula, **columns):
    data.attrs = {"true_effect": 0.0, "formula": formula, "columns": columns}
    return data


def unequal_units(sds, cohorts, periods, seed):
    unit, time = np.divmod(np.arange(len(sds) * periods), periods)
    y = sds[unit] * np.random.default_rng(seed).standard_normal(len(unit))
    data = pd.DataFrame({"unit": unit, "time": time + 1, "cohort": cohorts[unit], "y": y})
    return described(data, "y ~ 1", unit="unit", time="time", cohort="cohort")


ONE_NOISY = partial(unequal_units, np.geomspace(3, 0.3, 60), 10 * (np.arange(60) == 5), 10)
TWO_TREATED = partial(unequal_units, np.ones(40), 2 * (np.arange(40) < 2), 2)
_SINGLES = np.r_[2:6, np.zeros(30, int)]
SINGLE_COHORTS = partial(unequal_units, np.ones(34), _SINGLES, 5)
_TRIPLES = np.r_[np.repeat(np.arange(2, 8), 3), np.zeros(60, int)]
NOISY_COHORTS = partial(unequal_units, np.where(_TRIPLES, 2.0, 1.0), _TRIPLES, 7)


def state_covariates(seed):
    rng = np.random.default_rng(seed)
    state = np.repeat(np.arange(30), rng.integers(5, 60, 30))
    data = pd.DataFrame(rng.standard_normal((30, 4))[state], columns=["a", "b", "c", "shock"])
    data["y"] = 0.3 * data["a"] + 0.5 * data["shock"] + rng.standard_normal(len(state))
    data = data.assign(state=state, treat=state < 12)
    return described(data, "y ~ a + b + c", treat="treat", cluster="state")


def state_survey(seed):
    rng, (state, time) = np.random.default_rng(seed), np.divmod(np.repeat(np.arange(60), 10), 2)
    levels, lasting = rng.standard_normal((2, 30))[:, state]
    z = lasting + 0.7 * time + 0.5 * rng.standard_normal((30, 2))[state, time]
    y = levels + 0.2 * z + rng.standard_normal(len(state))
    data = pd.DataFrame({"state": state, "time": time, "treat": state < 12, "z": z, "y": y})
    return described(data, "y ~ z", treat="treat", time="time", cluster="state", panel=False)


def one_period(seed):
    """A covariate matters in one period of twenty."""
    data = simulate.staggered(200, periods=20, cohorts=(19,), effect=0.0, seed=seed)
    x3 = np.random.default_rng([seed, 1]).standard_normal(200)[data["unit"]]
    data["x3"] = x3 + (data["cohort"] > 0)
    data["y"] += 5 * np.sin(data["x3"]) * (data["time"] == 19)
    data.attrs["formula"] = "y ~ x1 + x2 + x3"
    return data


def states(seed):
    formula = "l_homicide ~ poverty + l_income + blackm_15_24"
    return simulate.placebo(formula, castle(), time="year", unit="sid", seed=seed)


def constant(value):
    return lambda *_: value


DGP3, DGP5 = (partial(simulate.paper_dgp, number, 500) for number in (3, 5))
FLAG, BAYES = partial(small_target, "flag"), "estimators.bayes"
WEIGHTED, BY_TURNS = (
    partial(simulate.staggered, effect=1.0, **{option: True}) for option in ("weights", "shifting")
)
# By heuristic: the design's name, the design, and the name and value that switch it off.
HEURISTICS = {
    "Scaling by the past": (
        "One noisy unit",
        ONE_NOISY,
        "variance.working._POWER_GRID",
        np.zeros(1),
    ),
    "Borrowing beside an own estimate": (
        "Two treated units",
        TWO_TREATED,
        "variance.rule._MODEL_DOF",
        1e-6,
    ),
    "More of it under skewness": (
        "A 3% flag",
        FLAG,
        "variance.working._ordinary_skewness",
        lambda scales: np.zeros((len(scales), scales[0].values.shape[1])),
    ),
    "Learning from other cohorts": (
        "Noisy cohorts of three",
        NOISY_COHORTS,
        "variance.borrowing._AS_NOISY",
        1e12,
    ),
    "De-noised cohort shares": (
        "Cohorts of one",
        SINGLE_COHORTS,
        f"{BAYES}.robust.RobustInference.borrows_noise",
        False,
    ),
    "The surplus": ("DGP 3, n = 500", DGP3, f"{BAYES}.imbalance._MOST_SURPLUS", 0.0),
    "The treated's part of R": (
        "`castle`",
        states,
        f"{BAYES}.imbalance._NEGLIGIBLE",
        np.inf,
    ),
    "The bias under wrong odds": (
        "DGP 5, n = 500",
        DGP5,
        f"{BAYES}.imbalance.explained_share",
        constant(0.0),
    ),
    "The logit on ranks": (
        "DGP 5, n = 500",
        DGP5,
        f"{BAYES}.odds._normal_scores",
        lambda points, _: 0 * points,
    ),
    "The process's cluster shock": (
        "State covariates",
        state_covariates,
        f"{BAYES}.cluster_noise._NEGLIGIBLE_SHOCK",
        np.inf,
    ),
    "State effects beside a state's covariate": (
        "A survey",
        state_survey,
        f"{BAYES}.estimator.with_clusters_as_levels",
        lambda block: block,
    ),
    "Searching under the noise shown": (
        "Skewed weights",
        WEIGHTED,
        f"{BAYES}.lengthscales._reweighted",
        constant(False),
    ),
    "Searching on missed signals": (
        "One period's covariate",
        one_period,
        f"{BAYES}.lengthscales._CLEAR_SIGNAL",
        np.inf,
    ),
    "Alternative length-scales": (
        "Covariates by turns",
        BY_TURNS,
        f"{BAYES}.sharing._MOST_ALTERNATIVES",
        0,
    ),
}


def without(heuristic, data, seed):
    *_, name, value = HEURISTICS[heuristic]
    with mock.patch(f"didbayes.{name}", value):
        return did_bayes(data.attrs["formula"], data, **data.attrs["columns"], seed=seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("output/ablation"))
    arguments = parser.parse_args()
    lines = []
    for heuristic, (name, design, *_) in HEURISTICS.items():
        study = simulate.monte_carlo(
            design,
            {"with": {}, "without": partial(without, heuristic)},
            replications=arguments.replications,
            checkpoint=arguments.output / f"{re.sub('[^a-z]+', '-', heuristic.lower())}.jsonl",
            n_jobs=arguments.jobs,
        ).summary()
        change = study.loc["without", ["rmse", "length"]] / study.loc["with", ["rmse", "length"]]
        lines.append([heuristic, name, *study["coverage"], *change])
    header = [
        "Heuristic",
        "Design",
        "Coverage",
        "Without",
        "RMSE without / with",
        "Length without / with",
    ]
    print(tabulate(lines, header, "github", floatfmt=".2f"))


if __name__ == "__main__":
    main()
