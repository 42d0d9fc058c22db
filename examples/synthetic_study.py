"""Set trends="synthetic" beside synthetic difference-in-differences, and beside our default.

    python examples/synthetic_study.py --data FOLDER --jobs 2

The designs are those of Arkhangelsky and others (2021): the last ten periods are treated, with no
effect. Replications are saved under output/, so a run can be stopped and resumed.
"""

import argparse
import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from tabulate import tabulate

from didbayes import did_classic, simulate

RANK, MOST_TREATED, LATER = 4, 10, 10
LAWS = [
    *(("cps_states.csv", "log_wage", law) for law in ("min_wage", "open_carry", "abort_ban", None)),
    *(("cps_states.csv", outcome, "min_wage") for outcome in ("hours", "urate")),
    *(("penn.csv", "log_gdp", law) for law in ("dem", "educ", None)),
]
HELD_ASIDE = [("prop99.csv", "PacksPerCapita", None), ("quota.csv.gz", "womparl", None)]


def read(folder, file, outcome, law):
    """The standardised outcomes, and each unit's chance of adopting."""
    table = pd.read_csv(folder / file)
    unit, time = table.columns[:2]
    for real_law in {"treated", "quota"} & set(table):
        table = table[table.groupby(unit)[real_law].transform("max") == 0]
    outcomes = table.pivot(index=unit, columns=time, values=outcome).to_numpy()
    outcomes = (outcomes - outcomes.mean()) / outcomes.std()
    if law is None:
        return outcomes, np.full(len(outcomes), 0.5)
    adopted = table.pivot(index=unit, columns=time, values=law).to_numpy()[:, -1]
    loadings = np.linalg.svd(outcomes)[0][:, :RANK] * np.sqrt(len(outcomes))
    logit = LogisticRegression(C=1e8, max_iter=1000).fit(loadings, adopted)
    return outcomes, logit.predict_proba(loadings)[:, 1]


def factors_and_noise(outcomes):
    """The rank-4 part, and a root of the covariance of an AR(2) that is fitted to the rest."""
    left, sizes, right = np.linalg.svd(outcomes, full_matrices=False)
    factors = left[:, :RANK] * sizes[:RANK] @ right[:RANK]
    rest, periods = outcomes - factors, np.arange(outcomes.shape[1])
    lags = np.column_stack([rest[:, 1:-1].ravel(), rest[:, :-2].ravel()])
    first, second = np.linalg.lstsq(lags, rest[:, 2:].ravel(), rcond=None)[0].round(2)
    by_lag = [1.0, first / (1 - second)]
    for _ in periods[2:]:
        by_lag.append(first * by_lag[-1] + second * by_lag[-2])
    correlation = np.array(by_lag)[np.abs(periods[:, None] - periods)]
    size = np.linalg.norm(rest.T @ rest / len(rest)) / np.linalg.norm(correlation)
    return factors, np.linalg.cholesky(size * correlation)


def made_up_law(means, root, chances, most, seed):
    rng = np.random.default_rng(seed)
    outcomes = means if root is None else means + rng.standard_normal(means.shape) @ root.T
    adopters = np.flatnonzero(rng.random(len(chances)) < chances)
    treated = rng.permutation(adopters if len(adopters) else len(chances))[:most]
    unit, time = np.divmod(np.arange(outcomes.size), outcomes.shape[1])
    cohort = np.isin(unit, treated) * (outcomes.shape[1] - LATER + 1)
    data = pd.DataFrame({"unit": unit, "time": time + 1, "cohort": cohort, "y": outcomes.ravel()})
    columns = {name: name for name in ("unit", "time", "cohort")}
    data.attrs = {"true_effect": 0.0, "formula": "y ~ 1", "columns": columns}
    return data


def designs(folder):
    """The set, the outcome and the law of each design."""
    for file, outcome, law in LAWS:
        outcomes, chances = read(folder, file, outcome, law)
        simulated = partial(made_up_law, *factors_and_noise(outcomes), chances, MOST_TREATED)
        yield "Simulated", outcome, law, simulated
    for kind, laws in (("Real", LAWS), ("Held aside", HELD_ASIDE)):
        for file, outcome, law in laws:
            outcomes, chances = read(folder, file, outcome, law)
            yield kind, outcome, law, partial(made_up_law, outcomes, None, chances, MOST_TREATED)
    for file, outcome in dict.fromkeys(law[:2] for law in LAWS):
        outcomes, chances = read(folder, file, outcome, None)
        yield "One unit", outcome, None, partial(made_up_law, outcomes, None, chances, 1)


def sdid(data, seed):
    return did_classic("y ~ 1", data, **data.attrs["columns"], trends="synthetic", seed=seed)


def checks(fit, data):
    return {
        "rejects": fit.pretrend_test().pvalue < 0.05,
        "outside": any("reproduce" in message for message in fit.warnings),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="the folder of the four panels")
    parser.add_argument("--sets", nargs="+", help="default: all")
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("output/synthetic"))
    arguments, rows = parser.parse_args(), []
    for kind, outcome, law, design in designs(arguments.data):
        if arguments.sets and kind not in arguments.sets:
            continue
        name = re.sub(r"\W+", "-", f"{kind} {outcome} {law}".lower())
        fits = {"ours": {"trends": "synthetic", "draws": 2000}, "default": {"draws": 100}}
        study = simulate.monte_carlo(
            design,
            fits | {"sdid": sdid},
            replications=arguments.replications,
            statistics=checks,
            checkpoint=arguments.output / f"{name}.jsonl",
            n_jobs=arguments.jobs,
        ).summary()
        ours, peer = study.loc["ours"], study.loc["sdid"]
        rows.append(
            {
                "Set": kind,
                "Outcome": f"`{outcome}`",
                "Adoption": f"`{law}`" if law else "random",
                "SDID's RMSE": peer["rmse"],
                "Ours / SDID": ours["rmse"] / peer["rmse"],
                "Default / SDID": study.loc["default", "rmse"] / peer["rmse"],
                "Coverage": ours["coverage"],
                "SDID's": peer["coverage"],
                "Length / ideal": ours["length"] / (3.92 * ours["rmse"]),
                "Check rejects": ours["rejects"],
                "Warns": ours["outside"],
            }
        )
    table = pd.DataFrame(rows)
    print(tabulate(table, "keys", "github", floatfmt=".3f", showindex=False), end="\n\n")
    ratios = [name for name in table if name.endswith("/ SDID")]
    means = table.groupby("Set", sort=False).mean(numeric_only=True).iloc[:, 1:]
    means[ratios] = np.exp(np.log(table[ratios]).groupby(table["Set"]).mean())
    print(tabulate(means, "keys", "github", floatfmt=".3f"))


if __name__ == "__main__":
    main()
