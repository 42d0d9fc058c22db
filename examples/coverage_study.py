"""Measure the coverage of the package's intervals, on the paper's designs and beyond them.

    python examples/coverage_study.py paper beyond --jobs 2

Replications are saved under output/, so a run can be stopped and resumed.
"""

import argparse
import re
from functools import partial
from pathlib import Path

import pandas as pd
from tabulate import tabulate

from didbayes import GP, did_bayes, simulate

DEFAULT = {"default": {}}
ROBUST_OR = {"robust OR": {"method": "or"}}
MODEL_OR = {"model OR": {"method": "or", "inference": "model"}}
MODEL_DR = {"model DR": {"inference": "model"}}


def first_cell(options, data, seed):
    """The one-unit cohort's first effect."""
    fit = did_bayes(data.attrs["formula"], data, **data.attrs["columns"], seed=seed, **options)
    return fit.contrast({"ATT(3, 3)": 1.0})


def event_study_checks(fit, data):
    """Whether the band holds the whole path, and whether the pre-trend check rejects at 5%."""
    event = fit.aggregate("event")
    band = event.conf_int(simultaneous=True)
    truth = event.tidy()["event_time"].map(data.attrs["true_event_study"]).to_numpy()
    covered = ((band[0] <= truth) & (truth <= band[1])).all()
    return {"band": covered, "rejects": fit.pretrend_test().pvalue < 0.05}


def studies():
    """By part: the default number of replications, and each design with its estimators."""
    every = DEFAULT | ROBUST_OR | MODEL_OR
    by_cluster, panel = simulate.treated_by_cluster, partial(simulate.staggered, effect=1.0)
    not_yet = {"not yet treated": {"control_group": "not_yet_treated"}}
    printed = {f"DGP {k}": (partial(simulate.paper_dgp, k), DEFAULT) for k in range(1, 6)}
    replication = {
        f"DGP {k}, replication version": (
            partial(simulate.paper_dgp, k, version="replication"),
            DEFAULT,
        )
        for k in (3, 4, 5)
    }
    yield "paper", 300, printed | replication
    yield (
        "choices",
        100,
        {
            f"DGP {k}": (partial(simulate.paper_dgp, k), ROBUST_OR | {"no folds": {"folds": 1}})
            for k in (3, 4, 5)
        },
    )
    yield (
        "beyond",
        500,
        {
            "Weak signal": (simulate.weak_signal, every),
            "Heteroskedastic": (simulate.heteroskedastic, every),
            "60 clusters, half treated": (by_cluster, every),
            "60 clusters, 80% treated": (partial(by_cluster, treated_share=0.8), every),
            "30 clusters, half treated": (partial(by_cluster, 30, 15), every),
            "Staggered": (simulate.staggered, every),
            "Few treated, overall": (simulate.few_treated, DEFAULT | MODEL_OR),
            "Few treated, one unit": (
                simulate.few_treated,
                {
                    name: partial(first_cell, options)
                    for name, options in (DEFAULT | MODEL_OR).items()
                },
            ),
        },
    )
    yield (
        "event",
        400,
        {
            "Dynamic effects": (panel, DEFAULT | not_yet),
            "Skewed weights": (partial(panel, weights=True), DEFAULT),
            "40 clusters": (partial(panel, clusters=40), DEFAULT),
            "30 clusters, 48 pre-treatment cells": (
                partial(panel, 120, periods=20, cohorts=(17, 18, 19), clusters=30),
                DEFAULT,
            ),
            "Covariates that matter by turns": (
                partial(panel, shifting=True),
                DEFAULT | {"no pooling": {"gp": GP(pooling="cell")}},
            ),
            "Planted pre-trend of 0.2": (partial(panel, pretrend=0.2), DEFAULT),
        },
    )
    yield "large", 200, {"Smooth, n = 20,000": (partial(simulate.smooth, 20_000), DEFAULT)}
    yield (
        "families",
        200,
        {
            family.capitalize(): (
                partial(simulate.outcome_family, family),
                DEFAULT | MODEL_DR | MODEL_OR,
            )
            for family in ("poisson", "bernoulli", "exponential")
        },
    )


def main():
    parts = {part: (replications, designs) for part, replications, designs in studies()}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=[*parts, "all"])
    parser.add_argument("--replications", type=int, help="default: 100 to 500, by part")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("output/coverage"))
    arguments = parser.parse_args()
    for part in parts if "all" in arguments.parts else arguments.parts:
        replications, designs = parts[part]
        table = pd.concat(
            {
                name: simulate.monte_carlo(
                    design,
                    estimators,
                    replications=arguments.replications or replications,
                    statistics=event_study_checks if part == "event" else None,
                    checkpoint=arguments.output
                    / f"{part}-{re.sub('[^a-z0-9]+', '-', name.lower())}.jsonl",
                    n_jobs=arguments.jobs,
                ).summary()
                for name, (design, estimators) in designs.items()
            }
        )
        figures = [
            name
            for name in ("bias", "rmse", "coverage", "length", "band", "rejects")
            if name in table
        ]
        lines = [
            [*names, int(row["replications"]), *(f"{row[figure]:.3f}" for figure in figures)]
            for names, row in table.iterrows()
        ]
        header = [
            "Design",
            "Fit",
            "Reps",
            *(f.upper() if f == "rmse" else f.capitalize() for f in figures),
        ]
        print(f"{part}\n\n{tabulate(lines, header, 'github', disable_numparse=True)}\n", flush=True)


if __name__ == "__main__":
    main()
