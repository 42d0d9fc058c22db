"""Set base_period="pooled" beside the default, and on rare counts beside Poisson regression.

    python examples/pooled_base_study.py --jobs 2

Replications are saved under output/, so a run can be stopped and resumed.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from public_data import castle
from tabulate import tabulate

from didbayes import did_bayes, simulate

REMOVED = 0.2


def rare_counts(seed):
    """24 units with under one event in each of 12 periods, and four cohorts of two."""
    rng = np.random.default_rng(seed)
    unit, time = np.divmod(np.arange(24 * 12), 12)
    cohort = np.append(np.repeat([6, 7, 8, 9], 2), np.zeros(16, dtype=int))[unit]
    treated = (cohort > 0) & (time + 1 >= cohort)
    y = rng.poisson(0.8 * rng.lognormal(0, 0.4, 24)[unit] * (1 - REMOVED * treated))
    data = pd.DataFrame({"unit": unit, "time": time + 1, "cohort": cohort, "y": y})
    columns = {"cohort": "cohort", "time": "time", "unit": "unit", "trends": "proportional"}
    data.attrs = {"true_effect": -REMOVED, "formula": "y ~ 1", "columns": columns}
    return data


def share(base_period, data, seed):
    options = data.attrs["columns"] | {"base_period": base_period, "seed": seed, "draws": 2000}
    return did_bayes("y ~ 1", data, **options).aggregate().relative()


def poisson_error(fit, data):
    """The squared error of Poisson regression on cohorts and periods, fitted to untreated rows."""
    totals = data.pivot_table(index="cohort", columns="time", values="y", aggfunc="sum")
    cohorts = totals.index.to_numpy()[:, None]
    treated = (cohorts > 0) & (totals.columns.to_numpy() >= cohorts)
    untreated, by_period = totals.to_numpy() * ~treated, np.ones(totals.shape[1])
    for _ in range(100):
        by_cohort = untreated.sum(axis=1) / (~treated @ by_period)
        by_period = untreated.sum(axis=0) / (by_cohort @ ~treated)
    ratio = totals.to_numpy()[treated].sum() / np.outer(by_cohort, by_period)[treated].sum()
    return {"poisson": (ratio - 1 + REMOVED) ** 2}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("output/pooled_base"))
    arguments = parser.parse_args()
    bases = ("universal", "pooled")
    states = partial(simulate.placebo, "l_homicide ~ 1", castle(), time="year", unit="sid")
    studies = {
        "Rare counts": (rare_counts, {b: partial(share, b) for b in bases}, poisson_error),
        "`castle`": (states, {b: {"base_period": b, "draws": 2000} for b in bases}, None),
    }
    lines = []
    for number, (name, (design, fits, statistics)) in enumerate(studies.items()):
        summary = simulate.monte_carlo(
            design,
            fits,
            replications=arguments.replications,
            statistics=statistics,
            checkpoint=arguments.output / f"{number}.jsonl",
            n_jobs=arguments.jobs,
        ).summary()
        for base, row in summary.iterrows():
            figures = row[["replications", "bias", "rmse", "coverage", "length"]]
            lines.append([name, base, *figures, np.sqrt(row.get("poisson", np.nan))])
    header = ["Panel", "Base", "Fits", "Bias", "RMSE", "Coverage", "Length", "Poisson's RMSE"]
    print(tabulate(lines, header, "github", floatfmt=".3g"))


if __name__ == "__main__":
    main()
