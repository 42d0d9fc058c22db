"""Measure the intervals on placebo laws in real panels, beside the classical estimator's.

    python examples/placebo_study.py --jobs 2

Replications are saved under output/, so a run can be stopped and resumed.
"""

import argparse
from pathlib import Path

import placebo_panels
from coverage_study import classical
from tabulate import tabulate

from didbayes import DataError, simulate

COUNTY_PANELS = ("minwage", "medicaid")


def event_study_checks(fit, data):
    """Whether the band and each interval hold zero, and whether the pre-trend check rejects."""
    event = fit.aggregate("event")
    band, interval = event.conf_int(simultaneous=True), event.conf_int()
    checks = dict((interval[0] <= 0) & (interval[1] >= 0))
    checks["band"] = ((band[0] <= 0) & (band[1] >= 0)).all()
    try:
        return checks | {"rejects": fit.pretrend_test().pvalue < 0.05}
    except DataError:
        return checks


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    placebo_panels.add_arguments(parser)
    parser.add_argument("--replications", type=int, help="default: 500, or 300 for counties")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("output/placebo"))
    arguments = parser.parse_args()
    lines = []
    for name, design in placebo_panels.designs(arguments):
        study = simulate.monte_carlo(
            design,
            {"default": {}, "classical": classical},
            replications=arguments.replications or (300 if name in COUNTY_PANELS else 500),
            statistics=event_study_checks,
            checkpoint=arguments.output / f"{name}.jsonl",
            n_jobs=arguments.jobs,
        ).summary()
        ours, theirs = study.loc["default"], study.loc["classical"]
        figures = {
            "RMSE / classical": ours["rmse"] / theirs["rmse"],
            "Coverage": ours["coverage"],
            "Length / ideal": ours["length"] / (3.92 * ours["rmse"]),
            "Band": ours["band"],
            "Worst event time": ours.filter(regex=r"^ATT.*\)$").min(),
            "Check rejects": ours.get("rejects"),
            "Classical coverage": theirs["coverage"],
            "Classical band": theirs["band"],
        }
        lines.append({"Panel": name, "Reps": int(ours["replications"])} | figures)
    print(tabulate(lines, "keys", "github", floatfmt=".3f"))


if __name__ == "__main__":
    main()
