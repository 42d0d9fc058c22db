"""The stages of a fit, once its data are read. docs/development.md describes them."""

from functools import partial

import numpy as np

from didbayes.cells.block import SMALL_VALUES, Block
from didbayes.cells.estimated import index_cells
from didbayes.cells.membership import Membership
from didbayes.cells.plan import Plan
from didbayes.cells.planning import make_plan
from didbayes.cells.seeds import seed_for_plan
from didbayes.cells.trends import Synthetic
from didbayes.data.arrange import arrange
from didbayes.data.dataset import Dataset
from didbayes.data.parse import ParsedData
from didbayes.estimators.bayes.estimator import BayesEstimator
from didbayes.estimators.bayes.reductions import reduction_for
from didbayes.estimators.classic.estimator import ClassicEstimator
from didbayes.estimators.classic.imputation import estimate_imputation
from didbayes.estimators.classic.synthetic import SyntheticEstimator
from didbayes.estimators.classic.twfe import estimate_twfe
from didbayes.estimators.shared.checks import require_an_effect
from didbayes.estimators.shared.fitted import FittedCells
from didbayes.estimators.shared.options import BayesOptions, ClassicOptions
from didbayes.estimators.shared.records import CellEstimator, CohortFit
from didbayes.estimators.shared.trimming import trim_plan
from didbayes.joint.cells import Cells, join_cells
from didbayes.parallel import Workers
from didbayes.progress import name_stage
from didbayes.results.assemble import report_cells, report_regression
from didbayes.results.fit import Fit
from didbayes.results.source import Source
from didbayes.threads import blas_threads

# Each is one regression on all the rows, with no cells to plan.
_REGRESSIONS = {"twfe": estimate_twfe, "imputation": estimate_imputation}


def run(parsed: ParsedData, options: BayesOptions | ClassicOptions, workers: Workers) -> Fit:
    """Arrange the rows, estimate the cells, and report. The data are never changed."""
    data = arrange(parsed)
    source = Source(parsed, options, workers, run, estimate_cells)
    if options.method in _REGRESSIONS:
        name_stage("fitting")
        return report_regression(data, _REGRESSIONS[options.method](data, options), source)
    plan, estimator, messages = _plan(data, options, workers)
    plan = plan.with_basis()
    fitted = FittedCells.gather(plan, _estimate(plan, estimator, workers), messages)
    return report_cells(plan, estimator, fitted, _join(plan, fitted, estimator), source)


def estimate_cells(parsed: ParsedData, options: BayesOptions | ClassicOptions) -> Cells:
    """The stages of `run` that an average needs: no subgroups, diagnostics or text."""
    data = arrange(parsed)
    if options.method in _REGRESSIONS:
        return _REGRESSIONS[options.method](data, options).cells
    workers = Workers(n_jobs=1)
    plan, estimator, _ = _plan(data, options, workers)
    fits = _estimate(plan, estimator.without_diagnostics(), workers)
    return _join(plan, FittedCells.gather(plan, fits, []), estimator)


def _plan(
    data: Dataset, options: BayesOptions | ClassicOptions, workers: Workers
) -> tuple[Plan, CellEstimator, list[str]]:
    """With the estimator that will fit it, and any warnings of the learners that trimmed it."""
    name_stage("planning the cells")
    plan = make_plan(data)
    estimator = _choose_estimator(options, plan)
    estimator.check(plan)
    plan, messages = trim_plan(plan, options, workers)
    require_an_effect(plan, plan.skipped)
    return plan, estimator.with_seed_of_draws(seed_for_plan(options.seed, plan)), messages


def _choose_estimator(options: BayesOptions | ClassicOptions, plan: Plan) -> CellEstimator:
    if isinstance(options, BayesOptions):
        return BayesEstimator.for_data(options, plan.data, reduction_for(plan.trends))
    if isinstance(plan.trends, Synthetic):
        return SyntheticEstimator.for_plan(options, plan)
    return ClassicEstimator.for_data(options, plan.data)


def _estimate(plan: Plan, estimator: CellEstimator, workers: Workers) -> list[CohortFit]:
    cohorts = _tasks(plan)
    rows = plan.largest_pair()[0]
    name_stage("finding length-scales")
    # Threads of this process share its BLAS setting, which only one of them can hold.
    with blas_threads(rows), np.errstate(all="ignore"):
        task = partial(_fit_cohort, estimator.prepared(plan), rows)
        blocks = ([plan.block(membership) for membership in memberships] for memberships in cohorts)
        return list(workers.map(task, blocks, len(cohorts), "cohort"))


def _tasks(plan: Plan) -> list[list[Membership]]:
    """Each cohort's blocks. With nothing to learn, small cohorts are not worth a task each."""
    learns = bool(plan.data.column_names) or plan.trends.learns_from_past
    tasks = list[list[Membership]]()
    room = 0
    for memberships in filter(None, plan.memberships):
        values = sum(len(m.cells) * len(group.units) for m in memberships for group in m.groups)
        if learns or values > room:
            tasks.append([])
            room = SMALL_VALUES
        tasks[-1] += memberships
        room -= values
    return tasks


def _fit_cohort(estimator: CellEstimator, rows: int, blocks: list[Block]) -> CohortFit:
    # Floating-point trouble is judged by its result, which must be finite.
    with blas_threads(rows), np.errstate(all="ignore"):
        return estimator.fit_cohort(blocks.pop(0) for _ in range(len(blocks)))  # Frees each.


def _join(plan: Plan, fitted: FittedCells, estimator: CellEstimator) -> Cells:
    name_stage("joining the cells")
    estimates = [block.estimates for block in fitted.estimated if block.estimates]
    blocks = [(block.cells, block.target_units) for block in fitted.estimated]
    with blas_threads(), np.errstate(all="ignore"):
        inference = estimator.inference
        index, sizes, treated = index_cells(plan, blocks, fitted.used, inference.target_mass)
        return join_cells(index, sizes, treated, estimates, inference)
