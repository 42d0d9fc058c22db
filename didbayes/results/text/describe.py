"""Say what a fit really used, in the words that summaries and tables print."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from didbayes.arrays import Flags
from didbayes.data.dataset import Dataset
from didbayes.data.design import Shape
from didbayes.data.spec import Spec
from didbayes.errors import count, listing
from didbayes.estimators.shared.columns import varies
from didbayes.estimators.shared.options import GIVEN, BayesOptions, Options
from didbayes.joint.inference import Inference
from didbayes.results.about import About
from didbayes.results.diagnostics import Diagnostics

_BAYES = {"dr": ("DR Bayes", "doubly robust"), "or": ("OR Bayes", "outcome regression")}
_CLASSIC = {
    "dr": ("DR", "doubly robust (Sant'Anna and Zhao)"),
    "dr_improved": ("Improved DR", "improved doubly robust (Sant'Anna and Zhao)"),
    "or": ("OR", "linear outcome regression"),
    "ipw": ("IPW", "Hajek inverse probability weighting"),
    "twfe": ("TWFE", "two-way fixed effects"),
    "dml": ("DML", "double machine learning"),
}
_LOG_OF_ONE_MORE = r"\blog1p\(|\blog\((1(\.0*)?\+.*|.*\+1(\.0*)?)\)"
Fact = tuple[str, str]


class Context(NamedTuple):
    """What was asked for, and the units that the fit `used`."""

    data: Dataset
    spec: Spec
    options: Options
    inference: Inference
    used: Flags
    progress: bool | str


def describe_fit(
    context: Context,
    diagnostics: Diagnostics,
    references: dict[float, float],
    notices: list[str],
    switches: tuple[list[Fact], list[str]] | None = None,
) -> About:
    """`switches` are the facts and notes of a treatment that rises and falls."""
    data, spec, options, inference, used, progress = context
    account, bayesian = data.account, isinstance(options, BayesOptions)
    short, long = (_BAYES if bayesian else _CLASSIC)[options.method]
    if spec.trends == "synthetic" and not bayesian:
        short, long = "SDID", "synthetic difference-in-differences (Arkhangelsky and others)"
    figures, gaps = diagnostics.figures, np.diff(data.periods)
    facts = [
        ("Design", _design(data, diagnostics)),
        *_estimand(context),
        ("Outcome", data.outcome_name + _differencing(spec)),
        ("Covariates", listing(dict.fromkeys(data.column_terms), 12) or "none"),
        *(_timing(data) if options.method != "twfe" else []),
        *_trends(spec),
        ("Method", _method(long, options, figures, spec.trends)),
        ("Inference", inference.label),
        *(switches[0] if switches else _controls(data, spec) if diagnostics.by_cohort else []),
        *_sizes(context),
        *_groups(context, diagnostics),
        *_settings(context, figures),
        ("Rows in", f"{account.rows_in:,} ({count(account.units_in, 'unit')})"),
        ("Rows dropped", f"{sum(loss.rows for loss in account.losses):,}"),
        *(
            ("", f"{count(loss.rows, 'row')}, {count(loss.units, 'unit')}: {loss.reason}")
            for loss in account.losses
        ),
    ]
    blank_rows = data.rows[used & data.blank_cohorts]
    return About(
        bayesian=bayesian,
        method=short,
        inference=inference.name,
        inference_label=inference.label,
        formula=spec.formula,
        outcome=data.outcome_name,
        columns=data.column_names,
        terms=list(dict.fromkeys(data.column_terms)),
        time_name=str(spec.time),
        labels=data.labels,
        references=references,
        step=float(gaps.min()),
        counted=data.counted,
        differenced=spec.differenced,
        settings=_distinctions(data, spec, options),
        units=int(used.sum()),
        clusters=len(_cluster_sizes(context)),
        rows_in=account.rows_in,
        units_in=account.units_in,
        losses=account.losses,
        blank_cohorts=(int(account.kept[blank_rows[blank_rows >= 0]].sum()), len(blank_rows)),
        facts=facts,
        notes=[
            *(switches[1] if switches else []),
            *inference.notes(_cluster_sizes(context)),
            *_notes(context, figures),
        ],
        warnings=tuple(dict.fromkeys(notices)),
        seed=options.seed,
        progress=progress,
        trends=spec.trends,
    )


def _distinctions(data: Dataset, spec: Spec, options: Options) -> dict[str, str]:
    kind = "Panel" if spec.panel else "Cross-sections"
    return {
        "Design": f"{kind}, triple difference" if data.design.triple else kind,
        "Trends": spec.trends.capitalize(),
        "Exposure": str(spec.exposure or "No"),
        "Effect": "In levels",
        "Controls": spec.control_group.replace("_", " ").capitalize(),
        "Carryover": "No" if spec.carryover is None else str(spec.carryover).capitalize(),
        "Per unit of treatment": "No",
        "Anticipation": str(spec.anticipation),
        "Weights": "No" if spec.weights is None else str(spec.weights),
        "Trimming": f"{options.trim:g}" if options.trim else "No",
    }


def _cluster_sizes(context: Context) -> Any:
    sizes = np.bincount(context.data.clusters[context.used])
    return sizes[sizes > 0]


def _range(values: pd.Series) -> str:
    low, high = int(values.min()), int(values.max())
    return f"{low:,}" if low == high else f"{low:,} to {high:,}, by cell"


def _design(data: Dataset, diagnostics: Diagnostics) -> str:
    design = data.design.name
    if data.design.switching:
        design += f": {len(data.periods)} periods"
    elif data.design.staggered:
        design += f": {count(len(data.treated_cohorts()), 'cohort')}, {len(data.periods)} periods"
    if diagnostics.by_cohort:
        estimated, planned = len(diagnostics.estimated), len(diagnostics.table)
        design += f", {count(estimated, 'cell')}"
        design += f" ({planned - estimated} more skipped)" if planned > estimated else ""
    return design


def _estimand(context: Context) -> list[Fact]:
    design, variation, options = context.data.design, context.data.variation, context.options
    facts = []
    if not design.has_one_comparison and options.method != "twfe":
        who = (
            f"the treated group's eligible units ({context.spec.eligible})"
            if design.triple
            else "the treated"
        )
        when = (
            ""
            if design.panel
            else " of the cell's period"
            if design.staggered
            else " of the later period"
        )
        if options.pools_periods(design):
            when = " of both periods, taking the mix of covariates to be stable"
        facts.append(("Estimand", f"the effect on {who}{when}"))
    if variation is not None:
        method = "dose_response()" if variation.is_dose else "heterogeneity()"
        facts.append(("Dose" if variation.is_dose else "By", f"{variation.name}; see {method}"))
    return facts


def _timing(data: Dataset) -> list[Fact]:
    """When the covariates are read, where the data leave a choice."""
    if not data.column_names or not data.design.panel or data.design.shape is Shape.WIDE:
        return []
    lines = ["read in each cell's base period"]
    if data.over_time.factors:
        lines.append("change(x) is x in the cell's period, less x in its base period")
    if data.over_time.longest_lag:
        lines.append("lag(x, k) is x, k - 1 periods before the base period")
    return [("", line) for line in lines]


def _trends(spec: Spec) -> list[Fact]:
    if spec.trends == "synthetic":
        leads = "each from the periods before it"
        if spec.base_period == "universal":
            leads = "of the last third of the past, from the periods before that"
        return [
            ("Trends", "synthetic: alike among units with like histories"),
            ("", f"the leads are forecasts {leads}"),
        ]
    per = "" if spec.exposure is None else f" per {spec.exposure}"
    growth = f"proportional: both arms' means{per} grow by the same factor; see relative()"
    return [("Trends", growth)] * (spec.trends == "proportional")


def _groups(context: Context, diagnostics: Diagnostics) -> list[Fact]:
    cells = diagnostics.estimated
    if context.data.design.has_one_comparison or not diagnostics.blocks:
        return []
    sizes = {"target": cells["n_treated"]} | {
        c[2:-1]: cells[c] for c in cells if c.startswith("n[")
    }
    lines = [f"{name}: {_range(values)}" for name, values in sizes.items()]
    return [("" if number else "Groups", line) for number, line in enumerate(lines)]


def _differencing(spec: Spec) -> str:
    if not spec.panel:
        return " (in levels)"
    if spec.time is None:
        return " (used as given)"
    if spec.trends == "proportional":
        return " (in levels)"
    return " (first differences, summed)" if spec.differenced else " (differenced over time)"


def _learner_name(choice: Any) -> str:
    if isinstance(choice, str):
        return "known" if choice == GIVEN else choice
    return "forest" if choice is None else type(choice).__name__


def _method(name: str, options: Options, figures: Any, trends: str) -> str:
    plain = figures.covariates_used is not None and not figures.covariates_used.any()
    if plain and trends != "synthetic":
        contrast = "difference of means" if trends == "parallel" else "ratio of ratios"
        return f"{name}; with no covariates, a {contrast}"
    if trends == "proportional" and not isinstance(options, BayesOptions):
        name = {"dr": "doubly robust", "or": "outcome regression"}.get(options.method, name)
        return name + ", log-linear growth" * (options.method != "ipw")
    parts = [name]
    if isinstance(options, BayesOptions):
        solvers = " and ".join(sorted(set(figures.solver) - {"none"})).replace("_", "-")
        family = "" if options.family == "gaussian" else f"{options.family} likelihood, "
        kernel = f"{options.gp.chosen_kernel().label} kernel"
        parts.append(f"Gaussian process ({family}{kernel}, {solvers})")
    if options.method == "dml" or (isinstance(options, BayesOptions) and options.method == "dr"):
        parts += [
            f"{_learner_name(options.propensity)} propensity",
            f"{_learner_name(options.pilot)} pilot",
        ]
    return ", ".join(parts)


def _controls(data: Dataset, spec: Spec) -> list[Fact]:
    anticipation = f", anticipation {spec.anticipation}" if spec.anticipation else ""
    controls = spec.control_group.replace("_", " ")
    if data.last_cohort_is_control and spec.control_group == "never_treated":
        controls = "the last cohort (none is never treated)"
    base = f"; {spec.base_period} base period" * (spec.trends != "synthetic")
    return [("Controls", f"{controls}{base}{anticipation}")]


def _sizes(context: Context) -> list[Fact]:
    data, spec, used = context.data, context.spec, context.used
    units, treated = int(used.sum()), int((used & np.isfinite(data.cohorts)).sum())
    role = "treated" if data.design.has_one_comparison else "in treated groups"
    role, others = ("switch", "never do") if data.design.switching else (role, "controls")
    facts = [("Units", f"{units:,} ({treated:,} {role}, {units - treated:,} {others})")]
    if blank := int((used & data.blank_cohorts).sum()):
        facts += [("", f"never treated because {spec.cohort!r} is missing: {count(blank, 'unit')}")]
    clustered_by = spec.cluster or (not spec.panel and spec.unit) or "each unit"
    return [*facts, ("Clusters", f"{len(_cluster_sizes(context)):,} ({clustered_by})")]


def _settings(context: Context, figures: Any) -> list[Fact]:
    options, facts = context.options, []
    if context.spec.weights is not None:
        facts.append(("Weights", str(context.spec.weights)))
    if figures.folds is not None and (figures.folds.max() > 1 or options.folds != "auto"):
        facts.append(("Folds", _range(figures.folds)))
    if options.trim:
        facts.append(("Trimming", f"scores above {1 - options.trim:g}"))
    if context.inference.simulated:
        facts.append(("Draws", f"{options.draws:,} (seed {options.seed})"))
    return facts


def _notes(context: Context, figures: Any) -> list[str]:
    data, options, notes = context.data, context.options, []
    if data.over_time.outcome_lags:
        left_out = context.spec.base_period == "universal" and data.design.staggered
        notes.append(
            "A lag of the outcome replaces parallel trends by another assumption: that treatment "
            "is as good as random among units with the same earlier outcome and covariates."
            + " A lead whose period is among those lags is zero by construction, and is left out."
            * left_out
        )
    in_logs = re.search(_LOG_OF_ONE_MORE, data.outcome_name.replace(" ", ""))
    if (
        in_logs
        and context.spec.trends == "parallel"
        and (data.outcomes[:, int(context.spec.time is None) :] == 0).any()
    ):
        notes.append(
            "The outcome has zeros, so an effect on log(1 + y) depends on the units of y and is no "
            "percentage. In a long panel, y itself with trends='proportional' gives one, "
            "through relative()."
        )
    if options.trim and figures.trimmed.any():
        notes.append(
            f"Trimming removed {_range(figures.trimmed)} units; the effect is that on the rest."
        )
    if figures.scores_capped is not None and figures.scores_capped.any():
        notes.append(f"Propensity scores capped at 0.99: {_range(figures.scores_capped)}.")
    if options.method == "twfe" and len(data.treated_cohorts()) > 1:
        notes.append(
            "With staggered adoption and effects that vary, TWFE need not estimate the ATT."
        )
    absorbed = [] if data.absorbed is None else data.absorbed.columns.tolist()
    if data.absorbed is not None:
        notes.append(
            f"{listing(data.absorbed.terms)} stands for fixed effects: each level is compared with "
            "itself, as differences over time do in a panel."
        )
    columns = len(data.column_names) - len(absorbed)
    if figures.covariates_used is not None and (most := figures.covariates_used.max()) < columns:
        constant = np.array([not varies(own[~np.isnan(own)]) for own in data.covariates.T])
        constant[[*absorbed, *data.over_time.factors]] = False
        names = listing(np.array(data.column_names)[constant])
        notes.append(
            f"{most:.0f} of {columns} design columns are used; the rest are constant among the "
            f"controls or duplicate another{f' ({names})' if names else ''}."
        )
    return notes
