"""Measure the intervals where the covariates strongly predict who is treated.

    python examples/selection_study.py --data FOLDER --jobs 2

Each replication takes two successive years of a real panel. A unit is treated with probability
expit(1.6 z), where z is a standardised index of its covariates, and the policy has no effect. The
default is set beside odds that are fitted for balance, which the package does not offer.
Replications are saved under output/, so a run can be stopped and resumed.
"""

import argparse
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import placebo_panels
from scipy.special import expit
from tabulate import tabulate

from didbayes import did_bayes, simulate
from didbayes.arrays import effective_count
from didbayes.estimators.bayes import odds, weighting
from didbayes.estimators.shared.logit import newton, tilting_loss

STRENGTH = 1.6
RIDGE_IN_CONTROLS = 30.0
SLOPES = np.array([1.0, -0.6, 0.5, 0.4, -0.3])
NAMES = ["medicaid", "wagepan", "mathpnl", "crime4", "castle", "airfare"]


def strong_selection(panel, seed):
    """`panel` is a placebo design, whose own policy is replaced."""
    rng = np.random.default_rng(seed)
    base = rng.integers(1, panel["time"].max())
    before, after = (panel[panel["time"] == time].set_index("unit") for time in (base, base + 1))
    data = before.assign(y=after["y"] - before["y"]).dropna().reset_index()
    covariates = data.filter(regex=r"^x\d")
    index = ((covariates - covariates.mean()) / covariates.std()) @ SLOPES[: covariates.shape[1]]
    data["d"] = 1 * (rng.random(len(data)) < expit(STRENGTH * index / index.std()))
    columns = {"treat": "d"} | ({"weights": "weights"} if "weights" in data else {})
    data.attrs = {"true_effect": 0.0, "formula": panel.attrs["formula"], "columns": columns}
    return data


def tilted_scores(pair, inputs):
    """Inverse probability tilting, on the covariates and their normal scores."""
    ranks = odds._normal_scores(inputs, np.ones(len(pair), dtype=int))
    regressors = np.column_stack([np.ones(len(pair)), inputs, ranks])
    totals = np.bincount(pair.treated, pair.weights)
    weights = pair.weights * effective_count(pair.control_weights) / totals[1 * pair.treated]
    loss = tilting_loss(1.0 * pair.treated)
    (slopes,), _ = newton(loss, regressors, weights[None], RIDGE_IN_CONTROLS)
    scores = expit(regressors @ slopes + np.log(totals[1] / totals[0]))
    return odds.averaged_logits(pair, inputs)._replace(values=scores)


def balancing(data, seed):
    options = data.attrs["columns"] | {"draws": 2000, "seed": seed}
    with mock.patch.object(weighting, "averaged_logits", tilted_scores):
        return did_bayes(data.attrs["formula"], data, **options)


def warnings_given(fit, data):
    low, high = fit.aggregate().conf_int().iloc[0]
    misses = not low <= 0 <= high
    return {"warns": bool(fit.warnings), "silent miss": misses and not fit.warnings}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    placebo_panels.add_arguments(parser)
    parser.set_defaults(panels=NAMES)
    parser.add_argument("--staggered", action="store_true", help="the usual placebo policies")
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("output/selection"))
    arguments = parser.parse_args()
    lines = []
    for name, design in placebo_panels.designs(arguments):
        means = simulate.monte_carlo(
            design if arguments.staggered else partial(strong_selection, design(seed=0)),
            {"default": {"draws": 2000}, "balancing": balancing},
            replications=arguments.replications,
            statistics=warnings_given,
            checkpoint=arguments.output / f"{name}{'-staggered' * arguments.staggered}.jsonl",
            n_jobs=arguments.jobs,
        ).summary()
        row = means.loc["default"]
        length = row["length"] / (3.92 * row["rmse"])
        figures = [row["coverage"], length, row["warns"], row["silent miss"]]
        other = means.loc["balancing"]
        lines.append([f"`{name}`", *figures, other["rmse"] / row["rmse"], other["coverage"]])
    header = ["Panel", "Coverage", "Length / ideal", "Warns", "Misses without a warning"]
    header += ["Balancing: RMSE / default's", "Its coverage"]
    print(tabulate(lines, header, "github", floatfmt=".3f"))


if __name__ == "__main__":
    main()
