"""Regenerate the simulation tables of Breunig, Liu and Yu, beside the printed figures.

    python examples/replicate_paper.py 1 A3 --jobs 2

Replications are saved under output/, so a run can be stopped and resumed. paper_figures.csv holds
the figures printed in the paper; a star marks one of ours that differs from it by more than three
Monte Carlo standard errors of the difference.
"""

import argparse
import re
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold
from tabulate import tabulate

from didbayes import GP, did_bayes, did_classic, simulate

PAPER = pd.read_csv(Path(__file__).with_name("paper_figures.csv"), dtype={"table": str})
PAPER_REPLICATIONS = 1000
VARIANTS = {
    "5": {"errors": "clustered"},
    "A3": {"errors": "chi_squared"},
    "A4": {"errors": "heteroskedastic"},
    "A5": {"weak_overlap": True},
}
TITLES = {
    "1": "n = 1,000",
    "2": "n = 2,000",
    "3": "other pilots",
    "4": "DGP 5",
    "5": "clustered errors",
    "A1": "Bayesian bootstrap of the parametric estimators",
    "A2": "strength of the prior adjustment",
    "A3": "chi-squared errors",
    "A4": "heteroskedastic errors",
    "A5": "weak overlap, trimmed at 0.01",
}
LEARNERS = {"RF": "forest", "NN": "neural_net", "GP": "gp"}
PARAMETRIC = {"DR": "dr_improved", "OR": "or", "IPW": "ipw"}
FIGURES = ["bias", "rmse", "coverage", "length"]


def forest_scores(covariates, treat, clusters, cross_fitted):
    """What propensity="forest" fits, made once for all the rows and designs that share it."""
    forest = RandomForestClassifier(100, min_samples_leaf=10, random_state=0)
    if not cross_fitted:
        fitted = forest.set_params(oob_score=True).fit(covariates, treat)
        return {"propensity": fitted.oob_decision_function_[:, 1]}
    splitter = StratifiedKFold(5) if clusters is None else StratifiedGroupKFold(5)
    scores, folds = np.empty(len(treat)), np.empty(len(treat), dtype=int)
    for fold, (train, test) in enumerate(splitter.split(covariates, treat, clusters)):
        fitted = forest.fit(covariates[train], treat[train])
        scores[test], folds[test] = fitted.predict_proba(covariates[test])[:, 1], fold
    return {"propensity": scores, "folds": folds}


def hyperparameters(data, seed, known={}):  # noqa: B006 (it remembers the last data set)
    """They depend on the controls alone, so one search serves all the rows."""
    key = (seed, data["dy"].sum())
    if key not in known:
        options = {"method": "or", "inference": "model", "draws": 100}
        fit = did_bayes(data.attrs["formula"], data, treat="treat", **options)
        row = fit.diagnostics.iloc[0]
        known.clear()
        known[key] = {
            "lengthscales": list(row.filter(like="lengthscale")),
            "signal_sd": row["signal_sd"],
            "noise_sd": row["noise_sd"],
        }
    return known[key]


def estimate(method, trim, cache, data, seed):
    """Fit the row of the paper's tables that has this name."""
    words = re.split(r"[ ,-]+", method)
    options = data.attrs["columns"] | {"seed": seed, "trim": trim, "progress": False}
    if "FS" in words or "true" in words:
        options["folds"] = 1
    if "true" in words:
        options["propensity"] = data["score"]
    elif words[0] == "DML" or words[2:3] == ["RF"]:
        arrays = data.filter(regex=r"^x\d").to_numpy(), data["treat"].to_numpy()
        clusters = data["cluster"].to_numpy() if "cluster" in data else None
        options |= joblib.Memory(cache, verbose=0).cache(forest_scores)(
            *arrays, clusters, "FS" not in words
        )
    formula = data.attrs["formula"]
    if words[0] == "DML":
        return did_classic(formula, data, method="dml", pilot=LEARNERS[words[2]], **options)
    if "bootstrap" in words:
        options |= {"inference": "bayesian_bootstrap", "draws": 1000}
    if "Bayes" not in words:
        return did_classic(formula, data, method=PARAMETRIC[words[0]], **options)
    if "pilot" in words:
        options["pilot"] = LEARNERS[words[-2]]
    prior = {} if trim else hyperparameters(data, seed)
    gp = GP(**prior, adjustment=float(words[-1]) if "adjustment" in words else 1.0)
    return did_bayes(formula, data, method=words[0].lower(), inference="model", gp=gp, **options)


def replicate(table, dgp, n, printed, arguments):
    """Our figures for one design of one table, by method."""
    variant = VARIANTS.get(table, {})
    name = "-".join(map(str, [arguments.version, dgp, n, *variant.values()])).replace(
        "True", "weak_overlap"
    )
    trim = 0.01 if table == "A5" else None
    counts = {}
    for method in printed["method"]:
        headline = table == "1" and re.fullmatch("OR Bayes|DR Bayes logit( FS)?", method)
        counts.setdefault(arguments.replications or (500 if headline else 100), []).append(method)
    return pd.concat(
        simulate.monte_carlo(
            partial(simulate.paper_dgp, dgp, n, version=arguments.version, **variant),
            {m: partial(estimate, m, trim, arguments.output / "forests") for m in methods},
            replications=replications,
            checkpoint=arguments.output / f"{name}.jsonl",
            n_jobs=arguments.jobs,
        ).summary()
        for replications, methods in counts.items()
    )


def differs(ours, printed, figure):
    """Whether a figure is more than three standard errors from the paper's, rounding aside."""
    if figure == "coverage":
        pooled = np.average(
            [ours[figure], printed[figure]], weights=[ours["replications"], PAPER_REPLICATIONS]
        )
        error = np.sqrt(pooled * (1 - pooled) / ours["replications"])
    else:
        error = ours[f"{figure}_se"]
    error *= np.sqrt(1 + ours["replications"] / PAPER_REPLICATIONS)
    return abs(ours[figure] - printed[figure]) > 3 * error + 0.0005


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="+", choices=[*TITLES, "all"])
    parser.add_argument("--replications", type=int, help="default: 500 or 100, by row")
    parser.add_argument("--skip", default="^$", help="leave out methods that match this pattern")
    parser.add_argument(
        "--version",
        choices=["replication", "printed"],
        default="replication",
        help="of the covariates; see simulate.paper_dgp",
    )
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("output/paper"))
    arguments = parser.parse_args()
    for table in TITLES if "all" in arguments.tables else arguments.tables:
        wanted = PAPER[(PAPER["table"] == table) & ~PAPER["method"].str.contains(arguments.skip)]
        lines = []
        for (dgp, n), printed in wanted.groupby(["dgp", "n"]):
            figures = replicate(table, int(dgp), int(n), printed, arguments)
            for _, row in printed.iterrows():
                ours = figures.loc[row["method"]]
                cells = [
                    f"{ours[f]:.3f}{'*' * int(differs(ours, row, f))} ({row[f]:.3f})"
                    for f in FIGURES
                ]
                design = f"n = {n:,}" if table == "4" else dgp
                lines.append([design, row["method"], int(ours["replications"]), *cells])
        header = ["DGP", "Method", "Reps", "Bias", "RMSE", "Coverage", "Length"]
        print(f"### Table {table}: {TITLES[table]}\n")
        print(tabulate(lines, header, "github", disable_numparse=True), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
