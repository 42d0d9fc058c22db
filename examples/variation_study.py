"""Measure how often a band holds a whole curve of effects, by covariate and by dose.

    python examples/variation_study.py --jobs 2

Replications are saved under output/, so a run can be stopped and resumed.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from tabulate import tabulate

from didbayes import simulate

DESIGNS = {
    "two periods": {"n": 400},
    "staggered": {"n": 400, "periods": 3, "cohorts": (2, 3)},
    "40 clusters": {"n": 400, "clusters": 40},
}


def curve_checks(fit, data):
    """Whether the band holds the true curve, and whether the check of equality rejects at 5%."""
    by_dose = "dose" in data
    curve = fit.dose_response() if by_dose else fit.heterogeneity()
    treated = data[data["cohort"] > 0].sort_values("dose" if by_dose else "x1")
    truth = np.interp(curve.tidy()["at"], treated["dose" if by_dose else "x1"], treated["effect"])
    band = curve.conf_int(simultaneous=True)
    covered = ((band[0] <= truth) & (truth <= band[1])).all()
    return {"band": covered, "rejects": curve.equality_test().pvalue < 0.05}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--along", nargs="+", default=["covariate", "dose"])
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("output/variation"))
    arguments = parser.parse_args()
    lines = []
    for along in arguments.along:
        for name, settings in DESIGNS.items():
            line = {"Along": along, "Design": name}
            for shape in ("flat", "linear", "wavy"):
                study = simulate.monte_carlo(
                    partial(simulate.varying_effect, shape, along=along, **settings),
                    {"default": {"draws": 2000}},
                    replications=arguments.replications,
                    statistics=curve_checks,
                    checkpoint=arguments.output / f"{along}-{name.replace(' ', '-')}-{shape}.jsonl",
                    n_jobs=arguments.jobs,
                ).summary()
                line[f"Band, {shape}"] = study["band"].item()
                if shape != "linear":
                    line[f"Rejects, {shape}"] = study["rejects"].item()
            lines.append(line)
    print(tabulate(lines, "keys", "github", floatfmt=".3f"))


if __name__ == "__main__":
    main()
