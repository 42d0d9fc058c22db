"""Checks that need both the data and the estimation options, made before any fitting."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from didbayes import limits
from didbayes.arrays import Floats
from didbayes.errors import DataError, count, examples, listing, nearest
from didbayes.estimators.folds import fold_obstacle
from didbayes.estimators.options import BayesOptions, Options
from didbayes.estimators.sklearn_models import named_learner, weight_argument
from didbayes.gp.families import FAMILIES
from didbayes.gp.settings import GP
from didbayes.panel.data import Panel
from didbayes.panel.plan import Plan


def check_plan(plan: Plan, options: Options) -> None:
    """What both entry points require."""
    panel = plan.panel
    require_an_effect(plan, {i: cell.skipped for i, cell in enumerate(plan.cells) if cell.skipped})
    if options.draws * len(plan.cells) > limits.DRAWS_TIMES_CELLS:
        raise DataError(
            f"{options.draws:,} draws of {count(len(plan.cells), 'cell')} are past the limit of "
            f"{limits.DRAWS_TIMES_CELLS:,} stored values. Lower draws=."
        )
    if panel.scores is not None and len(plan.cohorts) > 1:
        raise DataError(
            "Known propensity scores cannot serve several cohorts: a control has a different score "
            "against each. Fit one cohort at a time, or let the scores be estimated."
        )
    weights = panel.weights[panel.rows[panel.rows >= 0]]
    if len(np.unique(weights[weights > 0])) > 1:
        pilot = options.pilot
        if isinstance(pilot, str) and pilot != "gp":
            pilot = named_learner(pilot, classifier=False)
        for option, learner in (("propensity", options.propensity), ("pilot", pilot)):
            if not isinstance(learner, str | None) and weight_argument(learner) is None:
                raise DataError(
                    f"The {option} learner {type(learner).__name__} takes no sample_weight, so it "
                    "cannot honour weights=. Choose one that does, or update scikit-learn."
                )
    if options.folds != "auto":
        for block in (block for pool in plan.pools() for block in pool):
            if reason := fold_obstacle(block, options.folds):
                raise DataError(
                    f"folds= cannot be met: {reason}. Use fewer folds, or folds='auto'."
                )


def require_an_effect(plan: Plan, skipped: dict[int, str]) -> None:
    """At least one post-treatment cell must be left."""
    post = [index for index, cell in enumerate(plan.cells) if plan.is_post(cell)]
    if any(index not in skipped for index in post):
        return
    reason = Counter(skipped[index] for index in post).most_common(1)[0][0]
    causes = [f"{loss.reason} ({count(loss.rows, 'row')})" for loss in plan.panel.account.losses]
    causes += [
        f"{why} ({count(int(units.sum()), 'unit')})" for why, units in plan.exclusions().items()
    ]
    removed = f" Left out: {'; '.join(causes)}." if causes else ""
    raise DataError(f"No effect can be estimated: {reason}.{removed}")


def check_bayes(plan: Plan, options: BayesOptions) -> None:
    """The solver's limits, and the family's support."""
    panel = plan.panel
    largest = max(cell.n_treated + cell.n_control for cell in plan.cells)
    if options.gp.solver == "exact" and largest > limits.EXACT_UNITS:
        raise DataError(
            f"A cell of {largest:,} units is past the exact solver's memory limit of "
            f"{limits.EXACT_UNITS:,}. Use GP(solver='auto')."
        )
    if options.family == "gaussian":
        return
    name = f"family={options.family!r}"
    if panel.shape != "cross_section":
        raise DataError(
            f"{name} needs one row per unit, with the outcome in levels: a change over time can be "
            "negative. For a panel use family='gaussian', which assumes no distribution under "
            "robust inference."
        )
    if largest > limits.LAPLACE_UNITS:
        raise DataError(
            f"{largest:,} units are past the limit of {limits.LAPLACE_UNITS:,} for {name}. "
            "family='gaussian' has no such limit, and suits any outcome under robust inference."
        )
    family, outcome = FAMILIES[options.family], panel.outcomes[:, 1]
    outside = ~family.supports(outcome)
    if outside.any():
        raise DataError(
            f"{name} needs outcomes that are {family.support}, but {panel.outcome_name!r} is "
            f"outside that support in {count(int(outside.sum()), 'row')}: "
            f"{examples(np.unique(outcome[outside]))}."
        )
    block = next(plan.pools())[0]
    if block.flat_controls[0]:
        raise DataError(
            f"{name} cannot be fitted, because all the controls have the outcome "
            f"{examples(block.outcomes[0])}. Use family='gaussian'."
        )


def fixed_lengthscales(panel: Panel, gp: GP) -> Floats:
    """The user's length-scale for each design column, or NaN."""
    names, given = panel.column_names, gp.lengthscales
    if isinstance(given, Mapping):
        for name in given:
            if name not in names and name not in panel.column_terms:
                raise DataError(
                    f"lengthscales names {name!r}, which is no column. {nearest(name, names)}"
                )
        pairs = zip(names, panel.column_terms, strict=True)
        return np.array(
            [given.get(name, given.get(term, np.nan)) for name, term in pairs], dtype=float
        )
    values = np.asarray(np.nan if given is None else given, dtype=float)
    if values.ndim and len(values) != len(names):
        raise DataError(
            f"lengthscales has {count(len(values), 'value')}, but the formula makes "
            f"{count(len(names), 'column')}: {listing(names, 12)}."
        )
    return np.broadcast_to(values, len(names)).copy()
