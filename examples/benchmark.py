"""Time didbayes and its peers side by side, on the paper's DGP 4 with 5,000 draws.

    python examples/benchmark.py all --data ../shared/data

It needs the "test" extra. The parts "panel" and "nsw" read medicaid_counties.csv and nsw_cps.csv
from the --data folder. A job under five seconds is timed as the median of five runs.
"""

import argparse
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from tabulate import tabulate

from didbayes import GP, did_bayes, simulate

DRAWS = 5000
COVARIATES = ["x1", "x2", "x3", "x4"]


def seconds(job):
    times = []
    while not times or (len(times) < 5 and min(times) < 5):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def ours(data, **options):
    return did_bayes(data.attrs["formula"], data, treat="treat", draws=DRAWS, **options)


def race(label, our_job, peer_job):
    our_time, peer_time = seconds(our_job), seconds(peer_job)
    figures = {
        "didbayes (s)": our_time,
        "Peer (s)": peer_time,
        "Peer / didbayes": peer_time / our_time,
    }
    return {"Job": label} | figures


def scikit_learn_job(data):
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

    controls, treated = (arm for _, arm in data.groupby("treat"))
    kernel = ConstantKernel() * RBF(np.ones(len(COVARIATES))) + WhiteKernel()
    model = GaussianProcessRegressor(kernel, normalize_y=True)
    functions = model.fit(controls[COVARIATES], controls["dy"]).sample_y(treated[COVARIATES], DRAWS)
    weights = np.random.default_rng(0).exponential(size=functions.shape)
    return np.average(treated[["dy"]].to_numpy() - functions, axis=0, weights=weights)


def doubleml_job(data):
    import doubleml
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

    frame = doubleml.DoubleMLDIDData(data, y_col="dy", d_cols="treat", x_cols=COVARIATES)
    doubleml.DoubleMLDID(frame, RandomForestRegressor(), RandomForestClassifier(), n_folds=5).fit()


def sklearn(arguments):
    for n in arguments.sizes or (1000, 2000, 8000):
        data = simulate.paper_dgp(4, n)
        label = f"OR against scikit-learn, n = {n:,}"
        yield race(label, partial(ours, data, method="or"), partial(scikit_learn_job, data))


def dml(arguments):
    for n in arguments.sizes or (1000, 100_000):
        data = simulate.paper_dgp(4, n)
        yield race(
            f"DR against DoubleML, n = {n:,}", partial(ours, data), partial(doubleml_job, data)
        )


def panel(arguments):
    from diff_diff import CallawaySantAnna

    data = pd.read_csv(arguments.data / "medicaid_counties.csv")
    outcome, covariates = (
        "crude_rate_20_64",
        ["perc_female", "perc_white", "perc_hispanic", "unemp_rate"],
    )
    columns = {"unit": "county_code", "time": "year"}

    def our_job():
        fit = did_bayes(
            f"{outcome} ~ {' + '.join(covariates)}", data, cohort="treat_year", **columns
        )
        fit.aggregate("event").conf_int(simultaneous=True)

    def peer_job():
        peer = CallawaySantAnna(n_bootstrap=DRAWS, base_period="universal", seed=0)
        peer.fit(
            data,
            outcome=outcome,
            first_treat="treat_year",
            covariates=covariates,
            aggregate="event_study",
            **columns,
        )

    yield race("Medicaid event study against diff-diff", our_job, peer_job)


def measure_alone(n):
    import resource

    warnings.simplefilter("ignore")
    data = simulate.paper_dgp(4, n)
    start = time.perf_counter()
    fit = ours(data)
    return {
        "Units": f"{n:,}",
        "Seconds": time.perf_counter() - start,
        "Peak memory (GiB)": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,  # Linux.
        "Rank": fit.diagnostics["rank"].item(),
        "Rank limit binds": fit.diagnostics["rank_limited"].item(),
        "Estimate": fit.params.item(),
        "S.d.": fit.bse.item(),
    }


def scaling(arguments):
    for n in arguments.sizes or (10_000, 100_000, 1_000_000):
        # A process of its own gives each size its own peak memory.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            yield process.submit(measure_alone, n).result()


def accuracy(arguments):
    for dgp in (1, 3, 4):
        fits = [
            [
                ours(simulate.paper_dgp(dgp, 6000, seed=seed), gp=GP(solver=s))
                for s in ("auto", "exact")
            ]
            for seed in range(3)
        ]
        yield {
            "DGP": dgp,
            "Largest gap (s.d.)": max(abs((a.params - e.params) / e.bse).item() for a, e in fits),
            "Largest gap in s.d. (%)": max(100 * abs(a.bse / e.bse - 1).item() for a, e in fits),
            "Largest rank": max(a.diagnostics["rank"].item() for a, _ in fits),
        }


def nsw(arguments):
    data = pd.read_csv(arguments.data / "nsw_cps.csv")
    formula = "I(re78 - re75) ~ age + educ + black + married + nodegree + hisp + re74"
    start = time.perf_counter()
    fit = did_bayes(formula, data, treat="experimental")
    yield {
        "Estimate": fit.params.item(),
        "S.d.": fit.bse.item(),
        "Seconds": time.perf_counter() - start,
    }


def main():
    # Scaling comes first, because a child process inherits its parent's peak memory.
    parts = {part.__name__: part for part in (scaling, panel, nsw, accuracy, dml, sklearn)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=[*parts, "all"])
    parser.add_argument("--sizes", type=int, nargs="+", help="numbers of units, for a quicker run")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in parts if "all" in arguments.parts else arguments.parts:
        rows = list(parts[name](arguments))
        print(f"{name}\n\n{tabulate(rows, 'keys', 'github', floatfmt='.2f')}\n", flush=True)


if __name__ == "__main__":
    main()
