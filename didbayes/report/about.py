"""What a fit really used, in the words that summaries and tables print."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from didbayes.arrays import Flags, Ints
from didbayes.errors import count, listing
from didbayes.estimators.design import varies
from didbayes.estimators.options import GIVEN, BayesOptions, Options
from didbayes.panel.account import Loss
from didbayes.panel.plan import Plan
from didbayes.panel.spec import Spec
from didbayes.posterior.aggregate import event_time

_BAYES = {"dr": ("DR Bayes", "doubly robust"), "or": ("OR Bayes", "outcome regression")}
_CLASSIC = {
    "dr": ("DR", "doubly robust (Sant'Anna and Zhao)"),
    "dr_improved": ("Improved DR", "improved doubly robust (Sant'Anna and Zhao)"),
    "or": ("OR", "linear outcome regression"),
    "ipw": ("IPW", "Hajek inverse probability weighting"),
    "twfe": ("TWFE", "two-way fixed effects"),
    "dml": ("DML", "double machine learning"),
}


@dataclass(frozen=True)
class Model:
    """The model of a fit, under the names that statsmodels' table makers read.

    Attributes
    ----------
    formula : str
    endog_names : str
        The outcome.
    exog_names : list of str
        The terms that the result has estimates for.
    exog_columns : list of str
        The columns of the design matrix.
    """

    formula: str
    endog_names: str
    exog_names: list[str]
    exog_columns: list[str]


@dataclass(frozen=True, kw_only=True)
class About:
    """Facts about a fit that its aggregates share."""

    bayesian: bool
    method: str
    inference: str
    formula: str
    outcome: str
    columns: list[str]
    terms: list[str]
    time_name: str
    labels: dict[float, Any]
    references: dict[float, float]
    """Under a universal base: each cohort's reference period."""
    step: float
    """The smallest gap between periods."""
    has_gaps: bool
    units: int
    clusters: int
    rows_in: int
    units_in: int
    losses: list[Loss]
    blank_cohorts: tuple[int, int]
    """The rows and units whose missing cohort made them controls."""
    facts: list[tuple[str, str]]
    notes: list[str]
    warnings: tuple[str, ...]

    @property
    def spread_name(self) -> str:
        return "Posterior s.d." if self.bayesian else "Standard error"

    @property
    def interval_name(self) -> str:
        return "credible" if self.bayesian else "confidence"

    def reference_events(self) -> dict[float, float]:
        return {g: float(event_time(np.array(g), np.array(b))) for g, b in self.references.items()}


def describe_fit(
    spec: Spec, plan: Plan, options: Options, used: Flags, table: pd.DataFrame, notices: list[str]
) -> About:
    """Collect the facts once the cells are fitted; `used` marks the units that are in any."""
    panel, account = plan.panel, plan.panel.account
    cells = table[table["skipped"].isna()]
    bayesian = isinstance(options, BayesOptions)
    short, long = (_BAYES if bayesian else _CLASSIC)[options.method]
    treated = int((used & np.isfinite(panel.cohorts)).sum())
    clusters = len(np.unique(panel.clusters[used]))
    dropped = sum(loss.rows for loss in account.losses)
    blank = used & panel.blank_cohorts
    blank_rows = panel.rows[blank]
    blank_line = f"never treated because {spec.cohort!r} is missing: {count(blank.sum(), 'unit')}"
    facts = [
        ("Design", _design(plan, cells, len(table))),
        ("Outcome", panel.outcome_name + _differencing(spec)),
        ("Covariates", listing(dict.fromkeys(panel.column_terms), 12) or "none"),
        ("Method", _method(long, options, cells)),
        ("Inference", options.inference.replace("bayesian_", "Bayesian ")),
        *_comparison(spec, plan, options),
        ("Units", f"{used.sum():,} ({treated:,} treated, {used.sum() - treated:,} controls)"),
        *([("", blank_line)] if blank.any() else []),
        ("Clusters", f"{clusters:,} ({spec.cluster or 'each unit'})"),
        *([("Weights", str(spec.weights))] if spec.weights is not None else []),
        *([("Folds", _range(cells["folds"]))] if "folds" in cells else []),
        *([("Trimming", f"scores above {1 - options.trim:g}")] if options.trim else []),
        *(
            []
            if options.inference == "analytic"
            else [("Draws", f"{options.draws:,} (seed {options.seed})")]
        ),
        ("Rows in", f"{account.rows_in:,} ({count(account.units_in, 'unit')})"),
        ("Rows dropped", f"{dropped:,}"),
        *(
            ("", f"{count(x.rows, 'row')}, {count(x.units, 'unit')}: {x.reason}")
            for x in account.losses
        ),
    ]
    gaps = np.diff(panel.periods)
    universal = spec.base_period == "universal"
    estimated = {g for g in plan.bases if (used & (panel.cohorts == g)).any()}
    return About(
        bayesian=bayesian,
        method=short,
        inference=options.inference,
        formula=spec.formula,
        outcome=panel.outcome_name,
        columns=panel.column_names,
        terms=list(dict.fromkeys(panel.column_terms)),
        time_name=str(spec.time),
        labels=panel.labels,
        references={g: float(panel.periods[plan.bases[g]]) for g in estimated if universal},
        step=float(gaps.min()),
        has_gaps=not np.allclose(gaps, gaps.min()),
        units=int(used.sum()),
        clusters=clusters,
        rows_in=account.rows_in,
        units_in=account.units_in,
        losses=account.losses,
        blank_cohorts=(int(account.kept[blank_rows[blank_rows >= 0]].sum()), int(blank.sum())),
        facts=facts,
        notes=_notes(spec, plan, options, cells, panel.clusters[used]),
        warnings=tuple(dict.fromkeys(notices)),
    )


def _range(values: pd.Series) -> str:
    low, high = int(values.min()), int(values.max())
    return f"{low:,}" if low == high else f"{low:,} to {high:,}, by cell"


def _design(plan: Plan, cells: pd.DataFrame, planned: int) -> str:
    shape = plan.panel.shape
    if shape != "staggered":
        return "one row per unit" if shape == "cross_section" else "two periods"
    design = f"staggered: {count(len(plan.cohorts), 'cohort')}, {len(plan.panel.periods)} periods"
    if "cohort" not in cells:
        return design
    skipped = f" ({planned - len(cells)} more skipped)" if planned > len(cells) else ""
    return f"{design}, {count(len(cells), 'cell')}{skipped}"


def _differencing(spec: Spec) -> str:
    if spec.time is None:
        return " (used as given)"
    return " (first differences, summed)" if spec.differenced else " (differenced over time)"


def _learner_name(choice: Any) -> str:
    if isinstance(choice, str):
        return "known" if choice == GIVEN else choice
    return "forest" if choice is None else type(choice).__name__


def _method(name: str, options: Options, cells: pd.DataFrame) -> str:
    if "covariates_used" in cells and not cells["covariates_used"].any():
        return f"{name}; with no covariates, a difference of means"
    parts = [name]
    if isinstance(options, BayesOptions):
        solvers = " and ".join(sorted(set(cells["solver"]) - {"none"})).replace("_", "-")
        family = "" if options.family == "gaussian" else f"{options.family} likelihood, "
        parts.append(f"Gaussian process ({family}{solvers})")
    if options.method == "dml" or (isinstance(options, BayesOptions) and options.method == "dr"):
        parts += [
            f"{_learner_name(options.propensity)} propensity",
            f"{_learner_name(options.pilot)} pilot",
        ]
    return ", ".join(parts)


def _comparison(spec: Spec, plan: Plan, options: Options) -> list[tuple[str, str]]:
    if plan.panel.shape != "staggered" or options.method == "twfe":
        return []
    anticipation = f", anticipation {spec.anticipation}" if spec.anticipation else ""
    controls = spec.control_group.replace("_", " ")
    if plan.panel.last_cohort_is_control and spec.control_group == "never_treated":
        controls = "the last cohort (none is never treated)"
    return [("Controls", f"{controls}; {spec.base_period} base period{anticipation}")]


def _notes(
    spec: Spec, plan: Plan, options: Options, cells: pd.DataFrame, clusters: Ints
) -> list[str]:
    notes = []
    if options.inference == "model":
        notes.append("Model inference treats the controls as independent and equally noisy.")
        sizes = np.bincount(clusters)
        if np.ptp(sizes[sizes > 0]) > 0:
            notes.append("Under model inference clusters, not units, weigh equally in the effect.")
    if options.trim and cells["trimmed"].any():
        notes.append(
            f"Trimming removed {_range(cells['trimmed'])} units; the effect is that on the rest."
        )
    if "scores_capped" in cells and cells["scores_capped"].any():
        notes.append(f"Propensity scores capped at 0.99: {_range(cells['scores_capped'])}.")
    if options.method == "twfe" and len(plan.cohorts) > 1:
        notes.append(
            "With staggered adoption and effects that vary, TWFE need not estimate the ATT."
        )
    if "covariates_used" in cells:
        fewest, columns = int(cells["covariates_used"].max()), len(plan.panel.column_names)
        if fewest < columns:
            values = plan.panel.covariates
            constant = ~varies(values[~np.isnan(values).any(axis=1)])
            names = listing(np.array(plan.panel.column_names)[constant])
            notes.append(
                f"{fewest} of {columns} design columns are used; the rest are constant among the "
                f"controls or duplicate another{f' ({names})' if names else ''}."
            )
    return notes
