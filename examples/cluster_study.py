"""Measure the intervals where clusters are few, unequal, or have covariates of their own.

    python examples/cluster_study.py --data FOLDER --jobs 2

Replications are saved under output/, so a run can be stopped and resumed.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from coverage_study import classical
from public_data import home_owners
from tabulate import tabulate

from didbayes import simulate

PERSON = "insured ~ age + female + hispanic + married + student + income_to_poverty"


def in_two_periods(formula, data, time, seed, **columns):
    """A made-up law between two periods that are drawn anew in each replication."""
    periods = np.random.default_rng([seed, 1]).choice(data[time].unique(), 2, replace=False)
    return simulate.placebo(
        formula, data[data[time].isin(periods)], time=time, seed=seed, **columns
    )


def as_design(outcomes, cohorts):
    unit, time = np.divmod(np.arange(outcomes.size), outcomes.shape[1])
    data = pd.DataFrame({"unit": unit, "time": time + 1, "cohort": cohorts[unit]})
    columns = {name: name for name in data}
    data["y"] = outcomes.ravel()
    data.attrs = {"true_effect": 0.0, "formula": "y ~ 1", "columns": columns}
    return data


def window(outcomes, periods, rng):
    start = rng.integers(outcomes.shape[1] - periods + 1)
    return outcomes[:, start : start + periods]


def one_country(outcomes, quarter, seed):
    """One treated country from a quarter of those ranked by their noise in 13 earlier years."""
    rng = np.random.default_rng(seed)
    outcomes = window(outcomes, 16, rng)
    noise = np.diff(outcomes[:, :13] - outcomes[:, :13].mean(axis=0)).std(axis=1)
    treated = rng.choice(np.array_split(np.argsort(noise), 4)[quarter])
    return as_design(outcomes, 14 * (np.arange(len(noise)) == treated))


def few_states(outcomes, dates, seed):
    """Eight to ten states over six years; three to five adopt, on one of so many dates."""
    rng = np.random.default_rng(seed)
    states = rng.integers(8, 11)
    outcomes = window(outcomes[rng.permutation(len(outcomes))[:states]], 6, rng)
    adopts = np.arange(states) < rng.integers(3, states // 2 + 1)
    return as_design(outcomes, adopts * rng.integers(4, 4 + dates, states))


def designs(folder):
    def paths(name, unit, outcome, last=9999):
        table = pd.read_csv(folder / name).query(f"year <= {last}")
        return table.pivot(index=unit, columns="year", values=outcome).dropna().to_numpy()

    people = pd.read_csv(folder / "sipp_young_adults.csv.gz")
    survey = {"cluster": "state", "weights": "weight", "panel": False}
    for label, term in [
        ("", ""),
        (" + unemployment", " + state_unemployment"),
        (" + `C(state)`", " + C(state)"),
    ]:
        yield (
            f"SIPP, the person's{label}",
            partial(in_two_periods, PERSON + term, people, "wave", **survey),
        )
    counties = pd.read_csv(folder / "minwage_counties.csv").rename(columns={"state_name": "state"})
    counties = counties[counties["countyreal"].isin(counties["countyreal"].unique()[::4])]
    for terms in ("lpop", "lpop + C(state)"):
        columns = {"unit": "countyreal", "cluster": "state"}
        yield (
            f"Counties, `{terms}`",
            partial(in_two_periods, f"lemp ~ {terms}", counties, "year", **columns),
        )
    countries, wages = (
        paths("penn.csv", "country", "log_gdp"),
        paths("cps_states.csv", "state", "log_wage"),
    )
    yield "One country, quietest quarter", partial(one_country, countries, 0)
    yield "One country, noisiest quarter", partial(one_country, countries, 3)
    yield "8 to 10 states, one date", partial(few_states, wages, 1)
    yield "8 to 10 states, three dates", partial(few_states, wages, 3)
    # These two played no part in choosing the rule.
    men = home_owners()
    men["nonwhite_share"] = men.groupby(["bpl", "wave"])["nonwhite"].transform("mean")
    formula = "home_ownership ~ nonwhite + nonwhite_share + C(bpl)"
    yield (
        "Census men, by state",
        partial(in_two_periods, formula, men, "wave", cluster="bpl", panel=False),
    )
    yield (
        "8 to 10 states, insurance",
        partial(few_states, paths("ehec.csv", "stfips", "dins", 2013), 1),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="the folder of real data")
    parser.add_argument("--replications", type=int, help="default: 300 or 1,000, by design")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("output/clusters"))
    arguments = parser.parse_args()
    lines = []
    for number, (name, design) in enumerate(designs(arguments.data)):
        # Fits without covariates are quick, and an RMSE needs many: 300 leave it 4% uncertain.
        quick = design.func in (one_country, few_states)
        study = simulate.monte_carlo(
            design,
            {"default": {}, "classical": classical},
            replications=arguments.replications or (1000 if quick else 300),
            checkpoint=arguments.output / f"{number}.jsonl",
            n_jobs=arguments.jobs,
        ).summary()
        ours, theirs = study.loc["default"], study.loc["classical"]
        figures = {
            "Coverage": ours["coverage"],
            "Length / ideal": ours["length"] / (3.92 * ours["rmse"]),
            "RMSE": ours["rmse"],
            "Classical coverage": theirs["coverage"],
            "Classical RMSE": theirs["rmse"],
        }
        lines.append({"Design": name} | figures)
    print(tabulate(lines, "keys", "github", floatfmt=("", ".3f", ".3f", ".4f", ".3f", ".4f")))


if __name__ == "__main__":
    main()
