"""A seeded, parallel and resumable Monte Carlo runner."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from didbayes import limits
from didbayes.api import did_bayes
from didbayes.errors import DataError, DidBayesWarning, check_integer
from didbayes.parallel import Workers
from didbayes.progress import progress_shown
from didbayes.recording import recorded_warnings, warning_guard
from didbayes.results.effects import Effects, check_alpha
from didbayes.results.fit import Fit
from didbayes.simulate.checkpoint import BOOKKEEPING, FIELDS, FORMAT, Checkpoint, format_of

Simulator = Callable[..., pd.DataFrame]
Estimator = Mapping[str, Any] | Callable[[pd.DataFrame, int], Effects]
Statistics = Callable[[Effects, pd.DataFrame], Mapping[str, float]]


@dataclass(frozen=True)
class MonteCarlo:
    """The outcome of a study.

    Attributes
    ----------
    replications : DataFrame
        One row per replication and estimator. A fit that the data refused has its ``error``.
    """

    replications: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """Bias, RMSE, coverage, interval length and the mean of each extra statistic.

        Returns
        -------
        DataFrame
            One row per estimator. A column ending in ``_se`` is a Monte Carlo standard error;
            ``failed`` counts the replications that are not in the figures. ``rejection_rate`` is
            how often the interval excludes zero: the power, where there is an effect.
        """
        groups = self.replications.groupby("estimator", sort=False)
        return pd.DataFrame.from_dict(
            {name: _summarise(rows) for name, rows in groups}, orient="index"
        )


def _summarise(rows: pd.DataFrame) -> dict[str, float]:
    fitted = rows[rows["error"].isna()]
    error = fitted["estimate"] - fitted["truth"]
    series = {
        "bias": error,
        "rmse": error**2,
        "coverage": (fitted["low"] <= fitted["truth"]) & (fitted["truth"] <= fitted["high"]),
        "length": fitted["high"] - fitted["low"],
    } | {name: fitted[name] for name in fitted if name not in FIELDS}
    figures: dict[str, float] = {"replications": len(fitted), "failed": len(rows) - len(fitted)}
    for name, values in series.items():
        figures |= {name: values.astype(float).mean(), f"{name}_se": values.astype(float).sem()}
    figures["rmse"] = np.sqrt(figures["rmse"])
    figures["rmse_se"] /= 2 * figures["rmse"] or 1.0  # The delta method.
    figures["warned"] = int((fitted["warnings"] > 0).sum())
    rejects = ((fitted["low"] > 0) | (fitted["high"] < 0)).astype(float)
    if "rejection_rate" not in figures:  # The user's own statistic may have that name.
        figures |= {"rejection_rate": rejects.mean(), "rejection_rate_se": rejects.sem()}
    return figures


def monte_carlo(
    design: Simulator,
    estimators: Mapping[str, Estimator] | None = None,
    *,
    replications: int = 500,
    alpha: float = 0.05,
    statistics: Statistics | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> MonteCarlo:
    """Fit estimators to many simulated data sets.

    Parameters
    ----------
    design : callable
        Takes ``seed=`` and returns a frame with the ``attrs`` of this module's designs; use
        ``functools.partial`` to set its other arguments.
    estimators : mapping, optional
        By name: options for `did_bayes`, or a function of the frame and a seed that returns a
        result. A staggered fit is judged by its overall effect. Defaults to `did_bayes` as it is.
    replications : int
        Replication r has the same data whatever the number of replications or workers.
    alpha : float
        Significance level; 0.05 gives 95% intervals.
    statistics : callable, optional
        Takes a result and its frame, and returns more numbers to average, by name.
    checkpoint : path, optional
        A file to which each replication is added as it ends. A later call with the same design and
        seed fits only what the file lacks.
    seed : int
    n_jobs : int, optional
        Workers over which joblib spreads the replications.
    progress : "auto" or bool
        As in `did_bayes`.

    Returns
    -------
    MonteCarlo
        With ``summary()`` and ``replications``.

    Examples
    --------
    >>> from didbayes import simulate
    >>> study = simulate.monte_carlo(simulate.weak_signal, {"OR": {"method": "or"}}, replications=5)
    >>> int(study.summary().loc["OR", "replications"])
    5
    """
    check_integer("replications", replications, 1, limits.REPLICATIONS)
    check_integer("seed", seed, 0)
    check_alpha(alpha)
    workers = Workers(n_jobs, progress)
    estimators = (
        {"did_bayes": {}} if estimators is None else {str(k): v for k, v in estimators.items()}
    )
    if not estimators:
        raise ValueError("estimators is empty.")
    path = None if checkpoint is None else Path(checkpoint)
    version = FORMAT if path is None else format_of(path)
    seed_of = partial(_seed_of, version, int(seed))
    first = design(seed=seed_of(0))
    if "true_effect" not in first.attrs:
        raise ValueError("The design's frame needs attrs['true_effect'].")
    store = path and Checkpoint(path, version, int(seed), alpha, first, estimators, statistics)
    records = {(r["replication"], r["estimator"]): r for r in (store.records if store else [])}
    missing = (
        (r, [name for name in estimators if (r, name) not in records]) for r in range(replications)
    )
    tasks = [task for task in missing if task[1]]
    run = partial(_replicate, design, estimators, statistics, alpha, seed_of)
    with warning_guard, progress_shown(progress, "simulating"):
        for new in workers.map(run, tasks, len(tasks), "replication"):
            records |= {(record["replication"], record["estimator"]): record for record in new}
            if store:
                store.append(new)
    table = pd.DataFrame([records[r, name] for r in range(replications) for name in estimators])
    table = table.reindex(columns=[*FIELDS, *(name for name in table if name not in FIELDS)])
    if statistics is None:
        # Stored statistics that the new fits lack would be averaged over only some of them.
        partial_extras = table[table["error"].isna()].iloc[:, len(FIELDS) :].isna().any()
        table = table.drop(columns=partial_extras.index[partial_extras]) if tasks else table
    if failed := int(table["error"].notna().sum()):
        example = table["error"].dropna().iloc[0]
        warnings.warn(
            f"{failed} fits failed and are left out, such as: {example}",
            DidBayesWarning,
            stacklevel=2,
        )
    return MonteCarlo(table)


def _seed_of(version: int, seed: int, replication: int) -> int:
    """Distinct 32-bit seeds, which every library takes. Format 1 was run on 63-bit ones."""
    if version == 1:
        return int(np.random.SeedSequence([seed, replication]).generate_state(1, np.uint64)[0]) >> 1
    start = int(np.random.SeedSequence(seed).generate_state(1)[0])
    return (start + replication * 2_654_435_761) % 2**32


def _replicate(
    design: Simulator,
    estimators: Mapping[str, Estimator],
    statistics: Statistics | None,
    alpha: float,
    seed_of: Callable[[int], int],
    task: tuple[int, list[str]],
) -> list[dict[str, Any]]:
    replication, names = task
    seed = seed_of(replication)
    data = design(seed=seed)
    records = []
    for name in names:
        record = {
            "replication": replication,
            "estimator": name,
            "truth": float(data.attrs["true_effect"]),
        }
        try:
            result = _fit(estimators[name], data, seed)
        except DataError as error:
            records.append(record | {"error": str(error)})
            continue
        effect = result.aggregate("simple") if isinstance(result, Fit) else result
        if len(effect.params) != 1:
            raise ValueError(f"The estimator {name!r} must return a fit or a single effect.")
        figures = effect.tidy(alpha).loc[0, ["estimate", "std_error", "conf_low", "conf_high"]]
        record |= dict(zip(("estimate", "sd", "low", "high"), map(float, figures), strict=True))
        extras = statistics(result, data) if statistics else {}
        if clash := set(extras) & {*FIELDS, *BOOKKEEPING, "bias", "rmse", "coverage", "length"}:
            raise ValueError(f"statistics returned names that are taken: {sorted(clash)}.")
        records.append(
            record | {"warnings": len(result.warnings)} | {k: float(v) for k, v in extras.items()}
        )
    return records


def _fit(estimator: Estimator, data: pd.DataFrame, seed: int) -> Effects:
    with recorded_warnings(DidBayesWarning):  # They are counted instead.
        if not isinstance(estimator, Mapping):
            return estimator(data, seed)
        defaults = {"formula": data.attrs["formula"], "seed": seed, "progress": False, "n_jobs": 1}
        return did_bayes(data=data, **(defaults | data.attrs["columns"] | dict(estimator)))
