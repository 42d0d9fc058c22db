"""Measure the randomization test's size, and `power()`, on real panels with made-up policies.

    python examples/robustness_study.py --jobs 2

Two fifths of the units adopt, at random and at one of three dates. Replications are saved under
output/, so a run can be stopped and resumed.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

from joint_study import COLUMNS, made_up_policy, real_panels
from tabulate import tabulate

from didbayes import DidBayesWarning, simulate

# With so many, a p-value of 0.05 is attainable, and the test is exact at that level.
PERMUTATIONS = 19
LAST_PERIODS = 5
TESTS = [("castle", "y ~ 1"), ("driving", "y ~ 1"), ("castle", "y ~ other")]
# In standard deviations of the outcome's yearly change.
EFFECTS = {"castle": [0.3, 0.6], "driving": [0.4, 0.8], "wagepan": [0.1, 0.2]}


def policy(outcomes, formula, effect, seed):
    data = made_up_policy([outcome[:, -LAST_PERIODS:] for outcome in outcomes], None, seed)
    data["y"] += effect * (data["event"] >= 0)
    data.attrs = {"true_effect": effect, "formula": formula, "columns": COLUMNS, "seed": seed}
    return data


def rejects(fit, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DidBayesWarning)
        # The test is exact over random permutations, and not for one fixed set of them.
        test = fit.randomization_test(PERMUTATIONS, seed=data.attrs["seed"] % 2**31)
    return {"rejects": test.pvalue <= 0.05}


def power(fit, data):
    return {"power": fit.aggregate().power(data.attrs["true_effect"]).item()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("output/robustness"))
    arguments = parser.parse_args()
    panels = real_panels(None)

    def study(panel, formula, effect, statistics):
        summary = simulate.monte_carlo(
            partial(policy, panels[panel], formula, effect),
            replications=arguments.replications,
            statistics=statistics,
            checkpoint=arguments.output / f"{panel}-{formula.split()[-1]}-{effect}.jsonl",
            n_jobs=arguments.jobs,
        ).summary()
        return summary.iloc[0]

    powers = [
        [f"`{panel}`", effect, *study(panel, "y ~ 1", effect, power)[["power", "rejection_rate"]]]
        for panel, effects in EFFECTS.items()
        for effect in effects
    ]
    header = ["Panel", "Effect", "Mean `power()`", "Rejection rate"]
    print(tabulate(powers, header, "github", floatfmt=".3f"), flush=True)
    sizes = [
        [f"`{panel}`", f"`{formula}`", study(panel, formula, 0.0, rejects)["rejects"]]
        for panel, formula in TESTS
    ]
    print(tabulate(sizes, ["Panel", "Formula", "Rejects"], "github", floatfmt=".3f"))


if __name__ == "__main__":
    main()
