"""Measure the coverage of the package's intervals, on the paper's designs and beyond them.

    python examples/coverage_study.py paper beyond --jobs 2

Replications are saved under output/, so a run can be stopped and resumed.
"""

import argparse
import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from tabulate import tabulate

from didbayes import GP, did_bayes, did_classic, simulate

DEFAULT = {"default": {}}
MODEL_OR = {"model OR": {"method": "or", "inference": "model"}}


def classical(data, seed):
    return did_classic(data.attrs["formula"], data, **data.attrs["columns"], seed=seed)


CLASSICAL = {"classical": classical}


def first_cell(options, data, seed):
    """The one-unit cohort's first effect."""
    fit = did_bayes(data.attrs["formula"], data, **data.attrs["columns"], seed=seed, **options)
    return fit.contrast({"ATT(3, 3)": 1.0})


def small_target(outcome, seed):
    """Thirty treated units and 500 controls; or one state of 3 counties among 30 states of 40."""
    rng, columns = np.random.default_rng(seed), {"treat": "treat"}
    if outcome == "state":
        state = np.repeat(np.arange(31), [3] + [40] * 30)
        noise = rng.standard_normal(len(state)) + 0.2 * rng.standard_normal(31)[state]
        data, columns["cluster"] = (
            pd.DataFrame({"y": noise, "treat": state == 0, "state": state}),
            "state",
        )
    else:
        noise = rng.random(530) < 0.03 if outcome == "flag" else rng.lognormal(0, 1.5, 530)
        data = pd.DataFrame({"y": noise, "treat": np.arange(530) < 30})
    data.attrs = {"true_effect": 0.0, "formula": "y ~ 1", "columns": columns}
    return data


def bent_trend(power, seed):
    """Six periods before treatment and four after, with a gap in trends that grows as t^power."""
    data = simulate.staggered(400, periods=10, cohorts=(7,), effect=0.0, seed=seed)
    data["y"] += (data["cohort"] > 0) * 2 * (data["time"] / 10) ** power
    return data


def over_time(kind, seed, units=500):
    """Adoption in period 4 of 5 follows a covariate's drift, or a dip in the outcome. No effect."""
    rng = np.random.default_rng(seed)
    drift, noise = rng.standard_normal(units), rng.standard_normal((2, units, 5))
    x, y = np.outer(drift, np.arange(5)) + 0.3 * noise[0], noise[1]
    if kind == "change":
        moves = x - x[:, [2]]
        y, index, formula = y + np.sin(moves) + moves**2 / 4, drift + drift**2 / 3, "y ~ change(x)"
    else:
        for period in range(1, 5):
            y[:, period] += 0.5 * y[:, period - 1] + np.sin(2 * y[:, period - 1])
        index, formula = -1.5 * np.tanh(y[:, 2]), "y ~ lag(y)"
    unit, time = np.divmod(np.arange(y.size), 5)
    cohorts = 4 * (rng.logistic(size=units) < index - 0.8)
    data = pd.DataFrame({"unit": unit, "time": time + 1, "cohort": cohorts[unit]})
    columns = {name: name for name in data}
    data["x"], data["y"] = x.ravel(), y.ravel()
    data.attrs = {"true_effect": 0.0, "formula": formula, "columns": columns}
    return data


def bad_control(fit, data):
    return {"rejects": any("bad control" in warning for warning in fit.warnings)}


def event_average(relax, data, seed):
    fit = did_bayes(data.attrs["formula"], data, **data.attrs["columns"], seed=seed)
    event = fit.aggregate("event")
    return (event.relax_parallel_trends() if relax else event).overall


def event_study_checks(fit, data):
    """Whether the band holds the whole path, and whether the pre-trend check rejects at 5%."""
    event = fit.aggregate("event")
    band = event.conf_int(simultaneous=True)
    truth = event.tidy()["event_time"].map(data.attrs["true_event_study"]).to_numpy()
    covered = ((band[0] <= truth) & (truth <= band[1])).all()
    return {"band": covered, "rejects": fit.pretrend_test().pvalue < 0.05}


def studies():
    """By part: the default number of replications, and each design with its estimators."""
    every = DEFAULT | MODEL_OR
    by_cluster, panel = simulate.treated_by_cluster, partial(simulate.staggered, effect=1.0)
    not_yet = {"not yet treated": {"control_group": "not_yet_treated"}}
    unshared = {"no pooling": {"gp": GP(pooling="cell")}}
    printed = {f"DGP {k}": (partial(simulate.paper_dgp, k), DEFAULT) for k in range(1, 6)}
    yield "paper", 300, printed
    yield (
        "beyond",
        300,
        {
            "Weak signal": (simulate.weak_signal, every),
            "Heteroskedastic": (simulate.heteroskedastic, every),
            "60 clusters, half treated": (by_cluster, every),
            "60 clusters, 80% treated": (partial(by_cluster, treated_share=0.8), every),
            "30 clusters, half treated": (partial(by_cluster, 30, 15), every),
            "30 treated, a 3% flag": (partial(small_target, "flag"), DEFAULT | CLASSICAL),
            "30 treated, lognormal": (partial(small_target, "lognormal"), DEFAULT | CLASSICAL),
            "One small treated state": (partial(small_target, "state"), DEFAULT | CLASSICAL),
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
        300,
        {
            "Dynamic effects": (panel, DEFAULT | not_yet | unshared),
            "Skewed weights": (partial(panel, weights=True), DEFAULT),
            "40 clusters": (partial(panel, clusters=40), DEFAULT | unshared),
            "30 clusters, 48 pre-treatment cells": (
                partial(panel, 120, periods=20, cohorts=(17, 18, 19), clusters=30),
                DEFAULT,
            ),
            "Covariates that matter by turns": (
                partial(panel, shifting=True),
                DEFAULT | unshared,
            ),
            "Planted pre-trend of 0.2": (partial(panel, pretrend=0.2), DEFAULT),
        },
    )
    survey = partial(simulate.cross_sections, 4000, periods=3, cohorts=(3,), states=40)
    other = {
        "Cross-sections, changing mix": simulate.cross_sections,
        "Cross-sections, 40 states": survey,
        "Staggered triple differences": simulate.triple_differences,
    } | {f"DGP {k}, seen once": partial(simulate.paper_cross_sections, k) for k in (1, 3, 4)}
    yield "designs", 300, {name: (design, DEFAULT | CLASSICAL) for name, design in other.items()}
    moving = {"A nonlinear change": "change", "Adoption after a dip": "lag"}
    yield (
        "time",
        300,
        {name: (partial(over_time, k), DEFAULT | CLASSICAL) for name, k in moving.items()},
    )
    averages = {"usual": partial(event_average, False), "relaxed": partial(event_average, True)}
    gaps = {"A steady drift": 1, "A quadratic trend": 2, "A quartic trend": 4}
    yield "bent", 300, {name: (partial(bent_trend, k), averages) for name, k in gaps.items()}
    kernels = {name: {"gp": GP(kernel=name)} for name in ("squared_exponential", "matern52")}
    nonlinear = ("DGP 3", "DGP 4", "DGP 5")
    yield "kernels", 40, {name: (printed[name][0], DEFAULT | kernels) for name in nonlinear}
    yield "large", 300, {"Smooth, n = 20,000": (partial(simulate.smooth, 20_000), DEFAULT)}
    yield (
        "families",
        300,
        {
            family.capitalize(): (
                partial(simulate.outcome_family, family),
                DEFAULT,
            )
            for family in ("poisson", "bernoulli", "exponential")
        },
    )


def main():
    parts = {part: (replications, designs) for part, replications, designs in studies()}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=[*parts, "all"])
    parser.add_argument("--replications", type=int, help="default: 40 to 300, by part")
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
                    statistics={"event": event_study_checks, "time": bad_control}.get(part),
                    checkpoint=arguments.output
                    / f"{part}-{re.sub('[^a-z0-9]+', '-', name.lower())}.jsonl",
                    n_jobs=arguments.jobs,
                ).summary()
                for name, (design, estimators) in designs.items()
            }
        )
        table["length / ideal"] = table["length"] / (3.92 * table["rmse"])
        figures = [
            name
            for name in ("bias", "rmse", "coverage", "length / ideal", "band", "rejects")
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
