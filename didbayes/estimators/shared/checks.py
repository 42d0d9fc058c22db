"""Checks that need both the data and the options, and that every cell estimator makes."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from didbayes import limits
from didbayes.cells.plan import Plan, Skipped
from didbayes.errors import DataError, count
from didbayes.estimators.learners.sklearn_models import named_learner, weight_argument
from didbayes.estimators.shared.folds import fold_obstacle
from didbayes.estimators.shared.options import Options
from didbayes.support.checks import require_support


def check_plan(plan: Plan, options: Options) -> None:
    data = plan.data
    cells = len(plan.cohorts)
    require_an_effect(plan, plan.skipped)
    if options.draws * cells > limits.DRAWS_TIMES_CELLS:
        raise DataError(
            f"{options.draws:,} draws of {count(cells, 'cell')} are past the limit of "
            f"{limits.DRAWS_TIMES_CELLS:,} stored values. Lower draws=."
        )
    if len(plan.timing.strata) > 1:
        require_support(data.spec.features | {"several_cohorts"})
    weights = data.weights[data.account.kept]
    if (weights > 0).any() and np.ptp(weights[weights > 0]) > 0:
        _require_weighted_learners(options)
    for block in plan.blocks() if options.folds != "auto" else []:
        if reason := fold_obstacle(block, options.folds, options.seed):
            raise DataError(f"folds= cannot be met: {reason}. Use fewer folds, or folds='auto'.")


def require_an_effect(plan: Plan, skipped: Iterable[Skipped]) -> None:
    """At least one post-treatment cell must be left."""
    post = plan.post
    reasons = Counter[str]()
    for part in skipped:
        reasons[part.reason] += int(post[part.cells].sum())
    if reasons.total() < post.sum():
        return
    causes = [f"{loss.reason} ({count(loss.rows, 'row')})" for loss in plan.data.account.losses]
    excluded = plan.exclusions.by_reason.items()
    causes += [f"{why} ({count(int(units.sum()), 'unit')})" for why, units in excluded]
    removed = (f" Left out: {'; '.join(causes)}." if causes else "") + plan.data.account.hint
    raise DataError(f"No effect can be estimated: {reasons.most_common(1)[0][0]}.{removed}")


def _require_weighted_learners(options: Options) -> None:
    pilot = options.pilot
    if isinstance(pilot, str) and pilot != "gp":
        pilot = named_learner(pilot, classifier=False)
    for option, learner in (("propensity", options.propensity), ("pilot", pilot)):
        if not isinstance(learner, str | None) and weight_argument(learner) is None:
            raise DataError(
                f"The {option} learner {type(learner).__name__} takes no sample_weight, so it "
                "cannot honour weights=. Choose one that does, or update scikit-learn."
            )
