"""Say what a fit really used, in the words that summaries and tables print."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from didbayes.arrays import Flags, Ints
from didbayes.data.account import Account
from didbayes.data.dataset import Dataset
from didbayes.data.spec import Spec
from didbayes.deferred import Deferred
from didbayes.errors import count, listing
from didbayes.estimators.shared.columns import varies
from didbayes.estimators.shared.options import GIVEN, BayesOptions, Options, pools_periods
from didbayes.joint.inference import Inference
from didbayes.results.about import PLAIN_SETTINGS, About
from didbayes.results.diagnostics import Diagnostics
from didbayes.support.checks import advise
from didbayes.support.features import FeatureSet

_BAYES = {"dr": ("DR Bayes", "doubly robust"), "or": ("OR Bayes", "outcome regression")}
_CLASSIC = {
    "dr": ("DR", "doubly robust (Sant'Anna and Zhao)"),
    "dr_improved": ("Improved DR", "improved doubly robust (Sant'Anna and Zhao)"),
    "or": ("OR", "linear outcome regression"),
    "ipw": ("IPW", "Hajek inverse probability weighting"),
    "twfe": ("TWFE", "two-way fixed effects"),
    "imputation": ("Imputation", "imputation (Borusyak, Jaravel and Spiess)"),
    "dml": ("DML", "double machine learning"),
}
_LOG_OF_ONE_MORE = r"\blog1p\(|\blog\((1(\.0*)?\+.*|.*\+1(\.0*)?)\)"
Fact = tuple[str, str]


class Context(NamedTuple):
    """What was asked for, the units that the fit `used`, and the `account` of the other rows."""

    data: Dataset
    features: FeatureSet
    options: Options
    inference: Inference
    used: Flags
    account: Account
    progress: bool | str

    @property
    def has_one_comparison(self) -> bool:
        return self.features.isdisjoint({"survey", "triple"})


def describe_fit(
    context: Context,
    diagnostics: Diagnostics,
    notices: list[str],
    references: dict[float, float],
    trend_facts: list[Fact],
    events: tuple[list[Fact], list[str]] | None = None,
) -> About:
    """`events` are the facts and notes of a treatment that rises and falls."""
    data, features, options, inference, used, account, progress = context
    spec = data.spec
    bayesian = "bayes" in features
    short, long = (_BAYES if bayesian else _CLASSIC)[options.method]
    if "synthetic" in features and not bayesian:
        short = "SDID"
        long = "synthetic difference-in-differences (Arkhangelsky and others)"
    event_facts, event_notes = events or ([], [])
    control_facts = _controls(data) if diagnostics.by_cohort and not events else []
    figures = diagnostics.figures
    gaps = np.diff(data.periods)
    facts = [
        ("Design", _design(data, diagnostics)),
        *_estimand(context),
        ("Outcome", data.outcome_name + _differencing(features)),
        ("Covariates", listing(dict.fromkeys(data.column_terms), 12) or "none"),
        *(_timing(data) if features.isdisjoint({"twfe", "imputation"}) else []),
        *trend_facts,
        ("Method", _method(long, options, figures, features)),
        ("Inference", inference.label),
        *event_facts,
        *control_facts,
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
    is_treated = used & np.isfinite(data.cohorts)
    treated = np.flatnonzero(is_treated if data.eligible is None else is_treated & data.eligible)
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
        settings=_distinctions(spec, options),
        units=int(used.sum()),
        clusters=len(_cluster_sizes(context)),
        treated_units=len(treated),
        mean_before=_mean_before(data, treated),
        pretrend_pvalue=Deferred.known(None),
        rows_in=account.rows_in,
        units_in=account.units_in,
        losses=account.losses,
        blank_cohorts=(int(account.kept[blank_rows[blank_rows >= 0]].sum()), len(blank_rows)),
        facts=facts,
        notes=[
            *event_notes,
            *inference.notes(_cluster_sizes(context)),
            *_notes(context, figures),
        ],
        warnings=tuple(dict.fromkeys(notices)),
        seed=inference.seed,
        identities=data.identities(used),
        progress=progress,
        features=features,
    )


def _mean_before(data: Dataset, treated: Ints) -> float | None:
    """Over all their rows before treatment and any anticipation, with the fit's weights."""
    if data.spec.features & {"one_row", "differenced"}:
        return None
    rows = data.rows[treated]
    periods = data.periods[data.periods_of(treated[:, None], np.arange(rows.shape[1]))]
    before = (rows >= 0) & (periods + data.spec.anticipation < data.cohorts[treated, None])
    weights = np.nan_to_num(data.weights[rows[before]])
    return (
        float(weights @ data.outcomes[treated][before] / weights.sum()) if weights.any() else None
    )


def _distinctions(spec: Spec, options: Options) -> dict[str, str]:
    kind = "Cross-sections" if "survey" in spec.features else "Panel"
    return PLAIN_SETTINGS | {
        "Design": f"{kind}, triple difference" if "triple" in spec.features else kind,
        "Trends": spec.trends.capitalize(),
        "Exposure": str(spec.exposure or "No"),
        "Controls": spec.control_group.replace("_", " ").capitalize(),
        "Carryover": "No" if spec.carryover is None else str(spec.carryover).capitalize(),
        "Anticipation": str(spec.anticipation),
        "Event window": _window(spec) or "No",
        "Weights": "No" if spec.weights is None else str(spec.weights),
        "Trimming": f"{options.trim:g}" if options.trim else "No",
    }


def _window(spec: Spec) -> str:
    return " to ".join(f"{end:g}" for end in spec.event_window or ())


def _cluster_sizes(context: Context) -> Any:
    sizes = np.bincount(context.data.clusters[context.used])
    return sizes[sizes > 0]


def _range(values: pd.Series) -> str:
    low = int(values.min())
    high = int(values.max())
    return f"{low:,}" if low == high else f"{low:,} to {high:,}, by cell"


def _design(data: Dataset, diagnostics: Diagnostics) -> str:
    features = data.spec.features
    names = {"triple": "triple differences", "survey": "repeated cross-sections"}
    design = ", ".join([*(names[name] for name in names if name in features), data.shape.value])
    if "switching" in features:
        design = f"a treatment that rises and falls: {len(data.periods)} periods"
    elif data.is_staggered:
        design += f": {count(len(data.treated_cohorts()), 'cohort')}, {len(data.periods)} periods"
    if diagnostics.by_cohort:
        estimated = len(diagnostics.estimated)
        planned = len(diagnostics.table)
        design += f", {count(estimated, 'cell')}"
        design += f" ({planned - estimated} more skipped)" if planned > estimated else ""
    return design


def _estimand(context: Context) -> list[Fact]:
    data = context.data
    features = context.features
    facts = []
    if not context.has_one_comparison and "twfe" not in features:
        who = "the treated"
        when = ""
        if "triple" in features:
            who = f"the treated group's eligible units ({data.spec.eligible})"
        if pools_periods(features):
            when = " of both periods, taking the mix of covariates to be stable"
        elif "survey" in features:
            when = " of the cell's period" if data.is_staggered else " of the later period"
        facts.append(("Estimand", f"the effect on {who}{when}"))
    if data.variation is not None:
        name, method = (
            ("By", "heterogeneity()") if "by" in features else ("Dose", "dose_response()")
        )
        facts.append((name, f"{data.variation.name}; see {method}"))
    return facts


def _timing(data: Dataset) -> list[Fact]:
    """When the covariates are read, where the data leave a choice."""
    if not data.column_names or data.spec.features & {"survey", "one_row"}:
        return []
    lines = ["read in each cell's base period"]
    if data.over_time.factors:
        lines.append("change(x) is x in the cell's period, less x in its base period")
    if data.over_time.longest_lag:
        lines.append("lag(x, k) is x, k - 1 periods before the base period")
    return [("", line) for line in lines]


def _groups(context: Context, diagnostics: Diagnostics) -> list[Fact]:
    cells = diagnostics.estimated
    if context.has_one_comparison or not diagnostics.blocks:
        return []
    sizes = {"target": cells["n_treated"]} | {
        c[2:-1]: cells[c] for c in cells if c.startswith("n[")
    }
    lines = [f"{name}: {_range(values)}" for name, values in sizes.items()]
    return [("" if number else "Groups", line) for number, line in enumerate(lines)]


def _differencing(features: FeatureSet) -> str:
    if features & {"survey", "proportional"}:
        return " (in levels)"
    if "one_row" in features:
        return " (used as given)"
    return (
        " (first differences, summed)" if "differenced" in features else " (differenced over time)"
    )


def _learner_name(choice: Any) -> str:
    if isinstance(choice, str):
        return "known" if choice == GIVEN else choice
    return "forest" if choice is None else type(choice).__name__


def _method(name: str, options: Options, figures: Any, features: FeatureSet) -> str:
    plain = figures.covariates_used is not None and not figures.covariates_used.any()
    if plain and "synthetic" not in features:
        contrast = "ratio of ratios" if "proportional" in features else "difference of means"
        return f"{name}; with no covariates, a {contrast}"
    if {"proportional", "classic"} <= features and options.method != "ipw":
        return f"{_BAYES[options.method][1]}, log-linear growth"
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


def _controls(data: Dataset) -> list[Fact]:
    spec = data.spec
    anticipation = f", anticipation {spec.anticipation}" if spec.anticipation else ""
    if "imputation" in spec.features:
        return [("Controls", f"all untreated rows{anticipation}")]
    controls = spec.control_group.replace("_", " ")
    if data.last_cohort_is_control and spec.control_group == "never_treated":
        controls = "the last cohort (none is never treated)"
    base = "" if "synthetic" in spec.features else f"; {spec.base_period} base period"
    return [("Controls", f"{controls}{base}{anticipation}")]


def _sizes(context: Context) -> list[Fact]:
    data = context.data
    spec = context.data.spec
    used = context.used
    units = int(used.sum())
    treated = int((used & np.isfinite(data.cohorts)).sum())
    role = "treated" if context.has_one_comparison else "in treated groups"
    role, others = ("switch", "never do") if "switching" in spec.features else (role, "controls")
    facts = [("Units", f"{units:,} ({treated:,} {role}, {units - treated:,} {others})")]
    if blank := int((used & data.blank_cohorts).sum()):
        facts += [("", f"never treated because {spec.cohort!r} is missing: {count(blank, 'unit')}")]
    clustered_by = spec.cluster or ("survey" in spec.features and spec.unit) or "each unit"
    return [*facts, ("Clusters", f"{len(_cluster_sizes(context)):,} ({clustered_by})")]


def _settings(context: Context, figures: Any) -> list[Fact]:
    options = context.options
    facts = []
    if window := _window(context.data.spec):
        facts.append(("Event window", f"{window}; every average has only these event times"))
    if context.data.spec.weights is not None:
        facts.append(("Weights", str(context.data.spec.weights)))
    if figures.folds is not None and (figures.folds.max() > 1 or options.folds != "auto"):
        facts.append(("Folds", _range(figures.folds)))
    if options.trim:
        facts.append(("Trimming", f"scores above {1 - options.trim:g}"))
    if context.inference.simulated:
        facts.append(("Draws", f"{options.draws:,} (seed {options.seed})"))
    return facts


def _notes(context: Context, figures: Any) -> list[str]:
    data = context.data
    options = context.options
    notes = []
    if data.over_time.outcome_lags:
        note = (
            "A lag of the outcome replaces parallel trends by another assumption: that treatment "
            "is as good as random among units with the same earlier outcome and covariates."
        )
        if "varying_base" not in context.features and data.is_staggered:
            note += (
                " A lead whose period is among those lags is zero by construction, and is left out."
            )
        notes.append(note)
    in_logs = re.search(_LOG_OF_ONE_MORE, data.outcome_name.replace(" ", ""))
    levels = data.outcomes[:, 1:] if "one_row" in context.features else data.outcomes
    if (
        in_logs
        and context.features.isdisjoint({"synthetic", "proportional"})
        and (levels == 0).any()
    ):
        instead = advise(
            context.features,
            "proportional",
            "y itself with trends='proportional' gives one, through relative().",
        )
        notes.append(
            "The outcome has zeros, so an effect on log(1 + y) depends on the units of y and is no "
            f"percentage.{instead}"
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
        constant = np.array([not varies(column[~np.isnan(column)]) for column in data.covariates.T])
        constant[[*absorbed, *data.over_time.factors]] = False
        names = listing(np.array(data.column_names)[constant])
        notes.append(
            f"{most:.0f} of {columns} design columns are used; the rest are constant among the "
            f"controls or duplicate another{f' ({names})' if names else ''}."
        )
    return notes
