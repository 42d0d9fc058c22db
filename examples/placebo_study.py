"""Measure the intervals on placebo laws in real panels, beside the classical estimator's.

    python examples/placebo_study.py --jobs 2

Replications are saved under output/, so a run can be stopped and resumed.
"""

import argparse
import warnings
from contextlib import suppress
from pathlib import Path

import placebo_panels
from coverage_study import classical
from tabulate import tabulate

from didbayes import DataError, DidBayesWarning, simulate


def holds_zero(limits):
    return (limits[0] <= 0) & (limits[1] >= 0)


def event_study_checks(fit, data):
    """Whether the band and each interval hold zero, and whether the pre-trend check rejects."""
    event = fit.aggregate("event")
    checks = dict(holds_zero(event.conf_int()))
    checks["band"] = holds_zero(event.conf_int(simultaneous=True)).all()
    with suppress(DataError):
        checks["rejects"] = fit.pretrend_test().pvalue < 0.05
    if fit.cov_type == "robust":
        checks |= trend_checks(fit, event)
    return checks


def trend_checks(fit, event):
    """The relaxed and the conditioned overall effects, where the leads allow them."""
    results = {"usual": event.overall}
    with suppress(DataError), warnings.catch_warnings():
        warnings.simplefilter("ignore", DidBayesWarning)
        results["conditioned"] = fit.condition_on_pretrends().aggregate("simple")
        results["relaxed"] = event.relax_parallel_trends().overall
    checks = {}
    for name, result in results.items():
        limits = result.conf_int().iloc[0]
        checks[f"{name} covers"], checks[f"{name} length"] = (
            holds_zero(limits),
            limits[1] - limits[0],
        )
        checks[f"{name} squared error"] = result.params.item() ** 2
    return checks


def trend_figures(ours):
    figures = {"Usual coverage": ours["usual covers"]}
    if "relaxed covers" in ours:
        figures["Relaxed coverage"] = ours["relaxed covers"]
        figures["Relaxed / usual length"] = ours["relaxed length"] / ours["usual length"]
    if "conditioned covers" in ours:
        figures["Conditioned coverage"] = ours["conditioned covers"]
        figures["Conditioned / usual RMSE"] = (
            ours["conditioned squared error"] ** 0.5 / ours["rmse"]
        )
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    placebo_panels.add_arguments(parser)
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("output/placebo"))
    parser.add_argument(
        "--adoption",
        choices=["covariates", "trend", "omitted"],
        default="covariates",
        help="the last two break parallel trends",
    )
    arguments = parser.parse_args()
    lines, trend_lines, parallel = [], [], arguments.adoption == "covariates"
    for name, design in placebo_panels.designs(arguments, arguments.adoption):
        study = simulate.monte_carlo(
            design,
            {"default": {}} | ({"classical": classical} if parallel else {}),
            replications=arguments.replications,
            statistics=event_study_checks,
            checkpoint=arguments.output / f"{name}-{arguments.adoption}.jsonl",
            n_jobs=arguments.jobs,
        ).summary()
        ours = study.loc["default"]
        label = {"Panel": name, "Reps": int(ours["replications"])}
        trend_lines.append(label | trend_figures(ours))
        if not parallel:
            continue
        theirs = study.loc["classical"]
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
        lines.append(label | figures)
    for table in (lines, trend_lines):
        print(tabulate(table, "keys", "github", floatfmt=".3f"), end="\n\n")


if __name__ == "__main__":
    main()
