"""Measure the smoothness and the relaxed intervals where there are many leads and few clusters.

    python examples/many_leads_study.py --data FOLDER --jobs 2

Replications are saved under output/, so a run can be stopped and resumed.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from cluster_study import as_design
from tabulate import tabulate

from didbayes import simulate


def half_treated(outcomes, seed):
    """Half of the units (rows) adopt a law with no effect, for the last four periods."""
    units, periods = outcomes.shape
    cohorts = (periods - 3) * (np.random.default_rng(seed).permutation(units) % 2)
    return as_design(outcomes, cohorts)


def white_noise(units, leads, seed):
    return half_treated(np.random.default_rng([seed, 1]).normal(size=(units, leads + 5)), seed)


def covers(fit, data):
    event = fit.aggregate("event")
    smooth = event.sensitivity("smoothness", bounds=[0, 0.002]).tidy().to_numpy()[:, 1:]
    limits = np.vstack([smooth, event.relax_parallel_trends().overall.conf_int()])
    names = ["Smoothness, bound 0", "Bound 0.002", "Relaxed"]
    return dict(zip(names, (limits[:, 0] <= 0) & (limits[:, 1] >= 0), strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="a folder with cps_states.csv")
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("output/leads"))
    arguments = parser.parse_args()
    designs = {
        f"White noise, {units} states, {leads} leads": partial(white_noise, units, leads)
        for units, leads in [(40, 30), (50, 20)]
    }
    if arguments.data is not None:
        states = pd.read_csv(arguments.data / "cps_states.csv")
        wages = states.pivot(index="state", columns="year", values="log_wage").to_numpy()
        designs["CPS log wages, 50 states, 25 leads"] = partial(half_treated, wages[:, -30:])
    lines = []
    for number, (name, design) in enumerate(designs.items()):
        study = simulate.monte_carlo(
            design,
            {"default": {"draws": 2000}},
            replications=arguments.replications,
            statistics=covers,
            checkpoint=arguments.output / f"{number}.jsonl",
            n_jobs=arguments.jobs,
        ).summary()
        figures = study.iloc[0][["Smoothness, bound 0", "Bound 0.002", "Relaxed"]]
        lines.append({"Design": name} | figures.to_dict())
    print(tabulate(lines, "keys", "github", floatfmt=".3f"))


if __name__ == "__main__":
    main()
