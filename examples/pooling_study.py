"""Measure partial pooling on real panels with planted effects.

    python examples/pooling_study.py --data FOLDER --jobs 2

Of 48 to 50 units, 21 adopt at random, in the five cohorts of castle's laws. Effects are planted in
multiples of the estimates' typical s.d. Replications are saved under output/.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joint_study import real_panels
from tabulate import tabulate

from didbayes import DidBayesWarning, did_bayes, simulate

# By the number of periods before the last at which they adopt.
COHORT_SIZES = {5: 1, 4: 13, 3: 4, 2: 2, 1: 1}
UNITS = 50
COLUMNS = {"cohort": "cohort", "time": "time", "unit": "unit", "draws": 1000, "progress": False}
# For each number of groups and a generator, their effects.
SPREADS = {
    "equal": lambda groups, rng: np.ones(groups),
    "one s.d.": lambda groups, rng: rng.normal(size=groups),
    "outlier": lambda groups, rng: 4.0 * (np.arange(groups) == rng.integers(groups)),
    "three s.d.": lambda groups, rng: 3 * rng.normal(size=groups),
}
# At event times 0 to 5.
SHAPES = {
    "flat": [2, 2, 2, 2, 2, 2],
    "ramp": [0.5, 1.2, 1.9, 2.6, 3.3, 4],
    "hump": [0.5, 2, 3, 3, 2, 0.5],
    "spike": [4, 0, 0, 0, 0, 0],
    "delayed start": [0, 0, 0, 3, 3, 3],
}


def made_up_policy(outcome, seed):
    rng = np.random.default_rng(seed)
    outcome = outcome[rng.permutation(len(outcome))[:UNITS]]
    unit, time = np.divmod(np.arange(outcome.size), outcome.shape[1])
    cohorts = np.zeros(len(outcome), dtype=int)
    adopters = outcome.shape[1] - np.repeat(list(COHORT_SIZES), list(COHORT_SIZES.values()))
    cohorts[: len(adopters)] = adopters
    columns = {"unit": unit, "time": time + 1, "cohort": cohorts[unit], "y": outcome.ravel()}
    data = pd.DataFrame(columns)
    data.attrs = {"true_effect": 0.0, "formula": "y ~ 1", "columns": COLUMNS, "seed": seed}
    return data


def effects_by(kind, data):
    if kind == "unit":
        return did_bayes("y ~ 1", data, by="unit", **COLUMNS).heterogeneity()
    fit = did_bayes("y ~ 1", data, **COLUMNS)
    return fit.aggregate("cohort") if kind == "cohort" else fit.aggregate("event", min_e=0)


def errors(kinds, first, data):
    """Squared errors, and coverage, before and after pooling."""
    rng = np.random.default_rng([data.attrs["seed"], 1])
    treated = (data["cohort"] > 0) & (data["time"] >= data["cohort"])
    data = data.assign(event=data["time"] - data["cohort"])
    figures = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DidBayesWarning)  # Of few treated units.
        for kind in kinds:
            groups = np.unique(data[kind][treated])
            sd = effects_by(kind, data).bse.median()
            truths = {name: spread(len(groups), rng) for name, spread in SPREADS.items()}
            for name, truth in (SHAPES if kind == "event" else truths).items():
                truth = sd * np.asarray(truth)
                planted = data[kind].map(dict(zip(groups, truth, strict=True))).where(treated, 0)
                before = effects_by(kind, data.assign(y=data["y"] + planted))
                after = before.pool().tidy()
                covers = (after["conf_low"] <= truth) & (truth <= after["conf_high"])
                figures |= {
                    f"{kind}|{name}|before": np.mean((before.params - truth) ** 2),
                    f"{kind}|{name}|after": np.mean((after["estimate"] - truth) ** 2),
                    f"{kind}|{name}|covers": covers.mean(),
                    f"{kind}|{name}|largest": covers[truth.argmax()],
                }
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="a folder with cps_states.csv")
    parser.add_argument("--kinds", nargs="+", default=["cohort", "unit", "event"])
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("output/pooling"))
    arguments = parser.parse_args()
    table = {}
    for panel, (outcome, _) in real_panels(arguments.data).items():
        means = simulate.monte_carlo(
            partial(made_up_policy, outcome),
            replications=arguments.replications,
            statistics=partial(errors, arguments.kinds),
            checkpoint=arguments.output / f"{panel}-{'-'.join(arguments.kinds)}.jsonl",
            seed=arguments.seed,
            n_jobs=arguments.jobs,
        ).replications.mean(numeric_only=True)
        for key in (key.removesuffix("|after") for key in means.index if key.endswith("|after")):
            entry = f"{np.sqrt(means[key + '|after'] / means[key + '|before']):.2f}, "
            entry += f"{means[key + '|covers']:.3f}"
            if key.endswith("outlier"):
                entry += f" ({means[key + '|largest']:.2f})"
            table.setdefault(f"`{panel}`", {})[key.replace("|", ", ")] = entry
    print(tabulate(pd.DataFrame(table), "keys", "github"))


if __name__ == "__main__":
    main()
